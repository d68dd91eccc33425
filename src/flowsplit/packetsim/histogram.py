"""Quantiles of times in fixed memory: buckets 1% wide, from a microsecond to three days."""

import math

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import part

BUCKETS = 2630  # which reach to about three days

_SHORTEST = 1e-6  # seconds: less than any packet's delay
_PER_E = 100  # buckets, so that each is 1% wider than the last


@part
def bucket(seconds: float) -> int:
    return min(int(math.log(max(seconds / _SHORTEST, 1.0)) * _PER_E), BUCKETS - 1)


def histogram(times: Floats) -> Ints:
    buckets = (np.log(np.maximum(times / _SHORTEST, 1)) * _PER_E).astype(np.int64)
    return np.bincount(np.minimum(buckets, BUCKETS - 1), minlength=BUCKETS)


def quantile(counts: Ints, fraction: float) -> float:
    """The middle of the bucket that holds the quantile; NaN if there is nothing to rank."""
    if not counts.any():
        return math.nan
    index = np.searchsorted(np.cumsum(counts), fraction * counts.sum())
    return _SHORTEST * math.exp((index + 0.5) / _PER_E)
