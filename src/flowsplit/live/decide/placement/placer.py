"""Runs a policy that places connections, and turns its answers into assignments.

The kernel numbers new connections, and each assignment gives one of the next numbers a path. Every
group of paths that some rule chooses among has a series of numbers of its own.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Choice, PathAssignment
from flowsplit.live.decide.health.report import HealthReport
from flowsplit.live.decide.observation import BusyConnections, Observation
from flowsplit.live.decide.steering.decider import Steering
from flowsplit.live.decide.warnings import PolicyFailed
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy, ConnectionView, next_turns
from flowsplit.policies.connections.capacity import SLICE
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, Observer, Reading
from flowsplit.service.warnings import DaemonWarning

ASSIGNMENT_TIMEOUT = 2  # seconds; the loads that it was based on have changed by then
LONGEST_WAIT = BUCKET_TIMEOUT / 2  # or a bucket could come and go unseen

_CROWD = 24  # active connections, beyond which one more or less on a path matters less and less
_LULL = 2.0  # seconds without a new connection, after which only capacities are to be learnt


def series_of(preference: int, version: int) -> int:
    """The series of a preference, numbered from one. Series 0 is the traffic under no rule."""
    return 2 * preference - (1 if version == 4 else 0)


@dataclass
class PathCapacity:
    interface: str
    # In bit/s, in and out, as measured when it was last full.
    capacities: list[float | None] = field(default_factory=lambda: [None, None])


@dataclass
class PlacementMemory:
    paths: dict[int, PathCapacity] = field(default_factory=dict)  # by slot


class Placement(NamedTuple):
    """The defaults are for a policy that does not place connections."""

    assignments: Sequence[PathAssignment] = ()
    view: ConnectionView | None = None  # the policy's latest
    capacities: Floats | None = None  # as learnt, with a row for each path: in, and out
    due: float = math.inf  # when to read the busy connections next
    series: Sequence[int] = ()  # whose counts to read with them
    warnings: Sequence[DaemonWarning] = ()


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
        """Each path's new connections since the last call. Those with an assignment went where it
        said, and the rest by weight."""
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


class Placer:
    """Places the connections of one plan, and is the only one to change `memory`."""

    def __init__(self, now: float, plan: Plan, memory: PlacementMemory, policy: Policy) -> None:
        sends = plan.directions[0] == "sent"
        self._plan = plan
        self._paths = plan.fit(memory.paths, PathCapacity)
        self._policy = policy if isinstance(policy, ConnectionPolicy) and policy.places else None
        self._observer = Observer(
            plan.stated_sizes.flatten(), plan.has_capacities, sends, plan.seed
        )
        self._sizes = plan.stated_sizes[:, 1 if sends else 0]
        self._series: dict[int, _Numbering] = {}
        self._aimed_at: object = None
        self._view: ConnectionView | None = None
        self._capacities: Floats | None = None
        self._failure: PolicyFailed | None = None
        self._due = 0.0
        self._start = now
        self._last_opened = -math.inf

    def inherit(self, earlier: "Placer") -> None:
        """Keep what was learnt before a reload, of each path that is still the same."""
        if not (self._policy and earlier._policy):
            return
        self._start = earlier._start
        before = {(path.slot, path.interface): n for n, path in enumerate(earlier._plan.paths)}
        for index, path in enumerate(self._plan.paths):
            if (old := before.get((path.slot, path.interface))) is not None:
                self._observer.take_over(index, earlier._observer, old)

    def decide(
        self, seen: Observation, health: HealthReport, steering: Steering, limits: Floats | None
    ) -> Placement:
        """Call it on every pass. `limits` are the shapers', as `Shaping` has them."""
        if not (policy := self._policy):
            return Placement()
        if limits is not None and seen.queues is not None:
            for capacity, limit in zip(self._observer.capacities, limits.flat, strict=True):
                if limit < math.inf:
                    capacity.limited(seen.now - self._start, float(limit))
        for timing in health.timings:
            self._observer.probed(timing.time - self._start, timing.path, timing.round_trip)
        if seen.applied.table_renewed:  # the kernel has started to count again
            for series in self._series.values():
                series.restart()
        if (steering.forwarding, steering.targets) != self._aimed_at:
            self._aimed_at = (steering.forwarding, steering.targets)
            self._aim(policy, np.array(steering.targets), steering.forwarding.choices)
        if seen.table_unreadable or seen.busy is not None:
            self._due = seen.now + LONGEST_WAIT
        assignments = []
        if seen.busy is not None:
            try:
                assignments = self._place(seen.now, policy, seen.busy, health.doubtful)
                self._failure = None
            except Exception as error:  # a user's policy must not take failover down with it
                self._failure = PolicyFailed("connections go by round robin", repr(error))
        if health.load and self._view:
            self._capacities = self._learn_capacities(self._view)
        warnings = [self._failure] if self._failure else []
        return Placement(
            assignments, self._view, self._capacities, self._due, list(self._series), warnings
        )

    def _aim(self, policy: ConnectionPolicy, targets: Floats, choices: Sequence[Choice]) -> None:
        """Take the paths that are now in use, and ask to answer for them at once."""
        wanted = {0: targets}
        for number, choice in enumerate(choices, 1):
            for version, members in zip(VERSIONS, choice, strict=True):
                if len(members) > 1:
                    wanted[series_of(number, version)] = self._group_targets(list(members))
        earlier = self._series
        self._series = {}
        for number, shares in wanted.items():
            if not (series := earlier.get(number)):
                series = _Numbering(copy.deepcopy(policy) if number else policy, shares)
            series.targets = shares
            self._series[number] = series
        self._due = 0.0

    def _learn_capacities(self, view: ConnectionView) -> Floats:
        """The view's capacities. One measured before a restart holds until it is measured again."""
        estimates: Floats = np.array([view.received.capacities, view.sent.capacities]).T
        for row, learnt in enumerate(self._observer.capacities):
            index, way = divmod(row, 2)
            if learnt.measured:
                self._paths[index].capacities[way] = estimates.item(index, way)
            elif remembered := self._paths[index].capacities[way]:
                estimates[index, way] = max(remembered, learnt.peak)
        return estimates

    def _place(
        self, now: float, policy: ConnectionPolicy, busy: BusyConnections, doubtful: Bools
    ) -> list[PathAssignment]:
        """Answer once for the traffic under no rule, and once for each group that a rule uses."""
        counted = {n: series for n, series in self._series.items() if n in busy.placed}
        opened = np.zeros(len(self._sizes))
        for number, series in counted.items():
            opened += series.opened(busy.placed[number])
        reading = Reading(now - self._start, busy.buckets, busy.sizes, busy.idle, opened)
        view = self._view = self._observer.view(reading, self._series[0].targets, doubtful)
        assignments = []
        for number, series in counted.items():
            if number:
                view = replace(view, targets=series.targets, allowed=np.ones(len(opened)))
            paths = next_turns(series.policy, view) if series.targets.any() else []
            for connection, path in series.changes(now, paths):
                assignments.append(PathAssignment(number, connection, self._plan.paths[path].slot))
        if opened.any():
            self._last_opened = now
        if len(counted) == len(self._series):
            self._due = now + min(self._wait(now, policy, busy, view.interval), LONGEST_WAIT)
        else:
            self._due = now
        return assignments

    def _wait(
        self, now: float, policy: ConnectionPolicy, busy: BusyConnections, interval: float
    ) -> float:
        wait = policy.every * max(1, np.count_nonzero(busy.idle < interval) / _CROWD)
        if now - self._last_opened > _LULL:
            return max(wait, SLICE if len(busy.buckets) else LONGEST_WAIT / 2)
        return wait

    def _group_targets(self, members: list[int]) -> Floats:
        sizes = np.zeros(len(self._sizes))
        sizes[members] = self._sizes[members] if self._sizes[members].any() else 1
        targets: Floats = sizes / sizes.sum()
        return targets
