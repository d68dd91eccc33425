"""Flows' entries summed per bin, once for all the policies that hash alike."""

import numpy as np

from flowsplit.compare.replay.flows import FlowIndex, with_room
from flowsplit.compare.replay.ledger import Entries
from flowsplit.core.arrays import Floats, Words
from flowsplit.core.hashes import Hasher
from flowsplit.core.jit import kernel


class Binning:
    def __init__(self, hasher: Hasher, bins: int) -> None:
        self.hasher = hasher
        self.bins = bins
        self.of_flow: Words = np.zeros(0, np.uint32)
        self.of_entry: Words = self.of_flow
        self.sizes = np.zeros(bins)
        self.rates = np.zeros(bins)
        self.packets = np.zeros(bins)
        self.idle = np.zeros(bins)
        self._seen = np.full(bins, -np.inf)
        self._known = 0

    def learn(self, index: FlowIndex) -> None:
        """Hash the flows that are new."""
        if (count := index.count) > self._known:
            new = slice(self._known, count)
            self._known = count
            self.of_flow = with_room(self.of_flow, count)
            self.of_flow[new] = self.hasher.bins(index.keys[new], self.bins)

    def measure(self, entries: Entries, end: float, interval: float) -> None:
        """Set `of_entry`, `sizes`, `rates`, `packets` and `idle` for the interval until `end`."""
        self.of_entry = _sum(entries, self.of_flow, self.sizes, self.packets, self._seen)
        np.multiply(self.sizes, 8 / interval, out=self.rates)
        np.maximum(end - self._seen, 0, out=self.idle)


@kernel
def _sum(entries: Entries, of_flow: Words, sizes: Floats, packets: Floats, seen: Floats) -> Words:
    """Sum the entries by bin, and return the bin of each. Unsigned indices are quicker."""
    bins = np.empty(len(entries.flows), np.uint32)
    for i in range(len(bins)):
        bins[i] = of_flow[np.uint64(entries.flows[i])]
    sizes[:] = 0
    packets[:] = 0
    for i in range(len(bins)):
        bin_ = bins[i]
        sizes[bin_] += entries.sizes[i]
        packets[bin_] += entries.packets[i]
        seen[bin_] = max(seen[bin_], entries.lasts[i])
    return bins
