"""The compiled tables of `rerouting`, built from a topology and put to use from Python."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Words
from flowsplit.inputs.topology.channels import NO_CHANNEL
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.areas import NO_LINK, TieredGraph, tiered
from flowsplit.network.weights import rerouting
from flowsplit.network.weights.rerouting import NO_INTERFACE, EdgeLists, RouteTables, Scratch

# Weights are rounded to this, so that their sums are exact and equal paths compare as equal.
_GRAIN = 2.0**-16
# A change overwrites far fewer values than this. After one that does not, all is routed afresh.
_LOG_ENTRIES = 1 << 20
_NOTHING = np.zeros(0, np.int64)


class LoadCase(NamedTuple):
    demand: Floats
    failed: Ints = _NOTHING  # links


def interface_costs(topology: Topology) -> Floats:
    """The weights by interface, as `Channels.sending` numbers them."""
    _, first_links = np.unique(topology.channels.sending, return_index=True)
    return topology.weight[first_links]


def exact(weights: Floats) -> Floats:
    """The weights that the tables use in place of these."""
    return np.maximum(np.round(weights / _GRAIN), 1) * _GRAIN


class EcmpLoads:
    """The loads in each of some cases, under `costs` that start as the topology's."""

    def __init__(self, topology: Topology, cases: Sequence[LoadCase]) -> None:
        tiers = tiered(topology)
        order = np.argsort(tiers.graph.source, kind="stable")
        self._links = tiers.link[order]
        self._capacity = topology.channels.capacity
        self.costs = exact(interface_costs(topology))
        self.graph = _edge_lists(topology, tiers, order)
        self.tables = _route_tables(topology, tiers, order, cases)
        self.scratch = _scratch(len(tiers.graph.nodes), len(order))
        rerouting.route_afresh(self.graph, self.tables, self.scratch)

    @property
    def work(self) -> int:
        return int(self.scratch.counts["work"][0])

    def peaks(self) -> Floats:
        """The utilisation of the busiest link in each case."""
        highest: Floats = (self.tables.load / self._capacity).max(axis=1)
        return highest

    def set_costs(self, costs: Floats) -> None:
        self._apply(costs)
        self.costs[:] = costs

    def peaks_with(self, costs: Floats) -> Floats:
        """What `peaks` would be under other costs."""
        with self._trial():
            self._apply(costs)
            return self.peaks()

    def peaks_without(self, links: Ints) -> Floats:
        """What `peaks` would be if these links failed too."""
        with self._trial():
            self._fail(links)
            return self.peaks()

    def without(self, links: Ints) -> tuple[Floats, Floats]:
        """Each case's loads by channel, and its demand with no route, if these links failed."""
        stranded = np.zeros(len(self.tables.load))
        with self._trial():
            self._fail(links)
            rerouting.add_stranded(self.tables, stranded)
            return self.tables.load.copy(), stranded

    def _apply(self, costs: Floats) -> None:
        for interface in np.flatnonzero(costs != self.costs).tolist():
            rerouting.set_cost(self.graph, self.tables, self.scratch, interface, costs[interface])

    def _fail(self, links: Ints) -> None:
        for edge in np.nonzero(self._links[:, None] == links)[0].tolist():
            rerouting.set_weight(self.graph, self.tables, self.scratch, edge, np.inf)

    @contextmanager
    def _trial(self) -> Iterator[None]:
        """A context whose changes are taken back at its end."""
        weights = self.tables.weight.copy()
        self.scratch.counts["log"] = 0
        yield
        if not rerouting.undo_changes(self.tables, self.scratch):
            self.tables.weight[:] = weights
            rerouting.route_afresh(self.graph, self.tables, self.scratch)


def _edge_lists(topology: Topology, tiers: TieredGraph, order: Ints) -> EdgeLists:
    links = tiers.link[order]
    real = links != NO_LINK
    channels = topology.channels
    edges = np.zeros(len(order), rerouting.EDGE)
    edges["tail"] = tiers.graph.source[order]
    edges["head"] = tiers.graph.target[order]
    edges["router"] = np.where(real, topology.target[links], edges["head"])
    edges["interface"] = np.where(real, channels.sending[links], NO_INTERFACE)
    edges["receiving"] = np.where(real, channels.receiving[links], NO_CHANNEL)

    nodes = len(tiers.graph.nodes)
    first_out, _ = _grouped(edges["tail"], nodes)
    first_in, incoming = _grouped(edges["head"], nodes)
    both_channels = np.concatenate([edges["interface"], edges["receiving"]])
    first_of_channel, of_channel = _grouped(both_channels, len(channels.capacity))
    of_channel %= len(edges)
    return EdgeLists(edges, first_out, first_in, incoming, first_of_channel, of_channel)


def _grouped(keys: Ints, count: int) -> tuple[Words, Words]:
    """Where the group of each key from 0 to `count` starts, and the places of their members."""
    members = np.argsort(keys, kind="stable")
    starts = np.searchsorted(keys[members], np.arange(count + 1))
    return starts.astype(np.uint32), members.astype(np.uint32)


def _route_tables(
    topology: Topology, tiers: TieredGraph, order: Ints, cases: Sequence[LoadCase]
) -> RouteTables:
    destinations = np.flatnonzero(np.any([case.demand.any(axis=0) for case in cases], axis=0))
    rows = len(cases) * len(destinations)
    nodes = len(tiers.graph.nodes)
    demand = np.zeros((rows, nodes))
    entering = np.concatenate([case.demand[:, destinations].T for case in cases])
    demand[:, : len(topology.nodes)] = entering
    failed = np.array([np.isin(tiers.link[order], case.failed) for case in cases])

    shapes = {
        "weight": failed.shape,
        "distance": (rows, nodes),
        "passing": (rows, nodes),
        "carried": (rows, len(order)),
        "load": (len(cases), len(topology.channels.capacity)),
    }
    ends = np.cumsum([height * width for height, width in shapes.values()])
    memory = np.zeros(ends[-1])
    pieces = zip(shapes.items(), np.split(memory, ends[:-1]), strict=True)
    views = {name: piece.reshape(shape) for (name, shape), piece in pieces}
    weights = exact(tiers.graph.weight[order])
    views["weight"][:] = np.where(failed, np.inf, weights)
    return RouteTables(tiers.goal[destinations], demand, failed, memory=memory, **views)


def _scratch(nodes: int, edges: int) -> Scratch:
    return Scratch(
        counts=np.zeros(1, rerouting.COUNTS),
        heap=np.zeros(nodes + edges + 1, rerouting.HEAP_ENTRY),
        unsplit=np.zeros(nodes, np.uint32),
        listed=np.zeros(nodes, np.bool_),
        orphans=np.zeros(nodes, rerouting.HEAP_ENTRY),
        log=np.zeros(_LOG_ENTRIES, rerouting.LOG_ENTRY),
    )
