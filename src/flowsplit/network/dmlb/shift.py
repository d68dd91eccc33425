"""One step of moving bins off a link: the choice of paths, and how many bins each gets."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.network.dmlb.messages import LinkPath
from flowsplit.network.dmlb.pareto import ParetoPaths, RankedPath
from flowsplit.network.dmlb.settings import MAX_HOPS, DmlbSettings
from flowsplit.network.dmlb.view import LinkShares, NetworkView

# Above the threshold, a link takes bins only while it stays this much less utilised than the one
# that they leave. Without the gap two critical links would trade bins for ever.
_GAP = 0.03
# A full link still has this part of its capacity to offer, so that ratios to it are finite.
_LEAST_SPARE = 1e-3
# Searches of their own, for destinations that are barred from the best paths. On a large network
# each takes tens of milliseconds, and the next step takes the destinations in another order.
_MOST_EXTRA_SEARCHES = 4


class Movable(NamedTuple):
    bin: int
    rate: float  # bit/s through this router
    route: LinkShares  # where it goes now, as far as this router knows


class Shift:
    """`expected` is the router's estimate of each link's load once its moves so far apply."""

    def __init__(
        self,
        view: NetworkView,
        settings: DmlbSettings,
        origin: int,
        link: int,
        expected: list[float],
        avoided: Collection[int],
    ) -> None:
        self.link = link
        self.moved = 0.0  # bit/s
        self._view = view
        self._settings = settings
        self._expected = expected
        self._capacity: list[float] = view.capacity.tolist()
        load = np.array(expected)
        usable = view.routes.up & view.open & (load < view.capacity * self._ceiling(0))
        usable[[link, *avoided]] = False
        spare = np.maximum(view.capacity - load, view.capacity * _LEAST_SPARE)
        self._spare = np.where(usable, spare, 0)
        self._origin = origin
        self.search = ParetoPaths(view.routes.map.graph, self._spare, origin, settings.labels)
        self._extra_searches: dict[bytes, ParetoPaths] = {}

    def reaches(self, destination: int) -> bool:
        return self.search.reaches(self._view.routes.ends[destination])

    def place(self, destination: int, bins: Sequence[Movable]) -> dict[LinkPath, list[int]]:
        """Deal `bins` over the best paths in inverse proportion to their costs.

        A bin for which no path has room stays where it is.
        """
        detours = [
            detour
            for detour in self._best_paths(destination)
            # On a slower path, the order would not be in force for the next measurement.
            if detour.delay < self._settings.wait and len(detour.path) <= MAX_HOPS
        ]
        dealt: dict[LinkPath, list[int]] = defaultdict(list)
        dragged = {detour: self._dragged(destination, detour.path) for detour in detours}
        counts = dict.fromkeys(detours, 0)
        for movable in bins:
            # Sainte-Laguë's rule keeps the counts proportional however many bins there are.
            for detour in sorted(detours, key=lambda one: (counts[one] + 0.5) * one.cost):
                if self._take(movable, dragged[detour]):
                    dealt[detour.path].append(movable.bin)
                    counts[detour] += 1
                    break
        return dealt

    def _best_paths(self, destination: int) -> list[RankedPath]:
        routes = self._view.routes
        best = self.search.ranked(routes.ends[destination], self._settings.paths)
        barred = self._view.barred(destination)
        if barred is None:
            return best
        allowed = [detour for detour in best if not barred[list(detour.path)].any()]
        searches = self._extra_searches
        key = barred.tobytes()
        if allowed != best and key not in searches and len(searches) < _MOST_EXTRA_SEARCHES:
            spare = np.where(barred, 0, self._spare)
            searches[key] = ParetoPaths(
                routes.map.graph, spare, self._origin, self._settings.labels
            )
        if key in searches:
            return searches[key].ranked(routes.ends[destination], self._settings.paths)
        return allowed

    def _ceiling(self, leaving: float) -> float:
        relieved = (self._expected[self.link] - leaving) / self._capacity[self.link]
        return max(self._settings.threshold, relieved - _GAP)

    def _dragged(self, destination: int, path: LinkPath) -> dict[int, float]:
        """The rate that each link gains, per bin, from routers downstream that obey the order."""
        gain = dict.fromkeys(path, 0.0)
        for hop, usual, rate in self._view.followers(destination, path, self._settings.bins):
            for link in path[hop:]:
                gain[link] += rate * (1 - usual.get(link, 0))
        return gain

    def _take(self, movable: Movable, dragged: dict[int, float]) -> bool:
        """Book `movable` onto the links of `dragged`, if they all have room."""
        expected = self._expected
        rate = movable.rate
        ceiling = self._ceiling(rate)
        for link, extra in dragged.items():
            full = expected[link] + rate + extra > ceiling * self._capacity[link]
            if full and (extra or movable.route.get(link, 0) < 1):
                return False
        for link, share in movable.route.items():
            expected[link] -= rate * share
        for link, extra in dragged.items():
            expected[link] += rate + extra
        self.moved += rate
        return True
