"""Forwarding tables: `table[destination, bin, node]` is the link that the node sends on."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import kernel
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import TooLargeError
from flowsplit.network.shortest import NO_LINK, next_hops, shortest_trees

ForwardingTable: TypeAlias = NDArray[np.int32]

MAX_ENTRIES = 60_000_000  # each takes 12 bytes, with its measurement


class LinkCounters(NamedTuple):
    """What the routers' counters show for an interval, in bit/s."""

    load: Floats  # on each link
    passing: Floats  # through each entry of the table


def check_table(topology: Topology, bins: int) -> None:
    size = len(topology.nodes)
    if size * size * bins > MAX_ENTRIES:
        raise TooLargeError(
            f"{size:,} nodes with {bins:,} bins need over {MAX_ENTRIES:,} forwarding entries",
            fix="Use fewer bins or a smaller network.",
        )


def empty_table(topology: Topology, bins: int) -> ForwardingTable:
    check_table(topology, bins)
    size = len(topology.nodes)
    return np.full((size, bins, size), NO_LINK, np.int32)


def shortest_table(topology: Topology, bins: int) -> ForwardingTable:
    table = empty_table(topology, bins)
    table[:] = shortest_trees(topology).next_link[:, None, :]
    return table


def ecmp_table(topology: Topology, bins: int, rng: np.random.Generator) -> ForwardingTable:
    """A table in which each node deals the bins over its equal links in its own random order."""
    table = empty_table(topology, bins)
    taken = np.concatenate([hops.taken for hops in next_hops(topology, np.arange(len(table)))])
    for node in range(len(table)):
        links = np.flatnonzero(topology.source == node)
        for destination, usable in enumerate(taken[:, links]):
            if count := usable.sum():
                table[destination, :, node] = links[usable][rng.permutation(bins) % count]
    return table


class LinkMeter:
    """Follows traffic through a table, destination by destination, and keeps the counters."""

    def __init__(self, topology: Topology, table: ForwardingTable) -> None:
        self._target = topology.target
        self._table = table
        self._passing = np.zeros(table.shape)
        self._loads = np.zeros((len(table), len(topology.source)))

    def carry(self, destination: int, entering: Floats) -> None:
        """Send traffic to one destination. `entering` is bit/s by node, or by bin and node."""
        passing = self._passing[destination]
        passing[:] = entering
        load = self._loads[destination]
        load[:] = 0
        if not _carry(self._table[destination], self._target, passing, load):
            raise RuntimeError(f"the routes to node {destination} hold a loop")

    def read(self) -> LinkCounters:
        return LinkCounters(self._loads.sum(axis=0), self._passing)


@kernel
def _carry(table: ForwardingTable, target: Ints, passing: Floats, load: Floats) -> bool:
    """Push each bin's traffic down its tree, leaves first. False if some bin has a loop."""
    bins, size = table.shape
    feeders = np.zeros(size, np.int64)
    for bin_ in range(bins):
        for node in range(size):
            if table[bin_, node] != NO_LINK:
                feeders[target[table[bin_, node]]] += 1
        for leaf in range(size):
            node = leaf
            while feeders[node] == 0:
                feeders[node] = -1
                link = table[bin_, node]
                if link == NO_LINK:
                    break
                load[link] += passing[bin_, node]
                passing[bin_, target[link]] += passing[bin_, node]
                node = target[link]
                feeders[node] -= 1
        for node in range(size):
            if feeders[node] != -1:
                return False
            feeders[node] = 0
    return True
