"""One policy's passage through the transfers."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flowsplit.compare.advice import POOLED
from flowsplit.compare.setup import RouterSetup
from flowsplit.compare.transfers import kernel
from flowsplit.compare.transfers.demand import Demand
from flowsplit.compare.transfers.tcp import FIRST_WINDOW
from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import bare_kernel
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.inputs.capacity import STEP
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import (
    MAX_TURNS,
    ConnectionPolicy,
    ConnectionView,
    Load,
    Typical,
    next_turns,
)
from flowsplit.policies.registry import PolicyLike, make_policy
from flowsplit.policies.selectors import PacketByPacket, Selector, SelectorState, select

_PACKET = 8000  # bits, for policies that count packets
_LEAST_COLUMNS, _MOST_COLUMNS = 20, 240  # of the timeline
_LEARNT_STEPS = 10  # a connection policy knows a path's mean capacity over this many steps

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


def timeline_shape(demand: Demand, interval: float) -> tuple[int, float]:
    """The number of columns of `Passage.rates`, and the seconds in each."""
    span = demand.span or interval
    columns = min(max(round(span / interval), _LEAST_COLUMNS), _MOST_COLUMNS)
    return columns, span / columns


def send(spec: PolicyLike, demand: Demand, router: RouterSetup, links: Links) -> Passage:
    policy = None if spec == POOLED else make_policy(spec)
    run: _Run
    if policy is None or isinstance(policy, PacketByPacket):
        run = _PooledRun(Policy(), demand, router, links.pooled())
    elif isinstance(policy, Selector):
        run = _SelectorRun(policy, demand, router, links)
    elif isinstance(policy, ConnectionPolicy):
        run = _ConnectionRun(policy, demand, router, links)
    else:
        run = _Run(policy, demand, router, links)
        run.site.bins[:] = router.hasher.bins(demand.bursts.keys, run.balancer.bins)
    return run.finish()


class _Run:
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


class _PooledRun(_Run):
    def _retarget(self, targets: Floats) -> None:
        means = self.router.paths.targets
        self.site.paths["working"], self.site.paths["until"] = means[targets > 0].sum(), 0


class _Identity(Policy):
    """A bin for each path."""

    def bin_count(self, requested: int, paths: int) -> int:
        return self.bins or paths

    def layout(self, bins: int, targets: Floats) -> Ints:
        return np.where(targets > 0, np.arange(bins), targets.argmax())


class _SelectorRun(_Run):
    """A transfer has no pause in it, so the selector sees it as one packet."""

    def __init__(self, policy: Selector, demand: Demand, router: RouterSetup, links: Links) -> None:
        table = _Identity()
        table.bins = len(router.paths)
        super().__init__(table, demand, dataclasses.replace(router, pinned=False), links)
        self._state, self._ids = policy.start(self.balancer.targets), flow_ids(demand.bursts.keys)
        self.pinned = True

    def _until(self, end: float) -> None:
        due = slice(self.site.control["next"][0], np.searchsorted(self.demand.bursts.starts, end))
        _select(self._state, self.site.jobs[due], self._ids[due], self.site.bins[due])


@bare_kernel
def _select(state: SelectorState, jobs: Records, ids: Ints, paths: Ints) -> None:
    for j in range(len(jobs)):
        paths[j] = select(state, ids[j], jobs[j].start, jobs[j].bits / 8)


class _ConnectionRun(_Run):
    """The policy is asked as often as on a router, unless no connection would use the answer."""

    def __init__(
        self, policy: ConnectionPolicy, demand: Demand, router: RouterSetup, links: Links
    ) -> None:
        super().__init__(policy, demand, router, links)
        site, rng, count = self.site, self.balancer.view.rng, len(links.traces)
        self.policy, self.pinned = policy, True
        site.follows[demand.jobs["pause"] < policy.gap] = True
        site.control["dealing"], site.control["rota"] = True, rng.integers(len(site.table))
        self._phase = rng.random() * policy.every
        slots = np.floor((demand.bursts.starts[~site.follows] + self._phase) / policy.every)
        self._slots, self._counts = np.unique(slots, return_counts=True)
        self._asked = 0
        self._learnt = [(p, _trailing(t)) for p, t in enumerate(links.traces) if len(t) > 1]
        means, queues = np.maximum(links.means, 1), np.full(count, links.buffer)
        received, sent = (
            Load(means.copy(), np.zeros(count), np.zeros(count), queues) for _ in "rs"
        )
        self._view = ConnectionView(
            0.0, policy.every, site.targets.copy(), np.ones(count), received, sent,
            links.round_trips, np.zeros(count), np.zeros(count, np.bool_), _typical(demand), rng,
        )  # fmt: skip

    def _retarget(self, targets: Floats) -> None:
        self.site.control["turns"] = 0
        super()._retarget(targets)
        self._view.targets = self.site.targets.copy()

    def _until(self, end: float) -> None:
        if not self.policy.places:
            return
        site, view, every = self.site, self._view, self.policy.every
        control, (capacities, rates, busy) = site.control[0], view.received[:3]
        carried, opened, transfers, streams, streamed = (
            site.paths[name] for name in ("carried", "opened", "transfers", "streams", "streamed")
        )
        times = np.maximum(self._slots * every - self._phase, 0)
        due = slice(self._asked, int(np.searchsorted(times, end)))
        self._asked = due.stop
        for time, count in zip(times[due].tolist(), self._counts[due].tolist(), strict=True):
            kernel.advance(site, time)
            view.interval, view.time = max(time - view.time, every), time
            for path, trace in self._learnt:
                capacities[path] = trace[int(time / STEP) % len(trace)]
            np.divide(carried, view.interval, out=rates)
            # A stream counts by its rate against a download's, which is over half of the path.
            np.add(transfers, np.minimum(2 * streamed / capacities, streams), out=busy)
            view.opened[:] = opened
            carried[:] = opened[:] = 0
            turns = next_turns(self.policy, view, count)
            site.turns[: len(turns)] = turns
            control["turn"], control["turns"] = 0, len(turns)


def _trailing(trace: Floats) -> Floats:
    lagged = sum((np.roll(trace, lag + 1) for lag in range(_LEARNT_STEPS)), np.zeros(len(trace)))
    return np.maximum(lagged / _LEARNT_STEPS, 1)


def _typical(demand: Demand) -> Typical:
    """The whole file's means, where a router has those of its recent connections."""
    windows = demand.jobs["bits"] / FIRST_WINDOW
    return Typical(
        size=max(float(demand.bursts.sizes.mean()), 1.0),
        round_trips=2 + float(np.log2(1 + np.minimum(windows, 16)).mean()),
        transfers=max(float((windows > 1).mean()), 0.05),
    )
