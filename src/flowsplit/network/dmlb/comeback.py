"""Whether a bin that is taken back has room where it will go."""

from collections import defaultdict
from functools import cached_property

from flowsplit.core.arrays import Floats
from flowsplit.network.dmlb.counters import BinCounters
from flowsplit.network.dmlb.messages import Deviation
from flowsplit.network.dmlb.orders import Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import NetworkView


class Comeback:
    """One router's returns in one step. `expected` is its estimate of each link's load."""

    def __init__(
        self,
        view: NetworkView,
        orders: Orders,
        counters: BinCounters,
        settings: DmlbSettings,
        expected: list[float],
    ) -> None:
        self._view = view
        self._orders = orders
        self._counters = counters
        self._settings = settings
        self._expected = expected

    def admits(self, deviation: Deviation, bin_: int) -> bool:
        """Book the bin's return, unless that would make some link critical."""
        gains = self._gains(deviation, bin_)
        for link, gain in gains.items():
            limit = self._settings.threshold * self._view.capacity.item(link)
            if gain and self._expected[link] + gain > limit:
                return False
        for link, gain in gains.items():
            self._expected[link] += gain
        return True

    @cached_property
    def _rates(self) -> Floats:
        return self._counters.forwarded()

    def _gains(self, deviation: Deviation, bin_: int) -> dict[int, float]:
        """The rate that each link gains: from this router, and by a guess from those downstream."""
        routes = self._view.routes
        destination = deviation.destination
        path = deviation.path
        if heir := self._orders.heir(deviation, bin_):
            after = heir.onward
        else:
            after = routes.shares(routes.map.source[path[0]], destination)
        gains: dict[int, float] = defaultdict(float)
        for link, share in after.items():
            if link not in path:
                gains[link] += share * self._rates.item(destination, bin_)
        for hop, usual, rate in self._view.followers(destination, path, self._settings.bins):
            for link, share in usual.items():
                if link not in path[hop:]:
                    gains[link] += share * rate
        return gains
