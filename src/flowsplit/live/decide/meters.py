"""Rates from counters that cannot be reset, and that restart whenever the table is rewritten."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Counted
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.memory import PathMemory
from flowsplit.live.decide.observation import BinCounts

_WINDOW = 1.0  # seconds: several of TCP's sawteeth
_PEAK_MEMORY = 600.0  # seconds: a path in use is filled more often than that


class Sample(NamedTuple):
    """One direction's traffic in one interval."""

    path_rates: Floats
    rates: Floats
    packets: Floats


class RateMeter:
    def __init__(self) -> None:
        self._last: Mapping[str, BinCounts] = {}
        self._time = 0.0

    def sample(self, now: float, counts: Mapping[str, BinCounts]) -> dict[str, Sample]:
        """The traffic since the last call, by direction; nothing if that cannot be known."""
        last = self._last
        seconds = now - self._time
        self._last = counts
        self._time = now
        if not last or seconds <= 0:
            return {}
        samples = {}
        for direction, current in counts.items():
            grown = BinCounts(*map(np.subtract, current, last[direction]))
            if any((part < 0).any() for part in grown):
                return {}
            scale = 8 / seconds
            samples[direction] = Sample(
                grown.path_bytes * scale, grown.bin_bytes * scale, grown.bin_packets
            )
        return samples


class PathMeter:
    """Each path's rates, in and out, over the last second. It keeps the `paths`' peaks."""

    def __init__(self, plan: Plan, paths: Sequence[PathMemory]) -> None:
        self._names = [f"{way}_{path.slot}" for path in plan.paths for way in ("received", "sent")]
        self._paths = paths
        self._history: deque[tuple[float, Floats]] = deque()

    def rates(self, now: float, counters: Mapping[str, Counted]) -> Floats | None:
        """None at the first reading."""
        sizes = np.array([counters[name].bytes for name in self._names], np.float64).reshape(-1, 2)
        history = self._history
        while len(history) > 1 and history[1][0] <= now - _WINDOW:
            history.popleft()
        history.append((now, sizes))
        then, before = history[0]
        if then == now:
            return None
        rates: Floats = np.maximum(sizes - before, 0) * (8 / (now - then))
        fading = math.exp((history[-2][0] - now) / _PEAK_MEMORY)
        for path, row in zip(self._paths, rates.tolist(), strict=True):
            path.peaks = [max(p * fading, rate) for p, rate in zip(path.peaks, row, strict=True)]
        return rates
