"""What works without a relay works with one, and what the owner has refused stays refused."""

import fcntl
import ipaddress
import os
import resource
import signal
import socket
import time
from contextlib import suppress

import pytest

from flowsplit.lab.relay import RELAY
from flowsplit.lab.site import CLIENT, SERVER
from flowsplit.linux.process import allow_many_files
from tests.live.rig import PATIENCE, Connection, wait_for
from tests.relay.bonded import (
    RELAYED_PORTS,
    STEADY_HEALTH,
    Bonded,
    Call,
    download,
    firewall,
    is_relayed,
    listening,
    parts,
)

PORT = RELAYED_PORTS[0]
SIOCATMARK = 0x8905


def attempt(rig, version, port, to=None, patience=1.5):
    """What comes of connecting."""
    caller = rig.socket(rig.client, version)
    caller.settimeout(patience)
    try:
        caller.connect((to or SERVER[version], port))
    except OSError as error:
        return type(error)
    return "connected"


def test_the_owners_forward_chain_decides(make_rig):
    rig = make_rig("nat")
    rules = [
        {"port": PORT + 5, "use": "relay", "otherwise": "refuse"},
        {"port": f"{PORT}-{PORT + 9}", "use": "relay"},
    ]
    Bonded(rig, rules=rules)
    allowed = f'iifname "lan" oifname "wan*" th dport {{ {PORT}, 5004 }} accept;'
    rejected = f"tcp dport {PORT + 1} reject with tcp reset;"
    firewall(rig.router, "forward", f"ct state established accept; {allowed} {rejected}", "drop")
    for version in (4, 6):
        assert is_relayed(listening(rig, version, PORT)())
        assert Call(rig, version)()[0] == RELAY[version]
        for port in (PORT + 1, PORT + 2, PORT + 5, 7000):
            listening(rig, version, port)
            refusal = ConnectionRefusedError if port == PORT + 1 else TimeoutError
            assert attempt(rig, version, port, patience=0.3) is refusal
        assert Call(rig, version, port=5006)() is None


def test_an_output_chain_that_drops_costs_only_the_bond_until_a_restart(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    firewall(rig.router, "output", 'oifname "lan" meta l4proto { tcp, udp } drop;')
    listening(rig, 4, PORT)
    assert attempt(rig, 4, PORT, patience=PATIENCE) == "connected"
    assert wait_for(Call(rig))[0] != RELAY[4]
    wait_for(lambda: "a firewall keeps" in "".join(rig.status().warnings))
    firewall(rig.router, "output", "")
    rig.stop()
    rig.start()
    assert bond.connect(port=PORT + 1).works()


@pytest.mark.parametrize(
    ("rules", "bonds"),
    [
        ('iif "lo" accept; ct state established,related accept;', True),
        ('iifname "wan*" accept;', False),  # not even the loopback
        ('iifname != "lan" accept;', False),  # which shows only after the handshake
    ],
)
def test_an_input_chain_that_drops_costs_only_the_bond(make_rig, rules, bonds):
    rig = make_rig("nat")
    Bonded.by_port(rig)
    firewall(rig.router, "input", f"meta l4proto {{ 1, 58 }} accept; {rules}", "drop")
    connect = listening(rig, 4, PORT)
    flows = [connect() for _ in range(4)]
    for flow in flows:
        assert flow.works()
        download(flow, 300_000)
    if bonds:
        assert all(map(is_relayed, flows))
        assert wait_for(Call(rig))[0] == RELAY[4]
    else:
        wait_for(lambda: "a firewall keeps" in "".join(rig.status().warnings))
        assert wait_for(lambda: not is_relayed(flow := connect()) and flow).works()
        assert wait_for(Call(rig))[0] != RELAY[4]


def test_the_client_learns_of_the_server_what_it_would_directly(make_rig):
    rig = make_rig("nat")
    bond = Bonded.by_port(rig)
    firewall(rig.server, "input", f"tcp dport {PORT + 1} drop;")
    firewall(bond.relay.node, "output", f"tcp dport {PORT + 2} drop; tcp dport {PORT + 3} reject;")
    assert attempt(rig, 4, PORT) is ConnectionRefusedError
    assert attempt(rig, 4, PORT + 1) is TimeoutError
    for port in (PORT + 2, PORT + 3):
        flow = listening(rig, 4, port)()
        assert flow.works()
        assert not is_relayed(flow)
    named = [f"{SERVER[4]} port {port}" for port in (PORT + 2, PORT + 3)]
    wait_for(lambda: sorted(rig.state().relay.unreachable) == named)
    assert named[0] in " ".join(rig.flowsplit("status").stdout.split())
    assert is_relayed(listening(rig, 4, PORT)())  # the closed port is not held against the relay


def test_what_the_proxy_cannot_take_goes_directly(make_rig):
    allow_many_files()
    rig = make_rig("nat")
    bond = Bonded(rig, rules=[{"port": PORT, "use": "relay"}])

    def flood(port, count):
        listener = rig.socket(rig.server, 4)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", port))
        listener.listen(4096)
        callers = [rig.socket(rig.client, 4) for _ in range(count)]
        for caller in callers:
            caller.setblocking(False)
            caller.connect_ex((SERVER[4], port))
        for caller in callers:
            caller.settimeout(30)
            caller.sendall(b"?")
        relayed = 0
        while count:
            far, (address, _) = listener.accept()
            with far, suppress(ConnectionResetError):  # as is one that the relay made too late
                far.settimeout(30)
                if far.recv(1):
                    far.sendall(b"!")
                    count -= 1
                    relayed += address == RELAY[4]
        assert all(caller.recv(1) == b"!" for caller in callers)
        for channel in (listener, *callers):
            channel.close()
        return relayed

    wait_for(lambda: bond.state() == "bonding")
    assert flood(7000, 1000) < 1000
    assert flood(PORT, 500) > 0
    wait_for(lambda: rig.state().relay.connections == 0)
    for process in (bond.proxy(), bond.process.pid):
        limits = resource.prlimit(process, resource.RLIMIT_NOFILE)
        resource.prlimit(process, resource.RLIMIT_NOFILE, (120, limits[1]))
        time.sleep(1)  # for the spares that no longer fit to be counted
        assert flood(PORT, 200) < 200
        resource.prlimit(process, resource.RLIMIT_NOFILE, limits)
    assert not any(word in rig.log() for word in ("firewall", "MPTCP", "Traceback"))

    os.kill(bond.proxy(), signal.SIGSTOP)
    assert flood(PORT, 10) == 0


def test_lines_that_lose_large_packets_need_only_the_owners_clamp(make_rig):
    rig = make_rig("nat")
    firewall(rig.provider, "forward", "meta length > 1400 drop;")
    firewall(rig.router, "forward", "tcp flags syn tcp option maxseg size set 1340;")
    rig.send_single_packets()
    bond = Bonded.by_port(rig)
    # Only the lines are narrow.
    narrow = 'iifname "line*" meta length > 1400 drop; oifname "line*" meta length > 1400 drop;'
    firewall(rig.provider, "forward", narrow)
    flow = bond.connect(port=PORT)
    download(flow, 500_000)
    assert flow.works(100_000)


def test_active_ftp_and_traceroute_see_the_real_path(make_rig):
    rig = make_rig("nat")
    Bonded(rig, rules=[{"port": [21, 33434], "use": "relay"}])
    helper = 'ct helper ftp { type "ftp" protocol tcp; }'
    chain = 'type filter hook prerouting priority 0; tcp dport 21 ct helper set "ftp";'
    rig.router.run("nft", f"table inet helpers {{ {helper}; chain c {{ {chain} }}; }}")
    control = listening(rig, 4, 21)()
    waiting = rig.socket(rig.client, 4)
    waiting.bind(("", 256 * 100 + 1))
    waiting.listen()
    control.near.sendall(b"USER a\r\n")
    control.far.recv(99)
    control.near.sendall(f"PORT {CLIENT[4].replace('.', ',')},100,1\r\n".encode())
    *address, high, low = control.far.recv(99).split()[1].decode().split(",")
    assert ".".join(address) == control.seen_as
    data = rig.socket(rig.server, 4)
    data.connect((control.seen_as, 256 * int(high) + int(low)))
    with waiting.accept()[0] as near:
        assert Connection(near, data).works()

    probe = Call(rig, port=33434)
    probe.near.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 5)
    assert probe()[0] != RELAY[4]


def test_a_sender_that_exceeds_the_uplink_is_held_back_at_once(make_rig):
    rig = make_rig("nat")
    flow = Bonded.by_port(rig, [1e6] * 2).connect(port=PORT)
    flow.near.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 16_000)
    for end in (flow.near, flow.far):
        end.setblocking(False)
    sent = received = 0
    while received < 800_000:
        with suppress(BlockingIOError):
            sent += flow.near.send(bytes(20_000))
        with suppress(BlockingIOError):
            received += len(flow.far.recv(1 << 20))
        time.sleep(0.005)
    assert sent - received < 350_000


def test_a_trial_keeps_a_slow_path_out_and_finds_a_narrow_relay(make_rig):
    rig = make_rig("nat")
    Bonded(rig, [18e6, 0.5e6], each={})
    wait_for(lambda: rig.state().relay.slow_paths == ("wan2",))
    assert not is_relayed(rig.connect(4))

    rig = make_rig("nat")
    Bonded(rig, [10e6] * 2, relay_mbit=3, each={})
    assert wait_for(lambda: rig.state().relay.bottleneck) < 5e6
    assert not is_relayed(rig.connect(4))


def test_a_relay_that_has_become_slow_is_found_out_by_a_direct_transfer(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig, [10e6] * 2)
    bond.connect().near.close()
    shaping = "qdisc add dev eth0 root tbf rate 2mbit burst 4k latency 100ms"
    bond.relay.node.run("tc", *shaping.split())

    def verdict():
        flow = rig.connect(4)
        download(flow, 600_000 if is_relayed(flow) else 3_000_000)
        return (relay := rig.state().relay).direct_rate and relay

    relay = wait_for(verdict)
    assert relay.bonded_rate < 2.5e6 < relay.direct_rate
    assert not is_relayed(rig.connect(4))


def test_a_backup_carries_nothing_whoever_else_adds_endpoints(make_rig):
    rig = make_rig("nat", paths=3)
    endpoints = (f"mptcp endpoint add 100.64.{n}.2 dev wan{n} subflow" for n in rig.paths)
    rig.router.ip(*endpoints)
    before = rig.router.run("ip", "mptcp", "endpoint")
    each = {1: {"capacity": 5e6}, 2: {"capacity": 5e6}, 3: {"capacity": 5e6, "tier": 2}}
    bond = Bonded.by_port(rig, [5e6] * 3, each=each)
    wait_for(lambda: bond.members() == [1, 2])
    flow = bond.connect(port=PORT)
    first, second, backup = parts(rig, flow, 800_000)
    assert min(first, second) > 0.2
    assert backup < 0.02
    rig.flowsplit("drain", "wan1")
    wait_for(lambda: bond.members() == [2])
    assert parts(rig, flow, 500_000)[1] > 0.95
    rig.flowsplit("drain", "wan1", "--undo")
    wait_for(lambda: parts(rig, flow, 300_000)[0] > 0.2)
    assert sorted(rig.router.run("ip", "mptcp", "endpoint").split()) == sorted(before.split())


def test_two_modems_that_hand_out_one_address_bond(make_rig):
    rig = make_rig("nat")
    # The second line's modem translates, and has the first one's numbers on its inside.
    modem = rig.sandbox.node()
    rig.router.ip(f"link set wan2 netns {modem.pid}")
    rig.router.ip(f"link add wan2 up type veth peer name inside netns {modem.pid}")
    rig.router.ip("address add 100.64.1.2/24 dev wan2")
    modem.sysctl("ipv4/ip_forward", 1)
    modem.ip("link set wan2 up", "link set inside up", "address add 100.64.2.2/24 dev wan2")
    modem.ip("address add 100.64.1.1/24 dev inside", "route add default via 100.64.2.1")
    nat = "type nat hook postrouting priority 100; ip saddr 100.64.1.2 masquerade;"
    modem.run("nft", f"table ip modem {{ chain c {{ {nat} }}; }}")
    gateway = {"gateway": "100.64.1.1", "capacity": 5e6}
    bond = Bonded.by_port(rig, [5e6] * 2, each={1: gateway, 2: gateway})
    wait_for(lambda: bond.members() == [1, 2])
    assert min(parts(rig, bond.connect(port=PORT), 800_000)) > 0.2
    assert "-17" not in rig.log()


def test_allow_opens_a_private_prefix(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig)
    behind = rig.sandbox.node()
    bond.relay.node.ip(f"link add private up type veth peer name eth0 netns {behind.pid}")
    bond.relay.node.ip("address add 10.8.0.1/24 dev private")
    behind.ip("link set eth0 up", "address add 10.8.0.9/24 dev eth0")
    assert attempt(rig, 4, 80, to="10.8.0.9", patience=0.3) is not ConnectionRefusedError
    config = bond.relay.config
    config.write_text(config.read_text().replace("# allow", "allow"))
    bond.reload_relay()
    wait_for(lambda: "10.8.0.0" in rig.router.run("nft", "list set inet flowsplit relay_allowed4"))
    flow = rig.connect(4, far=behind, to="10.8.0.9")
    assert flow.works()
    assert ipaddress.ip_address(flow.seen_as) == ipaddress.ip_address("10.8.0.1")


def test_a_client_may_use_its_port_again_straight_after_a_reset(make_rig):
    rig = make_rig("nat")
    Bonded.by_port(rig)
    listener = rig.socket(rig.server, 4)
    listener.bind(("", PORT))
    listener.listen()
    for _ in range(3):
        with rig.socket(rig.client, 4) as near:
            near.bind(("", 700))
            near.connect((SERVER[4], PORT))
            near.sendall(b"?")
            with listener.accept()[0] as far:  # which closes with a reset
                assert far.recv(1) == b"?"
            with pytest.raises(ConnectionResetError):
                near.recv(1)
        wait_for(lambda: rig.state().relay.connections == 0)
        time.sleep(0.1)


def test_an_urgent_byte_stays_urgent(make_rig):
    flow = Bonded.by_port(make_rig("nat")).connect(port=PORT)
    flow.near.send(b"ab")
    flow.near.send(b"!", socket.MSG_OOB)
    flow.near.send(b"cd")
    assert flow.far.recv(9) == b"ab"
    flow.far.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, 1)
    wait_for(lambda: any(fcntl.ioctl(flow.far, SIOCATMARK, bytes(4))))
    assert flow.far.makefile("rb").read(3) == b"!cd"


def test_udp_keeps_the_address_and_the_refusals_that_it_would_have_directly(make_rig):
    rig = make_rig("nat")
    bond = Bonded(rig, each={2: {"tier": 2}})
    assert wait_for(Call(rig))[0] == RELAY[4]
    closed = Call(rig, port=5006)
    closed.far.close()
    with pytest.raises(ConnectionRefusedError):
        wait_for(lambda: closed.near.send(b"anyone?") < 0)
    login = rig.connect(4)
    assert Call(rig, port=5008)()[0] == login.seen_as != RELAY[4]

    rig.reload(sticky=600, health=STEADY_HEALTH)
    wait_for(lambda: bond.state() == "bonding")
    assert is_relayed(rig.connect(6))
    assert Call(rig, 6, port=443)()[0] == RELAY[6]  # QUIC
