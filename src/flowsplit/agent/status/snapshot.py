"""Reads an `AgentStatus` off the decider, with its warnings and its events."""

import logging
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.decide.values import dotted_quad
from flowsplit.agent.state import AgentStatus, Detour, OwnLink, PeerStatus
from flowsplit.agent.status.relief import hindrances
from flowsplit.core.units import counted, show_percent
from flowsplit.network.dmlb.messages import Deviation, LinkPath, Objection
from flowsplit.service.events import EventLog
from flowsplit.service.warnings import DaemonWarning

log = logging.getLogger("flowsplit")

# The others come about whenever a link fails or an agent is reloaded, and pass by themselves.
_LASTING_OBJECTIONS = {
    Objection.OTHER_PREFIXES: "a router there has other prefixes or routes for the destination",
    Objection.TOO_MANY_ORDERS: "a router there holds as many orders as it may",
}
_REJECTION_SHOWN = 3  # intervals: while the cause lasts, each step brings another
_NAMED_IN_A_LINE = 10  # routers


@dataclass(frozen=True)
class OutOfService(DaemonWarning):
    code = "agent-out-of-service"
    text = "only OSPF routes here, because {cause}"

    cause: str


@dataclass(frozen=True)
class NoCapacity(DaemonWarning):
    code = "no-capacity"
    text = (
        "{interface} has no known speed, so no detour uses it. Give it a [[link]] with a capacity"
    )

    interface: str


@dataclass(frozen=True)
class LosesLargePackets(DaemonWarning):
    code = "loses-large-packets"
    text = (
        "full-sized packets from {neighbour} do not arrive on {interface}, so no detour uses that"
        " link. Lower its MTU at both ends, or raise that of the radio or switch between them"
    )

    interface: str
    neighbour: str


@dataclass(frozen=True)
class RuleBarsDetours(DaemonWarning):
    code = "rule-bars-detours"
    text = (
        "no detour may {what}, because of {cause}."
        " If a rule never applies to packets in transit, add its priority to ignore_rules"
    )

    cause: str
    what: str


@dataclass(frozen=True)
class FirewallBarsDetours(RuleBarsDetours):
    code = "firewall-bars-detours"
    text = (
        "no detour may {what}, because {cause} may drop or translate packets in transit."
        " If it passes them whichever way they come, and none must meet it,"
        " set trust_firewall = true"
    )


@dataclass(frozen=True)
class DetourRefused(DaemonWarning):
    code = "detour-refused"
    text = "a detour by {neighbour} was refused: {reason}"

    neighbour: str
    reason: str


def snapshot(decider: AgentDecider, now: float, wall: float) -> AgentStatus:
    """The status as far as the decider knows it. The daemon adds its process and its warnings."""
    settings = decider.network.settings
    if settings.watch_only:
        ordered = [(deviation, set(deviation.bins)) for deviation in decider.proposals]
    else:
        orders = [order for order in decider.router.orders if order.until > now]
        ordered = [(order.deviation, order.bins) for order in orders if not order.objection]
    return AgentStatus(
        version=1,
        router=dotted_quad(decider.network.area.router),
        process="",
        running=True,
        updated=wall,
        watch_only=settings.watch_only,
        interval=settings.dmlb.interval,
        threshold=settings.dmlb.threshold,
        bins=settings.dmlb.bins,
        links=tuple(_links(decider, now)),
        detours=tuple(_detours(decider, ordered)),
        peers=tuple(
            PeerStatus(dotted_quad(router), decider.network.peers.state(now, router).value)
            for router in sorted(decider.network.area.addresses)
        ),
        orders=len(decider.router.orders),
        discarded={
            reason.value: count for reason, count in decider.network.peers.discarded.items()
        },
        warnings=(),
    )


def record_changes(old: AgentStatus | None, new: AgentStatus, events: EventLog) -> None:
    """Add an event for each detour or peer that has changed, and log this router's own moves."""
    old = old or replace(new, detours=())
    known = set(old.peers or new.peers)
    for state in PeerState:
        if routers := [p.router for p in new.peers if p.state == state.value and p not in known]:
            more = " and more" if len(routers) > _NAMED_IN_A_LINE else ""
            named = f"{', '.join(routers[:_NAMED_IN_A_LINE])}{more}"
            log.info(f"Peers, {state.value}: {named}")
            events.add(f"the agent of {named}", state.value, "as heard by this router")
    bins_before = _carried_bins(old)
    bins_after = _carried_bins(new)
    for path, relieves in bins_before | bins_after:
        bins = bins_after[path, relieves]
        if bins != bins_before[path, relieves]:
            carrying = f"carrying {counted(bins, 'bin')}" if bins else "gone"
            events.add(f"the detour {' > '.join(path)}", carrying, f"for the link {relieves}")
    before = _own_bins(old)
    after = _own_bins(new)
    for link in before.keys() - after.keys():
        log.info(f"{link}: no more detours")
    for link, bins in after.items():
        if bins != before.get(link):
            utilisation = next(d.utilisation for d in new.detours if d.relieves == link)
            verb = "would move" if new.watch_only else "has moved"
            full = show_percent(utilisation, 0)
            log.info(f"{link} is at {full}: this router {verb} {counted(bins, 'bin')} off it")


def _carried_bins(status: AgentStatus) -> Counter[tuple[tuple[str, ...], str]]:
    """The bins on each path, by the link that it relieves. A watcher carries none."""
    bins: Counter[tuple[tuple[str, ...], str]] = Counter()
    for detour in () if status.watch_only else status.detours:
        bins[detour.path, detour.relieves] += detour.bins
    return bins


def _own_bins(status: AgentStatus) -> dict[str, int]:
    """By the link that they relieve."""
    bins: dict[str, int] = defaultdict(int)
    for detour in status.detours:
        if detour.advertiser == status.router:
            bins[detour.relieves] += detour.bins
    return bins


def _links(decider: AgentDecider, now: float) -> Iterator[OwnLink]:
    network = decider.network
    for name, port in network.own_links().items():
        capacity = network.capacity(port.interface)
        load = decider.loads.rates.get(port.interface)
        utilisation = load / capacity if capacity and load is not None else None
        critical = (utilisation or 0) > network.settings.dmlb.threshold
        why = tuple(hindrances(decider, network.numbering.links[name], now)) if critical else ()
        neighbour = dotted_quad(name.neighbour)
        yield OwnLink(port.interface, neighbour, capacity, load, utilisation, critical, why)


def _detours(
    decider: AgentDecider, ordered: Iterable[tuple[Deviation, set[int]]]
) -> Iterator[Detour]:
    groups: dict[tuple[int, LinkPath, int], list[tuple[Deviation, set[int]]]] = defaultdict(list)
    for deviation, bins in ordered:
        groups[deviation.destination, deviation.path, deviation.relieves].append((deviation, bins))
    numbering = decider.network.numbering
    view = decider.router.view
    for (destination, path, relieves), group in groups.items():
        routers = tuple(map(dotted_quad, numbering.routers_on(path)))
        bin_numbers = sorted({bin_ for _, bins in group for bin_ in bins})
        is_known = math.isfinite(view.capacity[relieves])
        yield Detour(
            destination=routers[-1],
            path=routers,
            bins=len(bin_numbers),
            advertiser=routers[0],
            relieves=str(numbering.link_names[relieves]),
            utilisation=view.utilisation(relieves) if is_known else None,
            since=min(deviation.priority.emitted for deviation, _ in group),
            to_exit=numbering.destination_names[destination].exit,
            bin_numbers=tuple(bin_numbers),
        )


def agent_warnings(decider: AgentDecider, now: float, trouble: str) -> Iterator[DaemonWarning]:
    network = decider.network
    if trouble:
        yield OutOfService(trouble)
    if barrier := network.area.policy.barrier:
        kind = FirewallBarsDetours if barrier.is_firewall else RuleBarsDetours
        what = "pass through or around this router"
        if barrier.bars_end:
            what = "use this router"
        elif barrier.bars_start:
            what += ", or start here"
        yield kind(network.area.barrier_cause, what)
    for port in sorted(decider.probes.failing):
        yield LosesLargePackets(port.interface, dotted_quad(port.gateway))
    for interface in sorted({port.interface for port in network.own_links().values()}):
        if not (network.capacity(interface) or interface in network.settings.closed_interfaces):
            yield NoCapacity(interface)
    for (neighbour, objection), time in decider.detours.rejections.items():
        shown_for = _REJECTION_SHOWN * network.settings.dmlb.interval
        if objection in _LASTING_OBJECTIONS and now - time < shown_for:
            yield DetourRefused(dotted_quad(neighbour), _LASTING_OBJECTIONS[objection])
