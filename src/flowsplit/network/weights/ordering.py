"""The order in which to change costs, so that the states on the way overload least."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.network.scheme import FULL
from flowsplit.network.weights.loads import EcmpLoads

# States to evaluate: under a second's work, and on a small network every order of 12 steps.
_STATES = 8000
# Of hundreds of steps, most are harmless at any time, so one of this many nearly always is.
_MOST_CANDIDATES = 30


class _PartialOrder(NamedTuple):
    """The first steps of an order. Of two, the one that sorts first is the better."""

    highest: float  # of the peaks after its steps
    total: float  # of the same, so that gains come early
    steps: tuple[int, ...]


def safest_steps(loads: EcmpLoads, wanted: Floats, changed: Ints, owners: Ints) -> list[Ints]:
    """The `changed` interfaces in steps, each on one router. `loads` has the costs before.

    Each router, as `owners` gives them, is visited once, unless coming back overloads less.
    """
    by_router = [changed[owners == router] for router in np.unique(owners)]
    once = _best_order(loads, wanted, by_router)
    if once.highest > loads.peaks().max() * FULL and len(by_router) < len(changed):
        singly = _best_order(loads, wanted, list(changed[:, None]))
        if singly.highest * FULL < once.highest:
            runs = groupby(singly.steps, key=owners.__getitem__)
            return [changed[list(run)] for _, run in runs]
    return [by_router[step] for step in once.steps]


def _best_order(loads: EcmpLoads, wanted: Floats, interfaces: Sequence[Ints]) -> _PartialOrder:
    """The best order of the steps, by a beam search over the sets of steps that are done."""
    count = len(interfaces)
    affordable = _STATES // _effort(loads)
    width = 2**count if 2**count <= affordable else max(1, affordable // count**2)
    before = loads.costs.copy()
    beam = [_PartialOrder(0.0, 0.0, ())]
    for _ in range(count):
        best: dict[frozenset[int], _PartialOrder] = {}
        peaks: dict[frozenset[int], float] = {}
        for order in beam:
            costs = before
            for step in order.steps:
                costs = _changed(costs, wanted, interfaces[step])
            loads.set_costs(costs)
            for step in _candidates(count, order.steps):
                done = frozenset((*order.steps, step))
                if done not in peaks:
                    peaks[done] = float(
                        loads.peaks_with(_changed(costs, wanted, interfaces[step])).max()
                    )
                highest = max(order.highest, peaks[done])
                longer = _PartialOrder(highest, order.total + peaks[done], (*order.steps, step))
                best[done] = min(best.get(done, longer), longer)
        beam = sorted(best.values())[:width]
    loads.set_costs(before)
    return beam[0]


def _candidates(count: int, done: tuple[int, ...]) -> list[int]:
    """The steps to try next: all that are left or, of very many, some in rotation."""
    left = sorted(set(range(count)) - set(done))
    rotated: list[int] = np.roll(left, -len(done) * _MOST_CANDIDATES).tolist()
    return rotated[:_MOST_CANDIDATES]


def _changed(costs: Floats, wanted: Floats, interfaces: Ints) -> Floats:
    changed = costs.copy()
    changed[interfaces] = wanted[interfaces]
    return changed


def _effort(loads: EcmpLoads) -> int:
    """How many times slower than on a small network a state is evaluated."""
    small_network = 50_000  # entries, up to which the time is Python's own
    return 1 + loads.tables.carried.size // small_network
