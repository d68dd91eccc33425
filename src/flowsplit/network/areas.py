"""OSPF's rules for areas, as one graph on which plain shortest paths obey them.

A router prefers a route within the destination's area to one over the backbone, and that to one
through its own area's border routers, whatever they cost (RFC 2328, 16.2). So the graph has three
tiers of copies of the routers, one for each kind of route:

    router -> elsewhere: its copy in each of its areas but the backbone
                  |  only at a border router
           -> backbone: its copy on the backbone
                  |  only at a border router
           -> within: its copy in each of its areas; one of these is the destination

Going down a tier costs more than any path. Each router takes the route of its nearest copy. A
packet that crosses a link is routed afresh by the router there, not by the copy that it came to.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Ints
from flowsplit.inputs.ospf.database import MAX_COST
from flowsplit.inputs.topology.graph import Areas, Topology

NO_LINK = -1

_WITHIN, _BACKBONE, _ELSEWHERE = range(3)
_BACKBONE_AREA = 0


class TieredGraph(NamedTuple):
    """The graph of the routers' copies. Its first nodes are the routers themselves."""

    graph: Topology
    link: Ints  # the real link that each of its links copies, or NO_LINK
    goal: Ints  # for each router, the node of `graph` that routes to it end at
    choice: float = 0.0  # the weight from a router to each of its copies
    descent: float = np.inf  # the weight of going down one tier


class _Copy(NamedTuple):
    tier: int
    area: int
    router: int


def tiered(topology: Topology) -> TieredGraph:
    """The topology's tiered graph. With one area, that is the topology itself."""
    size = len(topology.nodes)
    areas = topology.areas
    if areas is None:
        return TieredGraph(topology, np.arange(len(topology.source)), np.arange(size))
    choice = min(float(topology.weight.min()), 1) / 2  # less than any link, so that none ties
    descent = max(float(topology.weight.max()), MAX_COST) * size * 3  # a path in each tier

    numbers: dict[_Copy, int] = {}

    def number(copy: _Copy) -> int:
        return numbers.setdefault(copy, size + len(numbers))

    goal = [number(_Copy(_WITHIN, area, node)) for node, area in enumerate(areas.home.tolist())]
    edges = []  # source, target, weight and real link
    for link, area in enumerate(areas.of_link.tolist()):
        for tier in _tiers(area):
            source = number(_Copy(tier, area, int(topology.source[link])))
            target = number(_Copy(tier, area, int(topology.target[link])))
            edges.append((source, target, float(topology.weight[link]), link))
    edges += [(copy.router, node, choice, NO_LINK) for copy, node in numbers.items()]
    for upper, lower in _descents(list(numbers), areas):
        edges.append((numbers[upper], numbers[lower], (upper.tier - lower.tier) * descent, NO_LINK))

    sources, targets, weights, links = map(np.array, zip(*edges, strict=True))
    nodes = tuple(map(str, range(size + len(numbers))))
    unused = np.ones(len(edges))
    graph = Topology(topology.name, nodes, sources, targets, unused, weights, unused)
    return TieredGraph(graph, links, np.array(goal), choice, descent)


def _tiers(area: int) -> tuple[int, int]:
    return _WITHIN, _BACKBONE if area == _BACKBONE_AREA else _ELSEWHERE


def _descents(copies: list[_Copy], areas: Areas) -> Iterator[tuple[_Copy, _Copy]]:
    """The pairs of copies that a border router joins, by advertising routes between areas."""
    by_router: dict[int, list[_Copy]] = {}
    for copy in copies:
        if areas.border[copy.router]:
            by_router.setdefault(copy.router, []).append(copy)
    for own in by_router.values():
        for upper in own:
            yield from ((upper, o) for o in own if o.tier < upper.tier and o.area != upper.area)
