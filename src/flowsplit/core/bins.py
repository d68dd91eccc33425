"""Weighted bin tables: `table[bin]` is the bin's path."""

import numpy as np

from flowsplit.core.arrays import Floats, Ints


def quotas(count: int, weights: Floats) -> Ints:
    """Split `count` in proportion to `weights` by largest remainder; zero weight gets none."""
    exact = count * weights / weights.sum()
    whole: Ints = np.floor(exact).astype(np.int64)
    remainder = np.where(weights > 0, exact - whole, -1.0)
    whole[np.argsort(-remainder, kind="stable")[: count - whole.sum()]] += 1
    return whole


def weighted_table(bins: int, weights: Floats) -> Ints:
    """A table whose paths alternate, so that any run of bins is split like the whole."""
    counts = quotas(bins, weights)
    paths = np.repeat(np.arange(len(weights)), counts)
    positions = np.concatenate([(np.arange(count) + 0.5) / count for count in counts if count])
    return paths[np.argsort(positions, kind="stable")]
