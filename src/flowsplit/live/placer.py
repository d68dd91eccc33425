"""Runs a connection policy: reads the kernel's buckets, asks it, and hands out its turns."""

import copy
import math
import socket
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import turns
from flowsplit.live.kernel.counters import read_elements, read_tally
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.situation import Choice
from flowsplit.live.kernel.system import KernelError
from flowsplit.policies.connections.base import ConnectionPolicy, ConnectionView, next_turns
from flowsplit.policies.connections.capacity import SLICE
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, Observer, Reading

_BUDGET = 0.04  # of a core, on however slow a machine
_LONGEST_WAIT = BUCKET_TIMEOUT / 2
_CROWD = 24  # active connections, beyond which one more or less on a path matters less and less
_LULL = 2.0  # seconds without a new connection, after which only capacities are to be learnt


def stated_sizes(plan: Plan) -> Floats:
    """Each path's capacity or weight: in, and out."""
    return np.array([[p.config.size(way) for way in ("received", "sent")] for p in plan.paths])


class _Series:
    """Connections that the kernel numbers together, and the turns that they have been given."""

    def __init__(self, policy: ConnectionPolicy) -> None:
        self.policy = policy
        self._next = 0
        self._given: dict[int, tuple[int, float]] = {}  # by number: the path, and when it was given

    def restart(self) -> None:
        self._next, self._given = 0, {}

    def opened(self, placed: int, targets: Floats) -> Floats:
        """Since the last call. Those that took a turn went where it said, the rest by weight."""
        count, self._next = max(placed - self._next, 0), placed
        taken = [self._given.pop(number)[0] for number in [n for n in self._given if n < placed]]
        opened: Floats = (
            np.bincount(taken, minlength=len(targets)) + max(count - len(taken), 0) * targets
        )
        return opened

    def changes(self, paths: list[int], now: float) -> list[tuple[int, int]]:
        """The turns that the kernel must be given, so that its next connections take `paths`."""
        changed = [
            (number, path)
            for number, path in enumerate(paths, self._next)
            if (old := self._given.get(number, (-1, 0.0)))[0] != path
            or now - old[1] > turns.TURN_TIMEOUT / 2
        ]
        self._given |= {number: (path, now) for number, path in changed}
        return changed


class Placer:
    def __init__(self, plan: Plan, policy: ConnectionPolicy, earlier: "Placer | None") -> None:
        self._plan, self._policy = plan, policy
        have_capacity, sends = (
            plan.paths[0].config.capacity is not None,
            plan.config.directions[0] == "sent",
        )
        self.observer = Observer(stated_sizes(plan).ravel(), have_capacity, sends, plan.seed)
        self.view: ConnectionView | None = None
        self.due, self._start, self._cost = 0.0, time.monotonic(), 0.0
        self._generation, self._sizes = 0, stated_sizes(plan)[:, int(sends)]
        self._last_opened = -math.inf
        self._series = {0: _Series(policy)}
        if earlier:
            self._inherit(earlier)

    def probed(self, path: int, now: float, round_trip: float) -> None:
        self.observer.probed(now - self._start, path, round_trip)

    def run(
        self, dataplane: Dataplane, targets: Floats, doubtful: Bools, choices: Sequence[Choice]
    ) -> None:
        """Answer once for the traffic under no rule, and once for each group that a rule uses."""
        began, now, plan = time.thread_time(), time.monotonic(), self._plan
        self.due = now + _LONGEST_WAIT
        wanted = {0: targets} | self._groups(dataplane, choices)
        buckets = read_elements(dataplane.channel, plan, "busy")
        now, opened = time.monotonic(), np.zeros(len(targets))
        for number, shares in wanted.items():
            counted = read_tally(dataplane.channel, plan, f"placed_{number}").packets
            opened += self._series[number].opened(counted, shares)
        keys, sizes = buckets["key"].astype(np.int64), buckets["bytes"].astype(np.float64)
        idle = BUCKET_TIMEOUT - buckets["expires"] / 1000
        reading = Reading(now - self._start, keys, sizes, idle, opened)
        view = self.view = self.observer.view(reading, targets, doubtful)
        for number, shares in wanted.items():
            if number:
                view = replace(view, targets=shares, allowed=np.ones(len(shares)))
            if shares.any():
                self._give(number, next_turns(self._series[number].policy, view), now)
        self._cost += (time.thread_time() - began - self._cost) / 8
        self._last_opened = now if opened.any() else self._last_opened
        wait = self._policy.every * max(1, np.count_nonzero(idle < view.interval) / _CROWD)
        if now - self._last_opened > _LULL:
            wait = max(wait, SLICE if len(keys) else _LONGEST_WAIT / 2)
        self.due = now + min(max(wait, self._cost / _BUDGET), _LONGEST_WAIT)

    def _groups(self, dataplane: Dataplane, choices: Sequence[Choice]) -> dict[int, Floats]:
        """The targets of each series that has paths to choose from."""
        if dataplane.generation != self._generation:  # the kernel has started to count again
            self._generation = dataplane.generation
            for series in self._series.values():
                series.restart()
        groups = {}
        for number, choice in enumerate(choices, 1):
            for version, members in zip(VERSIONS, choice, strict=True):
                if len(members) > 1:
                    at, sizes = turns.series_of(number, version), np.zeros(len(self._sizes))
                    sizes[list(members)] = (
                        self._sizes[list(members)] if self._sizes[list(members)].any() else 1
                    )
                    groups[at] = sizes / sizes.sum()
                    if at not in self._series:
                        self._series[at] = _Series(copy.deepcopy(self._policy))
        return groups

    def _give(self, series: int, paths: list[int], now: float) -> None:
        if not (changed := self._series[series].changes(paths, now)):
            return
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:
                for number, path in changed:
                    turns.give(channel, self._plan, series, number, self._plan.paths[path])
        except OSError as error:
            fix = "Bring the loopback up: ip link set lo up."
            raise KernelError(f"cannot hand out turns: {error.strerror}", fix=fix) from None

    def _inherit(self, earlier: "Placer") -> None:
        """What was learnt of a path holds through a reload, unless the path is not the same."""
        self._start = earlier._start
        before = {(path.slot, path.interface): n for n, path in enumerate(earlier._plan.paths)}
        for index, path in enumerate(self._plan.paths):
            if (old := before.get((path.slot, path.interface))) is not None:
                self.observer.take_over(index, earlier.observer, old)
