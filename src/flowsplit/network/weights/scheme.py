"""`--scheme weights`: ECMP, with link costs that are chosen for the demands."""

import math
from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.errors import InputError, within
from flowsplit.core.results import Progress, no_progress, part_of
from flowsplit.inputs.topology.graph import MAX_LINKS, Topology, plain_weight
from flowsplit.network.scheme import (
    FULL,
    Bottleneck,
    CostChange,
    CostPlan,
    Routing,
    TooLargeError,
    peak,
    routing_size,
)
from flowsplit.network.shortest import Ecmp
from flowsplit.network.weights.assessment import MOST_ENTRIES, Assessment, Assessor
from flowsplit.network.weights.bottlenecks import only_ways, set_aside
from flowsplit.network.weights.constraints import Constraints
from flowsplit.network.weights.loads import EcmpLoads, LoadCase, exact, interface_costs
from flowsplit.network.weights.ordering import safest_steps
from flowsplit.network.weights.search import CostSearch

_TIED = 1.01  # utilisations within this ratio are as good as each other


class TunedWeights:
    """The scheme. `changes` limits how many interfaces get a new cost. With `failures`, the worst
    single failure counts as much as the intact network. `effort` multiplies the work. The links
    and routers in `keep`, joined by `+`, keep their costs. With `symmetric`, a link that changes
    gets one cost in both directions. New costs are from `min_cost` to `max_cost`."""

    def __init__(
        self,
        changes: int | None = None,
        failures: bool = False,
        effort: float = 1.0,
        keep: str = "",
        symmetric: bool = False,
        min_cost: int = 1,
        max_cost: int | None = None,
    ) -> None:
        within("changes", changes or 0, 0, MAX_LINKS)
        within("effort", effort, 0.001, 1000)
        within("min_cost", min_cost, 1, math.inf)
        within("max_cost", min_cost if max_cost is None else max_cost, min_cost, math.inf)
        if symmetric and changes == 1:
            raise InputError("a symmetric change is two changes", fix="Give changes=2 or more.")
        kept = tuple(keep.split("+")) if keep else ()
        self._constraints = Constraints(changes, kept, symmetric, min_cost, max_cost)
        self._failures = failures
        self._effort = effort

    def check(self, topology: Topology, demand: Floats) -> None:
        within("min_cost", self._constraints.min_cost, 1, topology.max_cost - 1)
        self._constraints.free(topology)  # which refuses a name that it does not know
        if (size := routing_size(topology, demand)) > MOST_ENTRIES:
            raise TooLargeError(
                f"destinations times links are {size:,}, and the search takes {MOST_ENTRIES:,}",
                fix="Take one --area, or give demands to fewer destinations.",
            )

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        weight = self.tune(topology, demand[None], seed).weight
        return Ecmp().route(replace(topology, weight=weight), demand, seed)

    def tune(
        self, topology: Topology, demands: Floats, seed: int, progress: Progress = no_progress
    ) -> CostPlan:
        """One set of costs for all the matrices in `demands`."""
        assessor = Assessor(topology, demands)
        before = assessor.assess(topology.weight, failures=True)
        now = _peak_utilisations(assessor, topology.weight)
        only_way = only_ways(topology, now)
        weight = topology.weight
        cases = [LoadCase(demands[before.peaks.argmax()])]
        if self._failures or not only_way[now.argmax()]:
            weight, cases = self._search(assessor, before, seed, part_of(progress, 0, 0.9))

        # If the busiest link is beyond help, go on to the others, as long as that harms none.
        after = assessor.assess(weight, failures=True)
        use = _peak_utilisations(assessor, weight)
        stuck = np.zeros(len(use), np.bool_)
        if self._constraints.changes != 0 and (
            only_way[use.argmax()] or after.peak * FULL >= before.peak
        ):
            stuck = only_way | (use * _TIED >= use.max())
            rest = Assessor(set_aside(topology, stuck), demands)
            given = rest.assess(topology.weight, failures=self._failures)
            other, other_cases = self._search(rest, given, seed, no_progress)
            outcome = assessor.assess(other, failures=True)
            other_use = _peak_utilisations(assessor, other)
            is_better = _highest(other_use, ~stuck) * _TIED < _highest(use, ~stuck)
            if is_better and self._is_no_worse(outcome, after):
                weight, cases, after, use = other, other_cases, outcome, other_use
        changes = _in_order(assessor, cases, weight)
        others = _highest(use, ~stuck)
        blocked = [
            n for n in np.argsort(-use, kind="stable").tolist() if stuck[n] and use[n] > others
        ]
        last_step = changes[-1].step if changes else 0
        on_the_way = (change.max_utilisation for change in changes if change.step < last_step)
        return CostPlan(
            max_utilisation_before=before.peak,
            max_utilisation_after=after.peak,
            max_utilisation_on_the_way=max(on_the_way, default=0.0),
            failure_utilisation_before=before.failure_peak,
            failure_utilisation_after=after.failure_peak,
            failure_worse=after.failure_peak > before.failure_peak * FULL,
            failure_snapshots=len(assessor.stressed),
            counted_failures=self._failures,
            changes=changes,
            weight=weight,
            load_before=_worst_load(topology, demands, before),
            bottlenecks=tuple(
                Bottleneck(*topology.ends(n), n, float(use[n]), bool(only_way[n])) for n in blocked
            ),
            others_utilisation_before=_highest(now, ~stuck) if blocked else None,
            others_utilisation_after=others if blocked else None,
        )

    def _search(
        self, assessor: Assessor, given: Assessment, seed: int, progress: Progress
    ) -> tuple[Floats, list[LoadCase]]:
        """The best weights by link, and the snapshots that mattered most."""
        search = CostSearch(assessor, given, self._constraints, self._failures, seed)
        may_change = self._constraints.changes != 0
        found = search.run(self._effort, progress) if may_change else None
        return _checked_weights(assessor.topology, assessor.demands, found), search.cases()

    def _is_no_worse(self, new: Assessment, old: Assessment) -> bool:
        if self._failures and new.failure_peak > old.failure_peak * FULL:
            return False
        return new.peak <= old.peak * FULL


def _peak_utilisations(assessor: Assessor, weight: Floats) -> Floats:
    """Each link's utilisation under these weights, in its own worst snapshot."""
    return assessor.topology.channels.of_fuller(assessor.peak_loads(weight))


def _highest(utilisation: Floats, links: Bools) -> float:
    return float(utilisation[links].max(initial=0))


def _checked_weights(topology: Topology, demands: Floats, costs: Floats | None) -> Floats:
    """The weights by link. The search rounds fractional ones, which may make or break a tie, so
    then plain ECMP has the last word on whether they are no worse."""
    if costs is None:
        return topology.weight
    found = costs[topology.channels.sending]
    weight = np.where(found == exact(topology.weight), topology.weight, found)
    if np.array_equal(exact(topology.weight), topology.weight):
        return weight

    def worst(network: Topology) -> float:
        return max(peak(network, Ecmp().route(network, demand, 0).load) for demand in demands)

    no_worse = worst(replace(topology, weight=weight)) <= worst(topology) * FULL
    return weight if no_worse else topology.weight


def _worst_load(topology: Topology, demands: Floats, assessment: Assessment) -> Floats:
    return Ecmp().route(topology, demands[assessment.peaks.argmax()], 0).load


def _in_order(assessor: Assessor, cases: list[LoadCase], weight: Floats) -> tuple[CostChange, ...]:
    """The changes that lead to `weight`, router by router."""
    topology = assessor.topology
    _, first_links = np.unique(topology.channels.sending, return_index=True)
    old = interface_costs(topology)
    new = weight[first_links]
    changed = np.flatnonzero(new != old)
    owners = topology.source[first_links[changed]]
    steps = safest_steps(EcmpLoads(topology, cases), exact(new), changed, owners)
    peaks = _peaks_after(assessor, steps, exact(new))
    return tuple(
        CostChange(
            *topology.ends(first_links[interface]),
            link=int(first_links[interface]),
            old=plain_weight(old[interface]),
            new=plain_weight(new[interface]),
            step=step + 1,
            max_utilisation=float(peaks[step]),
        )
        for step, interfaces in enumerate(steps)
        for interface in interfaces
    )


def _peaks_after(assessor: Assessor, steps: list[Ints], new: Floats) -> Floats:
    """The peak after each step, in whichever snapshot is then the worst."""
    peaks = np.zeros(len(steps))
    for loads in assessor.batches(assessor.topology.weight, assessor.demands):
        costs = loads.costs.copy()
        for step, interfaces in enumerate(steps):
            costs[interfaces] = new[interfaces]
            loads.set_costs(costs)
            peaks[step] = max(peaks[step], loads.peaks().max())
    return peaks
