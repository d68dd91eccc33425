"""Simulated annealing over the costs of interfaces.

The busiest link alone makes a poor guide: it stays the same under most changes. So the energy is
the logarithm of a p-norm of all utilisations, which is nearly their maximum and yet falls with
each of the high ones. The best costs seen are judged by the true maximum.

A move is a chain of changes, each aimed at the links that the last one left busiest. It ends as
soon as its energy is acceptable, and is taken back whole if that does not happen.
"""

import math
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.jit import bare_kernel, part
from flowsplit.network.scheme import FULL
from flowsplit.network.weights.proposals import RandomNumbers, draw, pick, pick_weighted, relieve
from flowsplit.network.weights.rerouting import (
    NO_INTERFACE,
    EdgeLists,
    RouteTables,
    Scratch,
    forget,
    set_cost,
    undo_changes,
)

# On 14 hard networks, other values of these moved the mean result by under 1%. Without chains it
# was 1% worse.
LONGEST_CHAIN = 6
_GO_ON = 0.8  # the chance that a chain which is not yet acceptable gets another change
_RESTORE = 0.1  # of moves begin by restoring a given cost, which keeps costs from drifting
_BLIND = 0.15  # of changes are a small step anywhere, which frees what aimed ones never touch

_COLD = 0.01  # of the peak: lower utilisations count as this, or their powers would underflow
_WORK_OF_A_MOVE = 10  # so that moves which change nothing use up the budget too

SCHEDULE = np.dtype(
    [
        ("temperature", np.float64),  # a rise of the peak by this part is accepted 37% of the time
        ("squarings", np.int64),  # p is 2 to this power
        ("price", np.float64),  # of each changed cost, as a part of the peak
        ("stride", np.float64),  # a step of cost that is in proportion to the given ones
        ("lowest_cost", np.float64),
        ("highest_cost", np.float64),
        ("most_changes", np.int64),
        ("changes", np.int64),  # how many costs differ from the given ones
        ("chained", np.int64),  # changes so far in this move
        ("best_score", np.float64),
    ]
)
OLD_COST = np.dtype([("interface", np.int64), ("cost", np.float64)])


class Annealing(NamedTuple):
    """The search's state. Cases fall into groups, such as with a failure, each with its peak."""

    schedule: Records  # one record
    given: Floats  # these five are by interface
    costs: Floats
    best: Floats
    free: Bools
    twin: Ints  # the next in a ring of interfaces that change together; mostly itself
    capacity: Floats  # by channel
    first_case: Ints  # of each group, and last the number of cases
    ceiling: Floats  # by group: the peak under the given costs, which no result may pass
    reference: Floats  # by group: a recent peak
    peak: Floats  # by group
    total_heat: Floats  # by group
    heat: Floats  # by case and then channel: (utilisation / reference) ** p
    chain: Records  # the old cost of each interface that this move has changed


@bare_kernel
def anneal(
    graph: EdgeLists,
    tables: RouteTables,
    scratch: Scratch,
    state: Annealing,
    draws: RandomNumbers,
    work: int,
) -> None:
    """Make moves at one temperature until the count of `work` is reached."""
    schedule = state.schedule[0]
    forget(scratch)
    _weigh(tables, scratch, state)
    for group in range(len(state.peak)):
        state.reference[group] = state.peak[group]
    energy = _weigh(tables, scratch, state)
    while scratch.counts[0].work < work:
        scratch.counts[0].work += _WORK_OF_A_MOVE
        acceptable = energy - schedule.temperature * math.log(1 - draw(draws))
        reached = _move(graph, tables, scratch, state, draws, acceptable)
        if reached <= acceptable:
            energy = reached
        elif schedule.chained:
            _undo_move(graph, tables, scratch, state)
        forget(scratch)


@part
def _move(
    graph: EdgeLists,
    tables: RouteTables,
    scratch: Scratch,
    state: Annealing,
    draws: RandomNumbers,
    acceptable: float,
) -> float:
    """Make one chain of changes, and return the energy at its end."""
    schedule = state.schedule[0]
    schedule.chained = 0
    energy = np.inf
    for _ in range(LONGEST_CHAIN):
        interface, cost = _propose(graph, tables, scratch, state, draws)
        if interface == NO_INTERFACE or not state.free[interface] or cost == state.costs[interface]:
            break
        while schedule.changes + _unchanged_twins(state, interface) > schedule.most_changes:
            other = _any_changed(state, draws)
            _change(graph, tables, scratch, state, other, state.given[other])
        _change(graph, tables, scratch, state, interface, cost)
        energy = _weigh(tables, scratch, state)
        if energy <= acceptable or draw(draws) >= _GO_ON:
            break
    return energy


@part
def _propose(
    graph: EdgeLists, tables: RouteTables, scratch: Scratch, state: Annealing, draws: RandomNumbers
) -> tuple[int, float]:
    schedule = state.schedule[0]
    if schedule.changes and not schedule.chained and draw(draws) < _RESTORE:
        interface = _any_changed(state, draws)
        return interface, state.given[interface]
    stride = schedule.stride if pick(draws, 2) else 1.0
    if draw(draws) < _BLIND:
        interface = pick(draws, len(state.costs))
        cost = np.round(state.costs[interface]) + (stride if pick(draws, 2) else -stride)
    else:
        channels = len(state.capacity)
        group = pick(draws, len(state.peak))
        first = state.first_case[group] * channels
        hot = first + pick_weighted(draws, state.heat[first:], state.total_heat[group])
        case, channel = divmod(hot, channels)
        interface, cost = relieve(graph, tables, scratch, draws, case, channel, stride)
    return interface, min(max(cost, schedule.lowest_cost), schedule.highest_cost)


@part
def _any_changed(state: Annealing, draws: RandomNumbers) -> int:
    to_pass = pick(draws, state.schedule[0].changes)
    for interface in range(len(state.costs)):
        if state.costs[interface] != state.given[interface]:
            if not to_pass:
                return interface
            to_pass -= 1
    return NO_INTERFACE


@part
def _unchanged_twins(state: Annealing, interface: int) -> int:
    """How many of the interface and its twins have their given costs."""
    count = 0
    twin = interface
    while True:
        if state.costs[twin] == state.given[twin]:
            count += 1
        twin = int(state.twin[twin])
        if twin == interface:
            return count


@part
def _change(
    graph: EdgeLists,
    tables: RouteTables,
    scratch: Scratch,
    state: Annealing,
    interface: int,
    cost: float,
) -> None:
    """Give the cost to the interface and its twins. If it is the given one, each gets its own."""
    schedule = state.schedule[0]
    restores = cost == state.given[interface]
    twin = interface
    while True:
        new = state.given[twin] if restores else cost
        if new != state.costs[twin]:
            state.chain[schedule.chained].interface = twin
            state.chain[schedule.chained].cost = state.costs[twin]
            schedule.chained += 1
            _record_cost(state, twin, new)
            set_cost(graph, tables, scratch, twin, new)
        twin = int(state.twin[twin])
        if twin == interface:
            return


@part
def _record_cost(state: Annealing, interface: int, cost: float) -> None:
    if state.costs[interface] == state.given[interface]:
        state.schedule[0].changes += 1
    if cost == state.given[interface]:
        state.schedule[0].changes -= 1
    state.costs[interface] = cost


@part
def _undo_move(graph: EdgeLists, tables: RouteTables, scratch: Scratch, state: Annealing) -> None:
    was_logged = undo_changes(tables, scratch)
    for at in range(state.schedule[0].chained - 1, -1, -1):
        old = state.chain[at]
        _record_cost(state, old.interface, old.cost)
        if not was_logged:
            set_cost(graph, tables, scratch, old.interface, old.cost)
    _weigh(tables, scratch, state)


@bare_kernel
def _weigh(tables: RouteTables, scratch: Scratch, state: Annealing) -> float:
    """Returns the energy, and keeps the costs if they are the best so far."""
    schedule = state.schedule[0]
    scratch.counts[0].work += len(state.heat) // 2
    energy: float = schedule.price * schedule.changes
    score = energy
    for group in range(len(state.peak)):
        _heat_up(tables, state, group)
        energy += math.log(state.total_heat[group]) / (1 << schedule.squarings)
        relative = state.peak[group] / state.ceiling[group]
        score += math.log(relative) if relative <= FULL else np.inf
    if score < schedule.best_score:
        schedule.best_score = score
        for interface in range(len(state.costs)):
            state.best[interface] = state.costs[interface]
    return energy


@part
def _heat_up(tables: RouteTables, state: Annealing, group: int) -> None:
    """Set the group's peak, the heat of each of its channels, and their total."""
    channels = len(state.capacity)
    first = state.first_case[group]
    heat = state.heat[first * channels : state.first_case[group + 1] * channels]
    for case in range(first, state.first_case[group + 1]):
        row = heat[(case - first) * channels :]
        for channel in range(channels):
            full = state.capacity[channel] * state.reference[group]
            row[channel] = max(tables.load[case, channel] / full, _COLD)
    highest = 0.0
    for at in range(len(heat)):
        highest = max(highest, heat[at])
    for _ in range(state.schedule[0].squarings):
        for at in range(len(heat)):
            heat[at] *= heat[at]
    total = 0.0
    for at in range(len(heat)):
        total += heat[at]
    state.peak[group] = highest * state.reference[group]
    state.total_heat[group] = total
