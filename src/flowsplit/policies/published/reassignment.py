"""The eight bin reassignment policies (Martin, Menth and Hemmkepler, 2006).

Four ways to disconnect bins from overloaded paths, times two to reconnect them. `excess` is the
paper's current load difference cLD, here in bit/s. Only bins with traffic are candidates.
"""

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.jit import bare_kernel, part
from flowsplit.policies.base import Moves, Policy, View

# The bits of `rules`.
_MULTIPLE = 1
_PROGRESSIVE = 2
_RELATIVE = 4


# Loads within this fraction of the total are equal, so that rounding never decides a move.
_ROUNDING = 1e-9


class Reassignment(Policy):
    """One of the eight policies. `variant` is its name, from `sbd+/adbr` to `mbd-/rdbr`."""

    def __init__(self, variant: str) -> None:
        self.rules = 0
        if variant.startswith("mbd"):
            self.rules |= _MULTIPLE
        if "-" in variant:
            self.rules |= _PROGRESSIVE
        if variant.endswith("rdbr"):
            self.rules |= _RELATIVE
        self._room: tuple[Floats, Ints] | None = None

    def decide(self, view: View) -> Moves:
        # The kernel allocates nothing, since that would take as long as its work on 100 bins.
        if self._room is None:
            self._room = np.empty(len(view.targets)), np.empty((len(view.table), 2), np.int64)
        excess, pool = self._room
        rates = view.rates
        loads = view.path_rates
        return pool[: reassign(view.table, rates, view.targets, loads, self.rules, excess, pool)]


@bare_kernel
def reassign(
    table: Ints,
    rates: Floats,
    targets: Floats,
    loads: Floats,
    rules: int,
    excess: Floats,
    pool: Ints,
) -> int:
    """Free bins into `pool`'s first column, then overwrite it with the moves; return how many."""
    slack = find_excess(loads, targets, excess)
    if rules & _MULTIPLE:
        freed = _disconnect_many(table, rates, excess, slack, rules & _PROGRESSIVE, pool)
    else:
        freed = _disconnect_one(table, rates, excess, slack, rules & _PROGRESSIVE, pool)

    count = 0
    for i in range(freed):
        bin_ = pool[i, 0]
        # A single bin must go elsewhere; one of many may well fit best where it was.
        barred = -1 if rules & _MULTIPLE else table[bin_]
        path = _reconnect_absolute(excess, targets, barred)
        if path >= 0 and rules & _RELATIVE and excess[path] + rates[bin_] > slack:
            path = _reconnect_relative(excess, targets, barred, rates[bin_])
        if path >= 0:
            excess[path] += rates[bin_]
            pool[count, 0] = bin_
            pool[count, 1] = path
            count += 1 if path != table[bin_] else 0  # which compiles without a branch
    return count


@part
def _disconnect_one(
    table: Ints, rates: Floats, excess: Floats, slack: float, progressive: int, pool: Ints
) -> int:
    """Free the most overloaded path's largest bin; if conservative, the largest within the
    excess."""
    path = excess.argmax()
    limit = np.inf if progressive else excess[path] + slack
    largest = 0.0
    for bin_ in range(len(table)):
        if table[bin_] == path and largest < rates[bin_] <= limit:
            pool[0, 0] = bin_
            largest = rates[bin_]
    if largest == 0 or excess[path] <= slack:
        return 0
    excess[path] -= largest
    return 1


@part
def _disconnect_many(
    table: Ints, rates: Floats, excess: Floats, slack: float, progressive: int, pool: Ints
) -> int:
    """Free from every overloaded path the bins that fit in its excess, largest first.

    If progressive, a path that is still overloaded then also loses its smallest bin.
    """
    bins = pool[:, 0]
    freed = pool[:, 1]
    count = 0
    for bin_ in range(len(table)):
        bins[count] = bin_
        count += 1 if (rates[bin_] > 0) & (excess[table[bin_]] > slack) else 0
    _sort_largest_first(bins[:count], rates)

    for i in range(count):
        path = table[bins[i]]
        rate = rates[bins[i]]
        freed[i] = rate <= excess[path] + slack
        excess[path] -= rate if freed[i] else 0.0
    for i in range(count - 1 if progressive else -1, -1, -1):
        if excess[table[bins[i]]] > slack and not freed[i]:
            excess[table[bins[i]]] -= rates[bins[i]]
            freed[i] = True
    pooled = 0
    for i in range(count):
        bins[pooled] = bins[i]
        pooled += 1 if freed[i] else 0
    return pooled


@part
def _sort_largest_first(bins: Ints, rates: Floats) -> None:
    """Shell sort in place: Numba's own sorts take seconds to compile and allocate per call."""
    gap = 1
    while gap < len(bins) // 64:
        gap = 3 * gap + 1
    while gap:
        for i in range(gap, len(bins)):
            bin_ = bins[i]
            rate = rates[bins[i]]
            at = i
            while at >= gap:
                other = bins[at - gap]
                if (rates[other] > rate) | ((rates[other] == rate) & (other < bin_)):
                    break
                bins[at] = other
                at -= gap
            bins[at] = bin_
        gap //= 3


@part
def _reconnect_absolute(excess: Floats, targets: Floats, barred: int) -> int:
    """ADBR: the most underloaded path, or -1 if there is no other."""
    best = -1
    least = np.inf
    for path in range(len(excess)):
        if targets[path] > 0 and path != barred and excess[path] < least:
            best = path
            least = excess[path]
    return best


@part
def _reconnect_relative(excess: Floats, targets: Floats, barred: int, rate: float) -> int:
    """RDBR, for a bin that fits nowhere: the path that it overloads least for its target."""
    best = -1
    least = np.inf
    for path in range(len(excess)):
        if targets[path] > 0 and path != barred and (excess[path] + rate) / targets[path] < least:
            best = path
            least = (excess[path] + rate) / targets[path]
    return best


@part
def find_excess(loads: Floats, targets: Floats, excess: Floats) -> float:
    """Fill `excess` with each path's load less its target's share of the total, in bit/s. Returns
    the slack: the difference below which two loads are equal."""
    total = 0.0
    for load in loads:
        total += load
    for path in range(len(loads)):
        excess[path] = loads[path] - targets[path] * total
    return _ROUNDING * total
