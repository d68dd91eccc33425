"""The same modelled flows through several policies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.compare.flowsim.events import Events, blocks
from flowsplit.compare.flowsim.kernel import CLOCK, END, CarriedFlows, FlowState, advance
from flowsplit.compare.flowsim.model import Poisson
from flowsplit.compare.meter import new_meter, read_meter
from flowsplit.compare.outcome import SplitOutcome, Timeline
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.arrays import Ints
from flowsplit.core.errors import within
from flowsplit.core.measures import shares
from flowsplit.core.results import Progress, no_progress
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.published.reassignment import Reassignment
from flowsplit.policies.registry import PolicyLike, make_table_policy, policy_name

MAX_DECISIONS = 1e9  # hours of work, so more is taken for a mistake

_TIMELINE_INTERVALS = 600  # about as many points as a chart is wide
_NEVER = 1 << 62  # a tick that no run reaches, and that fits in 64 bits


class Simulated(NamedTuple):
    outcomes: list[SplitOutcome]
    flows: int  # those active at some point of the measured time
    bits: float


def simulate_flows(
    model: Poisson,
    router: RouterSetup,
    policies: Sequence[PolicyLike],
    progress: Progress = no_progress,
) -> Simulated:
    """Run every policy on the flows that the router's hash seed draws from `model`."""
    runs = [_Run(spec, model, router) for spec in policies]
    start = runs[0].start
    end = start + model.seconds
    within("the number of intervals", round(end / router.interval), 0, MAX_DECISIONS)
    flows = 0
    for events, horizon in blocks(model, router.hasher, end):
        arrivals = events.changes > 0
        early, timely = np.searchsorted(events.times, (start, end), "right")
        flows += int(np.count_nonzero(arrivals[:timely]) - np.count_nonzero(~arrivals[:early]))
        counts = {run.balancer.bins for run in runs}
        bins = {count: router.hasher.to_bins(events.hashes, count) for count in counts}
        for run in runs:
            run.advance(events, bins[run.balancer.bins], horizon)
        progress(horizon / end)
    bits = float(runs[0].state.meter.paths["carried"].sum())
    return Simulated([run.outcome() for run in runs], flows, bits)


class _Run:
    """One policy's router."""

    def __init__(self, spec: PolicyLike, model: Poisson, router: RouterSetup) -> None:
        self.name = policy_name(spec)
        self.router = router
        policy = make_table_policy(spec, "and the model has only flows")
        self.balancer = balancer = Balancer(
            policy,
            router.paths.targets,
            bins=router.bins,
            interval=router.interval,
            seed=router.hasher.seed,
        )
        self._first_tick = math.ceil(model.settling / router.interval - 1e-9)
        self.start = self._first_tick * router.interval
        self._samples: list[tuple[float, list[float]]] = []
        self._next_housekeeping = self.start

        bins = balancer.bins
        clock = np.zeros(1, CLOCK)
        clock["interval"] = router.interval
        clock["averaged"] = model.measure == "bytes"
        clock["tick"] = self._first_tick if policy.static else min(self._first_tick, 1)
        if type(policy) is Reassignment:
            clock["rules"] = policy.rules
            clock["pausing"] = self.start
        load = CarriedFlows(
            rates=np.zeros(bins),
            means=np.zeros(bins),
            flows=np.zeros(bins, np.int64),
            changed=np.full(bins, -np.inf),
            path_rates=np.zeros(len(router.paths)),
        )
        pending = np.full((bins, 2), END)
        meter = new_meter(router.paths)
        excess = np.empty(len(router.paths))
        self.state = FlowState(
            clock, load, balancer.table, balancer.targets, balancer.gauges, meter, pending, excess
        )

    def advance(self, events: Events, bins: Ints, horizon: float) -> None:
        view = self.balancer.view
        propose = self.balancer.propose
        pending = self.state.moves
        moves = pending[:0]
        for view.time in advance(self.state, events, bins, horizon):
            if view.time >= self._next_housekeeping:
                self._housekeeping(view.time)
            moves = propose()
            if count := len(moves):
                pending[:count] = moves
        if self.state.clock["refused"][0]:
            raise self.balancer.refusal(moves)

    def _housekeeping(self, time: float) -> None:
        """Do the rare work of a tick: ending the warm-up, outages and the timeline."""
        state = self.state
        router = self.router
        elapsed = time - self.start
        if not self._samples:
            for used, fresh in zip(state.meter, new_meter(router.paths), strict=True):
                used[:] = fresh
            state.clock["flow_seconds"] = state.clock["reassignments"] = 0
        if router.outages:
            moved = self.balancer.retarget(router.targets_at(elapsed))[:, 0]
            state.clock["reassignments"] += state.load.flows[moved].sum()
            for rates in (state.load, state.gauges):
                rates.path_rates[:] = np.bincount(state.table, rates.rates, len(router.paths))
        if len(self._samples) < _TIMELINE_INTERVALS:
            self._samples.append((elapsed, state.load.path_rates.tolist()))
            return
        self._next_housekeeping = self.start + router.next_change(elapsed) - 1e-9
        if type(self.balancer.policy) is Reassignment:
            state.clock["pausing"] = self._next_housekeeping
        elif self.balancer.policy.static:
            state.clock["tick"] = math.ceil(min(self._next_housekeeping / router.interval, _NEVER))

    def outcome(self) -> SplitOutcome:
        times, rates = zip(*self._samples, strict=True)
        timeline = Timeline(np.array(times), shares(np.array(rates)))
        clock = self.state.clock[0]
        counts = float(clock["reassignments"]), float(clock["flow_seconds"])
        return read_meter(self.state.meter, self.name, timeline, *counts)
