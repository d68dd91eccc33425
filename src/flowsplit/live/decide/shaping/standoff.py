"""When a shaper is to stop cutting for a while, since that does not shorten the queue."""

import math
from statistics import median

from flowsplit.live.decide.shaping.delay import QueueDelay

_BRIEF = 3.0  # seconds
_FIRST = 30.0  # seconds. Each new try costs traffic what the first did.
_LONGEST = 240.0  # seconds
_MEMORY = 30.0  # seconds after the end, in which more trouble counts as the same


class Backoff:
    """A pause that is twice as long each time that it is soon needed again."""

    def __init__(self) -> None:
        self.is_on = False
        self._length = _FIRST
        self._until = -math.inf

    def is_recent(self, now: float) -> bool:
        return now < self._until + _MEMORY

    def begin(self, now: float, is_doubtful: bool = False) -> None:
        if self.is_recent(now):
            self._length = min(max(2 * self._length, _FIRST), _LONGEST)
        else:
            self._length = _BRIEF if is_doubtful else _FIRST
        self._until = now + self._length
        self.is_on = True

    def review(self, now: float, is_over: bool) -> None:
        """End it if its time is up, or its cause `is_over`."""
        if self.is_on and (is_over or now > self._until):
            self.is_on = False
            self._until = now


class Standoff:
    """The pause for a queue that is someone else's. A download that shares the modem but not the
    router takes whatever the shaper gives up, so to go on cutting would only starve the LAN."""

    def __init__(self) -> None:
        self._pause = Backoff()
        self._calm = math.inf  # a round trip below which the queue has gone

    @property
    def is_on(self) -> bool:
        return self._pause.is_on

    def begin(self, now: float, delay: QueueDelay, is_restless: bool) -> None:
        """Call it when the queue has grown in spite of a deep cut. A restless line may merely
        have slowed just as far as the cut went."""
        calm = delay.base + max(delay.waits[-1].seconds / 2, delay.tolerance)
        # After an earlier standoff, the base itself may lie in the queue.
        self._calm = min(calm, self._calm) if self._pause.is_recent(now) else calm
        self._pause.begin(now, is_doubtful=is_restless)

    def review(self, now: float, delay: QueueDelay) -> None:
        if self.is_on:
            trips = [wait.round_trip for wait in delay.waits]
            self._pause.review(now, is_over=bool(trips) and median(trips) < self._calm)
