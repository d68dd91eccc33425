"""The chains that hand new connections to the proxy.

    redirect -> bond_ruled -> bond_forced, bond_unruled or accept -> to_proxy

They come after steering, so a connection that is not bonded has its path already. Three sets hold
the IP versions for which the relay is available, is wanted, and takes calls. Their elements expire,
so without a daemon everything goes directly.
"""

from collections.abc import Iterator, Sequence

from flowsplit.live.apply.table.chains import FROM_ROUTER
from flowsplit.live.apply.table.matching import RuleMatch, first_match
from flowsplit.live.apply.table.sticky import pair, sticky_set
from flowsplit.live.apply.table.syntax import (
    IP,
    Chains,
    Declarations,
    any_of,
    counters,
    has_mark,
    hook,
    names,
    sets,
)
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.config.relay import RelaySection
from flowsplit.live.decide.desired import Bond
from flowsplit.relay.reach import OFF_LIMITS

GATE_TIMEOUT = 3  # seconds

_AFTER_OWNERS_DNAT = -90  # dstnat is -100
# UDP that is no call: DNS, DHCP, NTP, QUIC, and the usual ports of VPNs.
_NO_CALLS = (53, 67, 68, 123, 443, 500, 853, 1194, 4500, 51820)
_MOST_REMEMBERED = 1 << 16


def lasting_sets(plan: Plan) -> Declarations:
    size = f"size {_MOST_REMEMBERED}; flags dynamic, timeout"
    traits = dict.fromkeys(
        ("relay_available", "relay_wanted", "relay_calls"), "type nf_proto; flags timeout"
    )
    for version in VERSIONS:
        address = f"ipv{version}_addr"
        traits[f"heavy{version}"] = f"type {address} . inet_service; {size}; timeout 1h"
        if plan.config.sticky:
            traits[f"sticky{version}_relay"] = f"type {address} . {address}; {size}"
    return sets(**traits)


def declarations(plan: Plan) -> Declarations:
    return counters(["redirected", *(f"bonded_{path.slot}" for path in plan.paths)])


def fixed_chains(plan: Plan, relay: RelaySection, domain_sets: Sequence[tuple[str, ...]]) -> Chains:
    matches = [
        RuleMatch(rule, of_rule, "goto bond_forced" if rule.relay else "accept")
        for rule, of_rule in zip(plan.config.rule, domain_sets, strict=True)
    ]
    chains = first_match("bond_ruled", matches, FROM_ROUTER)
    chains["bond_ruled"].append("goto bond_unruled")
    redirect = f"ct mark set ct mark | {plan.mask:#x} redirect to :{relay.local_port}"
    return chains | {
        "redirect_to_proxy": [
            hook("nat", "prerouting", _AFTER_OWNERS_DNAT),
            *_eligible(plan, relay),
        ],
        "bond_forced": ["meta nfproto @relay_available goto to_proxy", "accept"],
        "bond_unruled": [*_unruled(plan), "accept"],
        "to_proxy": [
            *_stick(plan),
            f"meta l4proto tcp counter name redirected {redirect}",
            f"meta l4proto udp {redirect}",
        ],
    }


def gates(table: str, bond: Bond) -> Iterator[str]:
    """Commands that set the three sets anew."""
    wanted = {"available": bond.available, "wanted": bond.wanted, "calls": bond.calls}
    for name, versions in wanted.items():
        yield f"flush set inet {table} relay_{name}"
        if versions:
            leases = any_of(f"ipv{version} timeout {GATE_TIMEOUT}s" for version in versions)
            yield f"add element inet {table} relay_{name} {leases}"


def _eligible(plan: Plan, relay: RelaySection) -> Iterator[str]:
    paths = names(path.interface for path in plan.paths)
    yield f"{has_mark(plan, 0)} accept"  # it was not steered
    yield f"iifname {paths} accept"
    yield f"{IP[relay.address.version]} daddr {relay.address} accept"
    for version in VERSIONS:
        yield f"{IP[version]} daddr {any_of(collapsed(OFF_LIMITS, version))} accept"
        owned = collapsed((net for path in plan.paths for net in path.config.sources), version)
        if owned:
            yield f"{IP[version]} saddr {any_of(owned)} accept"
    yield "fib daddr type != unicast accept"
    yield f"fib daddr . mark oifname != {paths} accept"  # the main table keeps it for itself
    yield "tcp flags & (syn | ack) == syn goto bond_ruled"
    yield "meta l4proto udp goto bond_ruled"


def _unruled(plan: Plan) -> Iterator[str]:
    yield f"udp dport {any_of(_NO_CALLS)} accept"
    for version in VERSIONS:
        yield f"{IP[version]} daddr . udp dport @heavy{version} accept"
        if plan.config.sticky:
            yield f"{pair(version)} @sticky{version}_relay goto bond_forced"
            yield from (f"{pair(version)} @{sticky_set(p, version)} accept" for p in plan.paths)
    yield "meta l4proto tcp meta nfproto @relay_wanted goto to_proxy"
    yield "meta l4proto udp meta nfproto @relay_calls goto to_proxy"


def _stick(plan: Plan) -> Iterator[str]:
    for version in VERSIONS if plan.config.sticky else ():
        element = f"{pair(version)} timeout {plan.config.sticky_seconds}s"
        yield f"meta nfproto ipv{version} update @sticky{version}_relay {{ {element} }}"
