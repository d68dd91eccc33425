"""When a shaper is to stop cutting, since the queue that it sees is someone else's.

A download that shares the modem but not the router takes whatever the shaper gives up. To go on
cutting would starve the LAN, and leave the delay as it is.
"""

import math
from statistics import median

from flowsplit.live.decide.shaping.delay import QueueDelay

_BRIEF = 3.0  # seconds
_FIRST = 30.0  # seconds. Each new try costs downloads the ground that they have won back.
_LONGEST = 240.0  # seconds
_MEMORY = 30.0  # seconds after its end, in which another vain cut is due to the same trouble


class Standoff:
    def __init__(self) -> None:
        self.is_on = False
        self._calm = math.inf  # a round trip below which the queue has gone
        self._length = _FIRST
        self._until = -math.inf

    def begin(self, now: float, delay: QueueDelay, is_restless: bool) -> None:
        """Call it when the queue has grown in spite of a deep cut. A restless line may have
        slowed just as far as the cut went, so there the first standoff is brief."""
        is_again = now < self._until + _MEMORY
        if is_again:
            self._length = min(max(2 * self._length, _FIRST), _LONGEST)
        else:
            self._length = _BRIEF if is_restless else _FIRST
        calm = delay.base + max(delay.waits[-1].seconds / 2, delay.tolerance)
        self._calm = min(calm, self._calm) if is_again else calm  # the base may be in the queue
        self._until = now + self._length
        self.is_on = True

    def review(self, now: float, delay: QueueDelay) -> None:
        """End it if its time is up, or the queue has gone."""
        trips = [wait.round_trip for wait in delay.waits]
        if self.is_on and (now > self._until or (trips and median(trips) < self._calm)):
            self.is_on = False
            self._until = now
