"""The search for costs: rounds of annealing, each on the cases that have proved the worst.

A round sees only a few snapshots and failures. Its result is then assessed in all of them, and
those in which it did worse join the few.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.results import Progress
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import FULL
from flowsplit.network.shortest import distances
from flowsplit.network.weights import annealing
from flowsplit.network.weights.assessment import MOST_ENTRIES, Assessment, Assessor
from flowsplit.network.weights.constraints import Constraints
from flowsplit.network.weights.loads import EcmpLoads, LoadCase, exact, interface_costs
from flowsplit.network.weights.proposals import RandomNumbers

# Work is counted in edges looked at, of which a core does over 100 million a second. A network of
# routing size 10,000, which is 50 routers, gets a few seconds. Larger ones get more, up to a limit.
_USUAL_SIZE = 10_000
_USUAL_WORK = 7e8
_MOST_WORK = 4e9
# Beyond this size the tables fit no cache and the steps around the search take long, so to answer
# within a minute it gets half.
_LARGE_SIZE = 1_000_000
# Past this much work for each unit of size, a fresh start gains more than going on.
_ROUND_WORK = 10_000
_MOST_ROUNDS = 24
_ROUNDS_TO_FIND_CASES = 12  # at least, when a round cannot see them all
_ROUNDS_THAT_AGREE = 5  # on the same peak: then that is all but surely the least
_LEAST_SPENT = 0.05  # of the budget, even then: a tiny network's rounds are short, and often agree

_STAGES = 20  # of cooling: enough for a smooth progress bar
# At first a rise of this part, shared among the interfaces, is often accepted; at last, a tenth.
_HEAT = 2.0
_COOLING = 0.1
_HOTTEST = 0.03  # above this, the costs of a small network only wander
_REACH = 20  # a limit on changes leaves about this many interfaces in play for each
# The norm's p grows from about an eighth of the number of links, and at least 16, up to 128.
_FEWEST_SQUARINGS = 4
_MOST_SQUARINGS = 7

_PRICE_OF_ALL = 0.01  # changing every cost must lower the peak by this part
_PRICE_OF_ONE = 0.001  # where changes are limited, each must lower it by this part
_MOST_CASES = 12  # in a group: every move is evaluated in each
_NEW_CASES = 3  # after a round: the worst few, since mending one tends to expose the next
_HEADROOM = 20  # above the highest useful cost, so that costs of 1 leave some values to choose from
_SIMPLIFYING_PASSES = 3  # one cost's return can free another's; later passes find little
_MOST_TO_TIDY = 150  # of more changes, each is only tried at its given cost, or this takes long
_DRAWS = 1 << 16  # random numbers drawn for each stage; reusing them in other states does no harm
_SAME = 1e-4  # peaks that differ by a smaller part are the same to anyone


class CostSearch:
    """The search. Costs are by interface, and `given` is the assessment of the present ones."""

    def __init__(
        self,
        assessor: Assessor,
        given: Assessment,
        constraints: Constraints,
        failures: bool,
        seed: int,
    ) -> None:
        self._assessor = assessor
        self._topology = assessor.topology
        self._failures = failures
        self._rng = np.random.default_rng(seed)
        costs = interface_costs(self._topology)
        self._free = constraints.free(self._topology)
        self._groups = constraints.groups(self._topology)
        self._start = exact(costs)
        # IS-IS's metrics are whole, and an overloaded router's links are beyond them on purpose.
        is_whole = self._topology.protocol == "IS-IS" and not (costs % 1).any()
        if constraints.may_rescale and not is_whole:
            own = len(costs) - self._topology.exit_links
            self._start[:own] = _whole_numbers(costs[:own], self._topology.max_cost)
        self._stride = float(np.gcd.reduce(np.ceil(self._start[self._free]).astype(np.int64)) or 1)
        self._lowest_cost = constraints.min_cost
        useful = _highest_cost(self._topology, self._start, constraints.min_cost)
        self._highest_cost = min(useful, constraints.max_cost or math.inf)
        changes = constraints.changes
        self._most_changes = changes or len(costs)
        self._price = _PRICE_OF_ONE if changes else _PRICE_OF_ALL / len(costs)
        self._ceiling = self._peaks(given)
        # The snapshots that rounds see; then, if failures count, pairs of snapshot and outage.
        self._cases: list[list[tuple[int, int | None]]] = [[] for _ in self._ceiling]
        self._add_worst_cases(given)

    def run(self, effort: float, progress: Progress) -> Floats | None:
        """The best costs that were found; None if all were worse than the given ones."""
        size = self._assessor.size
        most_work = _MOST_WORK / 2 if size > _LARGE_SIZE else _MOST_WORK
        budget = effort * min(_USUAL_WORK * math.sqrt(max(size / _USUAL_SIZE, 1)), most_work)
        patience = max(effort, 1)
        sees_all = len(self._assessor.demands) == 1 and not self._failures
        fewest_rounds = 1 if sees_all else _ROUNDS_TO_FIND_CASES

        best = self._start
        scores = [self._score(best, self._assess(best))]
        costs = self._start
        spent = 0
        while spent < budget and len(scores) <= _MOST_ROUNDS * patience:
            loads = self._loads(costs)
            wanted = _ROUND_WORK * size * len(loads.peaks())
            work = budget / max(budget // wanted, fewest_rounds)
            assessed = self._assessor.work
            for stage in self._cool(loads, work):
                progress(min((spent + work * stage) / budget, 1))
            costs = self._simplified(loads)
            assessment = self._assess(costs)
            spent += max(loads.work, int(work) + 1) + self._assessor.work - assessed

            scores.append(self._score(costs, assessment))
            if scores[-1] < min(scores[:-1]):
                best = costs
            if not self._add_worst_cases(assessment):
                costs = self._start
            agreeing = sum(score <= min(scores) + _SAME for score in scores)
            if agreeing >= _ROUNDS_THAT_AGREE * patience and spent >= _LEAST_SPENT * budget:
                break
        return best if min(scores) < math.inf else None

    def cases(self) -> list[LoadCase]:
        """The snapshots that matter most, without failures."""
        return [LoadCase(self._assessor.demands[snapshot]) for snapshot, _ in self._cases[0]]

    def _assess(self, costs: Floats) -> Assessment:
        weight = costs[self._topology.channels.sending]
        return self._assessor.assess(weight, failures=self._failures)

    def _peaks(self, assessment: Assessment) -> Floats:
        peaks = [assessment.peak, assessment.failure_peak]
        return np.array(peaks if self._failures else peaks[:1])

    def _score(self, costs: Floats, assessment: Assessment) -> float:
        """As in `annealing`, but over every case."""
        relative = self._peaks(assessment) / self._ceiling
        if (relative > FULL).any():
            return math.inf
        return float(np.log(relative).sum() + self._price * (costs != self._start).sum())

    def _add_worst_cases(self, assessment: Assessment) -> bool:
        """Add the cases that did worse than those which rounds see; return whether there were
        any."""
        snapshots: dict[tuple[int, int | None], float] = {
            (snapshot, None): peak for snapshot, peak in enumerate(assessment.peaks.tolist())
        }
        groups = [snapshots]
        if self._failures:
            stressed = self._assessor.stressed.tolist()
            failures = np.ndenumerate(assessment.failure_peaks)
            groups.append(snapshots | {(stressed[row], outage): p for (row, outage), p in failures})
        room = max(1, min(_MOST_CASES, MOST_ENTRIES // self._assessor.size // len(groups)))
        added = False
        for cases, peaks in zip(self._cases, groups, strict=True):
            cases.sort(key=peaks.__getitem__)
            seen = peaks[cases[-1]] if cases else 0
            worse = sorted(
                (case for case in peaks if peaks[case] > seen * FULL), key=peaks.__getitem__
            )
            cases[:] = [*cases, *worse[-_NEW_CASES:]][-room:]
            added = added or bool(worse)
        return added

    def _loads(self, costs: Floats) -> EcmpLoads:
        cases = [self._assessor.case(*case) for group in self._cases for case in group]
        weight = costs[self._topology.channels.sending]
        return EcmpLoads(replace(self._topology, weight=weight), cases)

    def _cool(self, loads: EcmpLoads, work: float) -> Iterator[float]:
        """Yields the part that is done, and leaves `loads` with the best costs that it saw."""
        state = self._annealing(loads)
        draws = RandomNumbers(np.zeros(_DRAWS), np.zeros(1, np.int64))
        interfaces = len(loads.costs)
        first_squarings = np.clip(math.log2(interfaces / 8), _FEWEST_SQUARINGS, _MOST_SQUARINGS - 1)
        first_temperature = min(_HEAT / min(interfaces, _REACH * self._most_changes), _HOTTEST)
        done = loads.work
        for stage in range(_STAGES):
            cooled = stage / (_STAGES - 1)
            state.schedule["temperature"] = first_temperature * _COOLING**cooled
            state.schedule["squarings"] = round(
                first_squarings + cooled * (_MOST_SQUARINGS - first_squarings)
            )
            self._rng.random(out=draws.numbers)
            until = done + int(work * (stage + 1) / _STAGES)
            annealing.anneal(loads.graph, loads.tables, loads.scratch, state, draws, until)
            yield (stage + 1) / _STAGES
        if state.schedule["best_score"][0] < math.inf:
            loads.set_costs(state.best)

    def _annealing(self, loads: EcmpLoads) -> annealing.Annealing:
        schedule = np.zeros(1, annealing.SCHEDULE)
        schedule["price"] = self._price
        schedule["stride"] = self._stride
        schedule["lowest_cost"] = self._lowest_cost
        schedule["highest_cost"] = self._highest_cost
        schedule["most_changes"] = self._most_changes
        schedule["changes"] = (loads.costs != self._start).sum()
        schedule["best_score"] = math.inf
        largest = int(np.bincount(self._groups).max())
        return annealing.Annealing(
            schedule=schedule,
            given=self._start,
            costs=loads.costs,
            best=loads.costs.copy(),
            free=self._free,
            twin=_rings(self._groups),
            capacity=self._topology.channels.capacity,
            first_case=self._first_cases(),
            ceiling=self._ceiling,
            reference=self._ceiling.copy(),
            peak=np.zeros(len(self._cases)),
            total_heat=np.zeros(len(self._cases)),
            heat=np.zeros(loads.tables.load.size),
            chain=np.zeros(annealing.LONGEST_CHAIN * largest * (largest + 2), annealing.OLD_COST),
        )

    def _first_cases(self) -> Ints:
        return np.cumsum([0, *map(len, self._cases)])

    def _simplified(self, loads: EcmpLoads) -> Floats:
        """Bring each cost back to the given one, or nearer to it, where that raises no peak."""
        firsts = self._first_cases()[:-1]
        allowed = np.maximum.reduceat(loads.peaks(), firsts) * FULL
        for _ in range(_SIMPLIFYING_PASSES):
            changed = np.flatnonzero(loads.costs != self._start).tolist()
            tries = None if len(changed) <= _MOST_TO_TIDY else 1
            for interface in changed:
                for costs in islice(self._nearer(loads.costs.copy(), interface), tries):
                    if (np.maximum.reduceat(loads.peaks_with(costs), firsts) <= allowed).all():
                        loads.set_costs(costs)
                        break
        return loads.costs.copy()

    def _nearer(self, costs: Floats, interface: int) -> Iterator[Floats]:
        """The costs with the interface's given one, and then with round ones from there towards
        the one that was found, in growing steps."""
        twins = self._groups == self._groups[interface]
        yield np.where(twins, self._start, costs)
        given = round(self._start[interface])
        distance = costs[interface] - given
        strides = 1
        while strides * self._stride < abs(distance):
            cost = given + math.copysign(strides * self._stride, distance)
            if self._lowest_cost <= cost <= self._highest_cost:
                yield np.where(twins, cost, costs)
            strides += max(1, strides // 2)


def _rings(groups: Ints) -> Ints:
    """For each interface, the next of its group. The last one's next is the first."""
    order = np.argsort(groups, kind="stable")
    following = np.roll(order, -1)
    _, firsts, sizes = np.unique(groups[order], return_index=True, return_counts=True)
    following[firsts + sizes - 1] = order[firsts]
    rings: Ints = following[np.argsort(order)]
    return rings


def _highest_cost(topology: Topology, start: Floats, lowest: int) -> float:
    """The highest cost worth trying: twice the longest route pushes all traffic off a link. Without
    a limit costs climb on each other, and the states on the way overload links."""
    weight = start[topology.channels.sending]
    weight[topology.own_links :] = weight.min()  # an external metric may be far beyond any path's
    weight[weight >= topology.max_cost] = weight.min()  # and so is a drained link's
    some_nodes = np.arange(0, len(topology.nodes), 1 + len(topology.nodes) // 100)
    distance = distances(replace(topology, weight=weight), some_nodes)
    in_use = start[start < topology.max_cost]
    longest = max(distance[np.isfinite(distance)].max(), in_use.max(initial=lowest))
    return float(min(np.ceil(2 * longest) + _HEADROOM, topology.max_cost - 1))


def _whole_numbers(costs: Floats, most: int) -> Floats:
    """Whole costs up to `most`, in the same proportions as nearly as may be."""
    for factor in (1, 2, 4, 10, 100):  # halves, quarters and decimals are kept exactly
        scaled = costs * factor
        if np.allclose(scaled, np.round(scaled), rtol=1e-12, atol=0) and scaled.max() <= most:
            return np.round(scaled)
    least = 100  # so that rounding changes no cost by more than half a percent
    scaled = costs * min(least / costs.min(), (most - 1) / costs.max())
    rounded: Floats = np.maximum(np.round(scaled), 1)
    return rounded
