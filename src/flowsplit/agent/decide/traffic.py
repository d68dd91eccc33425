"""The router's own traffic: each interface's load, and each bin's rate."""

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from flowsplit.agent.decide.values import SlotTraffic
from flowsplit.core.arrays import Bools, Floats

# Bins are moved for this many destinations of a link at most, the busiest. Each move is an order to
# keep renewing, and on a large network the rest would add many orders and little traffic.
_MOST_DESTINATIONS = 64

# Packets to count in an interval of a full link: over a dozen for each bin of those destinations.
_SAMPLE = 100_000
_FULL_PACKET = 12_000  # bits

# Of an interval. A late decision can leave less, in which one burst would look like a full link.
_SHORTEST_MEASUREMENT = 0.25

_NO_ROWS = np.zeros(0, np.int64)
NO_TRAFFIC = SlotTraffic(_NO_ROWS, _NO_ROWS, _NO_ROWS, np.zeros(0))


def count_one_in(slowest_link: float, interval: float) -> int:
    """Counting costs as much as steering, and on fast links a sample of the packets will do."""
    return max(1, int(slowest_link * interval / _FULL_PACKET / _SAMPLE))


class InterfaceLoads:
    """Measured from one decision to the next report, so that it reflects the latest moves."""

    def __init__(self, interval: float) -> None:
        self._shortest = _SHORTEST_MEASUREMENT * interval
        self.rates: dict[str, float] = {}  # bit/s
        self._since = 0.0
        self._sent_bytes: Mapping[str, int] = {}

    def begin(self, now: float, sent_bytes: Mapping[str, int]) -> None:
        self._since = now
        self._sent_bytes = sent_bytes

    def end(self, now: float, sent_bytes: Mapping[str, int]) -> None:
        if now - self._since < self._shortest:
            return
        self.rates = {
            # The counter of an interface that was made anew starts again.
            interface: 8 * max(sent_bytes[interface] - before, 0) / (now - self._since)
            for interface, before in self._sent_bytes.items()
            if interface in sent_bytes
        }


class CountedBins:
    """`BinCounters` from the kernel's counts.

    `leaving` has the interface of each link out, and `arriving` the neighbours on each interface.
    `ordered` has the slots that this router's own orders send by each link.
    """

    def __init__(
        self,
        traffic: SlotTraffic,
        shape: tuple[int, int],
        leaving: Mapping[int, int],
        arriving: Mapping[int, set[int]],
        ordered: Mapping[int, list[int]],
    ) -> None:
        self._traffic = traffic
        self._shape = shape
        self._leaving = leaving
        self._arriving = arriving
        self._ordered = ordered

    def forwarded(self) -> Floats:
        return self._rates(np.ones(len(self._traffic.slot), np.bool_))

    def leaving_by(self, link: int) -> Bools:
        """Not the bins that have been ordered off it: what is left of those obeys no order, and a
        new one would only shuffle the rest between detours."""
        rates = self._rates(self._traffic.left_by == self._leaving[link])
        for other, slots in self._ordered.items():
            if other != link:
                rates.ravel()[slots] = 0
        rates[np.argsort(rates.sum(axis=1))[:-_MOST_DESTINATIONS]] = 0
        return rates > 0

    def has_counted(self, link: int) -> bool:
        """Whether the counters were read, and the link was known by then."""
        return self._traffic is not NO_TRAFFIC and link in self._leaving

    def by_destination(self, link: int) -> Floats:
        """The rate that each destination sent over the link."""
        rates: Floats = self._rates(self._traffic.left_by == self._leaving[link]).sum(axis=1)
        return rates

    def share_avoiding(self, link: int, destination: int, bins: Iterable[int]) -> float:
        """The part of these bins' traffic that did not leave by the link; zero if they had none."""
        traffic = self._traffic
        rows = np.isin(traffic.slot, [destination * self._shape[1] + bin_ for bin_ in bins])
        others = traffic.rate[rows & (traffic.left_by != self._leaving[link])]
        return float(others.sum() / traffic.rate[rows].sum()) if others.any() else 0.0

    def received(self, chosen: Bools) -> dict[int, float]:
        """On a shared network, each neighbour is taken to have sent as much."""
        traffic = self._traffic
        rows = chosen.ravel()[traffic.slot]
        rates: dict[int, float] = defaultdict(float)
        for ifindex, neighbours in self._arriving.items():
            rate = float(traffic.rate[rows & (traffic.arrived_by == ifindex)].sum())
            for neighbour in neighbours:
                rates[neighbour] += rate / len(neighbours)
        return rates

    def _rates(self, rows: Bools) -> Floats:
        rates = np.zeros(self._shape)
        np.add.at(rates.ravel(), self._traffic.slot[rows], self._traffic.rate[rows])
        return rates
