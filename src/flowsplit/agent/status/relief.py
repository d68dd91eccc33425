"""Why a full link is not being relieved."""

import heapq
from collections.abc import Iterator

import numpy as np

from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.decide.restrictions import OWN_NODE, Cause, Obstacle
from flowsplit.agent.decide.values import Barrier, dotted_quad
from flowsplit.agent.decide.wire import NoticeKind
from flowsplit.agent.state import Hindrance
from flowsplit.network.dmlb.messages import LinkPath

_DESTINATIONS_EXPLAINED = 3  # the busiest
_NOTABLE = 0.2  # of a link's load: less would not explain why it is full
_PENALTY = 100  # hops: the way that is explained is the one with the fewest faults

_BARRIERS = {
    Barrier.ROUTING_RULE: "a routing rule that may apply to any packet",
    Barrier.FIREWALL: "a firewall that may drop or translate packets in transit",
    Barrier.SOURCE_NAT: "NAT that may change the source of packets on their way to a neighbour",
    Barrier.INTERFACE_RULE: "a routing rule that tells OSPF's interfaces apart",
    Barrier.INTERFACE_FIREWALL: "a firewall that tells OSPF's interfaces apart, or offloads flows",
}
_ABSENT = {
    PeerState.WATCHING: "only watches",
    PeerState.SILENT: "has no agent in service that is heard here",
    PeerState.OTHER_CLOCK: "has a clock that disagrees",
    PeerState.OTHER_SETTINGS: "has other settings",
    PeerState.OTHER_VERSION: "has another version of the messages",
}
_DECLINED = {
    NoticeKind.OTHER_EXIT: Hindrance("other-exit", "has another exit for that traffic, or none"),
    NoticeKind.PARTLY_TAKEN: Hindrance(
        "other-exit", "has another exit for most of that traffic, no route, or a rule of its own"
    ),
    NoticeKind.MTU: Hindrance("mtu", "needs a larger MTU than the rest of the way has"),
    NoticeKind.POLICY: Hindrance("barrier", "has declined, because of a rule or a route"),
}


def hindrances(decider: AgentDecider, link: int, now: float) -> Iterator[Hindrance]:
    """For one of this router's critical links. There are none while all goes well."""
    network = decider.network
    if not network.in_service:
        yield Hindrance("out-of-service", "the agent is out of service: see its warning")
        return
    if network.settings.watch_only:
        yield Hindrance("watch-only", "the agent only watches")
    if not decider.counters or not decider.counters.has_counted(link):
        return
    rates = decider.counters.by_destination(link)
    load = decider.router.view.load.item(link)
    unplaced = 1 - rates.sum() / max(load, 1)
    if unplaced > _NOTABLE and link not in decider.relieving:
        yield Hindrance(
            "not-detoured",
            f"about {unplaced:.0%} of its traffic is never detoured: routers' own, network control,"
            " IPv6, or to addresses that have a static route or no single known exit",
        )
    for destination in np.argsort(-rates)[:_DESTINATIONS_EXPLAINED].tolist():
        if rates[destination] > _NOTABLE * load or rates[destination] == rates.max() > 0:
            yield from _for_destination(decider, link, destination, now)


def _for_destination(
    decider: AgentDecider, link: int, destination: int, now: float
) -> Iterator[Hindrance]:
    network = decider.network
    numbering = network.numbering
    to = dotted_quad(numbering.destination_names[destination].router)
    if not (path := _likeliest_detour(decider, link, destination)):
        yield Hindrance("no-other-way", f"there is no other way to {to}")
        return
    via = ", ".join(dotted_quad(numbering.link_names[hop].neighbour) for hop in path[:-1])
    way = f"the way to {to} by {via or 'another link'}"
    faults = [_obstacle(decider, one) for one in network.restrictions.obstacles(destination, path)]
    faults += _faults_on(decider, destination, path, now)
    if not faults and _stays_behind(decider, link, destination, now):
        yield Hindrance(
            "not-detoured",
            f"the traffic to {to} does not follow its detours: some router has a rule or a route of"
            " its own for those sources or destinations, or their TTL is too short",
        )
        return
    for code, text in dict.fromkeys((fault.code, fault.text) for fault in faults):
        yield Hindrance(code, f"{way} is not used: {text}")
    if not faults and link not in decider.relieving:
        yield Hindrance(
            "no-room",
            f"no more flows fit {way}, or any other: it is nearly as full, or they are too large",
        )


def _stays_behind(decider: AgentDecider, link: int, destination: int, now: float) -> bool:
    """Whether traffic that this router has ordered off the link is there still."""
    assert decider.counters
    return any(
        decider.detours.is_useless(now, order, decider.counters)
        for order in decider.router.orders
        if not order.hop
        and (order.deviation.relieves, order.deviation.destination) == (link, destination)
    )


def _obstacle(decider: AgentDecider, obstacle: Obstacle) -> Hindrance:
    router = dotted_quad(obstacle.router)
    match obstacle.cause:
        case Cause.DRAINED:
            text = f"the link {obstacle.link} has a cost of 65535, as at a drained router"
        case Cause.CLOSED:
            text = f"the link {obstacle.link} has `detours = false`, or loses full-sized packets"
        case Cause.MTU:
            text = f"the link {obstacle.link} has a smaller MTU than OSPF's route"
        case Cause.BARRIER:
            barrier = decider.network.peers.policies[obstacle.router].barrier
            text = f"{router} has {_BARRIERS[barrier]}"
        case Cause.UNKNOWN_POLICY:
            text = f"{router} may have other exits, and no agent that would tell of them"
        case Cause.OTHER_EXIT:
            text = f"{router} has BGP exits that this router lacks"
    return Hindrance(obstacle.cause.value, text)


def _faults_on(
    decider: AgentDecider, destination: int, path: LinkPath, now: float
) -> Iterator[Hindrance]:
    """What is amiss with the path's routers and links, beside the restrictions."""
    network = decider.network
    view = decider.router.view
    for link in path:
        name = network.numbering.link_names[link]
        router = dotted_quad(name.neighbour)
        state = network.peers.state(now, name.neighbour)
        is_rehearsal = state is PeerState.WATCHING and network.settings.watch_only
        if state in _ABSENT and not is_rehearsal:
            yield Hindrance("peer", f"{router} {_ABSENT[state]}")
        elif name.neighbour in network.peers.deaf:
            yield Hindrance("peer", f"{router} does not hear this router, as behind a firewall")
        if network.peers.state(now, name.router) not in _ABSENT and np.isinf(view.capacity[link]):
            yield Hindrance("no-capacity", f"the link {name} has no known capacity")
        if declined := decider.detours.declined[destination].get(view.routes.map.target[link]):
            meaning = _DECLINED[declined.kind]
            yield Hindrance(meaning.code, f"{router} {meaning.text}")
    addresses = network.addresses(destination)
    forbidden = network.restrictions.forbidden(destination).destinations
    if (addresses & forbidden).size > addresses.size / 2:
        text = "a router on OSPF's route has rules or routes of its own for those addresses"
        yield Hindrance("barrier", text)


def _likeliest_detour(decider: AgentDecider, avoided: int, destination: int) -> LinkPath:
    """The path with the fewest links that detours may not use, and then with the fewest hops."""
    view = decider.router.view
    routes = view.routes
    barred = view.barred(destination)
    unusable = (~view.open if barred is None else ~view.open | barred).tolist()
    waiting: list[tuple[int, int, LinkPath]] = [(0, OWN_NODE, ())]
    reached = set()
    while waiting:
        cost, node, path = heapq.heappop(waiting)
        if node == routes.ends[destination]:
            return path
        if node not in reached:
            reached.add(node)
            for link in routes.map.links_from[node]:
                if link != avoided and routes.up[link]:
                    step = _PENALTY if unusable[link] else 1
                    heapq.heappush(waiting, (cost + step, routes.map.target[link], (*path, link)))
    return ()
