"""Each mode, on both IP versions, with the kernel forwarding real connections."""

from functools import partial

from flowsplit.lab.site import SERVER, gateway, uplink_address
from tests.live.rig import transfer, wait_for

ROTATE = "tests.live.policies:Rotate"

FIREWALL = """table inet firewall {
  chain pass { type filter hook forward priority 0; policy drop;
    ct state established accept; iifname "lan" accept; ct status dnat accept
  }
  chain in { type nat hook prerouting priority dstnat;
    iifname "wan*" meta l4proto tcp dnat ip to 192.168.1.2
    iifname "wan*" meta l4proto tcp dnat ip6 to fd00:1::2
  }
  chain out { type nat hook postrouting priority srcnat;
    oifname "wan2" meta l4proto tcp snat ip to 100.64.2.7
    oifname "wan2" meta l4proto tcp snat ip6 to 2001:db8:2::7
  }
}"""


def path_taken(rig, connection):
    """The path that the connection's data takes now, by the interfaces' own counters."""
    before = rig.router.interface_bytes()
    assert connection.works(40_000)
    after = rig.router.interface_bytes()
    return max(rig.paths, key=lambda path: after[f"wan{path}"][1] - before[f"wan{path}"][1])


def test_routed_mode_moves_active_flows_until_the_paths_are_even(make_rig):
    rig = make_rig("routed")
    rig.start(policy="table", local=True)
    for near in (rig.client, rig.router):
        for version in (4, 6):
            flows = [rig.connect(version, near=near) for _ in range(10)]
            paths = [path_taken(rig, flow) for flow in flows]
            assert set(paths) == {1, 2}
            assert [f"wan{p}" for p in paths] == [rig.status(f.flow).flow.path for f in flows]

    crowd = [flow for flow in rig.connections(12) if path_taken(rig, flow) == 1]
    rig.reload(policy="steady")

    def even():
        paths = [path_taken(rig, flow) for flow in crowd]
        return abs(paths.count(1) - paths.count(2)) <= 2

    assert len(crowd) > 6
    wait_for(even)
    wait_for(lambda: "from wan1 to wan2: wan1 had " in rig.log())


def test_only_the_named_lans_and_destinations_are_balanced(make_rig):
    rig = make_rig("routed")
    far = ["198.51.100.0/24", "2001:db8:ffff::/48"]
    rig.router.ip(*(f"route add {n} via {gateway(1, v)}" for n, v in zip(far, (4, 6), strict=True)))
    only_second = {1: {"weight": 0}, 2: {"probe": ["100.64.1.1", "2001:db8:1::1"]}}
    rig.start(policy="table", destinations=far, local=False, each=only_second)
    assert {path_taken(rig, flow) for flow in rig.connections(2)} == {2}
    assert {path_taken(rig, flow) for flow in rig.connections(2, near=rig.router)} == {1}

    rig.router.ip(*(f"route add {SERVER[v]} via {gateway(1, v)}" for v in (4, 6)))
    assert {path_taken(rig, flow) for flow in rig.connections(2)} == {1}  # more specific
    rig.router.ip(*(f"route delete {SERVER[v]}" for v in (4, 6)))

    for elsewhere in ({"destinations": "203.0.113.0/24"}, {"lan": "guests"}):
        rig.reload(policy="table", each={1: {"weight": 0}}, **elsewhere)
        assert {path_taken(rig, flow) for flow in rig.connections(2)} == {1}
    rig.router.ip(*(f"route delete {network}" for network in far))
    rig.reload(policy="table", each={1: {"weight": 0}}, lan="lan")
    assert {path_taken(rig, flow) for flow in rig.connections(2)} == {2}


def test_nat_mode_steers_new_connections_and_never_moves_one(make_rig):
    rig = make_rig("nat")
    rig.router.sysctl("ipv4/conf/all/rp_filter", 1)
    rig.router.sysctl("ipv4/conf/all/src_valid_mark", 1)
    older = rig.connections(4, near=rig.router)  # from before there was any tracking
    rig.start(policy=ROTATE, balance="tighter", local=True)

    flows = []
    for near in (rig.client, rig.router):
        for version in (4, 6):
            new = [rig.connect(version, near=near) for _ in range(24)]
            assert {flow.path for flow in new} == {1, 2}
            flows += new[:6]
    inbound = [
        rig.connect(version, near=rig.server, far=rig.router, to=uplink_address(path, version))
        for version in (4, 6)
        for path in rig.paths
    ]
    for settings in ({}, {"bins": 500, "seed": 5, "paths": [2, 1]}):
        if settings:
            rig.reload(policy=ROTATE, **settings)
        enough = rig.state().moved + 3 * len(rig.state().table)
        while rig.state().moved < enough:
            assert all(flow.works() for flow in older + flows + inbound)

    # Load counts where it really goes, though its bin keeps moving.
    pinned = next(flow for flow in flows if flow.path == 2)
    seen = {}

    def only_on_its_path():
        pinned.works(40_000)
        state = rig.state()
        seen[state.updated] = {path.name: path.share for path in state.paths}["wan2"] > 0.99
        return list(seen.values())[-6:] == [True] * 6

    wait_for(only_on_its_path)

    inside = rig.connect(4, far=rig.router, to="192.168.1.1")
    assert inside.works()
    assert rig.tracked()[inside.port] == 0  # no path's failure can touch it


def test_nat_mode_steers_away_from_the_path_that_is_full_in_the_chosen_direction(make_rig):
    rig = make_rig("nat")
    rig.start(policy="table")
    flows = {version: [rig.connect(version) for _ in range(12)] for version in (4, 6)}

    def takes_new_flows(path, download, upload):
        for sender, receiver in ((download.far, download.near), (upload.near, upload.far)):
            for _ in range(10):
                transfer(sender, receiver, 20_000)
        return rig.state().paths[path - 1].bins > 56

    for version, balance, emptier in ((4, "inbound", 2), (6, "outbound", 1), (6, "inbound", 2)):
        download, upload = (next(f for f in flows[version] if f.path == path) for path in (1, 2))
        rig.reload(policy="steady", balance=balance)
        wait_for(partial(takes_new_flows, emptier, download, upload))


def test_the_owners_firewall_filters_translates_and_forwards_ports_as_before(make_rig):
    rig = make_rig("nat")
    rig.router.sysctl("ipv4/conf/all/rp_filter", 1)
    rig.router.sysctl("ipv4/conf/all/src_valid_mark", 1)
    own = {4: "100.64.2.7", 6: "2001:db8:2::7"}
    rig.router.ip(
        f"address add {own[4]}/24 dev wan2", f"address add {own[6]}/64 dev wan2 preferred_lft 0"
    )
    rig.router.run("nft", "-f", "-", text=FIREWALL)
    rig.start(policy="table")
    for version in (4, 6):
        seen = {rig.connect(version).seen_as for _ in range(12)}
        assert seen == {uplink_address(1, version), own[version]}
        for path in (1, 2) * 3:
            to = uplink_address(path, version)
            assert rig.connect(version, near=rig.server, far=rig.client, to=to).works()


def test_a_sticky_pair_keeps_one_address_while_other_hosts_are_spread(make_rig):
    rig = make_rig("nat")
    hosts = rig.add_hosts(20)
    rig.start(policy=ROTATE, sticky="10min")

    def paths():
        return {v: [rig.connect(v, source=host).path for host in hosts[v]] for v in (4, 6)}

    first = paths()
    assert set(first[4]) == set(first[6]) == {1, 2}
    assert paths() == first
    rig.reload(policy=ROTATE, sticky="5min", seed=2)
    assert paths() == first

    rig.silence(1)
    rig.wait_states("down", "up")
    assert paths() == {4: [2] * 20, 6: [2] * 20}
    rig.unsilence(1)
    rig.wait_states("up", "up")
    assert paths() == {4: [2] * 20, 6: [2] * 20}


def test_a_providers_prefix_leaves_only_by_that_provider(make_rig):
    rig = make_rig("nat")
    delegated = "2001:db8:2:1::5"
    rig.client.ip(f"address add {delegated}/64 dev eth0 preferred_lft 0")
    rig.router.ip("route add 2001:db8:2:1::/64 dev lan")
    rig.provider.ip(f"route add 2001:db8:2:1::/64 via {uplink_address(2, 6)}")
    rig.start(policy=ROTATE, each={2: {"sources": "2001:db8:2:1::/64"}})
    flows = [rig.connect(6, source=delegated) for _ in range(12)]
    assert {flow.seen_as for flow in flows} == {delegated}
    assert rig.status(flows[0].flow).flow.path == "wan2"

    rig.silence(2)
    rig.wait_states("up", "down")
    assert rig.connect(6, source=delegated).seen_as == uplink_address(1, 6)


def test_two_gateways_on_one_interface(make_rig):
    rig = make_rig("nat")
    rig.provider.ip("address add 100.64.1.9/24 dev line1", "address add 2001:db8:1::9/64 dev line1")
    second = {"name": "b", "interface": "wan1", "gateway": ["100.64.1.9", "2001:db8:1::9"]}
    rig.start(policy="table", each={2: second})
    flows = rig.connections(8)
    assert {rig.tracked()[flow.port] >> 24 for flow in flows} == {1, 2}
    wait_for(lambda: all(f.works() for f in flows) and all(p.received for p in rig.state().paths))


def test_hosts_mode_moves_whole_hosts_under_each_host_policy(make_rig):
    rig = make_rig("hosts")
    hosts = {host: version for version, some in rig.add_hosts(12).items() for host in some}
    rig.start(policy="table", bins=256)
    for number, policy in enumerate(("greedy", "distributed", "hybrid", "steady")):
        rig.reload(policy="table", bins=257 + number)
        flows = {host: [rig.connect(hosts[host], source=host) for _ in range(2)] for host in hosts}
        assert all(one.path == other.path for one, other in flows.values())
        crowd = [host for host in hosts if flows[host][0].path == 1]
        assert {hosts[host] for host in crowd} == {4, 6}
        rig.reload(policy=policy, bins=257 + number)

        def spread():
            assert all(flows[host][0].works(20_000) for host in crowd)  # noqa: B023
            paths = [rig.connect(hosts[host], source=host).path for host in crowd]  # noqa: B023
            return 1 / 3 <= paths.count(2) / len(paths) <= 2 / 3

        wait_for(spread)
