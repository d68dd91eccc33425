"""What has gone through one direction of a shaped path of late."""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

from flowsplit.live.decide.observation import QueueCounts

KEPT = 2.5  # seconds of counts

_ACKNOWLEDGEMENT = 128  # bytes, at most, with MPTCP's options and IPv6


class QueueTotals(NamedTuple):
    """Bits since some start."""

    time: float
    offered: float = 0.0  # that came to the shaper
    data: float = 0.0  # of those, beyond what acknowledgements would explain
    datagrams: float = 0.0  # of those, in anything but TCP
    spared: float = 0.0  # of those, in streams that passed its queue by
    sent: float = 0.0  # that left its queue

    @property
    def dropped(self) -> float:
        """Or still waiting."""
        return self.offered - self.spared - self.sent


class QueueMeter:
    """The recent history of one of our queues."""

    def __init__(self) -> None:
        self._totals: deque[QueueTotals] = deque()
        self._last: QueueCounts | None = None

    def count(self, now: float, queue: QueueCounts) -> None:
        last = self._last
        self._last = queue
        if not last or queue.sent < last.sent or queue.offered.bytes < last.offered.bytes:
            self._totals = deque([QueueTotals(now)])  # the counters are new ones
            return
        offered = queue.offered.bytes - last.offered.bytes
        data = max(offered - (queue.offered.packets - last.offered.packets) * _ACKNOWLEDGEMENT, 0)
        before = self._totals[-1]
        self._totals.append(
            QueueTotals(
                time=now,
                offered=before.offered + 8 * offered,
                data=before.data + 8 * data,
                datagrams=before.datagrams + 8 * max(queue.datagrams - last.datagrams, 0),
                spared=before.spared + 8 * max(queue.spared - last.spared, 0),
                sent=before.sent + 8 * (queue.sent - last.sent),
            )
        )
        while self._totals[1].time < now - KEPT:
            self._totals.popleft()

    def between(self, start: float, end: float) -> QueueTotals:
        """How much each total has grown from one time to another."""
        return QueueTotals(*(b - a for a, b in zip(self._at(start), self._at(end), strict=True)))

    def rates(self, now: float, seconds: float) -> QueueTotals:
        """Each total's growth in a second, over the last so many."""
        grown = self.between(now - seconds, now)
        return QueueTotals(*(total / seconds for total in grown))

    def _at(self, time: float) -> QueueTotals:
        for later, earlier in pairwise(reversed(self._totals)):
            if earlier.time <= time:
                part = min((time - earlier.time) / max(later.time - earlier.time, 1e-9), 1.0)
                pairs = zip(earlier, later, strict=True)
                return QueueTotals(*(old + part * (new - old) for old, new in pairs))
        return self._totals[0] if self._totals else QueueTotals(time)
