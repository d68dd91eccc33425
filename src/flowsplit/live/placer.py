"""Runs a connection policy: reads the kernel's buckets, asks it, and hands out its turns."""

import socket
import time

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel import turns
from flowsplit.live.kernel.counters import read_elements, read_tally
from flowsplit.live.kernel.system import KernelError
from flowsplit.policies.connections.base import ConnectionPolicy, ConnectionView, next_turns
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT, Observer, Reading

# Of a core. With thousands of connections an answer costs more, but one more or less on a path
# matters less, so answers come less often.
_BUDGET = 0.02
_LONGEST_WAIT = BUCKET_TIMEOUT / 2
_IDLE_WAIT = 0.1


def stated_sizes(plan: Plan) -> Floats:
    """Each path's capacity or weight: in, and out."""
    return np.array([[p.config.size(way) for way in ("received", "sent")] for p in plan.paths])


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
        self._placed = self._generation = 0
        self._given: dict[int, tuple[int, float]] = {}  # by number: the path, and when it was given
        if earlier:
            self._inherit(earlier)

    def probed(self, path: int, now: float, round_trip: float) -> None:
        self.observer.probed(now - self._start, path, round_trip)

    def run(
        self, channel: socket.socket, generation: int, targets: Floats, doubtful: Bools
    ) -> None:
        """Answer once. `generation` changes whenever the kernel's table has started afresh."""
        began, now = time.thread_time(), time.monotonic()
        self.due = now + _LONGEST_WAIT
        if generation != self._generation:
            self._placed, self._given, self._generation = 0, {}, generation
        buckets = read_elements(channel, self._plan, "busy")
        now, placed = time.monotonic(), read_tally(channel, self._plan, "placed").packets
        keys, sizes = buckets["key"].astype(np.int64), buckets["bytes"].astype(np.float64)
        idle = BUCKET_TIMEOUT - buckets["expires"] / 1000
        reading = Reading(now - self._start, keys, sizes, idle, self._opened(placed, targets))
        self.view = self.observer.view(reading, targets, doubtful)
        if targets.any():
            self._give(next_turns(self._policy, self.view), now)
        self._cost += (time.thread_time() - began - self._cost) / 8
        least = (
            self._policy.every
            if len(keys) or reading.opened.any()
            else max(self._policy.every, _IDLE_WAIT)
        )
        self.due = now + min(max(least, self._cost / _BUDGET), _LONGEST_WAIT)

    def _opened(self, placed: int, targets: Floats) -> Floats:
        """Those that took a turn went where it said, and the others by their weights."""
        count, self._placed = max(placed - self._placed, 0), placed
        taken = [self._given.pop(number)[0] for number in [n for n in self._given if n < placed]]
        opened: Floats = (
            np.bincount(taken, minlength=len(targets)) + max(count - len(taken), 0) * targets
        )
        return opened

    def _give(self, paths: list[int], now: float) -> None:
        changed = [
            (number, path)
            for number, path in enumerate(paths, self._placed)
            if (old := self._given.get(number, (-1, 0.0)))[0] != path
            or now - old[1] > turns.TURN_TIMEOUT / 2
        ]
        if not changed:
            return
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:
                for number, path in changed:
                    turns.give(channel, self._plan, number, self._plan.paths[path])
                    self._given[number] = path, now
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
