"""Paths fail and come back, and only their own traffic notices."""

import os
import socket
import subprocess
import sys

import pytest

from flowsplit.lab.site import SERVER, gateway
from flowsplit.linux.netlink import NETFILTER, messages
from tests.live.rig import PATIENCE, wait_for

ENTRY_DELETED, RULES_COMMITTED = 0x102, 0xA0F  # IPCTNL_MSG_CT_DELETE, NFT_MSG_NEWGEN


def tunnels_on(rig, path):
    """A UDP flow of each IP version that has pinned itself to `path`."""
    found = []
    for version in (4, 6):
        while wait_for(tunnel := rig.tunnel(version)) != path:
            pass
        found.append(tunnel)
    return found


def test_a_failure_takes_only_its_own_bins_and_connections(make_rig):
    rig = make_rig("nat", paths=3)
    rig.start(policy="table", health={"ramp": 1})
    home = rig.kernel_table()
    faults = {
        "no carrier": (
            lambda: rig.provider.ip("link set line2 down"),
            lambda: rig.provider.ip("link set line2 up"),
        ),
        "no answer to probes for 500 ms": (lambda: rig.silence(2), lambda: rig.unsilence(2)),
        "interface down": (
            lambda: rig.router.ip("link set wan2 down"),
            lambda: rig.router.ip("link set wan2 up"),
        ),
    }
    for node in (rig.provider, rig.router):
        node.sysctl("ipv6/conf/all/keep_addr_on_down", 1)
    for number, (reason, (fail, mend)) in enumerate(faults.items(), 1):
        flows, tunnels = rig.connections(12), tunnels_on(rig, 2)
        healthy = [flow for flow in flows if flow.path != 2]
        fail()
        for tunnel in tunnels:  # sending all along, as the rules change and the entries go
            assert wait_for(lambda: tunnel() in (1, 3))  # noqa: B023
        rig.wait_states("up", "down", "up")
        rig.wait_reasons(2, reason, reason)  # probes may notice before the kernel does
        assert rig.log().count("wan2 is down for IPv4: ") == number
        assert all(
            now == before if before != 2 else now != 2
            for before, now in zip(home, rig.kernel_table(), strict=True)
        )
        assert rig.tracked().keys() & {f.port for f in flows} == {f.port for f in healthy}
        assert all(flow.works() for flow in healthy)
        assert {flow.path for flow in rig.connections(12)} == {1, 3}

        mend()
        wait_for(lambda: rig.kernel_table() == home)
        wait_for(lambda: all(link.up for link in rig.state().paths[1].links))
        wait_for(lambda: rig.log().count("to wan2: wan2 is back at 100%") >= number)  # noqa: B023
        assert all(flow.works() for flow in healthy)
        assert rig.state().paths[1].failures == number
        assert all(path.sent >= 0 and path.received >= 0 for path in rig.state().paths)


def test_one_ip_version_fails_alone_and_rules_change_before_entries_go(make_rig):
    rig = make_rig("nat")
    beyond = {"probe": list(SERVER.values())}
    rig.start(policy="table", each={1: beyond, 2: beyond})
    events = rig.router.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETFILTER)
    events.bind((0, 1 << 2 | 1 << 6))  # conntrack's deletions and nftables' changes, in one queue
    events.settimeout(PATIENCE)
    flows = [rig.connect(4) for _ in range(12)]
    assert 2 in {rig.connect(6).path for _ in range(12)}
    rig.silence(2, version=6)
    with events:
        kinds = []
        while ENTRY_DELETED not in kinds:
            kinds += [kind for kind, _ in messages(events.recv(1 << 16))]
    assert RULES_COMMITTED in kinds[: kinds.index(ENTRY_DELETED)]
    wait_for(lambda: [link.up for link in rig.state().paths[1].links] == [True, False])
    new = [rig.connect(6) for _ in range(12)]
    assert {flow.path for flow in new} == {1}
    assert {rig.status(flow.flow).flow.path for flow in new} == {"wan1"}
    assert {flow.path for flow in flows} == {1, 2}
    assert rig.tracked().keys() >= {flow.port for flow in flows}
    assert all(flow.works() for flow in flows)


def test_a_backup_is_used_only_while_needed_and_tunnels_leave_it(make_rig):
    rig = make_rig("nat")
    rig.start(policy="steady", each={2: {"backup": True}}, health={"ramp": 0.5})
    rig.wait_states("up", "standby")
    assert {flow.path for flow in rig.connections(6)} == {1}
    tunnels = tunnels_on(rig, 1)

    rig.silence(1)
    rig.wait_states("down", "up")
    wait_for(lambda: [tunnel() for tunnel in tunnels] == [2, 2])
    on_backup = rig.connections(3)
    assert {flow.path for flow in on_backup} == {2}

    rig.unsilence(1)
    wait_for(lambda: [tunnel() for tunnel in tunnels] == [1, 1])
    rig.wait_states("up", "standby")
    assert {flow.path for flow in rig.connections(6)} == {1}
    assert all(flow.works() for flow in on_backup)


def test_with_every_path_down_the_main_table_decides(make_rig):
    rig = make_rig("nat", paths=3)
    rig.start(policy="tests.live.policies:Breaks", paths=[1, 2])
    wait_for(lambda: "the policy failed" in rig.log())  # which must not stop what follows
    rig.router.ip(*(f"route replace default via {gateway(3, v)}" for v in (4, 6)))
    chain = 'chain c { type nat hook postrouting priority srcnat; oifname "wan3" masquerade; }'
    rig.router.run("nft", f"table inet own {{ {chain}; }}")
    tunnels = tunnels_on(rig, 2)
    rig.silence(1)
    rig.silence(2)
    rig.wait_states("down", "down")
    assert {flow.path for flow in rig.connections(4)} == {3}
    wait_for(lambda: [tunnel() for tunnel in tunnels] == [3, 3])
    assert rig.status("udp 192.168.1.2:1 198.51.100.2:2").flow.path is None
    rig.unsilence(2)
    wait_for(lambda: all(link.up for link in rig.state().paths[1].links))
    assert {flow.path for flow in rig.connections(4)} == {2}


def test_routed_connections_survive_the_loss_of_their_path(make_rig):
    rig = make_rig("routed")
    rig.start(policy="steady")
    flows = rig.connections(8) + rig.connections(8, near=rig.router)
    rig.silence(2)
    assert all(flow.works() for flow in flows)
    rig.unsilence(2)
    rig.wait_states("up", "up")

    # This takes the main table's default routes with it.
    rig.route_back(2)
    rig.router.ip("link set wan1 down")
    assert all(flow.works() for flow in flows[:16])
    wait_for(lambda: [link.up for link in rig.state().paths[1].links] == [True, True])
    assert all(flow.works() for flow in rig.connections(2, near=rig.router))


def test_gateways_are_followed_as_dhcp_changes_them(make_rig):
    rig = make_rig("nat")
    follow = {"gateway": []}
    rig.start(policy="table", each={1: follow, 2: follow})
    rig.wait_states("up", "down")
    rig.provider.ip("address add 100.64.2.9/24 dev line2", "address add fe80::9/64 dev line2")
    for gateways in ([gateway(2, 4), gateway(2, 6)], ["100.64.2.9", "fe80::9"]):
        rig.router.ip(*(f"route replace default via {g} dev wan2 metric 2000" for g in gateways))
        wanted = [(address, True) for address in gateways]
        wait_for(lambda: [(k.gateway, k.up) for k in rig.state().paths[1].links] == wanted)  # noqa: B023
        for version, address in zip((4, 6), gateways, strict=True):
            assert address in rig.router.run("ip", f"-{version}", "route", "show", "table", "7101")
            assert {rig.connect(version).path for _ in range(12)} == {1, 2}

    rig.reload(policy="table", each={1: follow, 2: follow}, health={"down_after": 600})
    rig.router.ip("route delete default dev wan2", "rule delete priority 20000")
    wait_for(lambda: "ran ip -4 rule add" in rig.log())  # so it has seen the route go, too
    assert {rig.connect(4).path for _ in range(12)} == {1, 2}
    assert rig.state().paths[1].failures == 0


def test_a_point_to_point_link_is_followed_as_it_comes_and_goes(make_rig):
    if not os.access("/dev/net/tun", os.W_OK):
        pytest.skip("this needs /dev/net/tun")
    rig = make_rig("routed")
    for path in rig.paths:  # or they would follow the default
        rig.router.sysctl(f"ipv4/conf/wan{path}/rp_filter", 0)
    rig.router.sysctl("ipv4/conf/default/rp_filter", 1)
    rig.start(policy="table", each={2: {"interface": "ppp0", "gateway": [], "probe": []}})
    assert "arrive on ppp0. Run `echo net/ipv4/conf/default/rp_filter=2 |" in rig.log()
    dial = (
        "import fcntl, struct, time; tun = open('/dev/net/tun', 'r+b', 0);"
        "fcntl.ioctl(tun, 0x400454CA, struct.pack('16sH22x', b'ppp0', 1)); time.sleep(600)"
    )
    for address in ("10.9.0.2", "10.9.0.3"):
        rig.wait_states("up", "down")
        modem = rig.router.start(sys.executable, "-S", "-c", dial, output=subprocess.DEVNULL)
        wait_for(lambda: "ppp0" in rig.router.interface_bytes())
        rig.router.ip(f"address add {address} peer 10.9.0.1 dev ppp0", "link set ppp0 up")
        rig.wait_reasons(2, "strict rp_filter", "no gateway")
        assert "down for IPv4 by a strict rp_filter: ppp0" in rig.log()
        rig.router.sysctl("ipv4/conf/ppp0/rp_filter", 2)
        rig.wait_states("up", "up")
        assert "default dev ppp0" in rig.router.run("ip", "route", "show", "table", "7101")
        modem.kill()
