"""Shortest-path routing, on one path or split equally at each hop (ECMP)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spsolve_triangular

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.areas import NO_LINK as NO_LINK
from flowsplit.network.areas import TieredGraph, tiered
from flowsplit.network.scheme import Routing

# Sums of fractional weights that differ by less than this part are equal: 0.1 + 0.2 ties with 0.3.
_TIE = 1e-12
# Destinations are routed in batches of this many (destination, link) pairs, which fit a cache.
_BATCH = 80_000
_MATRIX_FROM = 10  # snapshots: routing that many takes as long as finding the routing matrix
_MATRIX_UP_TO = 600  # nodes, whose matrix takes about 100 MB


class Trees(NamedTuple):
    """Shortest-path trees. Both arrays are indexed `[destination, node]`."""

    distance: Floats  # the least sum of weights from the node; infinite if there is no path
    next_link: Ints  # NO_LINK at the destination itself, and where there is no path


class NextHops(NamedTuple):
    """The routes to some destinations, with a row for each."""

    batch: slice  # which they are, among those that were asked for
    distance: Floats  # from each node. With areas, that of the route which OSPF prefers.
    rank: Floats  # of each node: it falls with every hop, which with areas the distance need not
    taken: Bools  # whether each link is one of its source's equal-cost next hops


def next_hops(topology: Topology, destinations: Ints) -> Iterator[NextHops]:
    """OSPF's routes to `destinations`, a batch at a time."""
    tiers = tiered(topology)
    distance = distances(tiers.graph, tiers.goal[destinations])
    step = max(1, _BATCH // max(len(tiers.graph.source), len(tiers.graph.nodes)))
    for start in range(0, len(destinations), step):
        batch = slice(start, start + step)
        taken = on_shortest_path(tiers.graph, distance[batch])
        hops = NextHops(batch, distance[batch], distance[batch], taken)
        yield _of_routers(topology, tiers, hops) if topology.areas else hops


def _of_routers(topology: Topology, tiers: TieredGraph, hops: NextHops) -> NextHops:
    """Each router's routes, which are those of its nearest copy in the tiered graph."""
    rank = hops.distance[:, : len(topology.nodes)]
    rows, edges = np.nonzero(hops.taken & (tiers.link != NO_LINK))
    links = tiers.link[edges]
    nearest = hops.distance[rows, tiers.graph.source[edges]] < rank[rows, topology.source[links]]
    taken = np.zeros((len(rank), len(topology.source)), np.bool_)
    taken[rows[nearest], links[nearest]] = True
    reached = np.isfinite(rank)
    distance = np.full(rank.shape, np.inf)
    distance[reached] = (rank[reached] - tiers.choice) % tiers.descent
    return NextHops(hops.batch, distance, rank, taken)


def shortest_trees(topology: Topology, destinations: Ints | None = None) -> Trees:
    """Every node's distance and single next link towards each of `destinations` (default: all).

    Among equally short ways, a node takes the link that comes first in the topology.
    """
    if destinations is None:
        destinations = np.arange(len(topology.nodes))
    distance = np.empty((len(destinations), len(topology.nodes)))
    next_link = np.full(distance.shape, NO_LINK)
    for hops in next_hops(topology, destinations):
        rows, links = _first_choices(topology, hops.taken)
        next_link[hops.batch][rows, topology.source[links]] = links
        distance[hops.batch] = hops.distance
    return Trees(distance, next_link)


def routing_matrix(topology: Topology, destinations: Ints | None = None) -> sparse.csr_array:
    """The part of each pair's demand (column) that ECMP sends over each link (row).

    The pair's number is its target's place among `destinations` (default: all) times the number of
    nodes, plus its source's number.
    """
    size = len(topology.nodes)
    blocks = []
    for hops in next_hops(topology, np.arange(size) if destinations is None else destinations):
        rows, links = np.nonzero(hops.taken)
        tail = rows * size + topology.source[links]
        head = rows * size + topology.target[links]
        share = 1 / np.bincount(tail)[tail]
        pairs = hops.rank.size
        onto_link = sparse.csr_array((share, (links, tail)), (len(topology.source), pairs))
        onward = sparse.csr_array((share, (head, tail)), (pairs, pairs))
        block = onto_link
        while (onto_link := onto_link @ onward).nnz:  # those who are one hop farther upstream
            block = block + onto_link
        blocks.append(block)
    return sparse.hstack(blocks, format="csr")


def distances(topology: Topology, destinations: Ints) -> Floats:
    """The least sum of weights, indexed `[destination, node]`. Areas are not heeded."""
    backwards = topology.adjacency(topology.weight).T.tocsr()
    found: Floats = csgraph.dijkstra(backwards, indices=destinations)
    return found


def on_shortest_path(topology: Topology, distance: Floats) -> Bools:
    """Whether each link (column) starts a shortest path to each destination (row)."""
    here = distance.take(topology.source, axis=1)
    there = distance.take(topology.target, axis=1)
    tight: Bools = (there < here) & (there + topology.weight <= here * (1 + _TIE))
    return tight


def reachable(topology: Topology) -> Bools:
    """Whether there is a route, indexed `[source, target]`."""
    size = len(topology.nodes)
    if topology.areas:
        tiers = tiered(topology)
        routed: Bools = np.isfinite(distances(tiers.graph, tiers.goal)[:, :size].T)
        return routed
    graph = topology.adjacency(topology.weight)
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


def ecmp_loads(topology: Topology, demands: Floats) -> Floats:
    """The load in each snapshot (row) of each link. Demand that has no route is left out."""
    if len(demands) < _MATRIX_FROM or len(topology.nodes) > _MATRIX_UP_TO:
        return np.array([_loads(topology, demand, split=True) for demand in demands])
    by_pair = demands.transpose(2, 1, 0).reshape(-1, len(demands))
    loads: Floats = (routing_matrix(topology) @ by_pair).T
    return loads


def _first_choices(topology: Topology, taken: Bools) -> tuple[Ints, Ints]:
    """The row and the link of each node's first link that is `taken`."""
    rows, links = np.nonzero(taken)
    chooser = rows * len(topology.nodes) + topology.source[links]
    least = np.full(len(taken) * len(topology.nodes), len(topology.source))
    np.minimum.at(least, chooser, links)
    first = least[chooser] == links
    return rows[first], links[first]


def _loads(topology: Topology, demand: Floats, *, split: bool) -> Floats:
    destinations = np.flatnonzero(demand.any(axis=0))
    load = np.zeros(len(topology.source))
    for hops in next_hops(topology, destinations):
        rows, links = np.nonzero(hops.taken) if split else _first_choices(topology, hops.taken)
        load += _spread(topology, hops.rank, demand[:, destinations[hops.batch]].T, rows, links)
    return load


def _spread(topology: Topology, rank: Floats, entering: Floats, rows: Ints, links: Ints) -> Floats:
    """The loads when traffic to destination `rows[i]` is split equally over the `links[i]`.

    What passes a node is what enters there plus its share of what passes its neighbours. With
    nodes in order of falling rank that is one triangular system for the whole batch.
    """
    count, size = rank.shape
    order = (np.argsort(-rank, axis=1) + np.arange(count)[:, None] * size).ravel()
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
