"""Which path each bin takes, given health and load."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.measures import shares
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Move
from flowsplit.live.decide.observation import BinCounts
from flowsplit.live.decide.steering.memory import PathShare
from flowsplit.policies.balancer import Balancer

_RAMP_STEPS = 10  # so a path that fails again at once had only a tenth of its traffic
_OVERSTATED = 0.75  # of a stated capacity; headers and a sync rate that varies explain the rest
_BINS_NAMED = 8  # in a line of the log

# The other direction must be this much fuller to become the tighter one, or two that are about
# equal would take turns and undo each other's moves.
_TIGHTER_BY = 1.25


class Sample(NamedTuple):
    """One direction's traffic in one interval."""

    path_rates: Floats
    rates: Floats
    packets: Floats


class BinMeter:
    """Rates from counters that cannot be reset, and that restart when the table is rewritten."""

    def __init__(self) -> None:
        self._last: Mapping[str, BinCounts] = {}
        self._time = 0.0

    def sample(self, now: float, counts: Mapping[str, BinCounts]) -> dict[str, Sample]:
        """The traffic since the last call, by direction; nothing if that cannot be known."""
        last = self._last
        seconds = now - self._time
        self._last = counts
        self._time = now
        if not last or seconds <= 0:
            return {}
        samples = {}
        for direction, current in counts.items():
            grown = BinCounts(*map(np.subtract, current, last[direction]))
            if any((part < 0).any() for part in grown):
                return {}
            scale = 8 / seconds
            samples[direction] = Sample(
                grown.path_bytes * scale, grown.bin_bytes * scale, grown.bin_packets
            )
        return samples


class BinTable:
    """The path of each bin, as the policy and the paths' health have it. It keeps `paths` up to
    date. `direction` is the one that was being balanced, if any."""

    def __init__(self, plan: Plan, paths: Sequence[PathShare], direction: str = "") -> None:
        config = plan.config
        self.plan = plan
        self.direction = direction if direction in plan.directions else plan.directions[0]
        self.paths = paths
        self._ramp = config.health.ramp
        self._capacities = plan.stated_sizes
        reserve = np.array([config.is_reserve(path.config) for path in plan.paths])
        self._weights: Floats = np.where(reserve, 0.0, self._sizes(plan.directions[0]))
        policy = plan.mode.make_policy(config.policy)
        self.balancer = Balancer(
            policy, self._weights, bins=config.bins, interval=config.interval, seed=plan.seed
        )
        self.balancer.view.pinned = plan.mode.shows_pins
        self.active: Bools = np.zeros((len(paths), 2), np.bool_)  # per path and IP version
        self._start: float | None = None

    @property
    def paths_of_bins(self) -> Ints:
        return self.balancer.table

    @property
    def targets(self) -> Floats:
        return np.array([path.target for path in self.paths])

    def begin(self, now: float, slots: Ints | None, rates: Floats | None = None) -> list[Move]:
        """Move as few bins as can be of those that the kernel has, which point at these `slots`.
        With each bin's `rates`, new weights move the quietest."""
        reweighted = [path.weight for path in self.paths] != self._weights.tolist()
        known = any(path.weight is not None for path in self.paths)
        for planned, path, weight in zip(self.plan.paths, self.paths, self._weights, strict=True):
            path.weight = float(weight)
            path.tier = path.tier or planned.config.level
            self._resume_return(now, path)
        # Failing the paths that are down or returning tells the balancer which bins they are owed.
        whole = [any(path.usable) and path.regained == 1 for path in self.paths]
        if (self._weights * whole).any():
            self.balancer.retarget(self._weights * whole, 0.0)
        elif (others := self.targets * whole).any():
            self.balancer.retarget(others, 0.0)
        if slots is None or len(slots) != self.plan.bins:
            self._retarget(0.0)
            return []
        by_slot = {path.slot: index for index, path in enumerate(self.plan.paths)}
        before = np.array([by_slot.get(slot, -1) for slot in slots.tolist()])
        self.paths_of_bins[:] = np.where(before >= 0, before, self.paths_of_bins)
        self.balancer.gauges.idle[:] = 0  # any bin may hold a flow that is only pausing
        if rates is not None:
            self.balancer.gauges.rates[:] = rates
        if known and reweighted:
            self.balancer.reweigh(self._weights)
        self._retarget(0.0)
        return list(self._moves(now, before, "the paths changed"))

    def set_health(self, now: float, usable: Sequence[Sequence[bool]], reason: str) -> list[Move]:
        """Take which paths are usable. One that fails loses its bins at once, and one that
        recovers regains them in steps."""
        before = self.paths_of_bins.copy()
        pairs = list(zip(self.paths, usable, strict=True))
        gradual = self._ramp > 0 and any(any(row) and path.target for path, row in pairs)
        give_back = 0.0
        for path, row in pairs:
            recovered = any(row) and not any(path.usable) and bool(path.weight)
            if recovered and gradual and path.has_worked:
                path.regained = 1 / _RAMP_STEPS
                path.returning_since = now
            elif not (any(row) and gradual):
                path.regained = 1.0
                path.returning_since = None
            if recovered:
                give_back = max(give_back, path.regained)
            path.usable = tuple(row)
            path.has_worked = path.has_worked or any(row)
        self._retarget(give_back)
        return list(self._moves(now, before, reason))

    def set_tiers(self, now: float, tiers: Sequence[int], reason: str) -> list[Move]:
        """Take new tiers, as when a path is drained, spent or called on for overflow."""
        before = self.paths_of_bins.copy()
        for path, tier in zip(self.paths, tiers, strict=True):
            path.tier = tier
        self._retarget(0.0)
        if self.active.any():
            self.balancer.reweigh(self.targets)
        return list(self._moves(now, before, reason))

    def advance(self, now: float) -> list[Move]:
        """Take the next step of any gradual return that is due."""
        moves: list[Move] = []
        for planned, path in zip(self.plan.paths, self.paths, strict=True):
            if path.returning_since is None:
                continue
            steps = 1 + math.floor((_RAMP_STEPS - 1) * (now - path.returning_since) / self._ramp)
            done = path.regained
            if (due := min(steps / _RAMP_STEPS, 1.0)) <= done:
                continue
            before = self.paths_of_bins.copy()
            path.regained = due
            if due == 1:
                path.returning_since = None
            # The balancer gives bins back to all paths alike, so the slowest sets the pace.
            slowest = all(due <= other.regained for other in self.paths)
            self._retarget((due - done) / (1 - done) if slowest else 0.0)
            moves += self._moves(now, before, f"{planned.name} is back at {due:.0%} of its weight")
        return moves

    def limit_to(self, ceilings: Floats) -> None:
        """Lower the target of a path that has been full at far less than its stated capacity.

        Such a path always carries less than its target. Behind NAT, a policy that follows the load
        would take that for room, and send it more new connections than any other.
        """
        plan = self.plan
        if not (plan.mode.shows_pins and plan.has_capacities and plan.counted):
            return
        is_overstated = ceilings < _OVERSTATED * plan.stated_sizes
        capacities = np.where(is_overstated, ceilings, plan.stated_sizes)
        if not np.array_equal(capacities, self._capacities):
            self._capacities = capacities
            self._retarget(0.0)

    def step(self, now: float, samples: Mapping[str, Sample], doubt: bool = False) -> list[Move]:
        """Let the policy see one interval's traffic, unless there is `doubt` about a path.

        A failing path carries little, which every policy would take for room. So until its health
        is known, new connections are split by weight.
        """
        if not (self.plan.counted and self.active.any()):
            return []
        if self._start is None:
            self._start = now - self.plan.config.interval
        before = self.paths_of_bins.copy()
        if doubt and self.plan.mode.pins:
            self.balancer.relax()
            moves = self._moves(now, before, "a path may be failing")
            return [replace(move, routine=True) for move in moves]
        if (tighter := self._tighter(samples)) != self.direction:
            self.direction = tighter
            self._retarget(0.0)
        sample = samples[self.direction]
        carried = self.plan.mode.carried(sample.path_rates)
        self.balancer.step(now - self._start, sample.rates, sample.packets, path_rates=carried)
        return list(self._moves(now, before, None))

    def stop(self, now: float) -> list[Move]:
        """Leave a table that splits new flows by weight, since nothing will steer them now."""
        before = self.paths_of_bins.copy()
        if self._start is not None:  # or else no bin is known to be idle
            self.balancer.relax()
        return list(self._moves(now, before, "the daemon is stopping"))

    def _resume_return(self, now: float, path: PathShare) -> None:
        if not self._ramp:
            path.regained = 1.0
            path.returning_since = None
        elif path.regained < 1 and path.returning_since is None:  # release 0.1 kept no time
            steps = path.regained * _RAMP_STEPS - 1
            path.returning_since = now - self._ramp * steps / (_RAMP_STEPS - 1)

    def _tighter(self, samples: Mapping[str, Sample]) -> str:
        used = self.targets > 0

        def fullness(direction: str) -> float:
            share = samples[direction].path_rates[used].sum() / self._sizes(direction)[used].sum()
            return float(share * (_TIGHTER_BY if direction == self.direction else 1))

        return max((self.direction, *self.plan.counted), key=fullness)

    def _sizes(self, direction: str) -> Floats:
        return self._capacities[:, ("received", "sent").index(direction)]

    def _retarget(self, give_back: float) -> None:
        sizes = self._sizes(self.direction)
        usable = np.array([path.usable for path in self.paths]) & (sizes > 0)[:, None]
        tiers = np.array([path.tier for path in self.paths])
        progress = np.array([path.regained for path in self.paths])
        targets = np.zeros(len(sizes))
        active = np.zeros_like(usable)
        rest = 1.0
        for tier in sorted(set(tiers.tolist())):
            members = usable & (tiers == tier)[:, None]
            if (working := members.any(axis=1)).any():
                # A later tier that is in use keeps what the returning paths have not yet taken.
                relieving = self.targets[(tiers > tier) & usable.any(axis=1)].any()
                part = rest * (progress[working].max() if relieving else 1.0)
                targets += part * shares(sizes * working * progress)
                active |= members & ((part > 0) | ~active.any(axis=0))
                rest -= part
        self.active = active
        for path, target in zip(self.paths, targets.tolist(), strict=True):
            path.target = target
        if targets.any():
            self.balancer.retarget(targets, give_back)
            self._top_up(sizes, tiers)

    def _top_up(self, sizes: Floats, tiers: Ints) -> None:
        """Give bins to a returning path that has none. If it was down while the bins were dealt
        anew it is owed none, and a static policy would never give it any."""
        policy = self.balancer.policy
        if not policy.static or policy.stateless or any(path.regained < 1 for path in self.paths):
            return
        held = np.bincount(self.paths_of_bins, minlength=len(sizes))
        for index in np.flatnonzero(self.targets):
            due = len(self.paths_of_bins) * sizes[index] / sizes[tiers == tiers[index]].sum()
            if not held[index] and due >= 1:
                self.balancer.reweigh(self.targets)
                return

    def _moves(self, now: float, before: Ints, reason: str | None) -> Iterator[Move]:
        """The changes since `before`, one for each pair of paths. No `reason` means the policy."""
        changed = np.flatnonzero(before != self.paths_of_bins)
        rates = self.balancer.gauges.rates
        names = [path.name for path in self.plan.paths] + ["a removed path"]
        pairs = zip(before[changed].tolist(), self.paths_of_bins[changed].tolist(), strict=True)
        for old, new in sorted(set(pairs)):
            bins = changed[(before[changed] == old) & (self.paths_of_bins[changed] == new)]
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
    count = len(plan.paths)
    table = BinTable(plan, [PathShare(usable=(True, True)) for _ in plan.paths])
    table.begin(0.0, None)
    for now in (1.0, 2.0):
        rates = np.where(table.paths_of_bins == table.paths_of_bins[0], 1e6, 0.0)
        sample = Sample(
            np.bincount(table.paths_of_bins, rates, count).astype(np.float64), rates, rates
        )
        table.step(now, dict.fromkeys(plan.counted, sample))
    table.set_health(3.0, [(False, False), *[(True, True)] * (count - 1)], "")
