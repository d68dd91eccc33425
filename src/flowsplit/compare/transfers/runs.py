"""One run of the transfers under one policy."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers import kernel
from flowsplit.compare.transfers.demand import TransferDemand
from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import (
    MAX_TURNS,
)

_PACKET = 8000  # bits, for policies that count packets
_LEAST_COLUMNS = 20  # so that even a short file makes a curve
_MOST_COLUMNS = 240  # of the timeline: a few pixels each

# Far beyond capacity transfers pile up, and each decision visits them all. The time to the next
# grows by an interval for this many, which keeps the work in proportion to the transfers.
_BACKLOG = 10_000


@dataclass(frozen=True)
class PathConditions:
    """The paths' real capacities, round trips and buffers, in one direction."""

    traces: tuple[Floats, ...]  # per path: bit/s in each step, repeated; one entry if constant
    round_trips: Floats  # NaN for a path on which each transfer has the one that was recorded
    buffer: float  # seconds

    @property
    def means(self) -> Floats:
        return np.array([trace.mean() for trace in self.traces])

    def pooled(self) -> "PathConditions":
        means = self.means
        longest = max(map(len, self.traces))
        trace = sum((np.resize(trace, longest) for trace in self.traces), np.zeros(longest))
        return PathConditions((trace,), self.round_trips[means > 0].min(keepdims=True), self.buffer)


class TransferCase(NamedTuple):
    """What a policy is tried on."""

    demand: TransferDemand
    router: RouterSetup
    conditions: PathConditions


class TransferResult(NamedTuple):
    waits: Floats  # per transfer: its completion time
    paths: Ints | None  # per job: where it ended; None for a pooled link
    changes: int
    rates: Floats  # bit/s by path and column
    streams_cut: float  # the part of the streams' bits that found no room


def timeline_shape(demand: TransferDemand, interval: float) -> tuple[int, float]:
    """The number of columns of `TransferResult.rates`, and the seconds in each."""
    span = demand.span or interval
    columns = min(max(round(span / interval), _LEAST_COLUMNS), _MOST_COLUMNS)
    return columns, span / columns


class TransferRun:
    """A run under a policy that moves bins. Runs of the other kinds override `_until`."""

    def __init__(self, policy: Policy, case: TransferCase) -> None:
        demand, router, conditions = case
        self.demand = demand
        self.router = router
        self.pinned = router.pinned
        count = len(conditions.traces)
        jobs = demand.jobs
        targets = router.paths.targets if count > 1 else np.ones(1)
        self.balancer = balancer = Balancer(
            policy, targets, bins=router.bins, interval=router.interval, seed=router.hasher.seed
        )
        balancer.view.pinned = router.pinned
        columns, width = timeline_shape(demand, router.interval)
        control = np.zeros(1, kernel.CONTROL)
        paths = np.zeros(count, kernel.PATH)
        control["buffer"] = conditions.buffer
        control["timeout"] = FLOW_TIMEOUT
        control["column_seconds"] = width
        control["measuring"] = not policy.static
        paths["trace_length"] = [len(trace) for trace in conditions.traces]
        paths["trace_start"] = paths["trace_length"].cumsum() - paths["trace_length"]
        paths["round_trip"] = conditions.round_trips
        paths["working"] = 1
        paths["transfer_heap"] = paths["stream_heap"] = kernel.NONE
        counters = np.zeros(balancer.bins, kernel.BIN)
        counters["seen"] = -np.inf
        self.model = kernel.SharedPaths(
            control=control,
            jobs=jobs,
            states=np.zeros(len(jobs), kernel.STATE),
            bins=np.zeros(len(jobs), np.int64),
            follows=(jobs["previous"] != kernel.NONE) & router.pinned,
            slips=np.zeros(len(jobs), np.bool_),
            active=np.empty(len(jobs), np.int64),
            paths=paths,
            traces=np.concatenate(conditions.traces),
            timeline=np.zeros((count, columns + 1)),  # the last takes what is late
            table=balancer.table,
            targets=balancer.targets,
            turns=np.zeros(MAX_TURNS, np.int64),
            counters=counters,
        )
        self.time = 0.0  # of the last decision

    def finish(self) -> TransferResult:
        model = self.model
        change = 0.0 if self.router.outages else math.inf
        while change < math.inf:
            self._until(change)
            kernel.advance(model, change)
            kernel.measure(model)
            self._retarget(self.router.targets_at(change))
            change = self.router.next_change(change)
        self._until(math.inf)
        kernel.advance(model, math.inf)
        width = float(model.control["column_seconds"][0])
        stream_bits = model.jobs["bits"][model.jobs["rate"] > 0].sum()
        return TransferResult(
            self.demand.per_transfer(model.states["wait"]),
            model.states["path"].astype(np.int64) if len(model.paths) > 1 else None,
            int(model.control["changes"][0]),
            model.timeline[:, :-1] / width,
            float(model.paths["cut"].sum() / (stream_bits or np.inf)),
        )

    def _retarget(self, targets: Floats) -> None:
        self.balancer.retarget(targets)
        kernel.move(self.model, self.pinned)

    def _until(self, end: float) -> None:
        """Make the decisions that come before `end`. None is made after twice the file's span."""
        model = self.model
        interval = self.router.interval
        control = model.control[0]
        counters = model.counters
        paths = model.paths
        end = min(end, 2 * self.demand.span + interval)
        while control["measuring"]:
            if not control["active"]:
                if control["next"] == len(model.jobs):
                    return
                coming = model.jobs[control["next"]]["start"]
                if coming >= end:
                    return
                self.time = max(self.time, coming // interval * interval)
            seconds = interval * (1 + int(paths["transfers"].sum()) // _BACKLOG)
            if self.time + seconds > end:
                return
            self.time += seconds
            kernel.advance(model, self.time)
            kernel.measure(model)
            moves = self.balancer.step(
                self.time,
                counters["bits"] / seconds,
                counters["bits"] / _PACKET,
                idle=self.time - counters["seen"],
                path_rates=paths["carried"] / seconds,
            )
            counters["bits"] = paths["carried"] = 0
            if len(moves) and not self.pinned:
                kernel.move(model, False)
