"""Pareto-optimal paths over bottleneck bandwidth, hops, delay and administrative cost.

This is Martins' labelling with Gandibleux, Beugnies and Randriamasy's test for a max-min
criterion. Hops being one of the sums, labels are settled breadth first and need no heap.
No kept library searches with a bottleneck criterion.

The simulator runs these kernels compiled, on arrays. A router has no compiler and runs them on
lists, whose items plain Python reads several times faster than an array's.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import bare_kernel, interpreted, part
from flowsplit.network.dmlb.messages import LinkPath

_Column: TypeAlias = Any  # an array or a list

_TICK = 1e-9  # seconds: finer than any delay that a file gives
_COST_STEPS = 1e12  # in the heaviest link, which leaves room in 64 bits for any path's sum
_LABELS_PER_NODE = 8  # room to start with, which is enough for most searches

# How a search ends.
_EXACT = 0
_BOUNDED = 1
_OUT_OF_ROOM = 2


class SearchGraph(NamedTuple):
    """Delays and costs are whole numbers, so that equal sums compare equal."""

    first: _Column  # node n's links are `links[first[n]:first[n + 1]]`
    links: _Column
    target: _Column
    delay: _Column
    cost: _Column


class _Labels(NamedTuple):
    """A label is a path from the origin. Label 0 is the empty one."""

    bandwidth: _Column
    hops: _Column
    delay: _Column
    cost: _Column
    node: _Column  # where it ends
    link: _Column  # its last one
    parent: _Column  # the label without that link
    alive: _Column
    kept: _Column  # node n's labels are the first `counts[n]` from `kept[n * width]`
    counts: _Column
    width: int


class RankedPath(NamedTuple):
    path: LinkPath
    bandwidth: float
    delay: float  # seconds
    cost: float  # the sum of its ratios to the best of the set, over the four criteria


def search_graph(
    nodes: int, source: Ints, target: Ints, weight: Floats, delay: Floats, *, compiled: bool
) -> SearchGraph:
    links = np.argsort(source, kind="stable")
    first = np.searchsorted(source[links], np.arange(nodes + 1))
    unit = 10.0 ** np.floor(np.log10(_COST_STEPS / (weight.max() if len(weight) else 1)))
    ticks = np.rint(delay / _TICK).astype(np.int64)
    cost = np.rint(weight * unit).astype(np.int64)
    graph = SearchGraph(first, links, target, ticks, cost)
    return graph if compiled else SearchGraph(*(column.tolist() for column in graph))


class ParetoPaths:
    """The paths from `origin` to every node, over links with `bandwidth` above zero.

    At most `labels` partial paths are kept at a node. Beyond that, the ones with the fewest hops
    and the widest are kept, and `exact` is false.
    """

    def __init__(self, graph: SearchGraph, bandwidth: Floats, origin: int, labels: int) -> None:
        self._compiled = isinstance(graph.first, np.ndarray)
        nodes = len(graph.first) - 1
        room = _LABELS_PER_NODE * nodes
        widths = bandwidth if self._compiled else bandwidth.tolist()
        outcome = _OUT_OF_ROOM
        while outcome == _OUT_OF_ROOM:
            self._labels = self._empty_labels(room, nodes, labels)
            with self._running():
                outcome = _search(graph, widths, origin, self._labels)
            room *= 4
        self.exact = outcome == _EXACT

    def reaches(self, destination: int) -> bool:
        return bool(self._labels.counts[destination])

    def ranked(self, destination: int, most: int) -> list[RankedPath]:
        """The `most` cheapest of the Pareto-optimal paths, cheapest first."""
        labels = self._labels
        start = destination * labels.width
        found = labels.kept[start : start + labels.counts[destination]]
        costs = self._zeros(len(found), float)
        with self._running():
            _rank(labels.bandwidth, labels.hops, labels.delay, labels.cost, found, costs)
        best = sorted(zip(map(float, costs), map(int, found), strict=True))[:most]
        return [self._path(label, cost) for cost, label in best if cost < math.inf]

    def _path(self, label: int, cost: float) -> RankedPath:
        labels = self._labels
        bandwidth = float(labels.bandwidth[label])
        delay = int(labels.delay[label]) * _TICK
        links = []
        while label:
            links.append(int(labels.link[label]))
            label = labels.parent[label]
        return RankedPath(tuple(reversed(links)), bandwidth, delay, cost)

    def _empty_labels(self, room: int, nodes: int, width: int) -> _Labels:
        return _Labels(
            bandwidth=self._zeros(room, float),
            hops=self._zeros(room, int),
            delay=self._zeros(room, int),
            cost=self._zeros(room, int),
            node=self._zeros(room, int),
            link=self._zeros(room, int),
            parent=self._zeros(room, int),
            alive=self._zeros(room, bool),
            kept=self._zeros(nodes * width, int),
            counts=self._zeros(nodes, int),
            width=width,
        )

    def _zeros(self, length: int, kind: type) -> _Column:
        return np.zeros(length, kind) if self._compiled else [kind()] * length

    def _running(self) -> AbstractContextManager[None]:
        return nullcontext() if self._compiled else interpreted()


@bare_kernel
def _search(graph: SearchGraph, bandwidth: _Column, origin: int, labels: _Labels) -> int:
    labels.bandwidth[0] = math.inf
    labels.node[0] = origin
    labels.alive[0] = True
    outcome = _EXACT
    old = 0
    new = 1
    while old < new:
        node = labels.node[old]
        for place in range(graph.first[node], graph.first[node + 1]):
            link = graph.links[place]
            if not labels.alive[old] or bandwidth[link] <= 0:
                continue
            if new == len(labels.node):
                return _OUT_OF_ROOM
            labels.bandwidth[new] = min(labels.bandwidth[old], bandwidth[link])
            labels.hops[new] = labels.hops[old] + 1
            labels.delay[new] = labels.delay[old] + graph.delay[link]
            labels.cost[new] = labels.cost[old] + graph.cost[link]
            labels.node[new] = graph.target[link]
            labels.link[new] = link
            labels.parent[new] = old
            labels.alive[new] = True
            if _revisits(labels, new) or _is_beaten(labels, new):
                continue
            if not _keep(labels, new):
                outcome = _BOUNDED
            if labels.alive[new]:
                new += 1
        old += 1
    return outcome


@part
def _beats_for_good(labels: _Labels, a: int, b: int) -> bool:
    """Whether `a` stays better than `b` however both go on.

    More bandwidth alone is not enough: a narrower link ahead would make the two equal.
    """
    if labels.cost[a] > labels.cost[b] or labels.bandwidth[a] < labels.bandwidth[b]:
        return False
    if labels.hops[a] > labels.hops[b] or labels.delay[a] > labels.delay[b]:
        return False
    return bool(
        labels.hops[a] < labels.hops[b]
        or labels.delay[a] < labels.delay[b]
        or labels.cost[a] < labels.cost[b]
    )


@part
def _is_beaten(labels: _Labels, new: int) -> bool:
    node = labels.node[new]
    place = node * labels.width
    end = place + labels.counts[node]
    while place < end and not _beats_for_good(labels, labels.kept[place], new):
        place += 1
    return bool(place < end)


@part
def _revisits(labels: _Labels, new: int) -> bool:
    node = labels.node[new]
    label = labels.parent[new]
    while label and labels.node[label] != node:
        label = labels.parent[label]
    return bool(labels.node[label] == node)


@part
def _keep(labels: _Labels, new: int) -> bool:
    """Store `new` at its node, dropping those that it beats. False if there was no room."""
    node = labels.node[new]
    start = node * labels.width
    count = 0
    widest = 0.0
    for place in range(start, start + labels.counts[node]):
        old = labels.kept[place]
        if _beats_for_good(labels, new, old):
            labels.alive[old] = False
        else:
            labels.kept[start + count] = old
            count += 1
            widest = max(widest, labels.bandwidth[old])
    has_room = count < labels.width
    if not has_room:
        if labels.bandwidth[new] <= widest:
            labels.alive[new] = False
            return False
        count -= 1
        labels.alive[labels.kept[start + count]] = False
    labels.kept[start + count] = new
    labels.counts[node] = count + 1
    return has_room


@bare_kernel
def _rank(
    bandwidth: _Column, hops: _Column, delay: _Column, cost: _Column, found: _Column, ranks: _Column
) -> None:
    """Fill in each finished path's cost; infinite for one kept only to be extended."""
    widest = 0.0
    fewest_hops = least_delay = least_cost = math.inf
    for label in found:
        widest = max(widest, bandwidth[label])
        fewest_hops = min(fewest_hops, hops[label])
        least_delay = min(least_delay, delay[label])
        least_cost = min(least_cost, cost[label])
    for place, label in enumerate(found):
        narrowness = widest / bandwidth[label]
        slowness = (delay[label] + 1) / (least_delay + 1)  # a tick more, since a delay may be zero
        ranks[place] = narrowness + hops[label] / fewest_hops + slowness + cost[label] / least_cost
        for other in found:
            if (
                bandwidth[other] > bandwidth[label]
                and hops[other] <= hops[label]
                and delay[other] <= delay[label]
                and cost[other] <= cost[label]
            ):
                ranks[place] = math.inf
