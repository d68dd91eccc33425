"""When a shaper is to stop cutting, since the queue that it sees is someone else's.

A download that shares the modem but not the router takes whatever the shaper gives up. To go on
cutting would starve the LAN, and leave the delay as it is.
"""

import math

from flowsplit.live.decide.shaping.delay import SURELY_QUEUED, QueueDelay

_FIRST = 30.0  # seconds. Each new try costs downloads the ground that they have won back.
_LONGEST = 240.0  # seconds
_MEMORY = 30.0  # seconds in which a second vain cut counts as the same trouble


class Standoff:
    def __init__(self) -> None:
        self.is_on = False
        self._calm = math.inf  # the base round trip before the trouble
        self._length = _FIRST
        self._until = -math.inf

    def cut_in_vain(self, now: float, delay: QueueDelay) -> None:
        """Take in that the queue has grown in spite of a deep cut. Once, that may be a line which
        slowed just as far as the cut went."""
        if now > self._until + _MEMORY:
            self._calm = delay.base
            self._length = _FIRST
            self._until = now
        elif delay.waits[-1].round_trip > self._calm + SURELY_QUEUED:
            self.is_on = True
            self._until = now + self._length
            self._length = min(2 * self._length, _LONGEST)

    def review(self, now: float, delay: QueueDelay) -> None:
        """End it if its time is up, or the queue has gone."""
        if not self.is_on:
            return
        longest = max((wait.round_trip for wait in delay.waits), default=math.inf)
        if now > self._until or longest < self._calm + SURELY_QUEUED:
            self.is_on = False
            self._until = now
