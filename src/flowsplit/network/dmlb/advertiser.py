"""The part of a router that decides: it relieves critical links, and later undoes that."""

import math
import random
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import count

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.network.dmlb.comeback import Comeback
from flowsplit.network.dmlb.counters import BinCounters
from flowsplit.network.dmlb.episode import Episode
from flowsplit.network.dmlb.messages import (
    Addressed,
    Alarm,
    Deviation,
    LinkPath,
    OrderId,
    Priority,
    Withdrawal,
)
from flowsplit.network.dmlb.orders import Orders
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.shift import Movable, Shift
from flowsplit.network.dmlb.view import LinkShares, NetworkView


@dataclass
class StepPlan:
    """What an advertiser wants done. A new deviation comes with the end of those it replaces."""

    moves: list[tuple[Deviation, list[Withdrawal]]] = field(default_factory=list)
    withdrawals: list[Withdrawal] = field(default_factory=list)
    alarms: list[Addressed] = field(default_factory=list)


class Advertiser:
    """Sees only its router's `view`, `orders` and counters."""

    def __init__(
        self,
        node: int,
        view: NetworkView,
        orders: Orders,
        settings: DmlbSettings,
        seed: int,
        first_serial: int,
    ) -> None:
        self._node = node
        self._view = view
        self._orders = orders
        self._settings = settings
        self._id = view.routes.map.router_ids[node]
        self._random = random.Random(f"{seed} {self._id}")
        self._serials = count(first_serial)
        self._critical: list[int] = []
        self._alarmed = -math.inf
        self._step_time = 0.0
        self._plan = StepPlan()
        self._episodes: dict[int, Episode] = {}
        self.bounded_searches = 0

    def critical_links(self) -> list[int]:
        """This router's, the fullest first."""
        view = self._view
        links = view.routes.map.links_from[self._node]
        critical = [link for link in links if view.utilisation(link) > self._settings.threshold]
        return sorted(critical, key=view.utilisation, reverse=True)

    def decide(
        self, now: float, step_time: float, counters: BinCounters, alarms: list[Alarm]
    ) -> StepPlan:
        view = self._view
        self._step_time = step_time
        self._plan = StepPlan()
        critical = self.critical_links()
        threshold = self._settings.threshold
        alarms = [alarm for alarm in alarms if view.utilisation(alarm.link) > threshold]
        if alarms or not set(critical) <= set(self._critical):
            self._alarmed = step_time
        self._critical = critical
        if not (critical or alarms or self._episodes):
            return self._plan
        expected = view.load.tolist()
        if critical or alarms:
            avoided = [alarm.link for alarm in alarms]
            rates = counters.forwarded()  # zeroed as bins move, so that each moves once in a step
            for link in critical:
                self._relieve(self._shift(link, expected, avoided), rates, counters)
            for alarm in alarms:
                self._adjust(alarm, self._shift(alarm.link, expected, avoided), rates)
        comeback = Comeback(view, self._orders, counters, self._settings, expected)
        for episode in self._episodes.values():
            self._plan.withdrawals += episode.wind_down(now, comeback)
        return self._plan

    def deviate(
        self, emitted: float, relieves: int, destination: int, path: LinkPath, bins: list[int]
    ) -> tuple[Deviation, list[Withdrawal]]:
        """A new deviation of this router's, and the withdrawals of those that it replaces."""
        distance = self._view.routes.distance.item(destination, self._node)
        serial = next(self._serials)
        alarmed = self._alarmed if math.isfinite(self._alarmed) else emitted
        priority = Priority(emitted, alarmed, -distance, -self._id, serial)
        id_ = OrderId(self._id, serial)
        deviation = Deviation(id_, destination, path, tuple(bins), priority, relieves)
        if relieves not in self._episodes:
            self._episodes[relieves] = Episode(relieves, self._view, self._settings)
        return deviation, self._episodes[relieves].add(deviation)

    def forget(self, deviation: Deviation) -> None:
        """One of this router's deviations has gone, or never came about."""
        self._episodes[deviation.relieves].forget(deviation)

    def resume_returns(self) -> None:
        """Once the network has changed, an earlier relapse says nothing about the next return."""
        for episode in self._episodes.values():
            episode.resume()

    def _shift(self, link: int, expected: list[float], avoided: list[int]) -> Shift:
        shift = Shift(self._view, self._settings, self._node, link, expected, avoided)
        if not shift.search.exact:
            self.bounded_searches += 1
        return shift

    def _relieve(self, shift: Shift, rates: Floats, counters: BinCounters) -> None:
        """Move some random bins of every destination that leaves by the critical link."""
        on_link = counters.leaving_by(shift.link) & (rates > 0)
        for destination in self._shuffled(np.asarray(on_link.any(axis=1))):
            if shift.reaches(destination):
                bins = self._pick(np.flatnonzero(on_link[destination]).tolist())
                self._move(shift.link, shift, destination, self._routes(destination, bins), rates)
        if not shift.moved:
            feeders = [self._advertisers_onto(shift.link, on_link, rates)]
            if self._settings.recruit:
                feeders.append(counters.received(on_link))
            self._alarm_upstream(shift.link, feeders)

    def _advertisers_onto(self, link: int, on_link: Bools, rates: Floats) -> dict[int, float]:
        """The rate that each has put on `link`. One whose own link is worse off is left alone."""
        utilisation = self._view.load / self._view.capacity
        cooler = set(np.flatnonzero(utilisation < utilisation[link]).tolist())
        source = self._view.routes.map.source
        sent: dict[int, float] = defaultdict(float)
        for destination in np.flatnonzero(on_link.any(axis=1)).tolist():
            bins = np.flatnonzero(on_link[destination]).tolist()
            for bin_, order in self._orders.in_force(destination, bins).items():
                if order.deviation.relieves in cooler:
                    sent[source[order.deviation.path[0]]] += rates.item(destination, bin_)
        sent.pop(self._node, None)
        return sent

    def _alarm_upstream(self, link: int, feeders: list[dict[int, float]]) -> None:
        """Ask the fewest routers whose traffic covers the excess: asking all would overshoot."""
        view = self._view
        excess = view.load.item(link) - self._settings.threshold * view.capacity.item(link)
        asked = set()
        for group in feeders:
            for node, rate in sorted(group.items(), key=lambda item: -item[1]):
                if excess > 0 and rate > 0 and node not in asked:
                    self._plan.alarms.append(Addressed(node, Alarm(link, min(rate, excess))))
                    asked.add(node)
                    excess -= rate

    def _adjust(self, alarm: Alarm, shift: Shift, rates: Floats) -> None:
        """Give other paths to bins that this router sends over a link downstream."""
        for link, episode in list(self._episodes.items()):
            for destination, standing in episode.standing.items():
                if shift.moved < alarm.rate and shift.reaches(destination):
                    held = [bin_ for bin_, old in standing.items() if alarm.link in old.path]
                    self._move_crossing(link, shift, destination, held, rates)
        if self._settings.recruit and not shift.moved:
            for destination in self._shuffled(self._view.routes.is_next_hop[:, alarm.link]):
                if shift.moved < alarm.rate and shift.reaches(destination):
                    bins = np.flatnonzero(rates[destination]).tolist()
                    self._move_crossing(alarm.link, shift, destination, bins, rates)

    def _move_crossing(
        self, relieves: int, shift: Shift, destination: int, bins: list[int], rates: Floats
    ) -> None:
        """Move some of those `bins` that carry traffic over the link of the `shift`."""
        routes = self._routes(destination, bins)
        crossing = [b for b in bins if shift.link in routes[b] and rates.item(destination, b)]
        if chosen := self._pick(crossing):
            self._move(relieves, shift, destination, {b: routes[b] for b in chosen}, rates)

    def _shuffled(self, destinations: Bools) -> list[int]:
        order: list[int] = np.flatnonzero(destinations).tolist()
        self._random.shuffle(order)
        return order

    def _pick(self, bins: list[int]) -> list[int]:
        return self._random.sample(bins, min(len(bins), self._settings.moves))

    def _routes(self, destination: int, bins: list[int]) -> dict[int, LinkShares]:
        """Where each bin goes from here, unless an order further on says otherwise."""
        routes = dict.fromkeys(bins, self._view.routes.shares(self._node, destination))
        for bin_, order in self._orders.in_force(destination, bins).items():
            routes[bin_] = order.onward
        return routes

    def _move(
        self,
        relieves: int,
        shift: Shift,
        destination: int,
        routes: dict[int, LinkShares],
        rates: Floats,
    ) -> None:
        movable = [Movable(b, rates.item(destination, b), route) for b, route in routes.items()]
        for path, bins in shift.place(destination, movable).items():
            rates[destination, bins] = 0
            self._plan.moves.append(
                self.deviate(self._step_time, relieves, destination, path, bins)
            )
