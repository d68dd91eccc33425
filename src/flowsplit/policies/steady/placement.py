"""Where to put bins so that the paths' loads meet their targets, at a cost per move.

`excess` is each path's load minus its target, and the aim is the least sum of its squares.
Moving a load x from path p to path q lowers that sum by 2x(excess[p] - excess[q] - x), which is
never positive for a load that is larger than the gap: an oversized flow stays where it is.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.jit import inline, kernel

# These bound a decision's work. Beyond them, bins are small and any order of moves does as well.
_BEST_FIRST_MOVES = 48
_SWAP_BINS = 256
_SWAP_PATHS = 3
_SWAP_ROUNDS = 2

# Free bins stay put while the paths are this close, which spares the router needless updates.
_MARGIN = 2e-3

_ROUNDING = 1e-14  # a smaller gain is floating-point error


class Candidates(NamedTuple):
    """The bins that are large enough to be worth a move."""

    loads: Floats
    costs: Floats
    homes: Ints  # their paths before this decision; going back there refunds the cost


@inline
def _lightest(excess: Floats) -> int:
    best = 0
    for path in range(1, len(excess)):
        if excess[path] < excess[best]:
            best = path
    return best


@kernel
def steer(
    table: Ints, loads: Floats, extra: float, free: Bools, levels: Floats, scales: Floats
) -> None:
    """Even out `levels` with the `free` bins.

    A bin weighs its load plus `extra`, and raises a path's level by that times its scale.
    """
    lowest = _lightest(levels)
    for bin_ in range(len(table)):
        path = table[bin_]
        load = loads[bin_] + extra
        if free[bin_] and levels[path] - levels[lowest] > load * scales[lowest] + _MARGIN:
            levels[path] -= load * scales[path]
            levels[lowest] += load * scales[lowest]
            table[bin_] = lowest
            lowest = _lightest(levels)


@kernel
def rebalance(
    table: Ints, loads: Floats, free: Bools, excess: Floats, busy_cost: float, free_cost: float
) -> None:
    """Move bins while each gains more than it costs."""
    gap = 2 * np.sqrt(_squares(excess))  # no gap between two paths that is worth closing is wider
    bins = np.empty(len(table), np.int64)
    count = 0
    for bin_ in range(len(table)):
        bins[count] = bin_
        cost = free_cost if free[bin_] else busy_cost
        count += 1 if 2 * loads[bin_] * gap > cost else 0
    candidates = Candidates(np.empty(count), np.empty(count), np.empty(count, np.int64))
    for i in range(count):
        candidates.loads[i] = loads[bins[i]]
        candidates.homes[i] = table[bins[i]]
        candidates.costs[i] = free_cost if free[bins[i]] else busy_cost

    paths = candidates.homes.copy()
    total = _descend(candidates, paths, excess, -1)
    for _ in range(_SWAP_ROUNDS if count <= _SWAP_BINS else 0):
        total, improved = _try_swap(candidates, paths, excess, total)
        if not improved:
            break
    for i in range(count):
        table[bins[i]] = paths[i]


@kernel
def _descend(candidates: Candidates, paths: Ints, excess: Floats, held: int) -> float:
    """Make the best move to the lightest path until none pays; return squares plus costs."""
    loads, costs, homes = candidates
    for done in range(_BEST_FIRST_MOVES + 1):
        lightest = _lightest(excess)
        best = -1
        most = _ROUNDING
        for i in range(len(paths)):
            gain = 2 * loads[i] * (excess[paths[i]] - excess[lightest] - loads[i])
            paid = costs[i] if paths[i] == homes[i] else 0.0
            refunded = costs[i] if lightest == homes[i] else 0.0
            gain -= paid - refunded
            if gain > most and i != held:
                if done < _BEST_FIRST_MOVES:
                    best = i
                    most = gain
                else:  # one last pass that takes every move that pays
                    _move(paths, excess, i, lightest, loads[i])
                    lightest = _lightest(excess)
        if best < 0:
            break
        _move(paths, excess, best, lightest, loads[best])
    total = _squares(excess)
    for i in range(len(paths)):
        if paths[i] != homes[i]:
            total += costs[i]
    return total


@kernel
def _try_swap(
    candidates: Candidates, paths: Ints, excess: Floats, total: float
) -> tuple[float, bool]:
    """Move a bin that is too large for the heaviest path's excess, and let others make up for it.

    This finds swaps, and trades of one large bin for several small ones. The best try is kept
    if it beats `total`.
    """
    loads = candidates.loads
    heaviest = _lightest(excess)
    large = -1
    for path in range(len(excess)):
        if excess[heaviest] < excess[path] < np.inf:
            heaviest = path
    for i in range(len(paths)):
        fits = paths[i] == heaviest and loads[i] > excess[heaviest]
        if fits and (large < 0 or loads[i] < loads[large]):
            large = i
    if large < 0 or _squares(excess) < candidates.costs[large]:
        return total, False

    start_paths = paths.copy()
    start_excess = excess.copy()
    untried = excess.copy()
    untried[heaviest] = np.inf
    improved = False
    for _ in range(_SWAP_PATHS):
        path = _lightest(untried)
        if untried[path] == np.inf:
            break
        untried[path] = np.inf
        tried_paths = start_paths.copy()
        tried_excess = start_excess.copy()
        _move(tried_paths, tried_excess, large, path, loads[large])
        tried = _descend(candidates, tried_paths, tried_excess, large)
        if tried < total - _ROUNDING:
            total = tried
            improved = True
            for i in range(len(paths)):
                paths[i] = tried_paths[i]
            for i in range(len(excess)):
                excess[i] = tried_excess[i]
    return total, improved


@inline
def _move(paths: Ints, excess: Floats, i: int, path: int, load: float) -> None:
    excess[paths[i]] -= load
    excess[path] += load
    paths[i] = path


@kernel
def _squares(excess: Floats) -> float:
    """The sum of the squared excesses. An unusable path's is infinite, and is left out."""
    total = 0.0
    for value in excess:
        total += value * value if value < np.inf else 0.0
    return total


@kernel
def differences(before: Ints, after: Ints) -> Ints:
    """The (bin, path) pairs that turn one table into the other."""
    moves = np.empty((len(before), 2), np.int64)
    count = 0
    for bin_ in range(len(before)):
        moves[count, 0] = bin_
        moves[count, 1] = after[bin_]
        count += 1 if before[bin_] != after[bin_] else 0  # which compiles without a branch
    return moves[:count]
