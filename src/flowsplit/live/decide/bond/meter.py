"""The bond's traffic on each path."""

from collections.abc import Mapping

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Counted
from flowsplit.live.config.plan import Plan

_WINDOW = 1.0  # seconds: several of TCP's sawteeth


class BondMeter:
    """What each path carries to and from the relay, in bit/s."""

    def __init__(self, plan: Plan) -> None:
        self.rates: Floats = np.zeros(len(plan.paths))
        self._names = [f"bonded_{path.slot}" for path in plan.paths]
        self._last: tuple[float, Floats] | None = None

    def count(self, now: float, counters: Mapping[str, Counted]) -> None:
        sizes = np.array([counters[name].bytes for name in self._names], np.float64)
        if self._last and now - self._last[0] < _WINDOW:
            return
        if self._last:
            self.rates = np.maximum(sizes - self._last[1], 0) * 8 / (now - self._last[0])
        self._last = (now, sizes)
