"""Shortest-path routing, on one path or split equally at each hop (ECMP)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import Routing

NO_LINK = -1

# Sums of fractional weights that differ by less than this part are equal: 0.1 + 0.2 ties with 0.3.
_TIE = 1e-12
# Destinations are routed in batches of this many (destination, link) pairs, which fit a cache.
_BATCH = 80_000


class Trees(NamedTuple):
    """Both arrays are indexed `[destination, node]`."""

    distance: Floats  # the least sum of weights from the node; infinite if there is no path
    next_link: Ints  # NO_LINK at the destination itself, and where there is no path


def shortest_trees(topology: Topology, destinations: Ints | None = None) -> Trees:
    """Every node's distance and single next link towards each of `destinations` (default: all).

    Among equally short ways, a node takes the link that comes first in the topology.
    """
    if destinations is None:
        destinations = np.arange(len(topology.nodes))
    distance = distances(topology, destinations)
    next_link = np.full(distance.shape, NO_LINK)
    for batch in _batches(topology, len(destinations)):
        rows, links = _first_choices(topology, on_shortest_path(topology, distance[batch]))
        next_link[batch][rows, topology.source[links]] = links
    return Trees(distance, next_link)


def distances(topology: Topology, destinations: Ints) -> Floats:
    """The least sum of weights, indexed `[destination, node]`."""
    backwards = topology.adjacency(topology.weight).T.tocsr()
    found: Floats = csgraph.dijkstra(backwards, indices=destinations)
    return found


def on_shortest_path(topology: Topology, distance: Floats) -> Bools:
    """Whether each link (column) starts a shortest path to each destination (row)."""
    here, there = distance.take(topology.source, axis=1), distance.take(topology.target, axis=1)
    tight: Bools = (there < here) & (there + topology.weight <= here * (1 + _TIE))
    return tight


def reachable(topology: Topology) -> Bools:
    """Whether there is a path, indexed `[source, target]`."""
    size, graph = len(topology.nodes), topology.adjacency(topology.weight)
    parts, part = csgraph.connected_components(graph, connection="strong")
    if parts == 1:
        return np.ones((size, size), np.bool_)
    _, members = np.unique(part, return_index=True)
    found: Bools = np.isfinite(csgraph.dijkstra(graph, indices=members, unweighted=True))[part]
    return found


class Shortest:
    """One shortest path for each pair."""

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        return Routing(_loads(topology, demand, split=False))


class Ecmp:
    """Each node splits equally over all its links on shortest paths, parallel ones included."""

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        return Routing(_loads(topology, demand, split=True))


def _batches(topology: Topology, count: int) -> Iterator[slice]:
    step = max(1, _BATCH // max(len(topology.source), len(topology.nodes)))
    return (slice(start, start + step) for start in range(0, count, step))


def _first_choices(topology: Topology, tight: Bools) -> tuple[Ints, Ints]:
    """The row and the link of each node's first `tight` link."""
    rows, links = np.nonzero(tight)
    chooser = rows * len(topology.nodes) + topology.source[links]
    least = np.full(len(tight) * len(topology.nodes), len(topology.source))
    np.minimum.at(least, chooser, links)
    first = least[chooser] == links
    return rows[first], links[first]


def _loads(topology: Topology, demand: Floats, *, split: bool) -> Floats:
    destinations = np.flatnonzero(demand.any(axis=0))
    distance = distances(topology, destinations)
    load = np.zeros(len(topology.source))
    for batch in _batches(topology, len(destinations)):
        tight = on_shortest_path(topology, distance[batch])
        rows, links = np.nonzero(tight) if split else _first_choices(topology, tight)
        load += _spread(topology, distance[batch], demand[:, destinations[batch]].T, rows, links)
    return load


def _spread(
    topology: Topology, distance: Floats, entering: Floats, rows: Ints, links: Ints
) -> Floats:
    """The loads when traffic to destination `rows[i]` is split equally over the `links[i]`.

    What passes a node is what enters there plus its share of what passes its neighbours. With
    nodes in order of falling distance that is one triangular system for the whole batch.
    """
    count, size = distance.shape
    order = (np.argsort(-distance, axis=1) + np.arange(count)[:, None] * size).ravel()
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    tail = place[rows * size + topology.source[links]]
    head = place[rows * size + topology.target[links]]
    share = 1 / np.bincount(tail)[tail]
    system = sparse.eye_array(len(order), format="csc") - sparse.csc_array(
        (share, (head, tail)), (len(order), len(order))
    )
    passing = spsolve_triangular(
        system, entering.ravel()[order], overwrite_A=True, overwrite_b=True, unit_diagonal=True
    )
    return np.bincount(links, passing[tail] * share, len(topology.source)).astype(np.float64)
