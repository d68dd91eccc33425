"""Which path each bin takes, given health and load. The caller supplies the clock."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.measures import shares
from flowsplit.live.config.plan import Plan, new_policy
from flowsplit.live.kernel.meter import Sample
from flowsplit.live.status.state import Move
from flowsplit.policies.balancer import Balancer

_RAMP_STEPS = 10
_BINS_NAMED = 8

# The other direction must be this much fuller to become the tighter one, or two that are about
# equal would take turns and undo each other's moves.
_TIGHTER_BY = 1.25


class Inheritance(NamedTuple):
    """What an earlier run or config left in the kernel."""

    slots: Ints  # per bin: its path's slot
    weights: Mapping[str, float] | None = None  # by path name, if known
    regained: Mapping[str, float] = {}  # likewise
    rates: Floats | None = None  # per bin, so that new weights move the quietest


def weights_by_name(plan: Plan) -> dict[str, float]:
    direction = plan.config.directions[0]
    return {
        path.name: 0.0 if plan.config.is_reserve(path.config) else path.config.size(direction)
        for path in plan.paths
    }


class Steering:
    def __init__(self, plan: Plan) -> None:
        config = self._config = plan.config
        self.plan, self.direction = plan, config.directions[0]
        self._weights = np.array(list(weights_by_name(plan).values()))
        self.tiers: Ints = np.array([path.config.level for path in plan.paths])
        self.balancer = Balancer(
            new_policy(config.policy, config.mode), self._weights,
            bins=config.bins, interval=config.interval,
            seed=plan.seed,
        )  # fmt: skip
        self.balancer.view.pinned = config.mode == "nat"
        self.up: Bools = np.zeros((len(plan.paths), 2), np.bool_)  # per path and IP version
        self.active: Bools = self.up.copy()  # where new traffic may go
        self._returning: dict[int, tuple[float, float]] = {}  # path: since when, and how far
        self._start: float | None = None

    @property
    def table(self) -> Ints:
        return self.balancer.table

    @property
    def targets(self) -> Floats:
        return self.balancer.targets * self.active.any()

    def regained(self, path: int) -> float:
        """How much of its weight a path has: below 1 during its gradual return."""
        return self._returning[path][1] if path in self._returning else 1.0

    def begin(self, now: float, up: Bools, inherited: Inheritance | None = None) -> list[Move]:
        """Start with the paths that are `up`, moving as few of the `inherited` bins as can be."""
        if inherited is None:
            self.up = up.copy()
            self._retarget(0.0)
            return []
        # Failing the paths that are down or returning tells the balancer which bins they are owed.
        regained = np.array([inherited.regained.get(path.name, 1.0) for path in self.plan.paths])
        returning = (regained < 1) & up.any(axis=1) & (self._config.health.ramp > 0)
        self.up = up & ~returning[:, None]
        self._retarget(0.0)
        self.up = up.copy()
        for index in np.flatnonzero(returning).tolist():
            steps = float(regained[index]) * _RAMP_STEPS - 1
            since = now - self._config.health.ramp * steps / (_RAMP_STEPS - 1)
            self._returning[index] = (since, float(regained[index]))

        if len(inherited.slots) != self.plan.bins:
            self._retarget(0.0)
            return []
        by_slot = {path.slot: index for index, path in enumerate(self.plan.paths)}
        before = np.array([by_slot.get(slot, -1) for slot in inherited.slots.tolist()])
        self.table[:] = np.where(before >= 0, before, self.table)
        self.balancer.gauges.idle[:] = 0  # any bin may hold a flow that is only pausing
        if inherited.rates is not None and len(inherited.rates) == self.plan.bins:
            self.balancer.gauges.rates[:] = inherited.rates
        if inherited.weights not in (None, weights_by_name(self.plan)):
            self.balancer.reweigh(self._weights)
        self._retarget(0.0)
        return list(self._moves(now, before, "the paths changed"))

    def set_health(self, now: float, up: Bools, reason: str) -> list[Move]:
        """A path that fails loses its bins at once; one that recovers regains them in steps."""
        was, is_up = self.up.sum(axis=1) > 0, up.sum(axis=1) > 0
        carrying = is_up & (self.targets > 0)
        self.up, before = up.copy(), self.table.copy()
        gradual = carrying.any() and self._config.health.ramp > 0
        self._returning = {p: r for p, r in self._returning.items() if is_up[p] and gradual}
        recovered = np.flatnonzero(is_up & ~was & (self._weights > 0)).tolist()
        if gradual:
            self._returning |= dict.fromkeys(recovered, (now, 1 / _RAMP_STEPS))
        self._retarget((1 / _RAMP_STEPS if gradual else 1.0) if recovered else 0.0)
        return list(self._moves(now, before, reason))

    def set_tiers(self, now: float, tiers: Ints, reason: str) -> list[Move]:
        """Take new tiers, as when a path is drained, spent or called on for overflow."""
        self.tiers, before = tiers.copy(), self.table.copy()
        self._retarget(0.0)
        if self.active.any():
            self.balancer.reweigh(self.balancer.targets.copy())
        return list(self._moves(now, before, reason))

    def advance(self, now: float) -> list[Move]:
        """Take the next step of any gradual return that is due."""
        moves: list[Move] = []
        for path, (since, done) in list(self._returning.items()):
            steps = 1 + math.floor((_RAMP_STEPS - 1) * (now - since) / self._config.health.ramp)
            if (due := min(steps / _RAMP_STEPS, 1.0)) > done:
                before, self._returning[path] = self.table.copy(), (since, due)
                if due == 1:
                    del self._returning[path]
                # The balancer gives bins back to all paths alike, so the slowest sets the pace.
                slowest = all(due <= other for _, other in self._returning.values())
                self._retarget((due - done) / (1 - done) if slowest else 0.0)
                name = self.plan.paths[path].name
                moves += self._moves(now, before, f"{name} is back at {due:.0%} of its weight")
        return moves

    def step(self, now: float, samples: Mapping[str, Sample], doubt: bool = False) -> list[Move]:
        """Let the policy see one interval's traffic, unless there is `doubt` about a path.

        A failing path carries little, which every policy would take for room. So until its health
        is known, new connections are split by weight.
        """
        if not (self.plan.counted and self.active.any()):
            return []
        if self._start is None:
            self._start = now - self._config.interval
        before = self.table.copy()
        if doubt and self._config.pins:
            self.balancer.relax()
            return [
                replace(move, routine=True)
                for move in self._moves(now, before, "a path may be failing")
            ]
        if (tighter := self._tighter(samples)) != self.direction:
            self.direction = tighter
            self._retarget(0.0)
        sample = samples[self.direction]
        # A host's old connections will end, so hosts are balanced by where they are assigned.
        carried = None if self._config.mode == "hosts" else sample.path_rates
        self.balancer.step(now - self._start, sample.rates, sample.packets, path_rates=carried)
        return list(self._moves(now, before, None))

    def stop(self, now: float) -> list[Move]:
        """Leave a table that splits new flows by weight, since nothing will steer them now."""
        before = self.table.copy()
        if self._start is not None:  # or else no bin is known to be idle
            self.balancer.relax()
        return list(self._moves(now, before, "the daemon is stopping"))

    def _tighter(self, samples: Mapping[str, Sample]) -> str:
        def fullness(direction: str) -> float:
            used = self.targets > 0
            share = samples[direction].path_rates[used].sum() / self._sizes(direction)[used].sum()
            return float(share * (_TIGHTER_BY if direction == self.direction else 1))

        return max((self.direction, *self.plan.counted), key=fullness)

    def _sizes(self, direction: str) -> Floats:
        return np.array([path.config.size(direction) for path in self.plan.paths])

    def _retarget(self, give_back: float) -> None:
        sizes = self._sizes(self.direction)
        usable = self.up & (sizes > 0)[:, None]
        progress = np.array([self.regained(path) for path in range(len(sizes))])
        targets, active, rest = np.zeros(len(sizes)), np.zeros_like(usable), 1.0
        for tier in sorted(set(self.tiers.tolist())):
            members = usable & (self.tiers == tier)[:, None]
            if (working := members.any(axis=1)).any():
                # A later tier that is in use keeps what the returning paths have not yet taken.
                relieving = self.targets[(self.tiers > tier) & usable.any(axis=1)].any()
                part = rest * (progress[working].max() if relieving else 1.0)
                targets += part * shares(sizes * working * progress)
                active |= members & ((part > 0) | ~active.any(axis=0))
                rest -= part
        self.active = active
        if targets.any():
            self.balancer.retarget(targets, give_back)

    def _moves(self, now: float, before: Ints, reason: str | None) -> Iterator[Move]:
        """The changes since `before`, one for each pair of paths. No `reason` means the policy."""
        changed, rates = np.flatnonzero(before != self.table), self.balancer.gauges.rates
        names = [path.name for path in self.plan.paths] + ["a removed path"]
        pairs = zip(before[changed].tolist(), self.table[changed].tolist(), strict=True)
        for old, new in sorted(set(pairs)):
            bins = changed[(before[changed] == old) & (self.table[changed] == new)]
            rate = float(rates[bins].sum())
            yield Move(
                time=now,
                source=names[old],
                destination=names[new],
                count=len(bins),
                bins=tuple(bins[np.argsort(-rates[bins], kind="stable")[:_BINS_NAMED]].tolist()),
                rate=rate,
                reason=reason or self._imbalance(old, new),
                routine=not reason and (self.balancer.view.pinned or not rate),
            )

    def _imbalance(self, *paths: int) -> str:
        carried = shares(self.balancer.gauges.path_rates)
        return ", ".join(
            f"{self.plan.paths[p].name} had {carried[p]:.1%} for a target of {self.targets[p]:.1%}"
            for p in paths
        )


def try_policy(plan: Plan) -> None:
    """Run a spare copy of the policy, so that one which cannot work is refused at the start."""
    if not plan.counted:
        return
    steering = Steering(plan)
    steering.begin(0.0, ~steering.up)
    for now in (1.0, 2.0):
        rates = np.where(steering.table == steering.table[0], 1e6, 0.0)
        sample = Sample(
            np.bincount(steering.table, rates, len(plan.paths)).astype(np.float64), rates, rates
        )
        steering.step(now, dict.fromkeys(plan.counted, sample))
