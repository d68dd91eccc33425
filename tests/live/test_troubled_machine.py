"""Full disks, read-only disks and crowded tables, on the real kernel."""

import json
import signal
import socket
import struct
from pathlib import Path

import pytest

from flowsplit.lab.site import LASTING, SERVER
from flowsplit.relay.keys import new_identity
from tests.live.rig import wait_for
from tests.live.test_rules import paths


def fill_run(rig):
    rig.router.run("mount", "--no-mtab", "-o", "remount,size=2m", "/run")
    rig.router.run("sh", "-c", "cat /dev/zero >/run/filler || true")


def status(rig, *options):
    return json.loads(rig.flowsplit("status", "--json", *options).stdout)


def test_with_run_full_status_and_orders_work_and_say_so(make_rig, tmp_path):
    rig = make_rig("nat")
    rig.configure(policy="round-robin")
    (config := tmp_path / "router.toml").write_text(rig.router.path(rig.config).read_text())
    rig.config = config
    rig.start()
    rig.wait_states("up", "up")
    fill_run(rig)
    rig.silence(1)
    wait_for(lambda: rig.status().paths[0].state == "down" and rig.status().warnings)
    assert "default.json cannot be written (No space left on device)" in rig.status().warnings[0]
    assert not rig.status().stale
    assert "wan2 is drained" in rig.flowsplit("drain", "wan2").stdout
    config.write_text("sticky = 60\n" + config.read_text())
    assert rig.flowsplit("run", config, "--reload").returncode == 0
    assert rig.status().sticky == 60

    rig.stop(signal.SIGKILL)
    rig.launch()
    wait_for(lambda: rig.status().running and rig.status().paths[0].state == "down")
    rig.router.path(Path("/run/filler")).unlink()
    wait_for(lambda: not rig.status().warnings)
    assert "Traceback" not in rig.log()


@pytest.mark.parametrize("folder", [LASTING, "/run/flowsplit"])
def test_a_read_only_folder_stops_neither_a_start_nor_removal(make_rig, folder):
    rig = make_rig("nat")
    rig.start(policy="round-robin", each={1: {"quota": "1GB"}})
    rig.stop()
    rig.router.path(Path(LASTING, "default.usage.json")).write_text("{")
    rig.router.run("mount", "--no-mtab", "--bind", str(folder), str(folder))
    rig.router.run("mount", "--no-mtab", "-o", "remount,bind,ro", str(folder))
    rig.daemon = rig.launch()
    wait_for(lambda: "(Read-only file system)" in rig.log())
    assert paths(rig) == {1, 2}
    assert rig.stop() == 0

    removal = rig.flowsplit("run", rig.config, "--remove")
    assert (removal.returncode, "cannot be deleted" in removal.stderr) == (0, True)
    assert "flowsplit" not in rig.router.run("nft", "list tables")
    assert "Traceback" not in rig.log() + removal.stderr


def test_a_filling_conntrack_table_is_warned_of_until_it_has_room(make_rig):
    rig = make_rig("nat")
    limit = rig.router.path(Path("/run/limit"))
    limit.write_text("100")  # only the first namespace could change the real one
    setting = "/proc/sys/net/netfilter/nf_conntrack_max"
    rig.router.run("mount", "--no-mtab", "--bind", "/run/limit", setting)
    rig.start(metrics_port=9464)
    assert rig.status().warnings == ()
    open_flows(rig, 80)
    assert "net.netfilter.nf_conntrack_max" in wait_for(lambda: rig.status().warnings)[0]
    assert 'flowsplit_warning{code="conntrack-filling"} 1' in rig.get("/metrics")[1]
    rig.router.run("conntrack", "--flush")
    wait_for(lambda: not rig.status().warnings)


def open_flows(rig, count):
    """UDP flows that nobody answers."""
    rig.server.run(
        "nft", "table ip deaf { chain c { type filter hook input priority 0; udp dport 9 drop; }; }"
    )
    raw = rig.socket(rig.client, 4, socket.SOCK_RAW, socket.IPPROTO_UDP)
    for port in range(1024, 1024 + count):
        raw.sendto(struct.pack("!HHHH", port, 9, 8, 0), (SERVER[4], 0))


def test_a_crowd_of_flows_leaves_a_backup_over_many_passes(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", each={2: {"tier": 2}}, health={"down_after": 2})
    rig.provider.ip("link set line1 down")
    rig.wait_states("down", "up")
    download = rig.connect(4)
    open_flows(rig, 20_000)

    def on_backup():
        return rig.router.run("conntrack", "-L", "-p", "udp", "--mark", str(2 << 24)).count("\n")

    assert on_backup() > 15_000
    rig.provider.ip("link set line1 up")
    wait_for(lambda: not on_backup())
    assert download.works()


def test_a_dry_run_refuses_what_a_start_would(make_rig, tool):
    tool("openssl")
    rig = make_rig("nat")
    own, relay = new_identity(), new_identity()
    table = ["[relay]", f'address = "{SERVER[4]}"', "port = 17701"]
    table += [f'certificate = "{own.certificate}"', f'relay_certificate = "{relay.certificate}"']

    def refusals(**settings):
        rig.configure(**settings)
        outcomes = [rig.flowsplit("run", rig.config, *option) for option in (["--dry-run"], [])]
        assert [outcome.returncode for outcome in outcomes] == [2, 2]
        (message,) = {outcome.stderr.partition("error: ")[2] for outcome in outcomes}
        return message

    rig.appendix = [*table, f'key = "{own.key[:40]}"']
    assert "key relay: the key or a certificate is damaged" in refusals()
    rig.appendix = []
    assert "did not return moves" in refusals(policy="tests.live.policies:Babbles")
    rig.router.path(Path(LASTING)).mkdir(exist_ok=True)
    rig.router.path(Path(LASTING, "default.usage.json")).write_text('{"version": 2}')
    assert "version 2" in refusals(each={1: {"quota": "1GB"}})
    rig.router.ip("rule add priority 20000 lookup 5")
    assert "ip rule 20000 is taken" in refusals()


def test_events_outlast_a_killed_daemon_and_the_loss_of_run(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    rig.silence(2)
    rig.wait_states("up", "down")
    wait_for(lambda: "wan2" in rig.router.run("sh", "-c", f"cat {LASTING}/*.jsonl || true"))
    rig.stop(signal.SIGKILL)
    assert "wan2 is down" in rig.flowsplit("status", "--since", "12h").stdout
    rig.router.run("rm", "-r", "/run/flowsplit")  # as a reboot would
    rig.unsilence(2)
    rig.start()
    assert rig.flowsplit("drain", "wan1").returncode == 0
    events = [(event["path"], event["state"]) for event in status(rig, "--since", "1h")["events"]]
    assert ("wan2", "down") in events
    assert events[-1] == ("wan1", "drained")
    assert status(rig, "--since", "1ms")["events"] == []
