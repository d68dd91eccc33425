"""Which paths are called on, apart from their health: tiers, overflow, quotas and draining."""

import math
from collections.abc import Collection

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.live.config.plan import Plan

_SPENT, _DRAINED = 1000, 2000  # tiers after all that a config can name

# Overflow starts when the paths in use have been this full for this many seconds, and ends when
# all traffic has fitted into this part of them for this long.
_FULL, _FULL_FOR = 0.85, 1.0
_ROOM, _ROOM_FOR = 0.6, 10.0


class Duty:
    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._levels: Ints = np.array([path.config.level for path in plan.paths])
        self._willing = np.array([path.config.overflow for path in plan.paths])
        self._refusing = np.array([path.config.when_spent == "refuse" for path in plan.paths])
        self.spent, self.drained, self.overflowing = np.zeros((3, len(plan.paths)), np.bool_)
        self._crossed = math.inf

    @property
    def closed(self) -> Bools:
        closed: Bools = self.spent & self._refusing
        return closed

    @property
    def resting(self) -> Bools:
        """Used only when no other path works."""
        resting: Bools = self.spent | self.drained
        return resting

    def drain(self, names: Collection[str]) -> None:
        self.drained = np.array([path.name in names for path in self._plan.paths])

    def tiers(self, usable: Bools) -> Ints:
        """`usable` is per path and IP version."""
        tiers: Ints = self._levels + _SPENT * self.spent + _DRAINED * self.drained
        called = self.overflowing & ~self.resting
        tiers[called] = np.minimum(tiers[called], tiers[usable.any(axis=1)].min(initial=_DRAINED))
        return tiers

    def weigh(self, now: float, usable: Bools, rates: Floats, capacities: Floats) -> None:
        """Call on the next tier, or let the last go. The arrays have a row a path: in, and out."""
        ready = usable.any(axis=1) & ~self.resting
        if not (self._willing.any() and ready.any()):
            return
        in_use = ready & (self.overflowing | (self._levels == self._levels[ready].min()))
        last = in_use & self.overflowing & (self._levels == self._levels[in_use].max())
        waiting, total = ready & self._willing & ~in_use, rates[ready].sum(axis=0)
        full = waiting.any() and (total > _FULL * capacities[in_use].sum(axis=0)).any()
        rest = in_use & ~last
        room = last.any() and (
            not rest.any() or (total < _ROOM * capacities[rest].sum(axis=0)).all()
        )
        self._crossed = min(self._crossed, now) if full or room else math.inf
        if full and now - self._crossed >= _FULL_FOR:
            self.overflowing = self.overflowing | waiting & (
                self._levels == self._levels[waiting].min()
            )
            self._crossed = math.inf
        elif room and now - self._crossed >= _ROOM_FOR:
            self.overflowing, self._crossed = self.overflowing & ~last, math.inf
