"""One step of moving bins off a link: the choice of paths, and how many bins each gets."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.network.dmlb.messages import Path
from flowsplit.network.dmlb.pareto import ParetoPaths
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import LinkDatabase

# Above the threshold, a link takes bins only while it stays this much less utilised than the one
# that they leave. Without the gap two critical links would trade bins for ever.
_GAP = 0.03
# A full link still has this part of its capacity to offer, so that ratios to it are finite.
_LEAST_SPARE = 1e-3


class Movable(NamedTuple):
    bin: int
    rate: float  # bit/s through this router
    path: Path  # where it goes now, as far as this router knows


class Shift:
    """`expected` is the router's estimate of each link's load once its moves so far apply."""

    def __init__(
        self,
        view: LinkDatabase,
        settings: DmlbSettings,
        origin: int,
        link: int,
        expected: list[float],
        avoided: Collection[int],
    ) -> None:
        self._settings, self.link, self._expected = settings, link, expected
        self._view, self._capacity = view, view.map.capacity
        capacity, load = view.map.topology.capacity, np.array(expected)
        usable = view.up & (load < capacity * self._ceiling(0))
        usable[[link, *avoided]] = False
        spare = np.maximum(capacity - load, capacity * _LEAST_SPARE) * usable
        self.search = ParetoPaths(view.map.graph, spare, origin, settings.labels)
        self.moved = 0.0  # bit/s

    def place(self, destination: int, bins: Sequence[Movable]) -> dict[Path, list[int]]:
        """Deal `bins` over the best paths in inverse proportion to their costs.

        A bin for which no path has room stays where it is.
        """
        paths = [
            candidate
            for candidate in self.search.ranked(destination, self._settings.paths)
            if candidate.delay < self._settings.wait  # or the advertisement would come too late
        ]
        dealt: dict[Path, list[int]] = defaultdict(list)
        dragged = {candidate: self._dragged(destination, candidate.path) for candidate in paths}
        counts = dict.fromkeys(paths, 0)
        for movable in bins:
            # Sainte-Laguë's rule keeps the counts proportional however many bins there are.
            for candidate in sorted(paths, key=lambda path: (counts[path] + 0.5) * path.cost):
                if self._take(movable, dragged[candidate]):
                    dealt[candidate.path].append(movable.bin)
                    counts[candidate] += 1
                    break
        return dealt

    def _ceiling(self, leaving: float) -> float:
        relieved = (self._expected[self.link] - leaving) / self._capacity[self.link]
        return max(self._settings.threshold, relieved - _GAP)

    def _dragged(self, destination: int, path: Path) -> dict[int, float]:
        """The rate that each link gains, per bin, from routers downstream that obey the order."""
        gain = dict.fromkeys(path, 0.0)
        for hop, usual, rate in self._view.followers(destination, path, self._settings.bins):
            for link in path[hop:]:
                if link not in usual:
                    gain[link] += rate
        return gain

    def _take(self, movable: Movable, dragged: dict[int, float]) -> bool:
        """Book `movable` onto the links of `dragged`, if they all have room."""
        expected, rate, ceiling = self._expected, movable.rate, self._ceiling(movable.rate)
        for link, extra in dragged.items():
            full = expected[link] + rate + extra > ceiling * self._capacity[link]
            if full and (extra or link not in movable.path):
                return False
        for link in movable.path:
            expected[link] -= rate
        for link, extra in dragged.items():
            expected[link] += rate + extra
        self.moved += rate
        return True
