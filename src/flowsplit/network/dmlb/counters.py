"""What a router can measure on its own interfaces."""

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.forwarding import ForwardingTable


class Counters:
    """The traffic counters of one router. Arrays are indexed `[destination, bin]`."""

    def __init__(
        self, node: int, topology: Topology, table: ForwardingTable, passing: Floats
    ) -> None:
        self._node, self._topology, self._table, self._passing = node, topology, table, passing

    def forwarded(self) -> Floats:
        """The rate of each bin, as a new array."""
        return self._passing[:, :, self._node].copy()

    def received(self, chosen: Bools) -> dict[int, float]:
        """The rate at which the `chosen` bins come in from each neighbour."""
        links = np.flatnonzero(self._topology.target == self._node)
        neighbours = self._topology.source[links]
        destinations, bins = np.nonzero(chosen)
        at = destinations[:, None], bins[:, None], neighbours
        rates = (self._passing[at] * (self._table[at] == links)).sum(axis=0)
        totals = np.bincount(neighbours, rates)
        return {node: totals.item(node) for node in np.flatnonzero(totals).tolist()}
