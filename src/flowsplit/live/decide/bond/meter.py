"""What the table's counters say of the bond."""

import math
from collections.abc import Mapping

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Counted
from flowsplit.live.config.plan import Plan

_STEP = 0.2  # seconds between readings, at least: less would see single packets
_WINDOW = 1.0  # seconds: several of TCP's sawteeth
_PEAK_MEMORY = 10.0  # seconds: longer than a slow path can hold up the others
_LOST_PACKETS = 3  # that never left the input chain, which is then taken to drop them


class BondMeter:
    """What each path carries to and from the relay, in bit/s, and whether the LAN gets through."""

    def __init__(self, plan: Plan) -> None:
        self.rates: Floats = np.zeros(len(plan.paths))  # over about a second
        self.latest: Floats = np.zeros(len(plan.paths))  # since the reading before
        self.peaks: Floats = np.zeros(len(plan.paths))  # the highest of those, fading
        self.is_blocked = False  # between the last readings
        self._names = [f"bonded_{path.slot}" for path in plan.paths]
        self._readings: list[tuple[float, Floats]] = []
        self._lost: list[int] = []

    def count(self, now: float, counters: Mapping[str, Counted]) -> bool:
        """Take in a reading. Returns whether the figures are new."""
        if self._readings and now - self._readings[-1][0] < _STEP:
            return False
        sizes = np.array([counters[name].bytes for name in self._names], np.float64)
        recent = [reading for reading in self._readings if now - reading[0] <= _WINDOW]
        if earlier := recent or self._readings[-1:]:
            self.rates, self.latest = (
                np.maximum(sizes - before, 0) * 8 / (now - then)
                for then, before in (earlier[0], earlier[-1])
            )
            fading = math.exp((earlier[-1][0] - now) / _PEAK_MEMORY)
            self.peaks = np.maximum(self.peaks * fading, self.latest)
        self._readings = [*recent, (now, sizes)]
        # Two readings must agree, since each may be taken while packets are between the counters.
        self._lost = [*self._lost[-8:], counters["unproven"].packets - counters["proven"].packets]
        self.is_blocked = min(self._lost[-2:]) - self._lost[0] >= _LOST_PACKETS
        return True
