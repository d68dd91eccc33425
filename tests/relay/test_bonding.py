"""Bonding on real traffic. Most of these are what users of other bonding routers complain of."""

import json
import os
import signal
import socket
import time

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.site import CLIENT, FLOWSPLIT
from flowsplit.linux.process import process_identity
from flowsplit.linux.system import KernelError
from tests.live.rig import wait_for
from tests.relay.bonded import STEADY_HEALTH, Bonded, Call, download, is_relayed, parts


@pytest.mark.parametrize("version", [4, 6])
def test_one_download_takes_every_path_and_tcp_behaves_as_it_would_directly(make_rig, version):
    rig = make_rig("nat", paths=4)
    bond = Bonded(rig, [5e6] * 4, version)
    wait_for(lambda: bond.members() == [1, 2, 3, 4])
    for inner in (4, 6):
        assert min(parts(rig, bond.connect(inner), 1_000_000)) > 0.08
    assert "carries 2 connections" in " ".join(rig.flowsplit("status").stdout.split())

    flow = bond.connect()
    flow.far.sendall(b"220 the server speaks first")
    assert flow.near.recv(99) == b"220 the server speaks first"
    flow.near.shutdown(socket.SHUT_WR)
    assert flow.far.recv(1) == b""
    flow.far.sendall(b"still open")
    flow.far.shutdown(socket.SHUT_WR)
    assert flow.near.makefile("rb").read() == b"still open"
    for closer, other in (("near", "far"), ("far", "near")):
        flow = bond.connect()
        getattr(flow, closer).close()  # with a reset
        with pytest.raises(ConnectionResetError):
            getattr(flow, other).recv(1)


def test_a_slow_reader_holds_its_sender_back(make_rig):
    flow = Bonded(make_rig("nat")).connect()
    flow.far.settimeout(1)
    sent = 0
    with pytest.raises(TimeoutError):
        while sent < 500e6:
            sent += flow.far.send(bytes(1 << 20))
    assert sent < 100e6  # the kernel's buffers, on three legs


@pytest.mark.parametrize("dead", [1, 2])
def test_a_download_and_a_call_outlast_any_path_which_is_then_used_again(make_rig, dead):
    rig = make_rig("nat")
    bond = Bonded(rig, [5e6] * 2)
    wait_for(lambda: bond.members() == [1, 2])
    flow, calls = bond.connect(), [Call(rig, version) for version in (4, 6)]
    seen_as = [wait_for(call) for call in calls]
    assert [address for address, _ in seen_as] == list(RELAY.values())
    download(flow, 300_000)
    time.sleep(1)  # for the relay to hear which paths carry calls
    rig.silence(dead)
    assert [call() for call in calls] == seen_as
    download(flow, 300_000)
    wait_for(lambda: bond.members() == [3 - dead])
    download(flow, 300_000)
    assert rig.connect(4).works()  # while the first path is down, too
    rig.unsilence(dead)
    wait_for(lambda: bond.members() == [1, 2])
    wait_for(lambda: min(parts(rig, flow, 500_000)) > 0.2)
    assert [call() for call in calls] == seen_as


def test_without_the_relay_or_the_proxy_traffic_goes_directly(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig)
    flow, call = bond.connect(), Call(rig)
    assert wait_for(call)[0] == RELAY[4]
    rig.reload(sticky=0.001, health=STEADY_HEALTH)
    rig.reload(health=STEADY_HEALTH)
    proxy = bond.proxy()
    rig.stop(signal.SIGKILL)
    rig.start()
    assert flow.works()
    assert call()[0] == RELAY[4]

    os.kill(proxy, signal.SIGKILL)
    wait_for(lambda: rig.state().relay.connections == 0)
    assert bond.connect().works()  # by the next
    for how in (signal.SIGSTOP, signal.SIGKILL):
        wait_for(lambda: bond.state() != "down")
        bond.process.send_signal(how)
        wait_for(lambda: bond.state() == "down")
        assert not is_relayed(rig.connect(4))
        assert wait_for(call)[0] != RELAY[4]
        assert "the relay is not in use" in "".join(rig.status().warnings)
        bond.process.send_signal(signal.SIGCONT)


def test_rules_tiers_and_drains_govern_the_bond_and_removal_puts_mptcp_back(make_rig):
    rig = make_rig("nat", paths=3)

    def mptcp():
        show = "ip mptcp endpoint; ip mptcp limits; cat /proc/sys/net/mptcp/stale_loss_cnt"
        return rig.router.run("sh", "-c", f"PATH=$PATH:/usr/sbin; {show}")

    pristine = mptcp()
    rules = [
        {"name": "bank", "port": 8001, "use": "wan2"},
        {"port": 8002, "use": "relay", "otherwise": "refuse"},
    ]
    each = {1: {"capacity": 5e6}, 2: {"capacity": 5e6}, 3: {"capacity": 5e6, "tier": 2}}
    bond = Bonded(rig, [5e6] * 3, each=each, rules=rules)
    wait_for(lambda: bond.members() == [1, 2])
    assert parts(rig, bond.connect(), 600_000)[2] < 0.02
    assert rig.connect(4, port=8001).path == 2
    assert Call(rig, port=443)()[0] != RELAY[4]  # QUIC

    rig.flowsplit("drain", "wan1")
    wait_for(lambda: bond.members() == [2] and bond.state() == "ready")
    assert not is_relayed(rig.connect(4))
    held = rig.connect(4, port=8002)
    assert is_relayed(held)
    assert parts(rig, held, 300_000)[1] > 0.95
    bond.process.kill()
    wait_for(lambda: bond.state() == "down")
    with pytest.raises(ConnectionRefusedError):
        rig.connect(4, port=8002)

    key = next(line for line in rig.appendix if line.startswith("key")).split('"')[1]
    shown = rig.flowsplit("run", rig.config, "--dry-run")
    assert key not in rig.log() + rig.state().model_dump_json() + shown.stdout + shown.stderr
    proxy = bond.proxy()
    rig.stop()
    rig.flowsplit("run", rig.config, "--remove")
    assert mptcp() == pristine
    wait_for(lambda: not process_identity(proxy))


def test_sticky_keeps_a_pair_on_either_side(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig, sticky=600)
    late, *others = rig.add_hosts(40)[4]

    def newly_bonded_host():
        """Each try needs another, since one that went directly would stick to that."""
        wait_for(lambda: bond.state() == "bonding")
        time.sleep(0.2)
        host = others.pop()
        return is_relayed(rig.connect(4, source=host)) and host

    early = wait_for(newly_bonded_host)
    rig.flowsplit("drain", "wan2")
    wait_for(lambda: bond.state() == "ready")
    assert is_relayed(rig.connect(4, source=early))
    assert rig.connect(4, source=late).path == 1
    rig.flowsplit("drain", "wan2", "--undo")
    wait_for(lambda: bond.state() == "bonding")
    assert not is_relayed(rig.connect(4, source=late))


def test_the_page_counts_a_bonded_download_for_its_host(make_rig):
    rig = make_rig("nat")
    flow = Bonded(rig, metrics_port=9464).connect()

    def busiest():
        download(flow, 500_000)
        hosts = dict(json.loads(rig.get("/page.json")[1])["hosts"])
        return hosts.get(CLIENT[4], 0) > 1e6 and hosts

    hosts = wait_for(busiest)
    assert hosts.get("this router", 0) < hosts[CLIENT[4]] / 10


def test_the_relay_reaches_nothing_private_and_drops_a_revoked_router(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig)
    bond.relay.node.ip("address add 192.0.2.77/32 dev lo")
    rig.provider.ip(f"route add 192.0.2.77 via {RELAY[4]}")
    own = rig.socket(bond.relay.node, 4)
    own.bind(("", 8080))
    own.listen()
    flow = bond.connect()
    rig.socket(rig.client, 4).connect(("192.0.2.77", 8080))  # which the router may, directly
    with own.accept()[0] as answered:
        assert answered.getpeername()[0].startswith("100.64.")

    strangers = [rig.socket(rig.server, 4) for _ in range(600)]
    for stranger in strangers:
        stranger.connect((RELAY[4], 17701))
    assert all(bond.connect().works() for _ in range(30))  # more than were opened ahead

    bond.relay.pair()
    head, _, second = bond.relay.config.read_text().split("[[router]]")
    check = (*FLOWSPLIT, "relay", "/run/relay.toml", "--dry-run")
    bond.relay.config.write_text(f"{head}[[ruoter]]{second}")
    with pytest.raises(KernelError, match="Did you mean router"):
        bond.relay.node.run(*check)
    # That a new port must wait for a restart is no reason to go on serving a revoked router.
    bond.relay.config.write_text(f"{head.replace('17701', '443')}[[router]]{second}")
    assert bond.relay.node.run(*check) == "would serve on port 443: router2\n"
    bond.reload_relay()
    wait_for(lambda: "needs a restart" in rig.log())
    with pytest.raises(ConnectionResetError):
        flow.near.recv(1)
    wait_for(lambda: bond.state() == "down")
    assert not is_relayed(rig.connect(4))
