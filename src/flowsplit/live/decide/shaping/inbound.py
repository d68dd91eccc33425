"""What is special about a shaped path's inbound rate: packets reach us after the line.

So whatever our queue drops has used the line in vain, and streams that pass the queue by take
their part of the line before anything else.
"""

import math

from flowsplit.live.decide.shaping.rate import (
    DEEPEST_CUT,
    HEADROOM,
    LEAST_RATE,
    RATE_WINDOW,
    RateControl,
)

_MOST_WASTE = 0.1  # of the capacity may go to packets that are dropped after crossing the line
_WASTE_MEMORY = 10.0  # seconds: several times what it takes to drain a modem
_LEAST_LEFT = 0.05  # of the rate, which streams leave to the rest at any moment
_CROWDED = 0.9  # of the capacity: streams that take more leave the rest too little to live on
_CROWDED_FOR = 2.0  # seconds, since a stream that was held up in the modem comes faster at first
_UNSHARED_FOR = 30.0  # seconds in which the rest may then take what it can, as it would unshaped


class InboundControl(RateControl):
    def __init__(self, capacity: float) -> None:
        super().__init__(capacity)
        self._wasted = 0.0  # bit/s, of late
        self._unshared_until = -math.inf

    def queue_rate(self, now: float) -> float:
        """What the streams leave of the rate. No cut can slow them down, and the rest is not to
        pay for that."""
        if now < self._unshared_until:
            return self.uncut_rate
        spared = self.meter.rates(now, RATE_WINDOW).spared
        least = max((self.capacity - spared) * (1 - DEEPEST_CUT), self.rate * _LEAST_LEFT)
        return min(max(self.rate - spared, least, LEAST_RATE), self.rate)

    def follow(self, now: float, elapsed: float, is_clear: bool, round_trip: float) -> None:
        dropped = max(self.meter.rates(now, RATE_WINDOW).dropped, 0)
        self._wasted += (dropped - self._wasted) * elapsed / _WASTE_MEMORY
        if self.meter.rates(now, _CROWDED_FOR).spared > _CROWDED * self.capacity:
            self._unshared_until = now + _UNSHARED_FOR
        super().follow(now, elapsed, is_clear, round_trip)

    def _deepest_cut(self) -> float:
        """Senders that do not yield to cuts would otherwise lose half of the line to them."""
        is_wasteful = self._wasted > _MOST_WASTE * max(self._best, self.capacity)
        return HEADROOM if is_wasteful else DEEPEST_CUT
