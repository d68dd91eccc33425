"""Whether a bin that is taken back has room where it will go."""

from collections import defaultdict
from functools import cached_property

from flowsplit.core.arrays import Floats
from flowsplit.network.dmlb.counters import Counters
from flowsplit.network.dmlb.messages import Deviation
from flowsplit.network.dmlb.orders import Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import LinkDatabase


class Comeback:
    """One router's returns in one step. `expected` is its estimate of each link's load."""

    def __init__(
        self,
        view: LinkDatabase,
        orders: Orders,
        counters: Counters,
        settings: DmlbSettings,
        expected: list[float],
    ) -> None:
        self._view, self._orders, self._counters = view, orders, counters
        self._settings, self._expected = settings, expected

    def admits(self, deviation: Deviation, bin_: int) -> bool:
        """Book the bin's return, unless that would make some link critical."""
        gains, capacity = self._gains(deviation, bin_), self._view.map.capacity
        for link, gain in gains.items():
            if gain and self._expected[link] + gain > self._settings.threshold * capacity[link]:
                return False
        for link, gain in gains.items():
            self._expected[link] += gain
        return True

    @cached_property
    def _rates(self) -> Floats:
        return self._counters.forwarded()

    def _gains(self, deviation: Deviation, bin_: int) -> dict[int, float]:
        """The rate that each link gains: from this router, and by a guess from those downstream."""
        view, destination, path = self._view, deviation.destination, deviation.path
        gains: dict[int, float] = defaultdict(float)
        heir = self._orders.heir(deviation, bin_)
        after = heir.onward if heir else view.defaults.path(deviation.advertiser, destination)
        for link in after:
            if link not in path:
                gains[link] += self._rates.item(destination, bin_)
        for hop, usual, rate in view.followers(destination, path, self._settings.bins):
            for link in usual:
                if link not in path[hop:]:
                    gains[link] += rate
        return gains
