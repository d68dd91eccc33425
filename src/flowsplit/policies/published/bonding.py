"""The rebalancers of Open vSwitch bonds and of libteam, as baselines.

Neither knows weights, so here a path's load is divided by its weight relative to an equal share.
"""

from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import within
from flowsplit.core.limits import MAX_INTERVAL, MIN_INTERVAL
from flowsplit.core.units import Seconds
from flowsplit.policies.base import Moves, Policy, View

_OVS_LEAST_BYTES = 100_000  # Open vSwitch ignores a gap below this,
_OVS_LEAST_RATIO = 1 / 32  # or below this part of the lighter load.


class _Periodic(Policy):
    """Counts bytes per bin, and rebalances at the first interval's end after each `period`."""

    bins = 256
    carried_over: float  # the part of each counter that survives a rebalancing

    def __init__(self, period: float) -> None:
        within("period", period, MIN_INTERVAL, MAX_INTERVAL)
        self.period = period
        self._periods = 0
        self._bytes: Floats = np.zeros(1)

    def decide(self, view: View) -> Moves:
        self._bytes = self._bytes + view.rates * (view.interval / 8)
        periods = int(view.time / self.period + 1e-9)
        if periods == self._periods:
            return ()
        usable = np.flatnonzero(view.targets).tolist()
        weights = {path: float(view.targets[path]) * len(usable) for path in usable}
        loaded = np.argsort(-self._bytes, kind="stable")[: np.count_nonzero(self._bytes)]
        sizes = dict(zip(loaded.tolist(), self._bytes[loaded].tolist(), strict=True))
        moves = list(self.rebalance(sizes, view.table.tolist(), weights))
        self._bytes = np.floor(self._bytes * self.carried_over ** (periods - self._periods))
        self._periods = periods
        return moves

    def rebalance(
        self, sizes: dict[int, float], table: list[int], weights: dict[int, float]
    ) -> Iterator[tuple[int, int]]:
        """Moves for the loaded bins in `sizes`, which come heaviest first."""
        raise NotImplementedError


class Libteam(_Periodic):
    """Deal every loaded bin afresh, heaviest first, to the path that is then least loaded."""

    carried_over = 0.0

    def __init__(self, period: Seconds = 5.0) -> None:
        super().__init__(period)

    def rebalance(
        self, sizes: dict[int, float], table: list[int], weights: dict[int, float]
    ) -> Iterator[tuple[int, int]]:
        loads = dict.fromkeys(weights, 0.0)
        for bin_, size in sizes.items():
            path = min(loads, key=loads.__getitem__)
            loads[path] += size / weights[path]
            yield bin_, path


class Ovs(_Periodic):
    """Shift bins from the heaviest path to the lightest while that narrows their gap enough."""

    carried_over = 0.5

    def __init__(self, period: Seconds = 10.0) -> None:
        super().__init__(period)

    def rebalance(
        self, sizes: dict[int, float], table: list[int], weights: dict[int, float]
    ) -> Iterator[tuple[int, int]]:
        movable = {path: {b: s for b, s in sizes.items() if table[b] == path} for path in weights}
        loads = {path: sum(movable[path].values()) / weights[path] for path in weights}
        while len(loads) > 1:
            heavy = max(loads, key=loads.__getitem__)
            light = min(loads, key=loads.__getitem__)
            gap = loads[heavy] - loads[light]
            if gap < max(loads[light] * _OVS_LEAST_RATIO, _OVS_LEAST_BYTES):
                return
            ideal = gap / (1 / weights[heavy] + 1 / weights[light])
            chosen = _fill(movable[heavy], ideal) if len(movable[heavy]) > 1 else []
            shift = sum(sizes[bin_] for bin_ in chosen)
            lighter = shift / weights[heavy]
            heavier = shift / weights[light]
            gain = min(gap - lighter, heavier)
            if gain < ideal / weights[light] / 10:
                del loads[heavy]
                continue
            loads[heavy] -= lighter
            loads[light] += heavier
            for bin_ in chosen:
                del movable[heavy][bin_]
                yield bin_, light


def _fill(sizes: dict[int, float], ideal: float) -> list[int]:
    """Bins that add up to nearly `ideal` without passing it, or else the lightest one."""
    chosen = []
    left = ideal
    for bin_, size in sizes.items():
        if size <= left:
            chosen.append(bin_)
            left -= size
            if left < ideal / 10:
                break
    return chosen or [next(reversed(sizes))]
