"""The chains on the paths' interfaces, which count, pin, clamp and translate.

    postrouting -> left_N       prerouting -> arrived_N

Packets are counted, and connections pinned, by the interface that they really use. Traffic that
the main table keeps for itself, such as that between two LANs, is therefore never touched.
"""

import itertools
from collections.abc import Iterator, Mapping

from flowsplit.live.apply.table import assignments, sticky
from flowsplit.live.apply.table.syntax import (
    AFTER_OWNERS_NAT,
    ICMP,
    IP,
    NUMBER,
    Chains,
    Declarations,
    any_of,
    counters,
    has_mark,
    has_pin,
    hook,
    sets,
    words,
)
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed
from flowsplit.live.config.tunnels import TunnelNumbers
from flowsplit.live.decide.health.traffic import Contacts
from flowsplit.live.decide.health.uplinks import Links

_HOSTS = 4096  # that the page can rank
_FAR_ENDS = 16  # that are remembered, of which a cross probe takes a few
_FAR_END_TIMEOUTS = {"tried": "10s", "answered": "5m"}  # one that has answered is the better
_HEADERS = {4: 40, 6: 60}  # bytes of IP and TCP
_ATTEMPTS = {
    "tcp": "tcp flags & (syn | ack) == syn",
    "udp": "meta l4proto udp ct status ! seen-reply",
}
_ANSWERS = {
    "tcp": "tcp flags & (syn | ack) == syn | ack",
    "udp": "meta l4proto udp ct direction reply",
}


def declarations(plan: Plan) -> Declarations:
    kinds = ["sent", "received", *(f"{name}{v}" for name in Contacts._fields for v in VERSIONS)]
    traits = dict.fromkeys(plan.counted, f"{NUMBER}; size {plan.bins}; counter")
    for version in VERSIONS:
        address = f"type ipv{version}_addr"
        for name, timeout in _FAR_END_TIMEOUTS.items():
            traits[f"{name}{version}"] = (
                f"{address} . inet_proto . inet_service; size {_FAR_ENDS}; flags dynamic;"
                f" timeout {timeout}"
            )
        if plan.config.metrics_port:
            traits[f"hosts{version}"] = (
                f"{address}; size {_HOSTS}; flags dynamic; timeout 1m; counter"
            )
    return counters(f"{kind}_{path.slot}" for path in plan.paths for kind in kinds) | sets(**traits)


def fixed_chains(plan: Plan) -> Chains:
    mode = tracking(plan)
    chains = {"postrouting": [hook("filter", "postrouting"), *_leaving(plan)]}
    if plan.translates:
        chains["translate"] = [hook("nat", "postrouting", AFTER_OWNERS_NAT), "goto sources"]
    for index, path in enumerate(plan.paths):
        clamp = f"tcp flags syn jump clamp_{path.slot}"
        chains[f"left_{path.slot}"] = list(_left(plan, path, index))
        chains[f"arrived_{path.slot}"] = list(_arrived(plan, path, index))
        chains[f"trying_{path.slot}"] = [
            *_unless_tunnel(plan, "d"),
            clamp,
            *_contacts(plan, path, "tried", _ATTEMPTS, "daddr . meta l4proto . th dport"),
        ]
        if plan.config.relay:
            chains[f"signs_{path.slot}"] = [*_unless_tunnel(plan, "s"), *_signs_of_life(plan, path)]
        chains[f"answering_{path.slot}"] = [
            clamp,
            *_contacts(plan, path, "answered", _ANSWERS, "saddr . meta l4proto . th sport"),
            *mode.count_refusals(path),  # which are answers too
        ]
    for name in plan.counted:
        chains[f"count_{name}"] = list(mode.by_hash(plan.bins, f"{{}} @{name} return"))
    if plan.config.relay and plan.config.metrics_port:
        chains |= _bonded_hosts(plan)
    return chains


def changing_chains(plan: Plan, links: Links) -> Chains:
    chains = {f"clamp_{path.slot}": list(_clamp(plan, path, links)) for path in plan.paths}
    if plan.translates:
        chains["sources"] = list(translation(plan, links, f"meta mark & {plan.mask:#x} != 0"))
    return chains


def arriving(plan: Plan) -> Iterator[str]:
    for path in plan.paths:
        if path.shared:
            yield from tracking(plan).arriving_on_shared(path)
    yield _by_interface("iifname", {"lo": "accept"} | _interface_verdicts(plan, "arrived"))
    if plan.config.relay:
        yield f"iifname {TunnelNumbers(plan).devices} accept"


def translation(plan: Plan, links: Links, condition: str) -> Iterator[str]:
    """Gives packets that meet the `condition` the address of the path that they leave by."""
    for path, version in itertools.product(plan.paths, VERSIONS):
        link = links[path.slot, version]
        leaving = f'oifname "{path.interface}"'
        if own := collapsed((*path.config.delegated, *link.networks), version):
            yield f"{leaving} {IP[version]} saddr {any_of(own)} return"
        # Masquerading would borrow any interface's address, perhaps another provider's.
        action = f"snat {IP[version]} to {link.borrowed}" if link.borrowed else "masquerade"
        yield words(leaving, f"meta nfproto ipv{version}", condition, action)
        others = ((*p.config.delegated, *links[p.slot, version].networks) for p in plan.paths)
        foreign = collapsed(itertools.chain(*others), version)
        if foreign and plan.config.local is not False:
            # The router's own connection, which has failed over.
            yield f"{leaving} {IP[version]} saddr {any_of(foreign)} fib saddr type local {action}"


def _leaving(plan: Plan) -> Iterator[str]:
    for path in plan.paths:
        if path.shared:
            yield f'oifname "{path.interface}" {has_mark(plan, path.mark)} goto left_{path.slot}'
    yield _by_interface("oifname", {"lo": "accept"} | _interface_verdicts(plan, "left"))
    if plan.config.relay:
        yield f"oifname {TunnelNumbers(plan).devices} accept"
    yield from tracking(plan).leaving_elsewhere()


def _unless_tunnel(plan: Plan, side: str) -> Iterator[str]:
    """A tunnel's packets, whose source ("s") or destination ("d") is the relay, say nothing of a
    path. They go unanswered where only UDP is blocked, and keep coming if only sending fails."""
    if relay := plan.config.relay:
        address = f"{IP[relay.address.version]} {side}addr {relay.address}"
        yield f"{address} udp {side}port {relay.port} return"


def _interface_verdicts(plan: Plan, chain: str) -> dict[str, str]:
    return {
        path.interface: "accept" if path.shared else f"goto {chain}_{path.slot}"
        for path in plan.paths
    }


def _by_interface(side: str, verdicts: Mapping[str, str]) -> str:
    """A rule that finds the verdict for an interface in one lookup, since every packet meets it."""
    return f"{side} vmap " + any_of(f'"{name}": {verdict}' for name, verdict in verdicts.items())


def _left(plan: Plan, path: PlannedPath, index: int) -> Iterator[str]:
    mode = tracking(plan)
    steered = words(has_mark(plan, path.mark), mode.outward)
    yield from mode.on_leaving(path)
    yield f"{mode.opening} jump trying_{path.slot}"
    yield f"{ICMP} fib saddr type local return"  # probes are no load
    yield f"counter name sent_{path.slot}"
    yield from _by_host(plan, outward=True)
    yield from _bonded(plan, path, "daddr")
    if sticky.periods(plan):
        yield f"{steered} jump stick_{path.slot}"
    if plan.watching:
        yield assignments.counting(2 * index + 1)
    if "sent" in plan.counted:
        yield f"{steered} goto count_sent"


def _arrived(plan: Plan, path: PlannedPath, index: int) -> Iterator[str]:
    mode = tracking(plan)
    yield from mode.on_arrival(path)
    yield f"{ICMP} fib daddr type local return"
    yield f"counter name received_{path.slot}"
    yield from _by_host(plan, outward=False)
    yield from _bonded(plan, path, "saddr")
    yield from [f"jump signs_{path.slot}"] if plan.config.relay else _signs_of_life(plan, path)
    if plan.watching and "received" in plan.mode.watched:
        yield assignments.counting(2 * index)
    if "received" in plan.counted:
        yield "ct direction reply goto count_received"


def _signs_of_life(plan: Plan, path: PlannedPath) -> list[str]:
    mode = tracking(plan)
    return [f"{mode.opening} jump answering_{path.slot}", *mode.count_deliveries(path)]


def _contacts(
    plan: Plan, path: PlannedPath, name: str, kinds: Mapping[str, str], far_end: str
) -> Iterator[str]:
    """Counts the packets that ask for a first answer, or give one."""
    # Cross probes reach far ends by any path, so those of refusing rules must not be noted.
    reserved = {n for p in plan.preferences if p.refuses for n in itertools.chain(*p.use)}
    taken_by = tracking(plan).possible_paths(path) if name == "answered" else [path]
    private = any(other.name in reserved for other in taken_by)
    for protocol, version in itertools.product(tracking(plan).attempt_protocols, VERSIONS):
        yield words(
            f"meta nfproto ipv{version} {kinds[protocol]}",
            f"counter name {name}_{protocol}{version}_{path.slot}",
            "" if private else f"add @{name}{version} {{ {IP[version]} {far_end} }}",
        )


def _by_host(plan: Plan, outward: bool) -> Iterator[str]:
    """Counts a path's packets for the page. Those to the relay are of all hosts at once."""
    relay = plan.config.relay
    for version in VERSIONS if plan.config.metrics_port else ():
        direct = ""
        if relay and relay.address.version == version:
            direct = f"{IP[version]} {'daddr' if outward else 'saddr'} != {relay.address}"
        yield _count_host(plan, version, outward, direct)


def _bonded_hosts(plan: Plan) -> Chains:
    """So it is counted between each host and the proxy, or the tunnels, instead."""
    tunnelled = f"{TunnelNumbers(plan).is_pinned} ct status snat"
    counting = [_count_host(plan, v, out, tunnelled) for v in VERSIONS for out in (True, False)]
    bonded = f"{has_pin(plan, plan.mask)} ct status dnat"
    return {"tunnelled_hosts": [hook("filter", "forward"), *counting]} | {
        f"bonded_{side}": [
            hook("filter", side),
            *(_count_host(plan, version, side == "input", bonded) for version in VERSIONS),
        ]
        for side in ("input", "output")
    }


def _count_host(plan: Plan, version: int, outward: bool, only: str) -> str:
    condition, host = tracking(plan).host(version, outward)
    return words(condition, only, f"update @hosts{version} {{ {host} }}")


def _bonded(plan: Plan, path: PlannedPath, side: str) -> Iterator[str]:
    if relay := plan.config.relay:
        yield f"{IP[relay.address.version]} {side} {relay.address} counter name bonded_{path.slot}"


def _clamp(plan: Plan, path: PlannedPath, links: Links) -> Iterator[str]:
    """Rules that lower the MSS to fit any path that the segments may take. They never raise it."""
    for version in VERSIONS:
        possible = [links[other.slot, version] for other in tracking(plan).possible_paths(path)]
        if mtus := [link.mtu for link in possible if link.routable and link.mtu]:
            size = min(*mtus, 65535) - _HEADERS[version]
            yield f"meta nfproto ipv{version} tcp flags syn tcp option maxseg size set {size}"
