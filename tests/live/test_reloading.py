"""Reloads, restarts, trials and broken configs, on the real kernel."""

import signal
import socket
import subprocess
import sys
import tarfile
import threading
import time

import pytest

from flowsplit.lab.site import SERVER
from tests.live.rig import path_of, wait_for
from tests.live.test_failures import tunnels_on
from tests.live.test_rules import paths

REFUSING = [{"port": "7000-7001", "use": "wan2", "otherwise": "refuse"}]
SUPERVISED = ("env", "NOTIFY_SOCKET=@nobody")


def test_a_reload_that_changes_no_rule_rewrites_none(make_rig):
    rig = make_rig("nat")
    rig.start(policy="quickest")
    handles = rig.router.run("nft", "--handle", "list chain inet flowsplit steer")
    rig.reload()
    rig.reload(policy="quickest", on_change=["/bin/true"])
    assert rig.router.run("nft", "--handle", "list chain inet flowsplit steer") == handles


def test_an_undone_trial_stays_undone(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    rig.stop()
    rig.configure(policy="round-robin", each={1: {"weight": 0}})
    rig.daemon = rig.start_daemon(rig.config, rig._log, "--try", "1s")
    wait_for(lambda: "from before the trial runs again" in rig.log())
    assert "tried and undone" in rig.reload(refused=True)  # as when the terminal closes
    assert paths(rig) == {1, 2}

    # An edit is on trial too, since nobody may be left to see what it does.
    assert "undoing this" in rig.reload(policy="round-robin", each={2: {"weight": 0}})
    wait_for(lambda: rig.log().count("from before the trial runs again") == 2)
    rig.stop(signal.SIGKILL)
    rig.launch(*SUPERVISED)
    wait_for(lambda: rig.status().running)
    assert "tried and not confirmed" in rig.status().warnings[0]
    assert paths(rig) == {1, 2}


@pytest.mark.parametrize("mistake", [{"stiky": 1}, {"policy": "stedy"}], ids=["key", "policy"])
def test_a_broken_config_fails_a_reload_and_gives_way_at_boot(make_rig, mistake):
    rig = make_rig("nat")
    rig.configure(policy="round-robin", rules=REFUSING)
    pristine = rig.snapshot()
    rig.start()
    assert rig.flowsplit("run", rig.config, "--reload").returncode == 0
    rig.configure(**mistake)
    failed = rig.flowsplit("run", rig.config, "--reload")
    assert (failed.returncode, "Did you mean" in failed.stderr) == (2, True)
    assert "the last reload failed" in rig.status().warnings[0]

    rig.stop()
    rig.router.run("sh", "-c", "nft flush ruleset; rm -r /run/flowsplit")  # as a reboot does
    for version in (4, 6):
        rig.router.run("ip", f"-{version}", "rule", "flush", "protocol", "177")
        rig.router.run("ip", f"-{version}", "route", "flush", "table", "all", "protocol", "177")
    assert rig.flowsplit("run", rig.config).returncode == 2  # at a terminal
    assert rig.flowsplit("run", rig.config, "--guard").returncode == 0
    assert paths(rig) == {1}
    with pytest.raises(ConnectionRefusedError):
        rig.connect(4, port=7001)
    rig.daemon = rig.launch(*SUPERVISED)
    wait_for(rig.state)
    assert "THE LAST CONFIG THAT WORKED" in rig.status().warnings[0]
    assert "THE LAST CONFIG THAT WORKED" in rig.log()
    assert (paths(rig), paths(rig, port=7000)) == ({1, 2}, {2})

    rig.stop()
    assert rig.flowsplit("run", rig.config, "--remove").returncode == 0
    assert rig.snapshot() == pristine


def test_a_stalled_daemon_shows_and_stops_feeding_the_watchdog(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="table", metrics_port=9464, interval=600)
    with rig.router.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("\0notify")
        systemd.settimeout(60)
        rig.daemon = rig.launch("env", "NOTIFY_SOCKET=@notify", "WATCHDOG_USEC=400000")
        heard = []
        while heard.count(b"WATCHDOG=1") < 3 or b"READY=1" not in heard:
            heard.append(systemd.recv(256))
    assert not rig.status().stale
    assert "flowsplit_state_stale 0\n" in rig.get("/metrics")[1]
    rig.daemon.send_signal(signal.SIGSTOP)
    wait_for(lambda: rig.status().stale)
    shown = rig.flowsplit("status")
    assert (shown.stdout.split(":")[0], " up " in shown.stdout) == ("Stalled", False)
    rig.daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: not rig.status().stale)


def test_nothing_optional_stops_an_unattended_start(make_rig):
    rig = make_rig("nat")
    rig.router.sysctl("ipv4/ip_forward", 0)
    rig.router.sysctl("ipv6/conf/all/forwarding", 0)
    rig.router.run("sh", "-c", "mkdir /run/flowsplit; echo '{' >/run/flowsplit/default.json")
    squatter = rig.socket(rig.router, 4)
    squatter.bind(("", 9464))
    squatter.listen()
    hook = ["/bin/sh", "-c", "echo no mail today >&2; exit 3"]
    rig.configure(
        policy="round-robin", metrics_port=9464, metrics_address="10.9.9.9", on_change=hook
    )
    rig.launch(*SUPERVISED)
    wait_for(lambda: "installed the balancer" in rig.log() and "cannot serve" in rig.log())
    rig.router.sysctl("ipv4/ip_forward", 1)
    assert {rig.connect(4).path for _ in range(4)} == {1, 2}
    squatter.close()
    wait_for(lambda: not any("cannot serve" in warning for warning in rig.status().warnings))
    rig.router.ip("address add 10.9.9.9/32 dev lan")
    assert rig.socket(rig.router, 4).connect_ex(("10.9.9.9", 9464)) == 0
    rig.silence(2)
    wait_for(lambda: "wan2 is down, ended with status 3: no mail today" in rig.log())


def test_a_sticky_burst_keeps_one_address_through_reloads_and_old_connections(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", sticky=1)
    old = rig.connect(4)
    time.sleep(1.2)
    new = rig.connect(4)
    assert (old.path, new.path) == (1, 2)
    old.works()  # which must not take the pair back
    assert rig.connect(4).path == 2

    hosts, done = rig.add_hosts(40)[4], threading.Event()

    def reload_all_along():
        while not done.is_set():
            for bins in (32, 64):
                rig.reload(policy="round-robin", sticky=5, bins=bins, metrics_port=bins + 9000)

    (reloader := threading.Thread(target=reload_all_along)).start()
    try:
        wait_for(lambda: "reloaded" in rig.log())
        for host in hosts:
            burst = []
            for _ in range(3):
                burst.append(rig.connect(4, source=host).path)
                time.sleep(0.01)
            assert len(set(burst)) == 1
    finally:
        done.set()
        reloader.join()


@pytest.mark.parametrize("version", [4, 6])
def test_a_sticky_burst_keeps_one_address_if_it_reuses_a_reset_connections_port(make_rig, version):
    rig = make_rig("nat")
    rig.start(policy="round-robin", sticky=2)
    rig.reload(policy="round-robin", sticky=2, bins=32)
    listener = rig.socket(rig.server, version)
    listener.bind(("", 8000))
    listener.listen()

    def path_from(port):
        with rig.socket(rig.client, version) as caller:
            caller.bind(("", port))
            caller.connect((SERVER[version], 8000))
            answerer, (address, *_) = listener.accept()
            answerer.close()  # with a reset
            with pytest.raises(ConnectionResetError):
                caller.recv(1)
        return path_of(address)

    assert path_from(5000) == 1
    time.sleep(2.2)
    assert [path_from(5001), path_from(5000)] == [2, 2]


@pytest.mark.parametrize("release", ["6f22a1a", "0ca21cf", "5c6944c"])
def test_a_released_daemon_is_taken_over_without_moving_a_connection(make_rig, release, tmp_path):
    archive = tmp_path / "source.tar"
    if subprocess.run(["git", "archive", "-o", archive, release, "src"]).returncode:
        pytest.skip("this needs the repository's history")
    with tarfile.open(archive) as source:
        source.extractall(tmp_path, filter="data")
    rig = make_rig("nat", paths=3)
    rig.configure(policy="steady", sticky=60, each={3: {"backup": True}})
    old = ("env", f"PYTHONPATH={tmp_path / 'src'}", sys.executable, "-m", "flowsplit")
    rig.daemon = rig.router.start(*old, "run", str(rig.config), output=rig._log)
    wait_for(rig.state)
    rig.wait_states("up", "up", "standby")
    hosts = rig.add_hosts(12)[4]
    flows = [rig.connect(4, source=host) for host in hosts]
    assert {flow.path for flow in flows} == {1, 2}
    for path in (1, 2):
        rig.silence(path)
    rig.wait_states("down", "down", "up")
    calls = tunnels_on(rig, 3)
    flows = [rig.connect(4, source=host, to=SERVER[4]) for host in hosts]
    rig.stop()
    table = rig.kernel_table()
    saved_by_release = rig.state()

    rig.start()
    assert "adopted" in rig.log()
    assert {state.paths[2].state for state in rig.watch_for(1)} == {"up"}
    assert rig.kernel_table() == table
    assert [wait_for(call) for call in calls] == [3, 3]
    assert all(flow.works() for flow in flows)
    assert saved_by_release.memory is None or saved_by_release.memory.version == 1
    assert rig.state().memory.version == 2
