"""Whole networks in the lab. tests/agent/test_daemon.py runs DMLB's agents there."""

import socket
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from flowsplit.inputs.topology.reader import read_topology
from flowsplit.lab.backbone.esb import EsbOverlay
from flowsplit.lab.backbone.network import Backbone, host_address
from flowsplit.lab.backbone.plan import buildable
from flowsplit.lab.namespaces import Sandbox
from flowsplit.network.esb.fabric import EsbSettings
from tests.network.builders import link, network

EXAMPLES = Path(__file__).parents[2] / "examples"
SURGE = ("--topology", EXAMPLES / "surge.csv", "--demands", EXAMPLES / "surge-demands.csv")


def test_each_scheme_carries_real_tcp_beside_its_prediction(cli, namespaces, tool, tmp_path):
    tool("vtysh")
    report = tmp_path / "lab.html"
    schemes = ("--scheme", "ecmp", "--scheme", "dmlb:interval=0.25s,moves=10")
    run = ("--scale", 0.2, "--warmup", 2, "--duration", 1, "--cut", "West-North@0s")
    ecmp, dmlb = cli("lab", *SURGE, *schemes, *run, "--json", "--report", report).json["runs"]
    assert ecmp["predicted_utilisation"] == pytest.approx(2)
    assert dmlb["predicted_utilisation"] == pytest.approx(1, abs=0.05)
    used = [
        {(k["source"], k["target"]) for k in r["links"] if k["utilisation"] > 0.15}
        for r in (ecmp, dmlb)
    ]
    assert used[0] == {("West", "East")}
    assert used[1] == {("West", "East"), ("West", "Lake"), ("Lake", "South"), ("South", "East")}
    assert [run["broken"] + run["ttl_expired"] for run in (ecmp, dmlb)] == [0, 0]
    assert 0 < ecmp["delivered"] < 0.7
    assert "The busiest links under ecmp" in report.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--scheme", "dmlb"), "--scheme needs --topology"),
        ((*SURGE, "--policy", "steady"), "--policy is for one router"),
        ((*SURGE, "--scheme", "optimal"), "unknown scheme for the lab"),
        ((*SURGE, "--cut", "West-East"), "it has no time"),
        ((*SURGE, "--cut", "West-South@1s"), "West"),
        ((*SURGE, "--kill", "Wets@1s"), "Did you mean West"),
        ((*SURGE, "--kill", "West@1h"), "the traffic ends after"),
        ((*SURGE, "--kill", "West@1s", "--scheme", "ecmp"), "Add --scheme dmlb"),
        ((*SURGE, "--scale", 0.0001), "too little for OSPF"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_built(cli, arguments, message):
    outcome = cli("lab", *arguments)
    assert (outcome.status, message in outcome.err) == (2, True), outcome.err


def test_only_what_ospf_can_run_is_built():
    costs = buildable(read_topology()).weight
    assert (costs == costs.round()).all() and 1 <= costs.min() < costs.max() <= 65_535
    with pytest.raises(ValueError, match="from B to C has none back"):
        buildable(network("AB", "B>C", "CA"))
    with pytest.raises(ValueError, match="no path joins A and C"):
        buildable(network("AB", "CD"))


def test_unmodified_hosts_ping_and_download_through_esb(namespaces, tool, tmp_path):
    tool("vtysh")
    line = buildable(network(("AB", 2e7), ("BC", 2e7), ("CD", 2e7), ("DE", 2e7)))
    content = bytes(range(256)) * 1000
    (tmp_path / "file").write_bytes(content)
    with Sandbox() as sandbox:
        backbone = Backbone(sandbox, line)
        client, *_, server = backbone.hosts
        far = host_address(4)
        taps = []
        for ends in ("AB", "BC", "DE"):
            tap = backbone.routers[line.index(ends[1])].socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            tap.bind((backbone.interface(link(line, ends)), 0x0800))
            taps.append(tap)

        def ping(*options):
            command = [*client.entry, tool("ping"), "-n", "-c1", "-i0.2", *options, far]
            done = subprocess.run(command, capture_output=True, text=True)
            return done.stdout + done.stderr

        with closing(EsbOverlay(backbone, EsbSettings())):
            assert "ttl=59" in ping("-w50")  # five routers; the first packets go to look-ups
            for tap, stage in zip(taps, (253, 254, 255), strict=True):
                with tap:
                    assert (
                        next(p for p in iter(lambda t=tap: t.recv(2000)[9], 0) if p > 250) == stage
                    )
            assert "1 received" in ping("-w50", "-s4000", "-Mdont")
            assert "1479" in ping("-w1", "-s1472", "-Mdo")
            serve = (sys.executable, "-m", "http.server", "-b", far, "-d", str(tmp_path), "80")
            server.start(*serve, output=subprocess.DEVNULL)
            options = ("-s", "--noproxy", "*", "--retry", "30", "--retry-delay", "1")
            got = str(tmp_path / "got")
            client.run(
                tool("curl"), *options, "--retry-connrefused", "-o", got, f"http://{far}/file"
            )
    assert Path(got).read_bytes() == content
