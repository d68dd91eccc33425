"""Lines that are bad in ways that one ping does not show, and good ones that only look bad."""

import socket
import threading
from contextlib import suppress

import pytest

from flowsplit.inputs.lines import Line
from flowsplit.lab.shaping import Shaper, lose
from flowsplit.lab.site import SERVER, gateway, uplink_address
from tests.live.rig import wait_for

FAR = {path: {"probe": list(SERVER.values())} for path in (1, 2)}
NOWHERE = {4: "198.51.100.99", 6: "2001:db8:ffff::99"}


def link(rig, path, version):
    return rig.state().paths[path - 1].links[version == 6]


@pytest.mark.parametrize(
    ("mode", "policy", "version"),
    [("nat", "quickest", 4), ("nat", "steady", 6), ("hosts", "steady", 4)],
)
def test_a_modem_that_answers_for_a_dead_line(make_rig, mode, policy, version):
    rig = make_rig(mode)
    rig.start(policy=policy)
    call = rig.calling(version)
    dead = wait_for(call)
    rig.drop(dead)
    wait_for(
        lambda: (call(), link(rig, dead, version).reason)[1] == "its connections go unanswered"
    )
    assert [call(5) for _ in range(10)] == [3 - dead] * 10
    rig.unsilence(dead)
    wait_for(lambda: link(rig, dead, version).up)


def test_a_dead_line_behind_a_live_gateway_in_routed_mode(make_rig):
    rig = make_rig("routed")
    rig.start(policy="table")
    listener = rig.socket(rig.server, 4)
    listener.bind(("", 80))
    listener.listen(4096)

    def call():
        with rig.client.socket(socket.AF_INET, socket.SOCK_STREAM) as caller:
            caller.settimeout(0.2)
            return not caller.connect_ex((SERVER[4], 80))

    assert all(call() for _ in rig.watch_for(2.5))
    rig.drop(2)
    wait_for(lambda: (call(), not link(rig, 2, 4).up)[1])
    assert all(call() for _ in range(10))


def test_a_host_that_calls_dead_addresses_takes_no_line_down(make_rig):
    rig = make_rig("hosts")
    rig.start(policy="table")
    rig.server.run(
        "nft",
        "table inet deaf { chain c { type filter hook input priority 0; tcp dport 9 drop; }; }",
    )
    for state in rig.watch_for(4):
        for version in (4, 6):
            for to in (NOWHERE[version], SERVER[version]):
                with rig.client.socket(
                    socket.AF_INET if version == 4 else socket.AF_INET6, socket.SOCK_STREAM
                ) as s:
                    s.setblocking(False)
                    s.connect_ex((to, 9))
        assert [path.state for path in state.paths] == ["up", "up"]


def test_a_lossy_line_is_degraded_and_keeps_its_connections(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", health={"interval": 0.1, "down_after": 3})
    flows = rig.connections(2)
    lose(rig, 2, 0.1)
    wait_for(lambda: not any(k.active for k in rig.state().paths[1].links))
    rig.wait_states("up", "degraded")
    assert link(rig, 2, 4).loss > link(rig, 1, 4).loss
    assert {flow.path for flow in rig.connections(4)} == {1}
    assert all(flow.works() for flow in flows)

    lose(rig, 1, 0.35)  # now the other is the better of two bad ones
    wait_for(lambda: [link(rig, path, 4).active for path in (1, 2)] == [False, True])
    for path in (1, 2):
        lose(rig, path, 0)
    rig.wait_states("up", "up")
    assert all(flow.works() for flow in flows)


def test_loss_beyond_the_modem_shows_in_the_handshakes(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", health={"down_after": 3})
    call = rig.calling(4)
    rig.drop(2, "numgen random mod 100 < 25")
    wait_for(lambda: (call(0.05), link(rig, 2, 4).degraded)[1])
    assert link(rig, 1, 4).active


def test_a_full_line_is_not_degraded_but_one_that_is_slow_by_itself_is(make_rig):
    rig = make_rig("nat")
    Shaper(rig, [Line(5e6, 5e6)] * 2, 0.4)
    each = {path: {"capacity": 5e6} for path in (1, 2)}
    rig.start(policy="round-robin", each=each, health={"down_after": 3, "interval": 0.1})
    with rig.flowing(downloads := [rig.on_path(2, 4) for _ in range(4)]):
        wait_for(lambda: link(rig, 2, 4).delay > 0.15)
        assert {state.paths[1].state for state in rig.watch_for(4)} == {"up"}
    for flow in downloads:
        flow.far.close()

    # Others' traffic fills the provider's queue, and never reaches our rules.
    rig.router.run(
        "nft",
        "table inet x { chain c { type filter hook prerouting priority raw; udp dport 9 drop; }; }",
    )
    crowd = rig.socket(rig.provider, 4, socket.SOCK_DGRAM)
    crowd.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 150_000)
    crowd.setblocking(False)

    def crowded():
        with suppress(BlockingIOError):
            while True:
                crowd.sendto(bytes(1400), (uplink_address(2, 4), 9))
        return "its delay is far above the usual" in link(rig, 2, 4).reason

    wait_for(crowded)
    rig.wait_states("up", "up")


def test_tcp_dns_and_http_probes_where_ping_is_blocked(make_rig):
    rig = make_rig("nat", paths=3)
    web, resolver = rig.socket(rig.server, 6), rig.socket(rig.server, 6, socket.SOCK_DGRAM)
    web.bind(("", 80))
    web.listen(64)
    resolver.bind(("", 53))
    answers, done = {"http": b"HTTP/1.1 204 No Content\r\n\r\n", "dns": 0}, threading.Event()

    def serve():
        for end in (web, resolver):
            end.settimeout(0.005)
        while not done.is_set():
            with suppress(OSError):
                query, asker = resolver.recvfrom(512)
                resolver.sendto(query[:2] + bytes([0x81, answers["dns"]]) + query[4:], asker)
            with suppress(OSError), web.accept()[0] as caller:
                caller.settimeout(1)
                if caller.recv(512).startswith(b"GET /ok HTTP/1.1\r\nHost: "):
                    caller.sendall(answers["http"])
                    caller.recv(1)

    for path in rig.paths:
        rig.drop(path, "icmp type echo-request", "prerouting")
        rig.drop(path, "icmpv6 type echo-request", "prerouting")
    forms = ("tcp://{}:81", "dns://{}", "http://{}/ok")
    each = {
        path: {"probe": [form.format(SERVER[4]), form.format(f"[{SERVER[6]}]")]}
        for path, form in enumerate(forms, 1)
    }
    (server := threading.Thread(target=serve)).start()
    try:
        rig.start(policy="round-robin", each=each, health={"interval": 0.2, "down_after": 1})
        rig.silence(1)
        answers |= {"http": b"HTTP/1.1 302 Found\r\n\r\n", "dns": 2}
        rig.wait_states("down", "down", "down")
    finally:
        done.set()
        server.join()


def test_a_silent_probe_target_kills_no_connection(make_rig):
    rig = make_rig("nat")
    rig.provider.ip("address add 203.0.113.1/32 dev lo", "address add 2001:db8:eeee::1/128 dev lo")
    probe = {"probe": ["203.0.113.1", "2001:db8:eeee::1"]}
    rig.start(
        policy="round-robin", each={1: probe, 2: probe}, health={"interval": 0.2, "down_after": 1}
    )
    idle, busy = rig.connections(4), [rig.connect(4) for _ in range(4)]
    for silent in ((1, 2), (2,)):
        with rig.flowing(busy, rate=1e6):
            for path in silent:
                rig.drop(path, "icmp type echo-request", "input")
                rig.drop(path, "icmpv6 type echo-request", "input")
            assert all(state.paths[1].links[0].up for state in rig.watch_for(2.5))
            for path in silent:
                rig.unsilence(path)
            wait_for(lambda: all(k.up for path in rig.state().paths for k in path.links))
        assert rig.tracked().keys() >= {flow.port for flow in idle + busy}
    assert all(flow.works() for flow in idle)


def test_uplinks_with_only_link_local_addresses_probe_from_their_own_prefix(make_rig):
    rig = make_rig("nat")
    each = {}
    for path in rig.paths:
        prefix = f"2001:db8:{path}:1::"
        rig.router.ip(
            f"address delete {uplink_address(path, 6)}/64 dev wan{path}",
            f"address add fe80::2/64 dev wan{path}",
            f"address add {prefix}1/64 dev lan",
        )
        rig.provider.ip(
            f"address add fe80::1/64 dev line{path}",
            f"route add {prefix}/64 via fe80::2 dev line{path}",
        )
        each[path] = {
            "gateway": [gateway(path, 4), "fe80::1"],
            "sources": f"{prefix}/64",
            "probe": SERVER[6],
        }
    rig.start(policy="round-robin", each=each)
    seen = {rig.connect(6).seen_as for _ in range(4)}
    assert seen == {"2001:db8:1:1::1", "2001:db8:2:1::1"}
