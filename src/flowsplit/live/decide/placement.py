"""Runs a policy that places connections, and turns its answers into assignments.

The kernel numbers new connections, and each assignment gives one of the next numbers a path. Every
group of paths that some rule chooses among has a series of numbers of its own.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Choice, PathAssignment
from flowsplit.live.decide.memory import PathMemory
from flowsplit.live.decide.observation import BusyConnections
from flowsplit.policies.connections.base import ConnectionPolicy, ConnectionView, next_turns
from flowsplit.policies.connections.capacity import SLICE
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, Observer, Reading

ASSIGNMENT_TIMEOUT = 2  # seconds; the loads that it was based on have changed by then
LONGEST_WAIT = BUCKET_TIMEOUT / 2  # or a bucket could come and go unseen

_CROWD = 24  # active connections, beyond which one more or less on a path matters less and less
_LULL = 2.0  # seconds without a new connection, after which only capacities are to be learnt


def series_of(preference: int, version: int) -> int:
    """For the preference of this number, from one. Series 0 is the traffic under no rule."""
    return 2 * preference - (1 if version == 4 else 0)


def stated_sizes(plan: Plan) -> Floats:
    """Each path's capacity or weight: in, and out."""
    return np.array([[p.config.size(way) for way in ("received", "sent")] for p in plan.paths])


class _Numbering:
    """Connections that the kernel numbers together, and the paths that they have been given."""

    def __init__(self, policy: ConnectionPolicy, targets: Floats) -> None:
        self.policy = policy
        self.targets = targets
        self._next: int | None = None
        self._given: dict[int, tuple[int, float]] = {}  # by number: the path, and when it was given

    def restart(self) -> None:
        self._next = 0
        self._given = {}

    def opened(self, placed: int) -> Floats:
        """Since the last call. Those with an assignment went where it said, the rest by weight."""
        count = 0 if self._next is None else placed - self._next
        self._next = placed
        taken = [self._given.pop(number)[0] for number in [n for n in self._given if n < placed]]
        unassigned = max(count - len(taken), 0)
        opened: Floats = np.bincount(taken, minlength=len(self.targets)) + unassigned * self.targets
        return opened

    def changes(self, now: float, paths: list[int]) -> Iterator[tuple[int, int]]:
        """The numbers and paths to give the kernel, so that the next connections take `paths`."""
        for number, path in enumerate(paths, self._next or 0):
            old_path, given = self._given.get(number, (None, 0.0))
            if old_path != path or now - given > ASSIGNMENT_TIMEOUT / 2:
                self._given[number] = (path, now)
                yield number, path


class Placement:
    def __init__(self, now: float, plan: Plan, policy: ConnectionPolicy) -> None:
        sends = plan.directions[0] == "sent"
        self.view: ConnectionView | None = None
        self.due = 0.0
        self.series: dict[int, _Numbering] = {}
        self._plan = plan
        self._policy = policy
        self._observer = Observer(stated_sizes(plan).ravel(), plan.has_capacities, sends, plan.seed)
        self._sizes = stated_sizes(plan)[:, 1 if sends else 0]
        self._start = now
        self._last_opened = -math.inf

    def inherit(self, earlier: "Placement") -> None:
        """What was learnt of a path holds through a reload, unless the path is not the same."""
        self._start = earlier._start
        before = {(path.slot, path.interface): n for n, path in enumerate(earlier._plan.paths)}
        for index, path in enumerate(self._plan.paths):
            if (old := before.get((path.slot, path.interface))) is not None:
                self._observer.take_over(index, earlier._observer, old)

    def aim(self, targets: Floats, choices: Sequence[Choice]) -> None:
        """Take the paths that are now in use, and answer at once for them."""
        wanted = {0: targets}
        for number, choice in enumerate(choices, 1):
            for version, members in zip(VERSIONS, choice, strict=True):
                if len(members) > 1:
                    wanted[series_of(number, version)] = self._group_targets(list(members))
        self.series = {number: self._aimed(number, shares) for number, shares in wanted.items()}
        self.due = 0.0

    def restart(self) -> None:
        """The kernel has started to count again."""
        for series in self.series.values():
            series.restart()

    def probed(self, now: float, path: int, round_trip: float) -> None:
        self._observer.probed(now - self._start, path, round_trip)

    def capacities(self, paths: Sequence[PathMemory]) -> Floats | None:
        """In and out. What was measured before a restart holds until it is measured again."""
        if not self.view:
            return None
        estimates = np.array([self.view.received.capacities, self.view.sent.capacities]).T
        for row, learnt in enumerate(self._observer.capacities):
            index, way = divmod(row, 2)
            if learnt.measured:
                paths[index].capacities[way] = estimates.item(index, way)
            elif remembered := paths[index].capacities[way]:
                estimates[index, way] = max(remembered, learnt.peak)
        return estimates

    def place(self, now: float, busy: BusyConnections, doubtful: Bools) -> list[PathAssignment]:
        """Answer once for the traffic under no rule, and once for each group that a rule uses."""
        self.due = now + LONGEST_WAIT  # should the policy fail
        counted = {n: series for n, series in self.series.items() if n in busy.placed}
        opened = np.zeros(len(self._sizes))
        for number, series in counted.items():
            opened += series.opened(busy.placed[number])
        reading = Reading(now - self._start, busy.buckets, busy.sizes, busy.idle, opened)
        view = self.view = self._observer.view(reading, self.series[0].targets, doubtful)
        assignments = []
        for number, series in counted.items():
            if number:
                view = replace(view, targets=series.targets, allowed=np.ones(len(opened)))
            paths = next_turns(series.policy, view) if series.targets.any() else []
            for connection, path in series.changes(now, paths):
                assignments.append(PathAssignment(number, connection, self._plan.paths[path].slot))
        if opened.any():
            self._last_opened = now
        if len(counted) == len(self.series):
            self.due = now + min(self._wait(now, busy, view.interval), LONGEST_WAIT)
        else:
            self.due = now
        return assignments

    def _wait(self, now: float, busy: BusyConnections, interval: float) -> float:
        wait = self._policy.every * max(1, np.count_nonzero(busy.idle < interval) / _CROWD)
        if now - self._last_opened > _LULL:
            return max(wait, SLICE if len(busy.buckets) else LONGEST_WAIT / 2)
        return wait

    def _aimed(self, number: int, targets: Floats) -> _Numbering:
        if series := self.series.get(number):
            series.targets = targets
            return series
        return _Numbering(copy.deepcopy(self._policy) if number else self._policy, targets)

    def _group_targets(self, members: list[int]) -> Floats:
        sizes = np.zeros(len(self._sizes))
        sizes[members] = self._sizes[members] if self._sizes[members].any() else 1
        targets: Floats = sizes / sizes.sum()
        return targets
