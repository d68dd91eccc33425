"""Rates from counters that cannot be reset, and that restart whenever the table is rewritten."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.live.kernel.counters import Counts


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
