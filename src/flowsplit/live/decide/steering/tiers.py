"""Which paths are used, apart from their health: tiers, overflow, quotas and draining."""

import math
from collections.abc import Sequence

import numpy as np

from flowsplit.core.arrays import Bools, Ints
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.health.report import PathLoad
from flowsplit.live.decide.steering.memory import SteeringMemory

# Added to a path's tier, which puts it after all that a config can name.
_SPENT = 1000
_DRAINED = 2000

# Overflow starts when the paths in use have been this full for this many seconds. TCP that is held
# back by a path fills about 90% of it, and a page load is over sooner.
_FULL = 0.85
_FULL_FOR = 1.0
# It ends when all traffic has fitted into this part of them for this long. The gap to the above
# keeps a costly path from coming and going with each burst.
_ROOM = 0.6
_ROOM_FOR = 10.0


def rank(tier: int, spent: bool, drained: bool) -> int:
    return tier + (_SPENT if spent else 0) + (_DRAINED if drained else 0)


class Tiers:
    def __init__(self, plan: Plan, memory: SteeringMemory) -> None:
        self._memory = memory
        self._configs = [path.config for path in plan.paths]
        self._paths = [memory.paths[path.slot] for path in plan.paths]
        self._levels: Ints = np.array([config.level for config in self._configs])
        self._willing: Bools = np.array([config.overflow for config in self._configs])
        for config, path in zip(self._configs, self._paths, strict=True):
            path.overflowing = path.overflowing and config.overflow

    def closed(self) -> list[bool]:
        """Per path: it may carry nothing."""
        pairs = zip(self._configs, self._paths, strict=True)
        return [path.spent and config.when_spent == "refuse" for config, path in pairs]

    def ranks(self, usable: Sequence[bool]) -> list[int]:
        """Each path's tier as things stand."""
        pairs = zip(self._configs, self._paths, strict=True)
        tiers = [rank(config.level, path.spent, path.drained) for config, path in pairs]
        first = min((t for t, works in zip(tiers, usable, strict=True) if works), default=_DRAINED)
        return [
            min(tier, first) if path.overflowing and not path.resting else tier
            for tier, path in zip(tiers, self._paths, strict=True)
        ]

    def follow_load(self, now: float, load: PathLoad) -> None:
        """Start overflow to the next tier, or end that to the last."""
        if not self._willing.any():
            return
        rates, capacities = load
        usable = np.array([any(path.share.usable) for path in self._paths])
        resting = np.array([path.resting for path in self._paths])
        for index in np.flatnonzero(resting).tolist():
            self._paths[index].overflowing = False
        ready = usable & ~resting
        if not ready.any():
            return
        levels = self._levels
        overflowing = np.array([path.overflowing for path in self._paths])
        in_use = ready & (overflowing | (levels == levels[ready].min()))
        waiting = ready & self._willing & ~in_use
        last = in_use & overflowing & (levels == levels[in_use].max())
        rest = in_use & ~last
        total = rates[ready].sum(axis=0)
        full = waiting.any() and (total > _FULL * capacities[in_use].sum(axis=0)).any()
        fits = not rest.any() or (total < _ROOM * capacities[rest].sum(axis=0)).all()
        room = last.any() and fits

        crossed = min(self._memory.overflow_crossed, now) if full or room else math.inf
        if full and now - crossed >= _FULL_FOR:
            self._set_overflowing(waiting & (levels == levels[waiting].min()), True)
        elif room and now - crossed >= _ROOM_FOR:
            self._set_overflowing(last, False)
        else:
            self._memory.overflow_crossed = crossed

    def _set_overflowing(self, paths: Bools, overflowing: bool) -> None:
        self._memory.overflow_crossed = math.inf
        for index in np.flatnonzero(paths).tolist():
            self._paths[index].overflowing = overflowing
