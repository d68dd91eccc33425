"""The rate of one direction of a shaped path.

While a modem holds a queue, its line delivers just what it can carry. So each rise in delay is
also a measurement of the capacity. The rate goes below that, by more if there is much to drain.
It then creeps up for as long as traffic takes all of it, and races once it has passed the old
capacity without a queue.
"""

import math

from flowsplit.live.decide.shaping.delay import SURELY_QUEUED
from flowsplit.live.decide.shaping.meter import KEPT, QueueMeter

LEAST_RATE = 125e3  # bit/s: a call and a little more, whatever the probes say
TCP_GROWTH = 0.1  # seconds that TCP adds to a queue in a second, at most. A fade is steeper.
HEADROOM = 0.06  # of the capacity, left free so that the modem's queue empties after a burst
DEEPEST_CUT = 0.7  # of the capacity
RATE_WINDOW = 0.2  # seconds: several packets even on a slow line

_DRAIN_TIME = 0.25  # seconds in which a queue is to be worked off,
_DRAIN_ROUND_TRIPS = 3  # or so many of these: a cut lasts one longer than it is needed
_DEEPENING = 0.2  # of the capacity, for each second that a queue has lasted
_UNSURE_CUT = 0.85  # of the capacity is left by waits that may be jitter, however many
_GENTLE_CUT = 0.8  # of the rate is left by each late probe, if traffic was not taking it all
_LEAST_RESUMED = 0.8  # of the capacity, however often queues arise below it
_DEEP_CUT = 0.75  # of what the line can carry
_FOLLOWING = (0.7, 1.2)  # times a limit: what TCP sends under it. It is less just after losses.
_GROWN = 0.02  # seconds: a queue that is longer by less may be the same one
_FULL = 0.9  # of the rate

# The rate's growth in a second, as a part of itself. It creeps at the line's unrest.
_LEAST_CREEP = 0.01  # a steady line is tried about every six seconds
_NOISE = 0.02  # of the unrest is the measurement's own
_FIRST_UNREST = 0.04  # so that a stated capacity is tried within three seconds
_RESTLESS = 0.1  # a cable's measurements differ by less
_UNREST_MEMORY = 3  # measurements
_RACE = 2.0  # times the part by which it has passed the capacity
_SURELY_PASSED = 0.1  # less may be the measurement's error, and counts for less
_REGAIN = 0.5  # times the part by which repeated queues have left it below its usual place
_RETURN = 1.0  # times the part by which the capacity is below its recent best
_FASTEST = 1.5  # about as fast as TCP follows
_USUAL_LAG = 0.15  # seconds until a queue shows. With a longer round trip, all of these are slower.

_BEST_MEMORY = 10.0  # seconds: a radio's fades are shorter
_GUESS_MEMORY = 2.0  # seconds of full load that disprove a first guess, as one spike cannot
_IDLE_RETURN = 5.0  # seconds after which a capacity that traffic has not tested says little


class RateControl:
    """`capacity` is a first guess in bit/s. If that is infinite, so is the rate at first."""

    def __init__(self, capacity: float) -> None:
        self.meter = QueueMeter()
        self.full_at = -math.inf  # when traffic last took all of the rate
        self._best = 0.0  # the highest capacity of late
        self._unrest = _FIRST_UNREST  # the part by which one measurement differs from the last
        self._queued_since = -math.inf
        self._measured_wait = -math.inf  # the queue's seconds, when the capacity was last lowered
        self._measured_at = 0.0
        self._guess = capacity if capacity < math.inf else 0.0
        self.restart(capacity)

    def restart(self, capacity: float) -> None:
        self.capacity = capacity
        self._proven = capacity  # by a wait too long for jitter, or by delivering it
        self.rate = max(capacity * (1 - HEADROOM), LEAST_RATE)
        self._before: tuple[float, float] | None = None  # both, when the present queue arose

    @property
    def is_cut(self) -> bool:
        """Whether the rate is down, for a queue to drain."""
        return self._before is not None

    @property
    def uncut_rate(self) -> float:
        return self._before[1] if self._before else self.rate

    @property
    def is_restless(self) -> bool:
        """Whether its capacity is ever another, as a radio's is."""
        return self._unrest > _RESTLESS

    def was_full(self, now: float) -> bool:
        """Whether traffic has lately taken all of the rate."""
        return now - self.full_at < KEPT

    def queue_rate(self, now: float) -> float:
        """The bit/s to which our queue is to be held."""
        return self.rate

    def queued(self, now: float, delivered: float, seconds: float, round_trip: float) -> None:
        """Take in that the modem holds so many seconds, while the line delivers so many bit/s.
        `round_trip` is that of the empty line."""
        is_sure = seconds >= SURELY_QUEUED or self.rate == math.inf
        if not self._before:
            self._before = (self.capacity, self.rate)
            self._queued_since = now
            self._measured_wait = -math.inf
        least = 0.0 if is_sure else self._proven * _UNSURE_CUT
        self.capacity = max(self._believed(now, delivered, seconds), least, LEAST_RATE)
        self._proven = self.capacity if is_sure else max(self._proven, self.capacity)
        self.rate = max(self.capacity * (1 - self._cut(now, seconds, round_trip)), LEAST_RATE)

    def undo(self) -> None:
        """Take back the present cut: the queue was not this direction's."""
        self.capacity, self.rate = self._before or (self.capacity, self.rate)
        self._proven = self.capacity
        self._before = None

    def stand_aside(self) -> None:
        """Go back to the best of late: the capacities since were only what someone else left.
        To lift the limit would let our own traffic keep the queue after the other has gone."""
        self.restart(max(self.capacity, self._best, self._guess))

    def has_room(self, now: float) -> bool:
        """Whether a deep cut is what holds the traffic, and not the line."""
        rates = self.meter.rates(now, RATE_WINDOW)
        limit = self.queue_rate(now)
        is_deep = limit < (self.capacity - rates.spared) * _DEEP_CUT or limit == LEAST_RATE
        least, most = (limit * times for times in _FOLLOWING)
        return self.is_cut and is_deep and least < rates.offered - rates.spared < most

    def follow(self, now: float, elapsed: float, is_clear: bool, round_trip: float) -> None:
        """Call it after each count. `is_clear` says that the probes show no queue."""
        is_full = self.meter.rates(now, RATE_WINDOW).offered >= _FULL * self.rate
        if is_full:
            self.full_at = now
        if not is_clear or self.rate == math.inf:
            return
        if self._before:
            self._resume(*self._before)
        if is_full:
            self._best += (self.capacity - self._best) * min(elapsed / _BEST_MEMORY, 1)
            self._guess += (self.capacity - self._guess) * min(elapsed / _GUESS_MEMORY, 1)
            lag = max(round_trip / _USUAL_LAG, 1)
            self.rate *= 1 + min(self._pace(), _FASTEST) * elapsed / lag
        elif now - self.full_at > RATE_WINDOW * 5:
            hoped = max(self._best, self._guess)
            self.capacity += max(hoped - self.capacity, 0) * min(elapsed / _IDLE_RETURN, 1)
            self.rate = max(self.rate, self.capacity * (1 - HEADROOM))

    def _believed(self, now: float, delivered: float, seconds: float) -> float:
        """The capacity, as far as one measurement shows it."""
        if not self.was_full(now) and delivered < self.rate * _GENTLE_CUT < math.inf:
            # Light traffic is seldom the cause of a delay, and should not pay much for one.
            return self.rate * _GENTLE_CUT
        if seconds < self._measured_wait + _GROWN + TCP_GROWTH * (now - self._measured_at):
            # If the delay is not the line's, less is delivered only because of our cut. A line
            # that has slowed further shows it by a wait that grows steeply.
            return max(delivered, self.capacity)
        self._measured_wait = seconds
        self._measured_at = now
        return delivered

    def _cut(self, now: float, seconds: float, round_trip: float) -> float:
        """The part of the capacity to leave unused. Some senders yield only to heavy loss, so it
        deepens."""
        lasted = max(now - self._queued_since - round_trip, 0)
        drain_time = max(_DRAIN_TIME, _DRAIN_ROUND_TRIPS * round_trip)
        wanted = seconds / drain_time + lasted * _DEEPENING
        return min(HEADROOM + wanted, self._deepest_cut())

    def _deepest_cut(self) -> float:
        return DEEPEST_CUT

    def _pace(self) -> float:
        """The rate's growth in a second, as a part of itself."""
        part = self.rate / self.capacity
        passed = max(part - 1, 0)
        creep = max(self._unrest - _NOISE, _LEAST_CREEP)
        race = _RACE * passed * min(passed / _SURELY_PASSED, 1)
        regain = _REGAIN * max(1 - HEADROOM - part, 0)
        fallen = max(_LEAST_RESUMED - self.rate / max(self._best, self.rate), 0)
        return creep + race + regain + _RETURN * fallen

    def _resume(self, old_capacity: float, old_rate: float) -> None:
        """Go on after a queue has drained: below the capacity, and below the rate that let it
        arise. A line whose capacity is ever another is tried sooner."""
        self._before = None
        if old_rate < math.inf:
            change = 1 - min(self.capacity, old_capacity) / max(self.capacity, old_capacity)
            self._unrest += (change - self._unrest) / _UNREST_MEMORY
        self._best = max(self._best, self.capacity)
        below = min(self.capacity * (1 - HEADROOM), old_rate * (1 - HEADROOM / 2))
        self.rate = max(below, self.capacity * _LEAST_RESUMED, LEAST_RATE)
