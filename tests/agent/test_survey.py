"""What an agent makes of a real router. Most cases follow reports in other projects' trackers.

A --- B --- C        The agent is on A. C is nearer than D.
      +---- D
"""

import json
import os
import pickle
import subprocess
import sys
from ipaddress import IPv4Address
from types import SimpleNamespace

import pytest

from flowsplit.agent.config import AgentConfig
from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.values import Barrier, DestinationName, WantedRoutes
from flowsplit.agent.observe import destinations
from flowsplit.agent.observe.firewall import nftables
from flowsplit.agent.observe.firewall.effects import FirewallTable, table_barrier
from flowsplit.agent.observe.ospf import _speed, ask_ospfd
from flowsplit.agent.observe.survey import RouterSurvey
from flowsplit.core.errors import InputError
from flowsplit.lab.backbone.network import Backbone, host_address, router_address
from flowsplit.lab.backbone.plan import buildable
from flowsplit.lab.frr import frr_daemon
from flowsplit.lab.namespaces import Sandbox
from flowsplit.linux.netlink import attribute
from tests.agent.differential import wait_for
from tests.network.builders import network

A, B, C, D = range(4)
STAR = buildable(network(("AB", 1e9), ("BC", 1e9), ("BD", 1e9, 2)))


def number(address):
    return int(IPv4Address(address))


def serve_readings():
    """Runs in the router's namespace, and answers each request with the area or the refusal."""
    destinations._MOST_LOOKUPS = 4
    survey = RouterSurvey(AgentConfig(version=1, key_file=""), interval=0.2)
    while True:
        survey.wanted, changes = pickle.load(sys.stdin.buffer)
        if changes:
            survey.config = survey.config.model_copy(update=changes)
        for part in vars(survey).values():  # as if the machine were fast
            vars(part).update(_earliest=0) if hasattr(part, "_earliest") else None
        try:
            answer = survey.area()
        except InputError as error:
            answer = str(error)
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.flush()


class Surveyed:
    def __init__(self, sandbox):
        self.backbone = Backbone(sandbox, STAR)
        self.router = self.backbone.routers[A]
        reading, writing = os.pipe()
        self._answers = os.fdopen(reading, "rb")
        self._process = self.router.start(sys.executable, "-m", __name__, output=writing)
        os.close(writing)

    def area(self, wanted=WantedRoutes(), **changes):  # noqa: B008
        pickle.dump((wanted, changes), self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._answers)

    def expect(self, address, node, *, exit_=False, wanted=WantedRoutes()):  # noqa: B008
        """Wait until the address belongs to that node's destination, or with None to none."""
        expected = [] if node is None else [DestinationName(number(router_address(node)), exit_)]

        def found():
            if isinstance(area := self.area(wanted), str):
                return area
            others = {d: held for d, held in area.ranges.items() if d.router != area.router}
            return [destination for destination, held in others.items() if number(address) in held]

        wait_for(lambda: found() == expected, 20)

    def configure(self, node, *commands):
        self.backbone.frr[node].vtysh("configure", *commands)


@pytest.fixture(scope="module")
def star():
    try:
        frr_daemon("ospfd")
        with Sandbox() as sandbox:
            surveyed = Surveyed(sandbox)
            yield surveyed
            surveyed._answers.close()
    except InputError as error:
        pytest.skip(str(error))


@pytest.mark.parametrize(
    ("megabits", "flags", "speed"),
    [
        (2**32 - 1, "", None),  # FRR's pull requests 6233 and 10151
        (65535, "", None),
        (0, "", None),
        (10_000, "<UP,POINTOPOINT,NOARP>", None),
        (10_000, "<UP,BROADCAST>", 1e10),
        (50, "<UP,POINTOPOINT,NOARP>", 5e7),  # from FRR's `bandwidth`
    ],
)
def test_a_speed_that_means_nothing_is_unknown(megabits, flags, speed):
    assert _speed({"bandwidthMbit": megabits, "ifFlags": flags}) == speed


def test_timers_are_left_out_of_frrs_answers_however_they_are_written():
    """FRR gives the age of a neighbour that has just appeared with a space in it."""

    def printouts(timer):
        neighbours = {"10.0.0.2": [{"upTime": timer, "deadTime": timer, "address": "10.0.0.2"}]}
        text = "".join(map(json.dumps, ({"interfaces": {}}, {"neighbors": neighbours}, {})))
        return ask_ospfd(SimpleNamespace(ask=lambda *_: text, has_ospf_instances=lambda: False))

    assert printouts("812 usecs") == printouts("1m02s") == printouts(-1) == printouts(3999)


def test_a_forwarding_address_leads_to_the_router_at_its_network(star):
    """FRR's issue 2675: a default route may get one unasked."""
    star.backbone.routers[C].ip(f"route add default via {host_address(C)}")
    star.configure(C, "interface lan", "no ip ospf passive", "exit")
    star.configure(C, "router ospf", "default-information originate")
    star.backbone.routers[C].ip(f"route add 192.0.2.0/24 via {host_address(C)}")
    star.configure(C, "router ospf", "redistribute kernel")
    star.expect("198.18.0.1", C, exit_=True)
    star.expect("192.0.2.1", C, exit_=True)  # without that address it would be one of C's own
    star.expect("224.0.0.5", None)
    star.configure(C, "router ospf", "no redistribute kernel", "no default-information originate")
    star.expect("198.18.0.1", None)


def test_overlapping_external_routes_of_two_routers(star):
    """FRR's issue 13732: a /21 of one router stays, around a /22 of another."""
    for node, prefix in ((C, "10.80.0.0/21"), (D, "10.80.0.0/22")):
        star.backbone.routers[node].ip(f"route add blackhole {prefix}")
        star.configure(node, "router ospf", "redistribute kernel")
    star.expect("10.80.1.1", D)
    star.expect("10.80.5.1", C)
    star.backbone.routers[D].ip("route delete blackhole 10.80.0.0/22")
    star.expect("10.80.1.1", C)


def test_a_route_that_ospf_has_and_the_kernel_lacks_is_not_detoured(star):
    """OPNsense's plugins issue 1213 asks for such filters; FRR's 8611 loses routes by a fault."""
    star.expect(host_address(D), D)
    star.configure(
        A,
        "ip prefix-list wanted seq 1 deny 10.4.0.0/24",
        "ip prefix-list wanted seq 2 permit any",
        "route-map filter permit 1",
        "match ip address prefix-list wanted",
        "exit",
        "zebra route-map delay-timer 0",
        "ip protocol ospf route-map filter",
    )
    star.expect(host_address(D), None)
    star.configure(A, "no ip protocol ospf")
    star.expect(host_address(D), D)


def test_subscribers_on_peer_interfaces_follow_their_router(star):
    """FRR's issues 12426 and 15263: PPPoE sessions, announced as connected host routes."""
    for node in (C, D):
        star.configure(node, "router ospf", "redistribute connected")
    for node in (C, D):
        star.backbone.routers[node].ip(f"address add 100.64.{node}.1 peer 100.64.9.9 dev lan")
        star.expect("100.64.9.9", node)
        star.backbone.routers[node].ip(f"address delete 100.64.{node}.1 peer 100.64.9.9 dev lan")
    star.expect("100.64.9.9", None)


def test_own_routes_are_reported_and_go_with_their_interface(star):
    """FRR's issue 6089: the kernel says nothing of the routes that go with a session."""
    star.router.ip(
        "link add name session up type veth peer name far",
        "link set far up",
        "route add 10.3.0.128/25 dev session",
    )
    star.expect("10.3.0.200", None)
    assert number("10.3.0.200") in star.area().policy.destinations
    star.router.ip("link delete session")
    star.expect("10.3.0.200", C)
    assert star.area().policy.destinations == NOWHERE


def test_hundreds_of_addresses_on_one_router(star):
    """FRR's issue 4150."""
    addresses = [f"200.1.{at // 250}.{at % 250 + 1}" for at in range(500)]
    star.router.ip(*(f"address add {address}/32 dev lan" for address in addresses))
    wait_for(lambda: len(star.area().own_addresses) > 500, 20)
    star.router.ip(*(f"address delete {address}/32 dev lan" for address in addresses))
    star.expect(host_address(C), C)


def test_a_flood_of_routes_is_caught_up_with(star):
    """More changes come than the kernel will queue, and the last of them must count."""
    routes = [f"{11 + at // 65536}.{at // 256 % 256}.{at % 256}.0/24" for at in range(30_000)]
    star.router.ip(
        *(f"route add {to} via 10.254.0.2 proto bgp" for to in routes),
        "route add blackhole 10.3.0.2",
    )
    star.expect(host_address(C), None)
    star.router.ip("route flush proto bgp", "route delete blackhole 10.3.0.2")
    star.expect(host_address(C), C)


def test_an_mtu_is_followed_as_it_changes(star):
    """AREDN's issue 2594: operators lower a tunnel's MTU by hand while it runs."""
    for mtu in (1280, 1500):
        for node in (A, B):
            star.backbone.routers[node].ip(f"link set link0 mtu {mtu}")
        wait_for(lambda mtu=mtu: star.area().mtus == {"link0": mtu}, 30)
    star.expect(host_address(C), C)


def test_bgp_routes_of_two_exits_behind_one_gateway_are_told_apart(star):
    for node, peers in ((A, (C, D)), (C, (A,)), (D, (A,))):
        lines = ["router bgp 65000", " no bgp network import-check"]
        for peer in map(router_address, peers):
            options = ("remote-as 65000", "update-source lo", "timers connect 1")
            lines += [f" neighbor {peer} {option}" for option in options]
        lines += [f" network 203.{node}.{at}.0/24" for at in range(8) if node != A]
        star.backbone.frr[node].start("bgpd", "\n".join([*lines, ""]))
    wait_for(lambda: star.router.run("ip", "route").count("proto bgp") == 16)
    for node in (C, D):
        address = f"203.{node}.5.1"
        busy = WantedRoutes(AddressSet.of_addresses([number(address)]))
        star.expect(address, node, exit_=True, wanted=busy)
    area = star.area()
    assert not area.ranges_complete
    assert area.policy.exits == {number(router_address(node)) for node in (C, D)}
    star.configure(D, "router bgp 65000", "no network 203.3.5.0/24")
    star.expect("203.3.5.1", None)


@pytest.mark.parametrize(
    ("rule", "barrier", "sources", "destinations"),
    [
        ("from 10.1.0.0/28 lookup 9", Barrier.NONE, 16, 0),
        ("to 10.3.0.0/30 prohibit", Barrier.NONE, 0, 4),
        ("lookup 8", Barrier.NONE, 0, 256),
        ("lookup 7", Barrier.NONE, 0, 0),
        ("iif lan lookup 9", Barrier.NONE, 0, 0),
        ("iif lo lookup 9", Barrier.NONE, 0, 0),
        ("uidrange 1000-1000 lookup 9", Barrier.NONE, 0, 0),
        ("l3mdev", Barrier.NONE, 0, 0),
        ("fwmark 0x80000/0xff0000 lookup main", Barrier.ROUTING_RULE, 0, 0),
        ("not from 10.1.0.0/28 lookup 9", Barrier.ROUTING_RULE, 0, 0),
        ("lookup main suppress_prefixlength 0", Barrier.ROUTING_RULE, 0, 0),
        ("iif link0 lookup 9", Barrier.INTERFACE_RULE, 0, 0),
    ],
)
def test_what_a_routing_rule_keeps_off_detours(star, rule, barrier, sources, destinations):
    def effect(area):
        return area.policy.barrier, area.policy.sources.size, area.policy.destinations.size

    star.router.ip(
        "route replace default via 10.254.0.2 table 9",
        "route replace 100.100.0.0/24 dev lan table 8",
        f"rule add priority 500 {rule}",
    )
    try:
        wait_for(lambda: star.area(ignore_rules=[]).rule_place.after == 500, 20)
        assert effect(star.area()) == (barrier, sources, destinations)
        assert effect(star.area(ignore_rules=[500])) == (Barrier.NONE, 0, 0)
    finally:
        star.router.ip("rule delete priority 500")
        wait_for(lambda: star.area().rule_place.after == 0, 20)


@pytest.mark.parametrize(
    ("hook", "rules", "barrier"),
    [
        ("input", "policy drop", Barrier.NONE),
        ("forward", "tcp flags syn tcp option maxseg size set rt mtu; counter", Barrier.NONE),
        ("forward", 'iifname "lan" ip saddr != 10.1.0.0/24 drop', Barrier.NONE),
        ("forward", 'iifname { "wan", "ppp0" } jump inner', Barrier.NONE),
        ("forward", 'iifname != "link*" jump inner', Barrier.NONE),
        ("forward", 'iifname "link*" jump inner', Barrier.FIREWALL),
        ("forward", "ct state invalid drop", Barrier.FIREWALL),
        ("forward", "ct state vmap { invalid : drop }", Barrier.FIREWALL),
        ("forward", "policy drop", Barrier.FIREWALL),
        ("forward", "ip dscp set af11", Barrier.NONE),
        ("forward", "ip ttl set 1", Barrier.FIREWALL),
        ("prerouting", "ip daddr set 10.1.0.2", Barrier.FIREWALL),
        ("prerouting", "udp dport set 53", Barrier.FIREWALL),
        ("prerouting", "fib saddr . iif oif missing drop", Barrier.INTERFACE_FIREWALL),
        ("forward", 'ip saddr . iifname { 10.3.0.2 . "link0" } drop', Barrier.INTERFACE_FIREWALL),
        ("forward", 'iifname { "link*", "ppp*" } drop', Barrier.INTERFACE_FIREWALL),
        ('ingress device "lan"', "drop", Barrier.NONE),
        ('ingress device "link0"', "udp dport 53 drop", Barrier.FIREWALL),
    ],
)
def test_what_a_firewall_keeps_off_detours(star, hook, rules, barrier):
    outer = f"chain outer {{ type filter hook {hook} priority 0; {rules}; }}"
    star.router.run("nft", f"table inet own {{ chain inner {{ reject; }}; {outer}; }}")
    try:
        assert star.area(trust_firewall=False).policy.barrier == barrier
        assert star.area(trust_firewall=True).policy.barrier == Barrier.NONE
    finally:
        star.router.run("nft", "delete table inet own")


@pytest.mark.parametrize("program", ["iptables-nft", "iptables-legacy"])
@pytest.mark.parametrize(
    ("rule", "barrier"),
    [
        ("-A INPUT -p tcp --dport 22 -j DROP", Barrier.NONE),
        ("-A FORWARD -p tcp --syn -j TCPMSS --clamp-mss-to-pmtu", Barrier.NONE),
        ("-A FORWARD -i lan -j inner", Barrier.NONE),
        ("-A FORWARD ! -i link+ -j inner", Barrier.NONE),
        ("-A FORWARD -i link -j inner", Barrier.NONE),
        ("-A FORWARD -i link+ -j inner", Barrier.FIREWALL),
        ("-A FORWARD -o link0 -p udp --dport 53 -j REJECT", Barrier.FIREWALL),
        ("-P FORWARD DROP", Barrier.FIREWALL),
        ("-t nat -A POSTROUTING -o lan -j MASQUERADE", Barrier.NONE),
        ("-t nat -A POSTROUTING -s 10.1.0.0/24 -j MASQUERADE", Barrier.SOURCE_NAT),
    ],
)
def test_what_iptables_keeps_off_detours(star, tool, program, rule, barrier):
    def run(*commands):
        star.router.run("sh", "-ec", "; ".join(f"{tool(program)} {one}" for one in commands))

    run("-N inner", "-A inner -j DROP", rule)
    try:
        assert star.area(trust_firewall=False).policy.barrier == barrier
    finally:
        run("-P FORWARD ACCEPT", "-F", "-X", "-t nat -F")


def test_a_firewall_that_offloads_flows_bars_all_detours():
    """VyOS's pull request 2062. Few kernels for tests have flowtables."""
    rule = attribute(1, attribute(1, "flow_offload") + attribute(2, attribute(1, "fast")))
    table = FirewallTable("", [nftables._effect(None, rule, {"link0": 2})], {})
    assert table_barrier(table) == Barrier.INTERFACE_FIREWALL


def test_what_ipsec_keeps_off_detours(star):
    star.router.ip(
        "xfrm policy add src 10.0.0.0/8 dst 10.3.0.0/28 dir fwd action block",
        "xfrm policy add src 10.1.0.0/30 dst 10.3.0.0/24 dir out action block",
        "xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir out mark 7 action block",
        "xfrm policy add src 0.0.0.0/0 dst 0.0.0.0/0 dir out if_id 7 action block",
        "xfrm policy add src 10.4.0.0/24 dst 10.0.0.0/8 dir in action block",
    )
    policy = star.area(trust_firewall=False).policy
    star.router.ip("xfrm policy flush")
    assert policy.destinations.ranges == [(number("10.3.0.0"), number("10.3.0.15"))]
    assert policy.sources.ranges == [(number("10.1.0.0"), number("10.1.0.3"))]


def test_a_loose_rp_filter_drops_sources_without_a_route_or_with_a_blackhole(star):
    outside = number("198.18.0.1")
    star.expect(host_address(C), C)
    wait_for(lambda: outside in star.area().unrouted_sources, 20)
    assert number(host_address(C)) not in star.area().unrouted_sources
    star.router.ip("route add default via 10.254.0.2", "route add blackhole 198.18.0.1")
    wait_for(lambda: outside in star.area().policy.sources, 20)
    assert not star.area().unrouted_sources
    star.router.ip("route delete default", "route delete blackhole 198.18.0.1")


def test_only_interfaces_with_neighbours_must_forward_and_have_no_strict_filter(star):
    star.configure(A, "interface lan", "no ip ospf passive")
    star.router.sysctl("ipv4/conf/all/rp_filter", 0)
    star.router.sysctl("ipv4/conf/lan/rp_filter", 1)
    star.router.sysctl("ipv4/conf/link0/forwarding", 0)
    wait_for(lambda: "forwarding is off on link0" in str(star.area()), 20)
    star.router.sysctl("ipv4/conf/link0/forwarding", 1)
    star.expect(host_address(C), C)
    star.router.sysctl("ipv4/conf/all/rp_filter", 2)


def test_ospf_in_another_vrf_is_left_alone(star):
    before = star.area()
    star.configure(A, "router ospf vrf customers", "ospf router-id 192.0.2.1")
    assert "192.0.2.1" in star.backbone.frr[A].vtysh("show running-config")
    after = star.area(port=7471)
    assert (after.router, after.costs) == (number(router_address(A)), before.costs)


def test_a_second_ospf_process_is_refused_and_never_merged(star):
    """FRR's pull request 12751 shows the documents of several, one after another."""
    assert not isinstance(star.area(), str)
    options = ("--instance=1", "--user=root", "--group=root", "--vty_port=0", "-f", "/dev/null")
    second = star.router.start(
        "unshare", "--pid", "--kill-child", frr_daemon("ospfd"), *options, output=subprocess.DEVNULL
    )
    wait_for(lambda: "numbered OSPF instances" in str(star.area(port=7471)), 20)
    second.kill()


if __name__ == "__main__":
    serve_readings()
