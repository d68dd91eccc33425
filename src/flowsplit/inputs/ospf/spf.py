"""OSPF's shortest paths, with every equal-cost next hop: RFC 2328, section 16."""

import heapq
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from flowsplit.inputs.ospf.adjacencies import Adjacency, adjacencies, attachments
from flowsplit.inputs.ospf.database import BACKBONE, UNREACHABLE, LinkStateDatabase


class OspfRoute(NamedTuple):
    cost: int
    next_hops: frozenset[Adjacency]  # empty for the router itself and what it is attached to


def shortest_paths(links: Iterable[Adjacency], root: str) -> dict[str, OspfRoute]:
    """The route from `root` to each router that it reaches over `links`, which are of one area."""
    leaving = defaultdict(list)
    for link in links:
        leaving[link.router].append(link)
    routes = {root: OspfRoute(0, frozenset())}
    settled = set()
    candidates = [(0, root)]
    while candidates:
        cost, router = heapq.heappop(candidates)
        if router in settled:
            continue
        settled.add(router)
        for link in leaving[router]:
            if link.neighbour not in settled:
                next_hops = frozenset([link]) if router == root else routes[router].next_hops
                _offer(routes, link.neighbour, OspfRoute(cost + link.cost, next_hops))
                heapq.heappush(candidates, (cost + link.cost, link.neighbour))
    return routes


def routing_table(database: LinkStateDatabase, root: str) -> dict[str, OspfRoute]:
    """The route from `root` to each prefix, within its areas and then between areas.

    External routes and virtual links are left out.
    """
    links = adjacencies(database)
    own_areas = [lsa.area for lsa in database.routers() if lsa.router == root]
    trees = {
        area: shortest_paths((link for link in links if link.area == area), root)
        for area in own_areas
    }

    within: dict[str, OspfRoute] = {}
    for attachment in attachments(database):
        if route := trees.get(attachment.area, {}).get(attachment.router):
            _offer(within, attachment.prefix, route._replace(cost=route.cost + attachment.cost))

    # A router on the backbone believes only the backbone's summaries (16.2, and RFC 3509).
    between: dict[str, OspfRoute] = {}
    for area in [BACKBONE] if BACKBONE in own_areas else own_areas:
        for summary in database.summaries(area):
            route = trees[area].get(summary.router)
            if route and summary.router != root and summary.cost < UNREACHABLE:
                _offer(between, summary.prefix, route._replace(cost=route.cost + summary.cost))
    return between | within  # a route within an area wins, whatever it costs


def _offer(routes: dict[str, OspfRoute], destination: str, route: OspfRoute) -> None:
    """Keep the cheaper route, or the next hops of both."""
    known = routes.get(destination)
    if known is None or route.cost < known.cost:
        routes[destination] = route
    elif route.cost == known.cost:
        routes[destination] = OspfRoute(route.cost, known.next_hops | route.next_hops)
