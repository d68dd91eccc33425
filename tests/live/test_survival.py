"""What other programs and ordinary events do to a router, and connections that must outlast it."""

import signal
import socket
import time

import pytest

from flowsplit.lab.site import CLIENT, SERVER, gateway, uplink_address
from tests.live.rig import path_of, transfer, wait_for
from tests.live.test_modes import path_taken

WG_MARK = 51820


def test_udp_flows_from_before_the_daemon_come_alive(make_rig):
    rig = make_rig("nat")
    rig.router.run(
        "nft",
        "table inet f { chain c { type filter hook forward priority 0; ct state invalid drop; }; }",
    )
    tunnels = [rig.tunnel(version) for version in (4, 6, 4, 6)]
    assert [tunnel() for tunnel in tunnels] == [None] * 4
    rig.start(policy="quickest")
    assert all(wait_for(tunnel) for tunnel in tunnels)


@pytest.mark.parametrize(("version", "length"), [(4, 24), (6, 64)])
def test_udp_flows_outlast_a_moment_without_an_address(make_rig, version, length):
    rig = make_rig("nat")
    rig.router.ip(f"route add default via {gateway(2, version)} metric 2000")
    rig.start(policy="round-robin", each={2: {"gateway": []}}, health={"down_after": 5})
    tunnels = [rig.tunnel(version) for _ in range(4)]
    assert {wait_for(tunnel) for tunnel in tunnels} == {1, 2}
    rig.daemon.send_signal(signal.SIGSTOP)  # the worst case: it never sees the gap
    rig.router.ip(f"address delete {uplink_address(2, version)}/{length} dev wan2")
    if version == 4:
        rig.router.ip(
            f"route add default via {gateway(2, 4)} dev wan2 onlink table 7101 protocol 177"
        )
    assert None in [tunnel() for tunnel in tunnels + tunnels]
    rig.router.ip(
        f"address add {uplink_address(2, version)}2/{length} dev wan2",
        f"route replace default via {gateway(2, version)} metric 2000",
    )
    rig.daemon.send_signal(signal.SIGCONT)
    assert all(wait_for(tunnel) for tunnel in tunnels)


def test_deleted_rules_lose_packets_but_no_connection(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    flows = rig.connections(2)
    rig.daemon.send_signal(signal.SIGSTOP)
    for version in (4, 6):
        rig.router.run("ip", f"-{version}", "rule", "flush", "protocol", "177")
    for flow in flows:
        flow.near.sendall(b"x")
    wait_for(lambda: "packets 0" not in rig.router.run("nft", "list counter inet flowsplit strays"))
    rig.daemon.send_signal(signal.SIGCONT)
    assert all(flow.far.recv(1) == b"x" and flow.works() for flow in flows)


def test_a_flow_whose_route_has_changed_for_good_starts_again(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    while wait_for(tunnel := rig.tunnel(4)) != 2:
        pass
    rig.router.ip(f"route add {SERVER[4]} via {gateway(1, 4)}")
    wait_for(lambda: tunnel() == 1)


@pytest.mark.parametrize("mode", ["nat", "routed"])
def test_a_later_chain_that_wipes_our_mark(make_rig, mode):
    rig = make_rig(mode)
    rule = "ct state established,related meta mark set ct mark & 0xff0000"
    hooks = (("filter", "prerouting"), ("route", "output"))
    chains = (
        f"chain {h} {{ type {kind} hook {h} priority mangle; {rule}; }};" for kind, h in hooks
    )
    rig.router.run("nft", f"table inet tailscale {{ {' '.join(chains)} }}")
    rig.start(policy="round-robin", local=True)
    for near in (rig.client, rig.router):
        assert {path_taken(rig, flow) for flow in rig.connections(2, near=near)} == {1, 2}


def marked(rig, version):
    """Calling the result gives the path of a datagram from a socket with wg-quick's mark."""
    near, far = (rig.socket(node, version, socket.SOCK_DGRAM) for node in (rig.router, rig.server))
    near.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, WG_MARK)
    far.bind(("", 0))
    far.settimeout(0.1)
    near.connect((SERVER[version], far.getsockname()[1]))

    def path():
        try:
            near.send(b"")
            return path_of(far.recvfrom(1)[1][0])
        except OSError:
            return None

    return path


def test_the_routers_own_traffic_keeps_the_main_route_and_fails_over(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin")
    assert {flow.path for flow in rig.connections(4, near=rig.router)} == {1}
    for version in (4, 6):
        for path in (1, 2, 2, 1):
            assert (
                rig.connect(version, near=rig.router, source=uplink_address(path, version)).path
                == path
            )
    tunnels = [marked(rig, version) for version in (4, 6)]
    assert [wait_for(tunnel) for tunnel in tunnels] == [1, 1]

    rig.silence(1)
    wait_for(lambda: [tunnel() for tunnel in tunnels] == [2, 2])
    failed_over = rig.connections(2, near=rig.router)
    assert {flow.path for flow in failed_over} == {2}
    rig.unsilence(1)
    wait_for(lambda: {flow.path for flow in rig.connections(1, near=rig.router)} == {1})
    assert all(flow.works() for flow in failed_over)
    assert rig.state().repairs == 0

    rig.reload(policy="round-robin", local=True)
    assert {flow.path for flow in rig.connections(2, near=rig.router)} == {1, 2}
    for version in (4, 6):
        bound = {"near": rig.router, "source": uplink_address(2, version)}
        assert {rig.connect(version, **bound).path for _ in range(4)} == {2}


def test_a_socket_with_wg_quicks_mark_answers_by_the_line_it_was_called_on(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", each={path: {"probe": []} for path in rig.paths})
    for version in (4, 6):  # as wg-quick adds them, ahead of ours
        rig.router.run(
            "ip", f"-{version}", "route", "add", "blackhole", "default", "table", "51820"
        )
        rig.router.run(
            "ip", f"-{version}", "rule", "add", "not", "fwmark", str(WG_MARK), "table", "51820"
        )
        listener, caller = rig.socket(rig.router, version), rig.socket(rig.server, version)
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, WG_MARK)
        listener.bind(("", 0))
        listener.listen()
        caller.connect((uplink_address(2, version), listener.getsockname()[1]))
        with listener.accept()[0] as called:
            transfer(called, caller, 5000)


@pytest.mark.parametrize("mode", ["nat", "routed"])
def test_segments_fit_a_path_with_a_small_mtu(make_rig, mode):
    rig = make_rig(mode)
    rig.send_single_packets()
    rig.start(policy="round-robin", local=True)
    rig.router.ip("link set wan2 mtu 1400")
    rig.provider.ip("link set line2 mtu 1400")
    deaf = "icmp type destination-unreachable drop; icmpv6 type packet-too-big drop;"
    for node in (rig.server, rig.client):
        node.run(
            "nft", f"table inet deaf {{ chain c {{ type filter hook input priority 0; {deaf} }}; }}"
        )
    wait_for(lambda: "size set 1360" in rig.router.run("nft", "list chain inet flowsplit clamp_2"))
    for near in (rig.client, rig.router):
        assert {path_taken(rig, flow) for flow in rig.connections(2, near=near)} == {1, 2}


def test_a_private_address_in_sources_keeps_to_its_path_and_is_translated(make_rig):
    rig = make_rig("nat")
    rig.start(policy="round-robin", each={2: {"sources": list(CLIENT.values())}})
    assert {flow.path for flow in rig.connections(2)} == {2}


def test_gateways_of_the_other_ip_version_and_next_hop_objects(make_rig):
    rig = make_rig("routed", paths=3)
    rig.router.sysctl("ipv4/nexthop_compat_mode", 0)
    rig.provider.ip("address add fe80::1/64 dev line2")
    rig.router.ip(
        "route add 0.0.0.0/0 via inet6 fe80::1 dev wan2 metric 20",
        f"nexthop add id 3 via {gateway(3, 4)} dev wan3",
        "nexthop add id 9 group 3",
        "route add default nhid 9 metric 30",
    )
    rig.start(policy="round-robin", each={2: {"gateway": []}, 3: {"gateway": []}})
    assert [path.links[0].gateway for path in rig.state().paths] == [
        "100.64.1.1",
        "fe80::1",
        "100.64.3.1",
    ]
    assert {path_taken(rig, rig.connect(4)) for _ in range(3)} == {1, 2, 3}
    assert rig.state().repairs == 0


def test_the_marks_of_iptables_nft_are_seen(make_rig, tool):
    rig = make_rig("nat")
    rig.router.run(
        tool("iptables-nft"),
        *["-t", "mangle", "-A", "PREROUTING", "-j", "MARK", "--set-xmark", "0x1000000/0x3000000"],
    )
    rig.configure(policy="table")
    assert "table ip mangle uses mark bits" in rig.flowsplit("run", rig.config).stderr


def test_networkds_settings_are_named(make_rig):
    rig = make_rig("nat")
    rig.configure(policy="table")
    rig.router.run(
        "sh",
        "-c",
        "mkdir -p /run/systemd/netif /run/systemd/networkd.conf.d; touch /run/systemd/netif/state",
    )
    assert (
        "ManageForeignRoutingPolicyRules=no and ManageForeignRoutes=no"
        in rig.flowsplit("run", rig.config, "--dry-run").stderr
    )
    settings = "[Network]\nManageForeignRoutes=no\nManageForeignRoutingPolicyRules = false\n"
    rig.router.run("tee", "/run/systemd/networkd.conf.d/zz.conf", text=settings)
    assert "ManageForeign" not in rig.flowsplit("run", rig.config, "--dry-run").stderr


def test_anothers_large_set_is_no_damage_but_damage_hidden_behind_it_is_found(make_rig):
    rig = make_rig("nat")
    rig.start(policy="table")
    addresses = ", ".join(f"10.{n >> 8}.{n & 255}.1" for n in range(20_000))
    for name, damage in (("a", ""), ("b", "flush chain inet flowsplit steer")):
        rig.daemon.send_signal(signal.SIGSTOP)
        large = f"set s {{ type ipv4_addr; elements = {{ {addresses} }}; }}"
        text = f"table ip {name} {{ {large}; }}\n{damage}"
        rig.router.run("nft", "-f", "-", text=text)
        rig.daemon.send_signal(signal.SIGCONT)
        since = time.time()
        wait_for(lambda: rig.state().updated > since + 0.5)  # noqa: B023
        assert rig.state().repairs == bool(damage)


def test_changing_chains_name_no_set_whose_type_old_nftables_forgets(make_rig):
    rig = make_rig("nat")
    rig.start(policy="steady")
    rig.silence(2)
    rig.wait_states("up", "down")
    for chain in ("choose", "to_1", "to_2", "spare4"):
        assert "@" not in rig.router.run("nft", f"list chain inet flowsplit {chain}")
    assert rig.state().repairs == 0
