"""How long a shaped path's probes wait in queues that are not ours, and in which direction."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise
from statistics import median
from typing import NamedTuple

from flowsplit.live.decide.observation import Answer

SURELY_QUEUED = 0.06  # seconds: a radio's own jitter can look like any shorter queue

_LEAST_LATE = 0.012  # seconds: less may be the doing of a radio's schedule, or of our own loop
_BASE_MEMORY = 10.0  # seconds, within which a shaped line's queue is empty at least once
_SHORTEST_GROWTH = 1.001  # times with each probe: it can double in half a minute of load
_KEPT = 2.0  # seconds of waits
_STAMPS_LAST = 0.25  # seconds without the far end's time, after which it may have stopped
_LEVEL_PROBES = 5  # fewer may be alike by chance, or be all that a stalled line lets through
_SCATTER_PROBES = 20  # a second's, while the path is busy
_JITTER_PROBES = 50  # two or three seconds', while the path is busy
_RARE = 0.08  # the part of the jumps that are too rare to count as jitter
_CLOCK_ERROR = 0.01  # seconds by which a usable far clock may stray from one probe to the next


class Wait(NamedTuple):
    """What one probe met."""

    sent: float
    answered: float
    seconds: float  # above the base round trip
    outward: float | None  # the part of that on the way out, if the far end told its time

    @property
    def round_trip(self) -> float:
        return self.answered - self.sent


class QueueDelay:
    """Follows the answers of one target."""

    def __init__(self) -> None:
        self.waits: deque[Wait] = deque()
        self.shortest = 0.0  # round trip. Unlike the base, it outlasts a queue that never drains.
        self._lows: deque[tuple[float, float]] = deque()  # times and round trips, both rising
        self._recent: deque[float] = deque(maxlen=4)  # waits, however old
        self._jumps = deque([0.0] * _JITTER_PROBES, maxlen=_JITTER_PROBES)
        self._jitter = 0.0  # the size of the larger jumps
        self._scatter = 0.0
        self._offset: float | None = None  # the way out by the far end's clock, without a queue
        self._has_clock = False
        self._stamped_at = -math.inf

    @property
    def base(self) -> float:
        """The round trip with empty queues: the least of late."""
        return self._lows[0][1] if self._lows else math.inf

    @property
    def tolerance(self) -> float:
        """The seconds of waiting that prove no queue."""
        return max(_LEAST_LATE, min(2 * self._jitter, SURELY_QUEUED), 2 * self._scatter)

    def may_be_jitter(self, seconds: float) -> bool:
        """Whether this line has shown that it can have such a wait without a queue."""
        return self.tolerance > _LEAST_LATE and seconds < SURELY_QUEUED

    def hear(self, answer: Answer, idle: bool) -> None:
        if answer.outward is not None:
            self._stamped_at = answer.time
        elif answer.time - self._stamped_at < _STAMPS_LAST and not idle:
            return  # a plain ping among them would tell less
        lows = self._lows
        while lows and lows[-1][1] >= answer.round_trip:
            lows.pop()
        lows.append((answer.time, answer.round_trip))
        while lows[0][0] < answer.time - _BASE_MEMORY:
            lows.popleft()
        self.shortest = min(self.base, self.shortest * _SHORTEST_GROWTH or math.inf)
        seconds = answer.round_trip - self.base
        self._recent.append(seconds)
        self._jumps.append(_jump(self._recent))
        self._jitter = sorted(self._jumps)[-round(_RARE * _JITTER_PROBES)]
        outward = self._outward(answer, seconds)
        self.waits.append(Wait(answer.time - answer.round_trip, answer.time, seconds, outward))
        while self.waits[0].answered < answer.time - _KEPT:
            self.waits.popleft()
        self._scatter = _scatter([wait.seconds for wait in self.waits][-_SCATTER_PROBES:])

    def growth(self, since: float) -> float:
        """The seconds that the round trip has gained since then. NaN if too few answers tell."""
        trips = [wait.round_trip for wait in self.waits if wait.answered >= since]
        if len(trips) < _LEVEL_PROBES:
            return math.nan
        third = len(trips) // 3
        return median(trips[-third:]) - median(trips[:third])

    def rebase(self) -> None:
        """Take the latest round trip as the base: the route has become longer."""
        self._lows = deque([self._lows[-1]])
        self.waits.clear()

    def _outward(self, answer: Answer, seconds: float) -> float | None:
        """The two clocks differ and drift. Each probe that met no queue shows by how much."""
        if answer.outward is None:
            return None
        if seconds < _LEAST_LATE / 2:
            known = math.inf if self._offset is None else self._offset
            self._offset = answer.outward - seconds / 2
            self._has_clock = abs(self._offset - known) < _CLOCK_ERROR
        if self._offset is None or not self._has_clock:
            return None
        outward = answer.outward - self._offset
        is_possible = -self.tolerance < outward < seconds + self.tolerance
        return min(max(outward, 0.0), seconds) if is_possible else None


def _jump(waits: Sequence[float]) -> float:
    """How far the middle change among four short waits is unlike the other two. A radio's schedule
    makes such jumps, whereas a queue goes on growing or draining."""
    if len(waits) < 4 or max(waits) > 2 * SURELY_QUEUED:
        return 0.0
    changes = [later - earlier for earlier, later in pairwise(waits)]
    return abs(changes[1] - median(changes))


def _scatter(waits: list[float]) -> float:
    """How far a wait usually lies off the line through the two before it. A queue grows and
    shrinks smoothly, so this is the doing of something else, such as a busy target."""
    if len(waits) < _SCATTER_PROBES:
        return 0.0
    return median(abs(a - 2 * b + c) for a, b, c in zip(waits, waits[1:], waits[2:], strict=False))
