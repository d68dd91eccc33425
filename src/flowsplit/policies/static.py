"""Policies that never look at the load."""

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.policies.base import Policy


class WeightedTable(Policy):
    """Each path keeps a number of bins in proportion to its weight, as in weighted ECMP."""


class Single(Policy):
    """No splitting, as a baseline: everything takes the first of the weightiest paths."""

    stateless = True

    def layout(self, bins: int, targets: Floats) -> Ints:
        return np.full(bins, targets.argmax())


class Direct(Policy):
    """The hash modulo the number of usable paths. It cannot honour unequal weights."""

    stateless = True

    def bin_count(self, requested: int, paths: int) -> int:
        # Divisible by the number of paths both before and after one of them fails.
        return self.bins or paths * max(paths - 1, 1)

    def layout(self, bins: int, targets: Floats) -> Ints:
        usable = np.flatnonzero(targets)
        return usable[np.arange(bins) % len(usable)]


class HighestRandomWeight(Policy):
    """Rendezvous hashing (Thaler and Ravishankar), weighted by the logarithmic method.

    Every path draws a fixed score for every 16-bit hash value, and the highest usable one wins.
    """

    bins = 1 << 16
    stateless = True

    def layout(self, bins: int, targets: Floats) -> Ints:
        table = np.zeros(bins, np.int64)
        best = np.zeros(bins)
        for path, target in enumerate(targets):
            score = target / np.random.default_rng(path).exponential(size=bins)
            table[score > best] = path
            best = np.maximum(best, score)
        return table
