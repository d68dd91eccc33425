"""The part of a router that decides: it relieves critical links, and later undoes that."""

import math
import random
from collections import defaultdict

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.network.dmlb.comeback import Comeback
from flowsplit.network.dmlb.counters import Counters
from flowsplit.network.dmlb.episode import Episode
from flowsplit.network.dmlb.messages import Alarm, Deviation, Message, Path, Priority
from flowsplit.network.dmlb.orders import Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.shift import Movable, Shift
from flowsplit.network.dmlb.view import LinkDatabase
from flowsplit.network.forwarding import ForwardingTable


class Advertiser:
    """Sees only its router's `view`, `orders`, forwarding `entries` and counters."""

    def __init__(
        self,
        node: int,
        view: LinkDatabase,
        orders: Orders,
        entries: ForwardingTable,
        settings: DmlbSettings,
        seed: int,
    ) -> None:
        self._node, self._view, self._orders, self._entries = node, view, orders, entries
        self._settings = settings
        self._random = random.Random(f"{seed} {node}")
        self._links: list[int] = np.flatnonzero(view.map.topology.source == node).tolist()
        self._critical: list[int] = []
        self._alarmed = -math.inf
        self._now = 0.0
        self._outbox: list[Message] = []
        self.episodes: dict[int, Episode] = {}
        self.bounded_searches = 0

    def decide(self, now: float, counters: Counters, alarms: list[Alarm]) -> list[Message]:
        """One step: the messages to send."""
        view, self._now, self._outbox = self._view, now, []
        threshold = self._settings.threshold
        critical = [link for link in self._links if view.utilisation(link) > threshold]
        alarms = [alarm for alarm in alarms if view.utilisation(alarm.link) > threshold]
        if alarms or not set(critical) <= set(self._critical):
            self._alarmed = now
        self._critical = sorted(critical, key=view.utilisation, reverse=True)
        if not (critical or alarms or self.episodes):
            return []
        expected = view.load.tolist()
        if critical or alarms:
            avoided = [alarm.link for alarm in alarms]
            rates = counters.forwarded()  # zeroed as bins move, so that each moves once in a step
            for link in self._critical:
                self._relieve(self._shift(link, expected, avoided), rates, counters)
            for alarm in alarms:
                self._adjust(alarm, self._shift(alarm.link, expected, avoided), rates)
        comeback = Comeback(view, self._orders, counters, self._settings, expected)
        for episode in self.episodes.values():
            self._outbox += episode.wind_down(now, comeback)
        return self._outbox

    def _shift(self, link: int, expected: list[float], avoided: list[int]) -> Shift:
        shift = Shift(self._view, self._settings, self._node, link, expected, avoided)
        self.bounded_searches += not shift.search.exact
        return shift

    def _relieve(self, shift: Shift, rates: Floats, counters: Counters) -> None:
        """Move some random bins of every destination that leaves by the critical link."""
        on_link = (self._entries == shift.link) & (rates > 0)
        for destination in self._shuffled(on_link.any(axis=1)):
            if shift.search.reaches(destination):
                bins = self._pick(np.flatnonzero(on_link[destination]).tolist())
                self._move(shift.link, shift, destination, self._paths(destination, bins), rates)
        if not shift.moved:
            feeders = [self._advertisers_onto(shift.link, on_link, rates)]
            if self._settings.recruit:
                feeders.append(counters.received(on_link))
            self._alarm_upstream(shift.link, feeders)

    def _advertisers_onto(self, link: int, on_link: Bools, rates: Floats) -> dict[int, float]:
        """The rate that each has put on `link`. One whose own link is worse off is left alone."""
        utilisation = self._view.load / self._view.map.topology.capacity
        cooler = set(np.flatnonzero(utilisation < utilisation[link]).tolist())
        sent: dict[int, float] = defaultdict(float)
        for destination in np.flatnonzero(on_link.any(axis=1)).tolist():
            bins = np.flatnonzero(on_link[destination]).tolist()
            for bin_, order in self._orders.in_force(destination, bins).items():
                if order.deviation.relieves in cooler:
                    sent[order.deviation.advertiser] += rates.item(destination, bin_)
        sent.pop(self._node, None)
        return sent

    def _alarm_upstream(self, link: int, feeders: list[dict[int, float]]) -> None:
        """Ask the fewest routers whose traffic covers the excess: asking all would overshoot."""
        excess = self._view.load[link] - self._settings.threshold * self._view.map.capacity[link]
        asked = set()
        for group in feeders:
            for node, rate in sorted(group.items(), key=lambda item: -item[1]):
                if excess > 0 and rate > 0 and node not in asked:
                    self._outbox.append(Alarm(node, link, min(rate, excess)))
                    asked.add(node)
                    excess -= rate

    def _adjust(self, alarm: Alarm, shift: Shift, rates: Floats) -> None:
        """Give other paths to bins that this router sends over a link downstream."""
        for link, episode in list(self.episodes.items()):
            for destination, standing in episode.standing.items():
                if shift.moved < alarm.rate and shift.search.reaches(destination):
                    held = [bin_ for bin_, old in standing.items() if alarm.link in old.path]
                    self._move_crossing(link, shift, destination, held, rates)
        if self._settings.recruit and not shift.moved:
            next_link = self._view.defaults.next_link
            beyond = next_link[:, self._view.map.source[alarm.link]] == alarm.link
            for destination in self._shuffled(beyond):
                if shift.moved < alarm.rate and shift.search.reaches(destination):
                    bins = list(range(self._settings.bins))
                    self._move_crossing(alarm.link, shift, destination, bins, rates)

    def _move_crossing(
        self, relieves: int, shift: Shift, destination: int, bins: list[int], rates: Floats
    ) -> None:
        paths = self._paths(destination, bins)
        crossing = [b for b in bins if shift.link in paths[b] and rates.item(destination, b)]
        if chosen := self._pick(crossing):
            self._move(relieves, shift, destination, {b: paths[b] for b in chosen}, rates)

    def _shuffled(self, destinations: Bools) -> list[int]:
        order: list[int] = np.flatnonzero(destinations).tolist()
        self._random.shuffle(order)
        return order

    def _pick(self, bins: list[int]) -> list[int]:
        return self._random.sample(bins, min(len(bins), self._settings.moves))

    def _paths(self, destination: int, bins: list[int]) -> dict[int, Path]:
        """Where each bin goes from here, unless an order further on says otherwise."""
        default = self._view.defaults.path(self._node, destination)
        orders = self._orders.in_force(destination, bins)
        return {bin_: orders[bin_].onward if bin_ in orders else default for bin_ in bins}

    def _move(
        self, relieves: int, shift: Shift, destination: int, paths: dict[int, Path], rates: Floats
    ) -> None:
        movable = [Movable(b, rates.item(destination, b), path) for b, path in paths.items()]
        distance = self._view.defaults.distance.item(destination, self._node)
        priority = Priority(self._now, self._alarmed, -distance, -self._node)
        for path, bins in shift.place(destination, movable).items():
            rates[destination, bins] = 0
            deviation = Deviation(self._node, destination, path, tuple(bins), priority, relieves)
            if relieves not in self.episodes:
                self.episodes[relieves] = Episode(relieves, self._view, self._settings)
            self._outbox += [*self.episodes[relieves].add(deviation), deviation]
