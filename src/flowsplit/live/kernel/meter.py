"""Rates from counters that cannot be reset, and that restart whenever the table is rewritten."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel.counters import Counts, Tallies


class Sample(NamedTuple):
    """One direction's traffic in one interval."""

    path_rates: Floats
    rates: Floats
    packets: Floats


class RateMeter:
    def __init__(self) -> None:
        self._last: dict[str, Counts] = {}
        self._time = 0.0

    def sample(self, now: float, counts: dict[str, Counts]) -> dict[str, Sample]:
        """The traffic since the last call, by direction; nothing if that cannot be known."""
        last, seconds = self._last, now - self._time
        self._last, self._time = counts, now
        if not last or seconds <= 0:
            return {}
        samples = {}
        for direction, current in counts.items():
            grown = Counts(*map(np.subtract, current, last[direction]))
            if any((part < 0).any() for part in grown):
                return {}
            scale = 8 / seconds
            samples[direction] = Sample(
                grown.path_bytes * scale, grown.bin_bytes * scale, grown.bin_packets
            )
        return samples


class PathMeter:
    """Each path's rates, in and out, over the last second."""

    _PEAK_MEMORY = 600.0  # seconds

    def __init__(self, plan: Plan) -> None:
        self._names = [f"{way}_{path.slot}" for path in plan.paths for way in ("received", "sent")]
        self._history: deque[tuple[float, Floats]] = deque()
        self.peaks: Floats = np.zeros((len(plan.paths), 2))

    def rates(self, now: float, tallies: Tallies) -> Floats:
        sizes = np.array([tallies[name].bytes for name in self._names], np.float64).reshape(-1, 2)
        history = self._history
        while len(history) > 1 and history[1][0] <= now - 1:
            history.popleft()
        (then, before), (last, _) = (history[0], history[-1]) if history else [(now, sizes)] * 2
        history.append((now, sizes))
        rates: Floats = np.maximum(sizes - before, 0) * (8 / (now - then or 1))
        self.peaks = np.maximum(self.peaks * math.exp((last - now) / self._PEAK_MEMORY), rates)
        return rates
