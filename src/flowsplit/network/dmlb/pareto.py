"""Pareto-optimal paths over bottleneck bandwidth, hops, delay and administrative cost.

This is Martins' labelling with Gandibleux, Beugnies and Randriamasy's test for a max-min
criterion. Hops being one of the sums, labels are settled breadth first and need no heap.
No kept library searches with a bottleneck criterion.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Record, Records
from flowsplit.core.jit import inline, kernel
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.messages import Path

_LABEL = np.dtype(
    [
        ("bandwidth", np.float64),
        ("hops", np.int64),
        ("delay", np.int64),
        ("cost", np.int64),
        ("node", np.int64),
        ("link", np.int64),  # the last one
        ("parent", np.int64),
        ("alive", np.bool_),
    ],
    align=True,
)
_TICK = 1e-9  # seconds
_COST_STEPS = 1e12  # in the heaviest link


class Graph(NamedTuple):
    """Delays and costs are whole numbers, so that equal sums compare equal."""

    first: Ints  # node n's links are `links[first[n]:first[n + 1]]`
    links: Ints
    target: Ints
    delay: Ints
    cost: Ints


class Candidate(NamedTuple):
    path: Path
    bandwidth: float
    delay: float  # seconds
    cost: float  # the sum of its ratios to the best of the set, over the four criteria


def search_graph(topology: Topology) -> Graph:
    links = np.argsort(topology.source, kind="stable")
    first = np.searchsorted(topology.source[links], np.arange(len(topology.nodes) + 1))
    unit = 10.0 ** np.floor(np.log10(_COST_STEPS / topology.weight.max()))
    delay, cost = np.rint(topology.delay / _TICK), np.rint(topology.weight * unit)
    return Graph(first, links, topology.target, delay.astype(np.int64), cost.astype(np.int64))


class ParetoPaths:
    """The paths from `origin` to every node, over links with `bandwidth` above zero.

    At most `labels` partial paths are kept at a node. Beyond that, the ones with the fewest hops
    and the widest are kept, and `exact` is false.
    """

    def __init__(self, graph: Graph, bandwidth: Floats, origin: int, labels: int) -> None:
        size = len(graph.first) - 1
        self._kept = np.empty((size, labels), np.int64)
        self._counts = np.zeros(size, np.int64)
        self._pool, self.exact = _search(graph, bandwidth, origin, self._kept, self._counts)
        self._links, self._parents = self._pool["link"], self._pool["parent"]

    def reaches(self, destination: int) -> bool:
        return bool(self._counts[destination])

    def ranked(self, destination: int, most: int) -> list[Candidate]:
        """The `most` cheapest of the Pareto-optimal paths, cheapest first."""
        labels = self._kept[destination, : self._counts[destination]]
        costs = _costs(self._pool, labels).tolist()
        best = sorted(zip(costs, labels.tolist(), strict=True))[:most]
        return [self._candidate(label, cost) for cost, label in best if cost < np.inf]

    def _candidate(self, label: int, cost: float) -> Candidate:
        bandwidth, _, delay, *_ = self._pool.item(label)
        links = []
        while label:
            links.append(self._links.item(label))
            label = self._parents.item(label)
        return Candidate(tuple(reversed(links)), bandwidth, delay * _TICK, cost)


@inline
def _no_worse(a: Record, b: Record) -> bool:
    return bool(
        a.bandwidth >= b.bandwidth and a.hops <= b.hops and a.delay <= b.delay and a.cost <= b.cost
    )


@kernel
def _beats_for_good(a: Record, b: Record) -> bool:
    """Whether `a` stays better than `b` however both go on.

    More bandwidth alone is not enough: a narrower link ahead would make the two equal.
    """
    return _no_worse(a, b) and bool(a.hops < b.hops or a.delay < b.delay or a.cost < b.cost)


@kernel
def _search(
    graph: Graph, bandwidth: Floats, origin: int, kept: Ints, counts: Ints
) -> tuple[Records, bool]:
    pool = np.zeros(4 * len(counts), _LABEL)
    pool[0].bandwidth, pool[0].node, pool[0].alive = np.inf, origin, True
    at, used, exact = 0, 1, True
    while at < used:
        node = pool[at].node
        for slot in range(graph.first[node], graph.first[node + 1]):
            link = graph.links[slot]
            if not pool[at].alive or bandwidth[link] <= 0:
                continue
            if used == len(pool):
                pool = np.concatenate((pool, pool))
            old, new = pool[at], pool[used]
            new.bandwidth, new.hops = min(old.bandwidth, bandwidth[link]), old.hops + 1
            new.delay, new.cost = old.delay + graph.delay[link], old.cost + graph.cost[link]
            new.node, new.link, new.parent, new.alive = graph.target[link], link, at, True
            if _is_beaten(pool, new, kept, counts) or _revisits(pool, new):
                continue
            exact &= _keep(pool, used, kept, counts)
            used += new.alive
        at += 1
    return pool, exact


@inline
def _is_beaten(pool: Records, new: Record, kept: Ints, counts: Ints) -> bool:
    slot = 0
    while slot < counts[new.node] and not _beats_for_good(pool[kept[new.node, slot]], new):
        slot += 1
    return bool(slot < counts[new.node])


@inline
def _revisits(pool: Records, new: Record) -> bool:
    label = new.parent
    while label and pool[label].node != new.node:
        label = pool[label].parent
    return bool(pool[label].node == new.node)


@kernel
def _keep(pool: Records, label: int, kept: Ints, counts: Ints) -> bool:
    """Store `label` at its node, dropping those that it beats. False if there was no room."""
    new = pool[label]
    count, widest = 0, 0.0
    for slot in range(counts[new.node]):
        old = pool[kept[new.node, slot]]
        old.alive = not _beats_for_good(new, old)
        if old.alive:
            kept[new.node, count] = kept[new.node, slot]
            count, widest = count + 1, max(widest, old.bandwidth)
    room = count < kept.shape[1]
    if not room:
        new.alive = new.bandwidth > widest
        if not new.alive:
            return False
        count -= 1
        pool[kept[new.node, count]].alive = False
    kept[new.node, count] = label
    counts[new.node] = count + 1
    return bool(room)


@kernel
def _costs(pool: Records, labels: Ints) -> Floats:
    """Each finished path's cost; infinite for one kept only to be extended."""
    bandwidth, hops, delay, cost = 0.0, np.inf, np.inf, np.inf
    for label in labels:
        path = pool[label]
        bandwidth, hops = max(bandwidth, path.bandwidth), min(hops, path.hops)
        delay, cost = min(delay, path.delay), min(cost, path.cost)
    costs = np.empty(len(labels))
    for slot in range(len(labels)):
        path = pool[labels[slot]]
        slowness = (path.delay + 1) / (delay + 1)  # one tick more, since a delay may be zero
        costs[slot] = bandwidth / path.bandwidth + path.hops / hops + slowness + path.cost / cost
        for other in labels:
            if _no_worse(pool[other], path) and pool[other].bandwidth > path.bandwidth:
                costs[slot] = np.inf
    return costs
