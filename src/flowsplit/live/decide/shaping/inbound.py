"""What is special about a shaped path's inbound rate: packets reach us after the line.

To drop one is then of use only as a hint to its sender. A stream that is not acknowledged cannot
take the hint, so the table lets it pass our queue by, and the rest shares what it leaves. Others
could and do not, such as television inside a VPN. If they keep the modem's queue, or go on
losing heavily, shaping only does harm, and the limit is lifted for a while.
"""

import math

from flowsplit.live.decide.shaping.delay import SURELY_QUEUED
from flowsplit.live.decide.shaping.meter import QueueTotals
from flowsplit.live.decide.shaping.rate import (
    DEEPEST_CUT,
    HEADROOM,
    LEAST_RATE,
    RATE_WINDOW,
    RateControl,
)
from flowsplit.live.decide.shaping.standoff import Backoff

_HEAVY_LOSS = 0.1  # of the capacity: several times what TCP needs as a hint
_UNBEARABLE_LOSS = 0.2  # more than any congestion control goes on with, even the first BBR
_LOSS_MEMORY = 10.0  # seconds: several times what it takes to drain a modem
_LEAST_LEFT = 0.05  # of the rate, which streams leave to the rest at any moment
_MANY_DATAGRAMS = 0.25  # of the capacity: less cannot be what keeps the line full
_UNFADED = 0.8  # of the best capacity. After a fade, delay and loss are to be expected.
_JUDGED_OVER = 1.0  # seconds
_PATIENCE = 2.0  # seconds within which senders that listen have slowed down
_DRAINING = 2.0  # seconds more for each second of queue, which a cut has to work off first


class InboundControl(RateControl):
    def __init__(self, capacity: float) -> None:
        super().__init__(capacity)
        self.lifted = Backoff()
        self._usual_loss = 0.0  # bit/s
        self._failing = 0.0  # seconds in which shaping has failed, less those in which it has not
        self._longest_wait = 0.0  # in that time

    def queue_rate(self, now: float) -> float:
        """What the streams leave of the rate. No cut can slow them down, and the rest is not to
        pay for that."""
        if self.lifted.is_on:
            return math.inf
        spared = self.meter.rates(now, RATE_WINDOW).spared
        least = max((self.capacity - spared) * (1 - DEEPEST_CUT), self.rate * _LEAST_LEFT)
        return min(max(self.rate - spared, least, LEAST_RATE), self.rate)

    def review(self, now: float, elapsed: float, wait: float) -> None:
        """Lift the limit or put it back. `wait` is the seconds that probes have lately waited."""
        rates = self.meter.rates(now, _JUDGED_OVER)
        self._usual_loss += (max(rates.dropped, 0) - self._usual_loss) * elapsed / _LOSS_MEMORY
        if self.lifted.is_on:
            self.lifted.review(now, is_over=rates.datagrams < _MANY_DATAGRAMS * self.capacity)
            return
        step = elapsed if self._is_failing(rates, wait) else -elapsed
        self._failing = max(self._failing + step, 0.0)
        self._longest_wait = max(self._longest_wait, wait) if self._failing else 0.0
        if self._failing > _PATIENCE + _DRAINING * self._longest_wait:
            self._failing = 0.0
            self.lifted.begin(now)

    def _is_failing(self, rates: QueueTotals, wait: float) -> bool:
        if rates.spared > (1 - _LEAST_LEFT) * self.capacity:
            return True
        has_datagrams = rates.datagrams - rates.spared > _MANY_DATAGRAMS * self.capacity
        is_unheeded = wait > SURELY_QUEUED or rates.dropped > _UNBEARABLE_LOSS * self.capacity
        return has_datagrams and is_unheeded and rates.offered > _UNFADED * self._best

    def _deepest_cut(self) -> float:
        """Senders that are slow to yield would otherwise lose half of the line to the cuts."""
        is_wasteful = self._usual_loss > _HEAVY_LOSS * max(self._best, self.capacity)
        return HEADROOM if is_wasteful or self.lifted.is_on else DEEPEST_CUT
