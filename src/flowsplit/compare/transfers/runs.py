"""One policy's passage through the transfers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers import kernel
from flowsplit.compare.transfers.demand import Demand
from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import (
    MAX_TURNS,
)

_PACKET = 8000  # bits, for policies that count packets
_LEAST_COLUMNS, _MOST_COLUMNS = 20, 240  # of the timeline

# Far beyond capacity transfers pile up, and each decision visits them all. The time to the next
# grows by an interval for this many, which keeps the work in proportion to the transfers.
_BACKLOG = 10_000


@dataclass(frozen=True)
class Links:
    """What the paths really are in one direction."""

    traces: tuple[Floats, ...]  # per path: bit/s in each step, repeated; one entry if constant
    round_trips: Floats
    buffer: float  # seconds

    @property
    def means(self) -> Floats:
        return np.array([trace.mean() for trace in self.traces])

    def pooled(self) -> "Links":
        means, longest = self.means, max(map(len, self.traces))
        trace = sum((np.resize(trace, longest) for trace in self.traces), np.zeros(longest))
        return Links((trace,), self.round_trips[means > 0].min(keepdims=True), self.buffer)


class Passage(NamedTuple):
    waits: Floats  # per transfer: its completion time
    paths: Ints | None  # per job: where it ended; None for a pooled link
    changes: int
    rates: Floats  # bit/s by path and column
    streams_cut: float  # the part of the streams' bits that found no room


def timeline_shape(demand: Demand, interval: float) -> tuple[int, float]:
    """The number of columns of `Passage.rates`, and the seconds in each."""
    span = demand.span or interval
    columns = min(max(round(span / interval), _LEAST_COLUMNS), _MOST_COLUMNS)
    return columns, span / columns


class TransferRun:
    """A table of bins. The other kinds of policy override `_until`."""

    def __init__(self, policy: Policy, demand: Demand, router: RouterSetup, links: Links) -> None:
        self.demand, self.router, self.links, self.pinned = demand, router, links, router.pinned
        count, jobs = len(links.traces), demand.jobs
        targets = router.paths.targets if count > 1 else np.ones(1)
        self.balancer = balancer = Balancer(
            policy, targets, bins=router.bins, interval=router.interval, seed=router.hasher.seed
        )
        balancer.view.pinned = router.pinned
        columns, width = timeline_shape(demand, router.interval)
        control, paths = np.zeros(1, kernel.CONTROL), np.zeros(count, kernel.PATH)
        control["buffer"], control["timeout"] = links.buffer, FLOW_TIMEOUT
        control["column_seconds"], control["measuring"] = width, not policy.static
        paths["trace_length"] = [len(trace) for trace in links.traces]
        paths["trace_start"] = paths["trace_length"].cumsum() - paths["trace_length"]
        paths["round_trip"], paths["working"] = links.round_trips, 1
        paths["transfer_heap"] = paths["stream_heap"] = kernel.NONE
        counters = np.zeros(balancer.bins, kernel.BIN)
        counters["seen"] = -np.inf
        self.site = kernel.Site(
            control=control,
            jobs=jobs,
            states=np.zeros(len(jobs), kernel.STATE),
            bins=np.zeros(len(jobs), np.int64),
            follows=(jobs["previous"] != kernel.NONE) & router.pinned,
            active=np.empty(len(jobs), np.int64),
            paths=paths,
            traces=np.concatenate(links.traces),
            timeline=np.zeros((count, columns + 1)),  # the last takes what is late
            table=balancer.table,
            targets=balancer.targets,
            turns=np.zeros(MAX_TURNS, np.int64),
            counters=counters,
        )
        self.time = 0.0  # of the last decision

    def finish(self) -> Passage:
        site, change = self.site, 0.0 if self.router.outages else math.inf
        while change < math.inf:
            self._until(change)
            kernel.advance(site, change)
            kernel.measure(site)
            self._retarget(self.router.targets_at(change))
            change = self.router.next_change(change)
        self._until(math.inf)
        kernel.advance(site, math.inf)
        width = float(site.control["column_seconds"][0])
        return Passage(
            site.states["wait"][site.jobs["rate"] == 0],
            site.states["path"].astype(np.int64) if len(site.paths) > 1 else None,
            int(site.control["changes"][0]),
            site.timeline[:, :-1] / width,
            float(
                site.paths["cut"].sum() / (site.jobs["bits"] @ (site.jobs["rate"] > 0) or np.inf)
            ),
        )

    def _retarget(self, targets: Floats) -> None:
        self.balancer.retarget(targets)
        kernel.move(self.site, self.pinned)

    def _until(self, end: float) -> None:
        """Make the decisions that come before `end`. None is made after twice the file's span."""
        site, interval = self.site, self.router.interval
        control, counters, paths = site.control[0], site.counters, site.paths
        end = min(end, 2 * self.demand.span + interval)
        while control["measuring"]:
            if not control["active"]:
                if control["next"] == len(site.jobs):
                    return
                coming = site.jobs[control["next"]]["start"]
                if coming >= end:
                    return
                self.time = max(self.time, coming // interval * interval)
            seconds = interval * (1 + int(paths["transfers"].sum()) // _BACKLOG)
            if self.time + seconds > end:
                return
            self.time += seconds
            kernel.advance(site, self.time)
            kernel.measure(site)
            moves = self.balancer.step(
                self.time,
                counters["bits"] / seconds,
                counters["bits"] / _PACKET,
                idle=self.time - counters["seen"],
                path_rates=paths["carried"] / seconds,
            )
            counters["bits"] = paths["carried"] = 0
            if len(moves) and not self.pinned:
                kernel.move(site, False)
