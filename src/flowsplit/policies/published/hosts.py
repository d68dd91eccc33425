"""Inbound route control for multihomed sites (Sairam and Barua), where a bin is a host.

`excess` is a path's load less its ideal load, in bit/s; the paper's rank is its magnitude.
"""

from typing import Literal

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import within
from flowsplit.core.jit import kernel
from flowsplit.core.limits import MAX_BINS
from flowsplit.policies.base import Moves, Policy, View
from flowsplit.policies.published.reassignment import find_excess

_HOST_BITS = (1 << (MAX_BINS - 1).bit_length()) - 1


class Greedy(Policy):
    """A controller goes through the hosts, busiest first, updating the loads after each move.

    A host leaves if its traffic fits within its path's excess. It goes to the most under-used
    path or, with `by=cost`, to the under-used path that costs it least.

    The test for a fit is ours. With `fit=false` the rule is the paper's: hosts leave a path until
    its excess is gone, even if the last overshoots. A path that this overloads waits for the next
    period, or else the same excess would be handed round until every host had moved.
    """

    def __init__(self, by: Literal["rank", "cost"] = "rank", fit: bool = True) -> None:
        self.by = by
        self.fit = fit

    def decide(self, view: View) -> Moves:
        excess, slack = _excess(view)
        hosts = _busiest_first(view.rates)
        costs = view.costs if self.by == "cost" else None
        return _shed(hosts, view.table, view.rates, excess, slack, costs, self.fit)


class Distributed(Policy):
    """Each host decides alone, from the flooded path figures; it needs no host's rate.

    It leaves an over-used path with probability rank / load (Theorem 3.1), and picks an
    under-used one with probability in proportion to rank. A `gain` below 1 scales the first
    probability down, which stops the oscillation that stale figures cause.
    """

    def __init__(self, gain: float = 1.0) -> None:
        within("gain", gain, 0, 1)
        self.gain = gain

    def decide(self, view: View) -> Moves:
        excess, _ = _excess(view)
        under = np.flatnonzero(excess < 0)
        if not len(under):
            return ()
        leaving = np.divide(excess, view.path_rates, out=np.zeros(len(excess)), where=excess > 0)
        hosts = np.flatnonzero(view.rng.random(len(view.table)) < self.gain * leaving[view.table])
        if len(under) == 1:  # no draw, so that with two paths all three policies agree exactly
            return np.column_stack((hosts, under.repeat(len(hosts))))
        return np.column_stack((hosts, under[self._choose(view, hosts, under, -excess[under])]))

    def _choose(self, view: View, hosts: Ints, under: Ints, ranks: Floats) -> Ints:
        """For each of the leaving `hosts`, an index into the `under`-used paths."""
        return view.rng.choice(len(under), len(hosts), p=ranks / ranks.sum())


class Nearest(Distributed):
    """A leaving host picks the under-used path that costs it least, at random among equals.

    Hosts that are close together all pick the same one: the paper's clustered-node problem.
    """

    def _choose(self, view: View, hosts: Ints, under: Ints, ranks: Floats) -> Ints:
        costs = _costs(view, hosts, under)
        cheapest = costs == costs.min(axis=1, keepdims=True)
        choices: Ints = np.where(cheapest, view.rng.random(costs.shape), -1).argmax(axis=1)
        return choices


class Hybrid(Distributed):
    """A leaving host orders the under-used paths twice, and picks the best sum of places.

    One order is drawn by rank, without replacement (s1); the other is by cost (s2), where equal
    costs share a place. The drawn order breaks ties.
    """

    def _choose(self, view: View, hosts: Ints, under: Ints, ranks: Floats) -> Ints:
        # Sorting by Exp(1) / rank samples without replacement, weighted by rank.
        clocks = view.rng.standard_exponential((len(hosts), len(under))) / ranks
        return _best_scores(clocks, _costs(view, hosts, under))


def _excess(view: View) -> tuple[Floats, float]:
    """Each path's excess, with zero for a mere rounding error; and the largest such error."""
    excess = np.empty(len(view.targets))
    slack = find_excess(view.path_rates, view.targets, excess)
    return np.where(np.abs(excess) > slack, excess, 0.0), slack


def _costs(view: View, hosts: Ints, paths: Ints) -> Floats:
    """The cost of each of the `paths` to each of the `hosts`; zeros if there is no topology."""
    if view.costs is None:
        return np.zeros((len(hosts), len(paths)))
    return view.costs.take(hosts, axis=0).take(paths, axis=1)


def _busiest_first(rates: Floats) -> Ints:
    """The hosts with traffic; among rates equal to nine digits, the lowest number first.

    Positive floats order like their bits. With the host in the lowest of them, a plain sort is
    as repeatable as a stable `argsort`, and several times quicker.
    """
    hosts = np.flatnonzero(rates > 0)
    return np.sort((~rates[hosts].view(np.int64) & ~_HOST_BITS) | hosts) & _HOST_BITS


@kernel
def _shed(
    hosts: Ints,
    table: Ints,
    rates: Floats,
    excess: Floats,
    slack: float,
    costs: Floats | None,
    fit: bool,
) -> Ints:
    moves = np.empty((len(hosts), 2), np.int64)
    count = 0
    was_over = excess > slack
    for host in hosts:
        source = table[host]
        if excess[source] <= slack:
            continue
        may_leave = rates[host] <= excess[source] + slack if fit else was_over[source]
        if not may_leave:
            continue
        best = -1
        least = (np.inf, 0.0)
        for path in range(len(excess)):
            merit = (0.0 if costs is None else costs[host, path], excess[path])
            if excess[path] < -slack and merit < least:
                best = path
                least = merit
        if best < 0:
            break
        excess[source] -= rates[host]
        excess[best] += rates[host]
        moves[count, 0] = host
        moves[count, 1] = best
        count += 1
    return moves[:count]


@kernel
def _best_scores(clocks: Floats, costs: Floats) -> Ints:
    """Each host's path with the best sum of places. Half places let equal costs share one."""
    hosts, paths = clocks.shape
    choices = np.empty(hosts, np.int64)
    for host in range(hosts):
        best = (-1, -1)
        for path in range(paths):
            drawn = cheap = 0
            for other in range(paths):
                if clocks[host, path] < clocks[host, other]:
                    drawn += 2
                if costs[host, path] < costs[host, other]:
                    cheap += 2
                if costs[host, path] == costs[host, other]:
                    cheap += 1
            if (drawn + cheap, drawn) > best:
                best = (drawn + cheap, drawn)
                choices[host] = path
    return choices
