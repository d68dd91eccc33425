import shutil
import signal
import subprocess
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

from flowsplit.lab.traffic.streams import Pacer, downloads, flow_rates
from tests.live.rig import FLOWSPLIT, PATIENCE, wait_for


def test_the_default_workload():
    rates = flow_rates(24, 166)
    assert (rates.min(), rates.max(), rates.sum()) == pytest.approx((1.5, 30, 166), rel=0.005)


def test_downloads_keep_their_number_and_load():
    demands = downloads(100, 120, 1000, np.random.default_rng(0))
    active = [[d.rate for d in demands if d.start <= now < d.end] for now in range(0, 1000, 20)]
    assert np.mean([len(rates) for rates in active]) == pytest.approx(100, rel=0.06)
    assert np.mean([sum(rates) for rates in active]) == pytest.approx(120, rel=0.1)


def test_what_streams_offer_does_not_depend_on_when_they_are_fed():
    for ticks in ([10.0], [*np.sort(np.random.default_rng(0).uniform(0, 10, 500)), 10.0]):
        pacer = Pacer(100, np.array([0.25, 2.25]), np.array([0.5, 1.0]), np.array([np.inf, 6.0]))
        for now in ticks:
            pacer.advance(now)
        assert pacer.offered == 100 * (20 + 4)


@pytest.mark.parametrize("mode", ["routed", "nat"])
def test_the_lab_sends_real_traffic_under_both_balancers(cli, namespaces, tmp_path, mode):
    report = tmp_path / "lab.html"
    arguments = ("--paths", "a=10M,b=5M", "--flows", 40, "--warmup", 0, "--duration", 2)
    runs = cli("lab", "--mode", mode, *arguments, "--json", "--report", report).json["runs"]
    assert [run["name"] for run in runs] == ["kernel-ecmp", "steady"]
    for run in runs:
        assert 0 < run["goodput"] <= run["offered"]
        assert min(run["shares"]) > 0.01
        assert 0 < run["inaccuracy"] < 0.5
    assert runs[0]["moved"] == 0
    assert "of the offered traffic arrived" in report.read_text()


def test_behind_nat_the_lab_times_the_same_transfers_under_each_peer(cli, namespaces, tmp_path):
    (trace := tmp_path / "trace").write_text("1\n")
    lines = ("--line", "a:delay=20ms", "--line", f"b:trace={trace},capacity=4M")
    arguments = (
        "--paths",
        "a=4M,b=9M",
        "--sizes",
        "fixed:size=30kB",
        "--warmup",
        0,
        "--duration",
        1,
    )
    found = cli("lab", "--mode", "nat", *arguments, *lines, "--json").json
    names = ["kernel-ecmp", "random", "round-robin", "quickest", "pooled"]
    assert [run["name"] for run in found["runs"]] == names
    assert [line["capacity"] for line in found["lines"]] == [4e6, 4e6]
    assert len({run["transfers"] for run in found["runs"]}) == 1
    for run in found["runs"]:
        assert run["broken"] == 0
        assert (
            run["completion_p95"] >= run["completion_mean"] > 0.02
        )  # 30 kB at 8 Mbit/s, less a burst


def test_the_lab_sees_reordering_and_a_lines_delay(cli, namespaces):
    options = (
        "--workload",
        "transfers",
        "--paths",
        2,
        "--no-baseline",
        "--warmup",
        0,
        "--duration",
        2,
    )
    policies = (
        "--policy",
        "round-robin",
        "--policy",
        "tests.live.policies:Rotate",
        "--interval",
        0.02,
    )
    still, moving = cli("lab", *options, *policies, "--line", "path1:delay=15ms", "--json").json[
        "runs"
    ]
    assert still["reordered"] < 0.002 < moving["reordered"]
    assert still["call_delay"] > 0.015  # all answers return by the first path


def children(pid):
    found = []
    for stat in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError):
            if int(stat.read_text().rpartition(")")[2].split()[1]) == pid:
                found.append(stat.parent)
    return found


def command_line(process):
    with suppress(OSError):
        return (process / "cmdline").read_text()
    return ""


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_lab_leaves_no_process_and_so_no_namespace(namespaces, how):
    command = ("env", "--default-signal=INT", *FLOWSPLIT, "lab", "--no-baseline", "--paths", "2")
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as lab:
        try:
            wait_for(lambda: any((p / "root/run/flowsplit").exists() for p in children(lab.pid)))
            started = children(lab.pid)
            assert len(started) == 5  # four nodes and the daemon
        finally:
            lab.send_signal(how)
        assert "Traceback" not in lab.communicate(timeout=PATIENCE)[1]
    wait_for(lambda: not any(map(command_line, started)))


def test_missing_programs_are_named_by_package(cli, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name, **_: name not in ("tc", "nft") and name)
    assert "cannot find tc, nft. Install: iproute2 nftables." in cli("lab").err


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (("--paths", "1"), "number of paths"),
        (("--paths", "1,0"), "least capacity"),
        (("--mode", "hosts"), "unknown mode"),
        (("--flows", "0"), "number of flows"),
        (("--load", "nan"), "load"),
        (("--duration", "0"), "duration"),
        (("--line", "path9:loss=1%"), "unknown path"),
        (("--line", "path1:loss=15"), "not a fraction"),
        (("--direction", "download"), "far end chooses"),
        (("--sizes", "web"), "needs --workload transfers"),
        (("--policy", "packet"), "needs packets"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(cli, arguments, complaint):
    outcome = cli("lab", *arguments)
    assert outcome.status == 2
    assert complaint in outcome.err
