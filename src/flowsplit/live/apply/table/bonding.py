"""The chains that offer new flows to the proxy, and that keep the bond on its paths.

    postrouting -> bond_eligible -> bond_ruled -> bond_unruled, bond_held or accept -> offer_TERMS

They come after steering and after every `forward` chain. So a flow that is offered has a path to
fall back on, and the owner's firewall has let it out by that path. relay/proxy/gate.py goes on from
there.

Sets hold the IP versions for which the relay is available, is wanted, takes calls and has tunnels,
and for which only one path is in use. Their elements expire, so without a daemon everything goes
directly.
"""

import ipaddress
from collections.abc import Iterable, Iterator, Sequence

from flowsplit.live.apply.table.chains import FROM_ROUTER
from flowsplit.live.apply.table.matching import RuleMatch, first_match
from flowsplit.live.apply.table.sticky import pair, sticky_set
from flowsplit.live.apply.table.syntax import (
    EARLY,
    IP,
    Chains,
    Declarations,
    any_of,
    counters,
    has_mark,
    has_pin,
    hook,
    names,
    sets,
)
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.config.relay import RelaySection
from flowsplit.live.config.tunnels import TunnelNumbers
from flowsplit.live.decide.desired import Bond, DesiredTunnels
from flowsplit.relay.control import (
    COPY,
    DIRECT_PRIORITY,
    FREE,
    HELD,
    ONLY,
    PROXIED_PRIORITY,
    TUNNEL,
)
from flowsplit.relay.proxy.signatures import BULK_PORTS
from flowsplit.relay.reach import OFF_LIMITS

GATE_TIMEOUT = 3  # seconds

_FIRST = EARLY - 1  # before our own guard, and before a packet is counted for its path
_BEFORE_NAT = -101
_AFTER_OWNERS_FILTERS = 100_000
_NEW = "ct state new ct status ! confirmed"
_QUESTIONS = (53, 67, 68, 123, 853)  # UDP that is over at once: DNS, DHCP and NTP
_LARGEST_CALL = 1500  # bytes of a datagram; no call sends fragments
_MOST_REMEMBERED = 1 << 16
_HAS_HELPER = 1 << 13  # IPS_HELPER, for which older nftables have no name
_LEAST_HOPS = 32  # a packet that may go no farther is traceroute's, which is to see the real path
# What the proxy deals with in well under a tenth of a core, and without delay. More go directly.
_OFFER_LIMIT = "limit rate 200/second burst 100 packets"
_RETRANSMITTED_WITHIN = 4  # seconds, by which every client has sent its SYN again
_COPIED_PRIORITY = PROXIED_PRIORITY + 0x10
# Every line that can carry IPv6 takes packets of 1,280 bytes. Larger ones would save 1%, but the
# owner's MSS clamp in `forward` does not see the bond, and too-big messages are often lost.
_SEGMENT = {4: 1240, 6: 1220}


def lasting_sets(plan: Plan) -> Declarations:
    size = f"size {_MOST_REMEMBERED}; flags dynamic, timeout"
    traits = dict.fromkeys(
        ("relay_available", "relay_wanted", "relay_calls", "relay_tunnels", "relay_alone"),
        "type nf_proto; flags timeout",
    )
    traits |= {"relay_barred": "type ifname", "relay_barred_marks": "type mark"}
    traits["relay_translated"] = "type ifname"
    for version in VERSIONS:
        address = f"ipv{version}_addr"
        traits[f"relay_allowed{version}"] = f"type {address}; flags interval"
        traits[f"tcp_pairs{version}"] = f"type {address} . {address}; {size}; timeout 1h"
        if plan.config.sticky:
            traits[f"sticky{version}_relay"] = f"type {address} . {address}; {size}"
    return sets(**traits)


def declarations(plan: Plan) -> Declarations:
    size = f"size {_MOST_REMEMBERED}; flags dynamic"
    traits = {}
    for version in VERSIONS:
        end = f"ipv{version}_addr . inet_service"
        traits[f"offered{version}"] = (
            f"type {end} . {end}; {size}; timeout {_RETRANSMITTED_WITHIN}s"
        )
        traits[f"pathless{version}"] = f"type {end} . {end}; {size}; timeout 1s"
        traits[f"admitted{version}"] = f"type ipv{version}_addr . inet_proto; {size}; timeout 1s"
    counted = ["unproven", "proven", *(f"bonded_{path.slot}" for path in plan.paths)]
    return counters(counted) | sets(**traits)


def fixed_chains(plan: Plan, relay: RelaySection, domain_sets: Sequence[tuple[str, ...]]) -> Chains:
    matches = [
        RuleMatch(rule, of_rule, "goto bond_held" if rule.relay else "accept")
        for rule, of_rule in zip(plan.config.rule, domain_sets, strict=True)
    ]
    chains = first_match("bond_ruled", matches, FROM_ROUTER)
    chains["bond_ruled"].append("goto bond_unruled")
    return chains | _offering(plan, relay) | _admitting(plan, relay) | _carrying(plan, relay)


def guard_exemptions(plan: Plan) -> Iterator[str]:
    """Rules that let a flow which may take no path but the relay go on to be offered."""
    for version in VERSIONS if plan.config.relay else ():
        known = f"{_ends(version)} @pathless{version}"
        yield f"{_NEW} {known} update @pathless{version} {{ {_ends(version)} }} accept"


def gates(table: str, bond: Bond, tunnels: DesiredTunnels | None) -> Iterator[str]:
    """Commands that open the relay to new flows for `GATE_TIMEOUT`, or close it."""
    wanted = {"available": bond.available, "wanted": bond.wanted, "calls": bond.calls}
    wanted["tunnels"] = tunnels.offered if tunnels else ()
    wanted["alone"] = VERSIONS if len(bond.paths) == 1 else ()
    for name, versions in wanted.items():
        leases = [f"ipv{version} timeout {GATE_TIMEOUT}s" for version in versions]
        yield from _refill(table, f"relay_{name}", leases)


def settings(plan: Plan, bond: Bond) -> Iterator[str]:
    """Commands that fill the sets which hold until they are changed."""
    barred = [plan.paths[index] for index in bond.barred]
    translated = (plan.paths[index].interface for index in bond.translated)
    yield from _refill(plan.table, "relay_barred", {f'"{p.interface}"': 0 for p in barred})
    yield from _refill(plan.table, "relay_barred_marks", [path.mark for path in barred])
    yield from _refill(plan.table, "relay_translated", [f'"{name}"' for name in translated])
    allowed = [ipaddress.ip_network(prefix) for prefix in bond.report.allowed]
    for version in VERSIONS:
        yield from _refill(plan.table, f"relay_allowed{version}", collapsed(allowed, version))


def _refill(table: str, name: str, elements: Iterable[object]) -> Iterator[str]:
    yield f"flush set inet {table} {name}"
    if listed := list(elements):
        yield f"add element inet {table} {name} {any_of(listed)}"


def _offering(plan: Plan, relay: RelaySection) -> Chains:
    """Flows without a path are those that a refusing rule allows only the relay. Our guard would
    refuse them in `forward`, so they are chosen before it, and offered with the others."""
    pathless = has_mark(plan, plan.mask)
    return {
        "bond_forward": [
            hook("filter", "forward", _FIRST),
            f"{pathless} {_NEW} goto bond_eligible",
        ],
        "bond_offer": [
            f"{FROM_ROUTER} accept",  # the proxy has sent it on
            *(f"{_ends(v)} @pathless{v} {_log(relay, ONLY)} drop" for v in VERSIONS),
            f"{pathless} accept",
            "goto bond_eligible",
        ],
        "bond_eligible": list(_eligible(plan, relay)),
        "bond_unruled": [*_unruled(plan, relay), "accept"],
        "bond_held": [
            "meta nfproto != @relay_available accept",
            *(f"{pathless} update @pathless{v} {{ {_ends(v)} }} accept" for v in VERSIONS),
            f"goto offer_{HELD}",
        ],
        **{f"offer_{terms}": list(_offer(plan, relay, terms)) for terms in (FREE, TUNNEL, HELD)},
    }


def _eligible(plan: Plan, relay: RelaySection) -> Iterator[str]:
    paths = names(path.interface for path in plan.paths)
    yield f"{has_mark(plan, 0)} accept"  # it was not steered
    yield f"{FROM_ROUTER} accept"
    yield "fib saddr type local accept"  # the outer packet of a tunnel that starts here
    yield f"iifname {paths} accept"
    yield f"oifname != {paths} accept"
    yield "ct status dnat accept"
    yield f"ct status & {_HAS_HELPER:#x} != 0 accept"  # FTP's, for one, must see the real packets
    yield f"ip ttl < {_LEAST_HOPS} accept"
    yield f"ip6 hoplimit < {_LEAST_HOPS} accept"
    yield "ip6 nexthdr != { tcp, udp } accept"
    yield f"{IP[relay.address.version]} daddr {relay.address} accept"
    for version in VERSIONS:
        yield f"{_is_private(version)} {IP[version]} daddr != @relay_allowed{version} accept"
        owned = collapsed((net for path in plan.paths for net in path.config.sources), version)
        if owned:
            yield f"{IP[version]} saddr {any_of(owned)} accept"
    yield "tcp flags & (syn | ack) == syn goto bond_ruled"
    yield "meta l4proto udp goto bond_ruled"
    yield "accept"


def _unruled(plan: Plan, relay: RelaySection) -> Iterator[str]:
    yield from (f"{_is_private(version)} goto bond_held" for version in VERSIONS)
    for version in VERSIONS if plan.config.sticky else ():
        yield f"{pair(version)} @sticky{version}_relay goto bond_held"
        yield from (f"{pair(version)} @{sticky_set(p, version)} accept" for p in plan.paths)
    to_tunnel = f"meta nfproto @relay_tunnels {_OFFER_LIMIT} goto offer_{TUNNEL}"
    for first, last in relay.sessions:
        yield f"tcp dport {first}-{last} {to_tunnel}"
    yield f"udp dport {any_of(_QUESTIONS)} accept"
    yield f"meta l4proto udp meta length > {_LARGEST_CALL} accept"
    for version in VERSIONS:
        # With one path, a server sees a host's TCP and UDP from one address, and may insist on it.
        alone = "meta nfproto @relay_alone"
        yield f"{alone} meta l4proto tcp update @tcp_pairs{version} {{ {pair(version)} }}"
        yield f"{alone} {pair(version)} @tcp_pairs{version} accept"
    yield f"meta l4proto tcp meta nfproto @relay_wanted {_OFFER_LIMIT} goto offer_{FREE}"
    yield f"meta l4proto udp {to_tunnel}"
    yield "meta l4proto udp meta nfproto @relay_tunnels accept"
    yield f"udp dport {any_of(BULK_PORTS)} accept"
    yield f"meta l4proto udp meta nfproto @relay_calls {_OFFER_LIMIT} goto offer_{FREE}"


def _offer(plan: Plan, relay: RelaySection, terms: str) -> Iterator[str]:
    """A SYN is offered once. If it comes again the proxy has not acted, and it goes directly."""
    yield f"{has_mark(plan, plan.mask)} accept"  # there is no path to fall back on
    for version in VERSIONS:
        yield f"meta l4proto tcp {_ends(version)} @offered{version} accept"
        yield f"meta l4proto tcp add @offered{version} {{ {_ends(version)} }}"
    # Its conntrack entry is dropped with the packet, so the owner's bits of that mark go along.
    others = f"ct mark & {~plan.mask & 0xFFFFFFFF:#x}"
    for path in plan.paths:
        yield f"{has_mark(plan, path.mark)} meta mark set {others} | {path.mark:#x}"
    yield f"{_log(relay, terms)} drop"


def _admitting(plan: Plan, relay: RelaySection) -> Chains:
    """A bonded connection's packets must pass the owner's `input` chain, and its client has been
    answered before that is known. So until a host's packets are seen to pass, the proxy gets copies
    of them, by which the connection lives on. The counters tell the daemon to bond no more."""
    bonded = f"{has_pin(plan, plan.mask)} ct status dnat ct direction original"
    hosts = {version: f"{IP[version]} saddr . meta l4proto" for version in VERSIONS}
    return {
        "bond_arriving": [
            hook("filter", "prerouting", _BEFORE_NAT),
            *(f'{bonded} iif != "lo" {hosts[v]} != @admitted{v} goto bond_copy' for v in VERSIONS),
            f"{_relay_end(relay, 's')} {_clamp(relay)}",
        ],
        "bond_copy": [
            f"counter name unproven meta priority set 0:{_COPIED_PRIORITY:x}",
            f"meta l4proto tcp {_log(relay, COPY)}",
        ],
        "bond_input": [hook("filter", "input", _AFTER_OWNERS_FILTERS), f"{bonded} goto bond_admit"],
        "bond_tunnelled": [
            hook("filter", "forward", _AFTER_OWNERS_FILTERS),
            *(f"{TunnelNumbers(plan).is_pinned} ct status snat {rule}" for rule in _stick(plan)),
        ],
        "bond_admit": [
            *_stick(plan),
            'iif "lo" accept',
            f"meta priority 0:{_COPIED_PRIORITY:x} counter name proven",
            *(f"update @admitted{version} {{ {hosts[version]} }}" for version in VERSIONS),
        ],
    }


def _carrying(plan: Plan, relay: RelaySection) -> Chains:
    """The proxy's own packets. Any program may add MPTCP endpoints, as NetworkManager does for
    every interface, so subflows are stopped here unless their path is in the bond."""
    to_relay = _relay_end(relay, "d")
    subflow = f"{to_relay} tcp flags & rst == 0 tcp option 30 exists"
    paths = names(path.interface for path in plan.paths)
    return {
        "bond_output": [
            hook("filter", "output", _FIRST),
            f"meta priority 0:{DIRECT_PRIORITY:x} {_NEW} ct mark set meta mark",
            f"meta priority 0:{PROXIED_PRIORITY:x} goto bond_delivered",
            f"{subflow} ct mark & {plan.mask:#x} @relay_barred_marks reject with tcp reset",
        ],
        # Nothing jumps here. Loading it turns on conntrack's byte counts, by which the proxy learns
        # what direct connections achieve.
        "bond_counting": ["ct bytes > 0"],
        "bond_delivered": ["ct status dnat accept", "drop"],
        "bond_leaving": [
            hook("filter", "postrouting", _FIRST),
            f"{FROM_ROUTER} {subflow} oifname @relay_barred drop",
            f"{FROM_ROUTER} {subflow} oifname != {paths} drop",
            f"{to_relay} {_clamp(relay)}",
            f"{_NEW} goto bond_offer",
        ],
        "bond_translate": [
            hook("nat", "postrouting", 100),
            f"{FROM_ROUTER} {to_relay} oifname @relay_translated masquerade",
        ],
    }


def _stick(plan: Plan) -> Iterator[str]:
    for version in VERSIONS if plan.config.sticky else ():
        element = f"{pair(version)} timeout {plan.config.sticky_seconds}s"
        yield f"meta nfproto ipv{version} update @sticky{version}_relay {{ {element} }}"


def _ends(version: int) -> str:
    return f"{IP[version]} saddr . th sport . {IP[version]} daddr . th dport"


def _is_private(version: int) -> str:
    return f"{IP[version]} daddr {any_of(collapsed(OFF_LIMITS, version))}"


def _relay_end(relay: RelaySection, side: str) -> str:
    """Matches the packets whose source ("s") or destination ("d") is the relay's port."""
    return f"{IP[relay.address.version]} {side}addr {relay.address} tcp {side}port {relay.port}"


def _clamp(relay: RelaySection) -> str:
    return f"tcp flags syn tcp option maxseg size set {_SEGMENT[relay.address.version]}"


def _log(relay: RelaySection, terms: str) -> str:
    return f'log prefix "{terms}" group {relay.local_port}'
