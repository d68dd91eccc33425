"""The eight bin reassignment policies (Martin, Menth and Hemmkepler, 2006).

Four ways to disconnect bins from overloaded paths, times two to reconnect them. `excess` is the
paper's current load difference cLD, here in bit/s. Only bins with traffic are candidates.
"""

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import inline, kernel
from flowsplit.policies.base import Moves, Policy, View

# Loads within this fraction of the total are equal, so that rounding never decides a move.
_ROUNDING = 1e-9

_MULTIPLE, _PROGRESSIVE, _RELATIVE = 1, 2, 4


class Reassignment(Policy):
    """`variant` is one of `sbd+/adbr` to `mbd-/rdbr`."""

    def __init__(self, variant: str) -> None:
        self._rules = (
            _MULTIPLE * variant.startswith("mbd")
            + _PROGRESSIVE * ("-" in variant)
            + _RELATIVE * variant.endswith("rdbr")
        )

    def decide(self, view: View) -> Moves:
        return _reassign(view.table, view.rates, view.targets, view.path_rates, self._rules)


@kernel
def _reassign(table: Ints, rates: Floats, targets: Floats, loads: Floats, rules: int) -> Ints:
    total = loads.sum()
    slack = _ROUNDING * total
    excess = np.empty(len(loads))
    for path in range(len(loads)):
        excess[path] = loads[path] - targets[path] * total
    if rules & _MULTIPLE:
        pool = _disconnect_many(table, rates, excess, slack, rules & _PROGRESSIVE)
    else:
        pool = _disconnect_one(table, rates, excess, slack, rules & _PROGRESSIVE)

    moves = np.empty((len(pool), 2), np.int64)
    count = 0
    for bin_ in pool:
        # A single bin must go elsewhere; one of many may well fit best where it was.
        barred = -1 if rules & _MULTIPLE else table[bin_]
        path = _reconnect_absolute(excess, targets, barred)
        if path >= 0 and rules & _RELATIVE and excess[path] + rates[bin_] > slack:
            path = _reconnect_relative(excess, targets, barred, rates[bin_])
        if path >= 0:
            excess[path] += rates[bin_]
            if path != table[bin_]:
                moves[count, 0], moves[count, 1] = bin_, path
                count += 1
    return moves[:count]


@kernel
def _disconnect_one(
    table: Ints, rates: Floats, excess: Floats, slack: float, progressive: int
) -> Ints:
    """The most overloaded path's largest bin; if conservative, the largest within the excess."""
    path = excess.argmax()
    limit = np.inf if progressive else excess[path] + slack
    pool = np.empty(1, np.int64)
    largest = 0.0
    for bin_ in range(len(table)):
        if table[bin_] == path and largest < rates[bin_] <= limit:
            pool[0], largest = bin_, rates[bin_]
    if largest == 0 or excess[path] <= slack:
        return pool[:0]
    excess[path] -= largest
    return pool


@kernel
def _disconnect_many(
    table: Ints, rates: Floats, excess: Floats, slack: float, progressive: int
) -> Ints:
    """From every overloaded path, the bins that fit in its excess, tried largest first.

    If progressive, a path that is still overloaded then also loses its smallest bin.
    """
    bins = np.empty(len(table), np.int64)
    count = 0
    for bin_ in range(len(table)):
        bins[count] = bin_
        count += (rates[bin_] > 0) & (excess[table[bin_]] > slack)
    bins = _largest_first(bins[:count], rates)

    freed = np.zeros(count, np.bool_)
    for i in range(count):
        bin_ = bins[i]
        if rates[bin_] <= excess[table[bin_]] + slack:
            excess[table[bin_]] -= rates[bin_]
            freed[i] = True
    if progressive:
        for i in range(count - 1, -1, -1):
            if not freed[i] and excess[table[bins[i]]] > slack:
                excess[table[bins[i]]] -= rates[bins[i]]
                freed[i] = True
    pooled = 0
    for i in range(count):
        bins[pooled] = bins[i]
        pooled += freed[i]
    return bins[:pooled]


@inline
def _largest_first(bins: Ints, rates: Floats) -> Ints:
    """Shell sort in place: Numba's own sorts take seconds to compile and allocate per call."""
    gap = 1
    while gap < len(bins) // 16:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(bins)):
            bin_, at = bins[i], i
            while at >= gap and (rates[bins[at - gap]], bin_) < (rates[bin_], bins[at - gap]):
                bins[at] = bins[at - gap]
                at -= gap
            bins[at] = bin_
        gap //= 3
    return bins


@inline
def _reconnect_absolute(excess: Floats, targets: Floats, barred: int) -> int:
    """ADBR: the most underloaded path, or -1 if there is no other."""
    best, least = -1, np.inf
    for path in range(len(excess)):
        if targets[path] > 0 and path != barred and excess[path] < least:
            best, least = path, excess[path]
    return best


@inline
def _reconnect_relative(excess: Floats, targets: Floats, barred: int, rate: float) -> int:
    """RDBR, for a bin that fits nowhere: the path that it overloads least for its target."""
    best, least = -1, np.inf
    for path in range(len(excess)):
        if targets[path] > 0 and path != barred and (excess[path] + rate) / targets[path] < least:
            best, least = path, (excess[path] + rate) / targets[path]
    return best
