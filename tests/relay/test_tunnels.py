"""Flows in the tunnels, on the real kernel and real WireGuard. The decisions' own stories are in
tests/live/decide/test_tunnels.py."""

import json
import re
import signal
import socket
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.site import CLIENT, FLOWSPLIT, SERVER
from flowsplit.lab.traffic.call import LabCall
from tests.live.rig import Connection, wait_for
from tests.relay.bonded import Bonded, Call, carried, download, firewall, is_relayed

QUIC = 443


@pytest.fixture
def tunnelled(make_rig, tool):
    """Calling it gives a rig whose tunnels are ready, and its bond."""
    tool("wireguard-go")

    def make(version=4, table=(), **settings):
        rig = make_rig("nat")
        bonded = Bonded(rig, version=version, table=table, **settings)
        wait_for(lambda: "silent" not in states(rig) and not rig.state().relay.tunnel_reason)
        return rig, bonded

    return make


def states(rig):
    return [tunnel.state for tunnel in rig.state().relay.tunnels] or ["silent"]


def relayed_call(rig, version=4, port=None):
    """The proxy hears a moment after the daemon that the tunnels are ready."""

    def attempt():
        rig._port += 1
        call = Call(rig, version, port or rig._port)
        call.seen_as = call()
        entries = rig.router.run("conntrack", "-L", "-f", f"ipv{version}", "-p", "udp")
        own = [
            line for line in entries.splitlines() if f"sport={call.near.getsockname()[1]} " in line
        ]
        if call.seen_as and any("198.19." in line or "fd46:" in line for line in own):
            return call
        call.far.close()

    return wait_for(attempt)


def session(rig, version=4):
    return wait_for(lambda: is_relayed(flow := rig.connect(version, port=22)) and flow)


@contextmanager
def streaming(call, rate=200):
    """Numbered datagrams each way, which must each come once. Yields those that have come."""
    heard = {end: [] for end in (call.near, call.far)}
    done = threading.Event()

    def pump():
        number = 0
        while not done.wait(1 / rate):
            call.near.send(number.to_bytes(4))
            call.far.sendto(number.to_bytes(4), call.seen_as)
            number += 1
            for end, numbers in heard.items():
                with suppress(BlockingIOError):
                    while True:
                        numbers.append(int.from_bytes(end.recv(64)))

    for end in heard:
        end.setblocking(False)
    (thread := threading.Thread(target=pump)).start()
    try:
        yield heard.values()
    finally:
        done.set()
        thread.join()
        for end in heard:
            end.settimeout(1)
    assert all(len(set(numbers)) == len(numbers) for numbers in heard.values())


def wait_for_more(heard, count=100):
    before = [len(numbers) for numbers in heard]
    wait_for(lambda: all(len(n) > known + count for n, known in zip(heard, before, strict=True)))


@pytest.mark.parametrize(("version", "path"), [(4, 1), (6, 2)])
def test_flows_keep_their_address_when_a_line_dies(tunnelled, version, path):
    rig, _ = tunnelled(version)
    voice = relayed_call(rig, version)
    others = [relayed_call(rig, 10 - version), relayed_call(rig, version, QUIC)]
    shells = [session(rig, each) for each in (4, 6)]
    assert voice.seen_as[0] == RELAY[version]
    with streaming(voice) as heard:
        wait_for(lambda: rig.state().relay.calls_twice)
        rig.daemon.send_signal(signal.SIGSTOP)  # its copies go on before anything has noticed
        rig.silence(path)
        wait_for_more(heard)
        rig.daemon.send_signal(signal.SIGCONT)
        # The relay's copies still come that way, and must not pass for signs of life.
        wait_for(lambda: rig.state().paths[path - 1].state == "down")
    assert all(wait_for(call) == call.seen_as for call in (voice, *others))
    assert all(shell.works(50_000) for shell in shells)


def test_nothing_that_the_owner_does_to_a_daemon_or_a_firewall_ends_a_flow(tunnelled):
    rules = [{"port": 6000, "use": "relay", "otherwise": "refuse"}]
    rig, bonded = tunnelled(rules=rules)
    call = relayed_call(rig)
    with LabCall(rig, port=6000) as held:
        assert wait_for(lambda: held.addresses) == [RELAY[4]]
    shell = session(rig)
    untouched = bonded.relay.node.run("nft", "list ruleset").count("chain")

    def all_live():
        assert wait_for(call) == call.seen_as
        download(shell, 200_000)

    for size in (1200, 1316, 1472, 3000):  # by the twin, once, and in fragments
        assert wait_for(lambda size=size: call(size)) == call.seen_as
    for node in (rig.client, rig.server):  # neither has been told that anything was too big
        assert "mtu" not in node.run("ip", "route", "show", "cache")
    rig.stop()
    bonded.process.send_signal(signal.SIGKILL)
    all_live()
    bonded.process = bonded.relay.start()
    rig.start()
    all_live()
    rig.reload(bins=32)
    bonded.reload_relay()
    all_live()
    rig.router.run("nft", "flush ruleset")
    all_live()
    rig.router.sysctl("ipv4/conf/all/src_valid_mark", 1)
    rig.router.sysctl("ipv4/conf/all/rp_filter", 1)
    all_live()
    rig.router.ip("link delete fstun1", "link delete fstun2")
    all_live()
    bonded.relay.node.sysctl("ipv4/conf/all/rp_filter", 1)
    all_live()
    assert bonded.relay.node.run("nft", "list ruleset").count("chain") == untouched

    keys = json.loads(bonded.relay.node.path(Path("/run/flowsplit-tunnels/17701.json")).read_text())
    (router,) = keys["routers"].values()
    shown = rig.log() + rig.state().model_dump_json()
    assert not any(private in shown for private, _ in router["keys"].values())
    rig.stop()
    assert rig.flowsplit("run", rig.config, "--remove").returncode == 0
    bonded.relay.node.run(*FLOWSPLIT, "relay", "/run/relay.toml", "--remove")
    for node in (rig.router, bonded.relay.node):
        left = node.run("sh", "-c", "ip link; ip rule; ip -6 rule; nft list ruleset")
        assert not any(word in left for word in ("fstun", "fsrelay", "proto 17", "flowsplit"))
    assert bonded.relay.node.run("sysctl", "-n", "net.ipv4.conf.eth0.forwarding") == "0\n"
    assert "dst=198.19.0.16" not in rig.router.run("conntrack", "-L", "--orig-src", CLIENT[4])


def test_tunnels_get_past_a_bad_nat_mapping_and_the_loss_of_the_relays_interface(tunnelled):
    rig, bonded = tunnelled()
    shell = session(rig)
    entries = rig.router.run("conntrack", "-L", "-p", "udp", "--dport", "17701")
    ports = ", ".join(set(re.findall(r"sport=(\d+) dport=17701", entries)))
    firewall(rig.provider, "forward", f"udp sport {{ {ports} }} drop;")
    wait_for(lambda: states(rig) == ["silent"] * 2)
    wait_for(lambda: states(rig) == ["carrying"] * 2)
    assert shell.works()

    bonded.relay.node.ip("link delete fsrelay17701")
    wait_for(lambda: "fsrelay17701" in bonded.relay.node.interface_bytes())
    assert relayed_call(rig).seen_as[0] == RELAY[4]


def test_the_relay_forwards_only_what_it_may(tunnelled):
    forwards = [f'[[relay.forward]]\nport = {port}\nto = "{CLIENT[4]}:80"' for port in (8443, 9443)]
    rig, bonded = tunnelled(table=forwards)
    relay = bonded.relay
    relay.node.sysctl("ipv4/conf/all/rp_filter", 2)  # as most distributions have it
    wait_for(lambda: "not forward port 8443" in str(rig.state().problems))
    relay.config.write_text(f'{relay.config.read_text()}ports = ["8000-8999"]\n')
    bonded.reload_relay()
    wait_for(lambda: "8443" not in str(rig.state().problems))
    assert "not forward port 9443" in str(rig.state().problems)

    camera = rig.socket(rig.client, 4)
    camera.bind(("", 80))
    camera.listen()
    caller = rig.socket(rig.server, 4)
    caller.connect((RELAY[4], 8443))
    flow = Connection(caller, rig._stack.enter_context(camera.accept()[0]))
    assert flow.seen_as == SERVER[4]
    rig.silence(1)
    assert flow.works(100_000)

    # The router's own ports stay closed. And it cannot reach the relay's, or private networks,
    # whatever it sends into a tunnel; nor can the relay's neighbours use it as a router.
    def arrives(sender, receiver, to, device=b""):
        near, far = (rig.socket(node, 4, socket.SOCK_DGRAM) for node in (sender, receiver))
        rig._port += 1
        far.bind(("", 8500 if to == RELAY[4] and not device else rig._port))
        far.settimeout(0.3)
        near.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        near.sendto(b"?", (to, far.getsockname()[1]))
        with suppress(TimeoutError):
            return bool(far.recv(1))

    rig.provider.ip("address add 10.9.9.9/32 dev lo", f"route add 192.0.2.0/24 via {RELAY[4]}")
    rig.server.ip("address add 192.0.2.9/32 dev lo")
    relay.node.ip("link add name inner up type veth peer name outer netns " + str(rig.server.pid))
    rig.server.ip("link set outer up")
    relay.node.ip("route add 192.0.2.9 dev inner")
    wait_for(lambda: arrives(rig.router, rig.server, SERVER[4], b"fstun2"))
    assert not arrives(rig.server, rig.router, RELAY[4])
    assert not arrives(rig.router, rig.provider, "10.9.9.9", b"fstun2")
    assert not arrives(rig.router, relay.node, RELAY[4], b"fstun2")
    assert not arrives(rig.provider, rig.server, "192.0.2.9")
    relay.node.run("nft", "flush ruleset")
    assert not arrives(rig.router, rig.provider, "10.9.9.9", b"fstun2")
    assert not arrives(rig.router, rig.server, SERVER[4], b"fstun2")


def test_what_a_firewall_keeps_from_the_tunnels_goes_as_without_them(tunnelled):
    rig, bonded = tunnelled()
    rules = (
        "ct state established accept; udp dport 9 drop; iifname lan oifname { wan1, wan2 } accept;"
    )
    firewall(rig.router, "forward", rules, "drop")
    firewall(
        rig.router,
        "input",
        "ct state established accept; iif lo accept; meta l4proto 58 accept;",
        "drop",
    )
    call = relayed_call(rig)
    assert call() == call.seen_as
    assert session(rig).works()
    assert Call(rig, port=9)() is None

    firewall(bonded.relay.node, "forward", "th dport { 23, 5004 } drop;")
    assert not is_relayed(rig.connect(4, port=23))
    assert wait_for(Call(rig, port=5004))[0] != RELAY[4]

    firewall(
        rig.router,
        "forward",
        "iifname { lan, wan1, wan2 } oifname { lan, wan1, wan2 } accept;",
        "drop",
    )
    assert rig.connect(4, port=2222).works()
    with LabCall(rig, port=5006) as fresh:
        wait_for(lambda: "firewall" in rig.state().relay.tunnel_reason)
        wait_for(lambda: fresh.longest_silence(time.monotonic() - 0.5) < 0.4)


def test_a_backup_carries_a_call_only_through_a_dropout(tunnelled):
    each = {1: {"capacity": "100M"}, 2: {"capacity": "100M", "tier": 2}}
    rig, _ = tunnelled(each=each, health={"interval": 0.25, "down_after": 60}, metrics_port=9464)
    call = relayed_call(rig)
    with streaming(call) as heard:
        wait_for(lambda: states(rig) == ["carrying", "ready"])
        before = carried(rig)
        wait_for_more(heard, 200)
        main, backup = (now - then for now, then in zip(carried(rig), before, strict=True))
        assert backup < main / 5
        rig.silence(1)
        wait_for(lambda: states(rig) == ["silent", "carrying"])
        wait_for_more(heard)
        rig.unsilence(1)
        wait_for(lambda: states(rig) == ["carrying", "ready"] and rig.state().relay.dropouts.count)
    assert wait_for(call) == call.seen_as
    told = " ".join(rig.flowsplit("status", "--since", "1h").stdout.split())
    assert "wan1 is back from a dropout" in told
    assert "hidden from calls" in told and "kB of the backup used" in told
    assert 'flowsplit_tunnel_up{path="wan2"} 1' in rig.get("/metrics")[1]
    assert CLIENT[4] in wait_for(
        lambda: call() and CLIENT[4] in (page := rig.get("/page.json")[1]) and page
    )


def test_lines_that_bar_udp_or_large_packets(make_rig, tool):
    tool("wireguard-go")
    rig = make_rig("nat")
    firewall(rig.provider, "forward", "udp dport 17701 drop;")
    Bonded(rig, table=())
    wait_for(lambda: "does not answer by UDP" in rig.state().relay.tunnel_reason)
    wait_for(lambda: "Let UDP port 17701 in" in str(rig.state().problems))
    assert Call(rig)()[0] == RELAY[4]
    assert rig.connect(4, port=22).works()

    rig.provider.ip(*(f"link set line{path} mtu 1428" for path in rig.paths))  # and nobody is told
    firewall(rig.provider, "output", "icmp type destination-unreachable drop;")
    rig.provider.run("nft", "delete table inet own_forward")
    wait_for(lambda: not rig.state().relay.tunnel_reason)
    call = relayed_call(rig)
    assert wait_for(lambda: call(1472)) == call.seen_as
    download(session(rig), 200_000)
