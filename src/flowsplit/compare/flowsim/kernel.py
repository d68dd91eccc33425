"""The compiled core of the flow simulator: one router, from one decision to the next."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.compare.flowsim.events import Events
from flowsplit.compare.meter import ShareMeter, record
from flowsplit.core.arrays import Floats, Ints, Record, Records
from flowsplit.core.jit import bare_kernel, part
from flowsplit.policies.balancer import Gauges
from flowsplit.policies.published.reassignment import reassign

# The model has no packets. Policies that count them see packets of this size, ns-2's default.
PACKET_BITS = 8000

END = np.iinfo(np.int64).min  # in place of a bin: there are no more moves

CLOCK = np.dtype(
    [
        ("now", np.float64),
        ("interval", np.float64),
        ("tick", np.int64),  # the next decision is at tick * interval
        ("pausing", np.float64),  # from this time on, Python decides
        ("rules", np.int64),  # until then `reassign` does, by these
        ("averaged", np.bool_),  # the policy sees the interval's mean rates, not the current ones
        ("refused", np.bool_),  # a move was impossible
        ("active", np.int64),
        ("flow_seconds", np.float64),
        ("reassignments", np.int64),
    ],
    align=True,
)


class CarriedFlows(NamedTuple):
    """What the router carries now."""

    rates: Floats  # per bin
    means: Floats  # per bin: its mean rate over this interval, if nothing else changes
    flows: Ints  # per bin
    changed: Floats  # per bin: when a flow last came or went
    path_rates: Floats


class FlowState(NamedTuple):
    clock: Records  # one record
    load: CarriedFlows
    table: Ints
    targets: Floats
    gauges: Gauges
    meter: ShareMeter
    moves: Ints  # (bin, path) pairs to carry out on resuming, up to an END
    excess: Floats  # per path: room for `reassign` to work in


@bare_kernel
def advance(state: FlowState, events: Events, bins: Ints, horizon: float) -> Iterator[float]:
    """Run to `horizon`, pausing at each tick with the gauges filled in.

    This is a generator because resuming one costs a tenth of passing all the arrays again, which
    at 100 Erlang is more than the interval's own work. It holds no references to its arguments:
    the caller must. Even so a pause costs as much as the work, so the eight published policies,
    which are one kernel without a memory, are called from here.
    """
    at = 0
    while True:
        tick = state.clock[0].tick * state.clock[0].interval
        at = _run_events(state, events, bins, at, min(tick, horizon))
        if tick > horizon:
            return
        _fill_gauges(state.clock[0], state.load, state.table, state.gauges)
        state.clock[0].tick += 1
        if tick >= state.clock[0].pausing:
            yield tick
        else:
            _decide(state)
        if not _apply_moves(state.clock[0], state.load, state.table, state.targets, state.moves):
            state.clock[0].refused = True
            return


@part
def _run_events(state: FlowState, events: Events, bins: Ints, at: int, until: float) -> int:
    """Apply the events from index `at` up to the time `until`; return the next index."""
    clock, load, table, targets, _, meter, _, _ = state
    now = clock[0]
    times = events.times
    changes = events.changes
    since = now.now
    active = now.active
    flow_seconds = 0.0
    while True:
        due = at < len(times) and times[at] <= until
        time = times[at] if due else until
        record(meter, load.path_rates, targets, time - since)
        flow_seconds += active * (time - since)
        since = time
        if not due:
            break
        bin_ = np.uint64(bins[at])  # an unsigned index spares the test for a negative one
        change = changes[at]
        step = 1 if change > 0 else -1
        load.rates[bin_] += change
        load.flows[bin_] += step
        load.changed[bin_] = time
        load.path_rates[np.uint64(table[bin_])] += change
        active += step
        if now.averaged:
            load.means[bin_] += change * (now.tick - time / now.interval)
        at += 1
    now.now = since
    now.active = active
    now.flow_seconds += flow_seconds
    return at


@part
def _fill_gauges(clock: Record, load: CarriedFlows, table: Ints, gauges: Gauges) -> None:
    seen = load.means if clock.averaged else load.rates
    now = clock.now
    packets_per_rate = clock.interval / PACKET_BITS
    for bin_ in range(len(table)):
        gauges.rates[bin_] = max(seen[bin_], 0.0)
    for bin_ in range(len(table)):
        gauges.packets[bin_] = gauges.rates[bin_] * packets_per_rate
    for bin_ in range(len(table)):
        gauges.idle[bin_] = (now - load.changed[bin_]) if load.flows[bin_] == 0 else 0.0
    for path in range(len(load.path_rates)):
        gauges.path_rates[path] = 0.0 if clock.averaged else load.path_rates[path]
    if clock.averaged:
        for bin_ in range(len(table)):
            gauges.path_rates[table[bin_]] += gauges.rates[bin_]
            load.means[bin_] = load.rates[bin_]


@part
def _decide(state: FlowState) -> None:
    clock, _, table, targets, gauges, _, moves, excess = state
    rules = clock[0].rules
    count = reassign(table, gauges.rates, targets, gauges.path_rates, rules, excess, moves)
    for i in range(count, len(moves)):  # it used these as scratch
        moves[i, 0] = END


@part
def _apply_moves(
    clock: Record, load: CarriedFlows, table: Ints, targets: Floats, moves: Ints
) -> bool:
    """Move the bins and clear the list of moves. Returns False if one is impossible."""
    for i in range(len(moves)):
        bin_ = moves[i, 0]
        path = moves[i, 1]
        if bin_ == END:
            break
        if not (0 <= bin_ < len(table) and 0 <= path < len(targets) and targets[path] > 0):
            return False
        moves[i, 0] = END
        if path != table[bin_]:
            load.path_rates[table[bin_]] -= load.rates[bin_]
            load.path_rates[path] += load.rates[bin_]
            clock.reassignments += load.flows[bin_]
            table[bin_] = path
    return True
