"""Policies that place each connection, with the kernel carrying real traffic."""

import signal
import socket
import time
from collections import Counter

import pytest

from flowsplit.inputs.lines import Line
from flowsplit.lab.shaping import Shaper
from flowsplit.lab.site import SERVER, gateway
from tests.live.rig import wait_for
from tests.live.test_modes import path_taken

LAST = "tests.live.policies:Last"


def shaped(make_rig, *rates, stated=None, mode="nat", **settings):
    rig = make_rig(mode, paths=len(rates))
    Shaper(rig, [Line(rate, rate) for rate in rates], 0.1)
    rig.send_single_packets()
    each = {n: {"capacity": rate} for n, rate in enumerate(stated or rates, 1) if rate}
    rig.start(each=each, health={"interval": 0.25, "down_after": 3}, **settings)
    return rig


def busy(rig, path, way="receiving"):
    return getattr(rig.state().paths[path - 1], f"busy_{way}") or 0


def next_path(rig, version=4):
    time.sleep(0.4)  # for the one before to be known as idle
    return rig.connect(version).path


def test_quickest_is_the_default_and_avoids_paths_that_are_busy_either_way(make_rig):
    rig = shaped(make_rig, 10e6, 10e6, 10e6)
    assert rig.state().policy == "quickest"
    burst = [rig.connect(4), rig.connect(6), rig.connect(4)]
    assert {flow.path for flow in burst} == {1, 2, 3}
    download, upload, idle = burst[1], burst[0], burst[2]
    with rig.flowing([download]), rig.flowing([upload], upload=True):
        wait_for(lambda: busy(rig, download.path) > 0.8 and busy(rig, upload.path, "sending") > 0.8)
        assert [next_path(rig, version) for version in (4, 6, 4)] == [idle.path] * 3
        time.sleep(0.4)
        assert wait_for(rig.tunnel(6)) == idle.path
        assert rig.status(idle.flow).flow.among == ("wan1", "wan2", "wan3")
    assert rig.state().repairs == 0


def test_a_udp_download_is_busy_and_light_streams_are_not(make_rig):
    rig = shaped(make_rig, 40e6, 10e6)
    streams = [rig.on_path(1, 4) for _ in range(12)]
    with rig.flowing(streams, rate=300e3):
        wait_for(lambda: rig.state().paths[0].received > 3e6 and busy(rig, 1) < 0.5)
        assert [next_path(rig) for _ in range(4)] == [1] * 4
    near, far = (rig.socket(node, 6, socket.SOCK_DGRAM) for node in (rig.client, rig.server))
    far.bind(("", 443))
    near.sendto(b"hello", (SERVER[6], 443))
    caller = far.recvfrom(64)[1]

    def pour():
        for _ in range(400):
            far.sendto(bytes(1200), caller)
        return busy(rig, 1) + busy(rig, 2) > 0.7

    wait_for(pour)


@pytest.mark.parametrize("stated", [(20e6, 20e6), (0, 0)], ids=["overstated", "unstated"])
def test_capacity_is_learnt_and_a_slow_server_does_not_lower_it(make_rig, stated):
    rig = shaped(make_rig, 20e6, 5e6, stated=stated)
    flows = {path: [rig.on_path(path, 4) for _ in range(2)] for path in (1, 2)}
    for path in (2, 1):
        with rig.flowing(flows[path]):
            real = pytest.approx((20e6, 5e6)[path - 1], rel=0.15)
            wait_for(lambda: rig.state().paths[path - 1].capacity == real)  # noqa: B023
        for flow in flows[path]:
            flow.far.close()
    with rig.flowing([rig.on_path(1, 4) for _ in range(3)], rate=1e6):
        assert min(state.paths[0].capacity for state in rig.watch_for(3)) > 15e6


def test_without_the_daemon_the_kernel_goes_on_by_weighted_round_robin(make_rig):
    rig = make_rig("nat")
    rig.start(policy=LAST, each={1: {"weight": 3}})
    wait_for(lambda: [rig.connect(v).path for v in (4, 6, 4, 6)] == [2] * 4)
    for stop in (signal.SIGSTOP, signal.SIGKILL):
        rig.daemon.send_signal(stop)
        wait_for(lambda: rig.connect(4).path == 1)
        time.sleep(2)  # until the last turn has expired
        assert Counter(flow.path for flow in rig.connections(8)) == {1: 12, 2: 4}
        rig.daemon.send_signal(signal.SIGCONT)


def flows_that_no_path_carries(rig):
    """A node and a destination for each kind."""
    rig.router.ip(
        "link add guests up type veth peer name switch",
        "link set switch up",
        "address add 192.168.2.1/24 dev guests",
        "address add 203.0.113.53/32 dev lo",
        "route add 10.20.0.0/16 via 192.168.2.2",
        "route add fd00:20::/48 dev guests",
    )
    router = ["192.168.1.1", "fd00:1::1", "203.0.113.53"]
    everyone = ["192.168.1.255", "255.255.255.255", "224.0.0.251", "ff02::fb"]
    routed = ["192.168.2.9", "10.20.0.53", "fd00:20::53", gateway(2, 4)]
    from_lan = [(rig.client, address) for address in (*router, *everyone, *routed)]
    return [*from_lan, (rig.router, "192.168.1.2"), (rig.router, "fd00:20::53")]


@pytest.mark.parametrize(
    ("mode", "rules"),
    [
        ("nat", []),
        ("routed", []),
        ("nat", [{"protocol": ["tcp", "udp"], "use": [["wan1", "wan2"]]}]),
    ],
    ids=["nat", "routed", "under a rule"],
)
def test_a_lookup_before_each_connection_does_not_take_every_other_turn(make_rig, mode, rules):
    rig = make_rig(mode)
    lookups = flows_that_no_path_carries(rig)
    rig.start(policy="round-robin", local=True, rules=rules, health={"down_after": 5})
    before = path_taken(rig, rig.connect(4))
    for node, address in lookups:
        asker = rig.socket(node, 6 if ":" in address else 4, socket.SOCK_DGRAM)
        asker.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        asker.sendto(b"?", (address, 53))
        after = path_taken(rig, rig.connect(4))
        assert after != before, address
        before = after


def test_a_call_to_the_router_that_its_owner_sends_on_is_still_balanced(make_rig):
    rig = make_rig("nat")
    chain = f"type nat hook prerouting priority dstnat; ip daddr 192.168.1.1 dnat to {SERVER[4]};"
    rig.router.run("nft", f"table ip owner {{ chain c {{ {chain} }}; }}")
    rig.start(policy=LAST)
    assert {rig.connect(4, to="192.168.1.1").path for _ in range(4)} == {1, 2}
    rig.silence(1)
    rig.wait_states("down", "up")
    assert {rig.connect(4, to="192.168.1.1").path for _ in range(4)} == {2}


def test_placing_takes_no_nftables_transactions(make_rig):
    rig = make_rig("nat")
    rig.start(policy="random")
    with rig.router.socket(socket.AF_NETLINK, socket.SOCK_RAW, 12) as events:
        events.bind((0, 1 << 6))
        paths = [flow.path for flow in rig.connections(30)]
        with pytest.raises(BlockingIOError):
            events.recv(1, socket.MSG_DONTWAIT)
    assert 15 < paths.count(1) < 45
    assert any(one == other for one, other in zip(paths, paths[1:], strict=False))  # noqa: RUF007


def test_sticky_backups_reloads_and_a_change_of_policy(make_rig):
    rig = make_rig("nat", paths=3)
    hosts, each = rig.add_hosts(6), {3: {"backup": True}}
    rig.start(policy="steady", each=each)
    old = rig.connections(4)
    rig.stop(signal.SIGKILL)
    rig.start(sticky="10min", each=each)

    def paths():
        return [rig.connect(v, source=host).path for v in (4, 6) for host in hosts[v]]

    first = paths()
    assert set(first) == {1, 2}
    rig.reload(sticky="5min", each=each)
    assert paths() == first
    assert all(flow.works() for flow in old)
    rig.silence(1)
    rig.silence(2)
    rig.wait_states("down", "down", "up")
    assert set(paths()) == {3}


def test_one_host_cannot_fill_the_sticky_sets(make_rig):
    rig = make_rig("nat", paths=1)
    rig.provider.ip("route add blackhole 198.18.0.0/15")
    other = rig.add_hosts(1)[4][0]
    rig.start(sticky="1h")
    flood = rig.socket(rig.client, 4, socket.SOCK_DGRAM)
    for number in range(6000):
        flood.sendto(b"", (f"198.18.{number >> 8}.{number & 255}", 9))
    rig.connect(4, source=other)
    pairs = rig.router.run("nft", "list set inet flowsplit sticky4_1")
    assert 3000 < pairs.count("192.168.1.2 .") < 4200
    assert f"{other} . {SERVER[4]}" in pairs


@pytest.mark.parametrize("policy", ["flowlet", "tests.live.policies:Alternate"])
def test_in_routed_mode_a_flow_is_placed_anew_after_a_pause(make_rig, policy):
    rig = make_rig("routed")
    rig.start(policy=policy)
    for flow in rig.connections(1):
        seen = set()
        wait_for(lambda: time.sleep(0.15) or seen.add(path_taken(rig, flow)) or len(seen) == 2)  # noqa: B023


def test_in_routed_mode_a_flow_that_does_not_pause_stays(make_rig):
    rig = make_rig("routed")
    rig.start(policy="round-robin")
    flows = rig.connections(2)
    paths = [path_taken(rig, flow) for flow in flows]
    assert sorted(paths) == [1, 1, 2, 2]
    assert [path_taken(rig, flow) for flow in flows[::-1]] == paths[::-1]
    rig.silence(2)
    assert all(flow.works() for flow in flows)
