"""The search for cheaper links that an adaptive scheme still makes do with."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.results import Progress
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.scheme import Dmlb
from flowsplit.network.modules import Bundle
from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import FULL, Routing, Scheme, peak, routing_size
from flowsplit.network.shortest import reachable

Route: TypeAlias = Callable[[Topology, Floats, int], Routing]

# Each pass tries to cut every link to this part of its size; the last, by the least step there is.
_CUTS = (0.6, 0.8, 1.0)
# Up to this `routing_size` the optimum takes far less time than a run of DMLB.
_QUICK_OPTIMUM = 10_000
_SOLVER_ERROR = 1e-4  # well above HiGHS's tolerance, so that no plan fails by rounding


class DesignCase(NamedTuple):
    """One scenario with one set of working links."""

    demand: Floats
    up: Bools


class PlanSimulator:
    """Simulates plans. A plan gives each circuit's size as an index into `bundles`."""

    def __init__(
        self, topology: Topology, bundles: Sequence[Bundle], utilisation: float, seed: int
    ) -> None:
        self._topology = topology
        self._seed = seed
        self.usable = utilisation * np.array([bundle.capacity for bundle in bundles])
        self.costs = np.array([bundle.cost for bundle in bundles])
        self.runs = 0

    def run(self, route: Route, plan: Ints, case: DesignCase) -> Floats:
        self.runs += 1
        built = replace(self._topology, capacity=self.usable[plan][self._topology.circuits])
        return circuit_loads(route, built, case, self._seed)


def circuit_loads(route: Route, topology: Topology, case: DesignCase, seed: int) -> Floats:
    """The load on each circuit, in its busier direction."""
    left = topology.only(case.up)
    demand = np.where(reachable(left), case.demand, 0.0)
    loads = np.zeros(topology.circuits.max() + 1)
    if demand.any():
        np.maximum.at(loads, topology.circuits[case.up], route(left, demand, seed).load)
    return loads


def _attempt(scheme: Dmlb, topology: Topology, demand: Floats, seed: int) -> Routing:
    """DMLB's routing, unless even the optimum overloads a link, which settles the question."""
    if routing_size(topology, demand) <= _QUICK_OPTIMUM:
        best = Optimal().route(topology, demand, seed)
        if peak(topology, best.load) > 1 + _SOLVER_ERROR:
            return best
    return scheme.attempt(topology, demand, seed)


class Downsizing:
    """A greedy descent from a plan that is known to work, each step checked by simulation.

    `loads[case, circuit]` are those under `plan`. A cut is simulated only in the cases in which
    the smaller link would be critical; `verify` then runs them all.
    """

    def __init__(
        self, simulator: PlanSimulator, cases: Sequence[DesignCase], plan: Ints, loads: Floats
    ) -> None:
        self._simulator = simulator
        self._cases = cases
        self.plan = plan.copy()
        self.loads = loads.copy()
        self._too_small = np.full(len(plan), -1)  # the largest size that has failed
        self._steps: list[tuple[int, int]] = []  # each cut's circuit, and the size before it

    def descend(self, scheme: Dmlb, effort: int, progress: Progress) -> bool:
        """Cut the dearest links first. False if `effort` simulations were not enough to finish."""
        simulator = self._simulator
        start = self._simulator.runs
        for cut in _CUTS:
            while trials := self._trials(cut):
                for circuit, size in trials:
                    if simulator.runs - start >= effort:
                        return False
                    self._try(scheme, circuit, size)
                    progress(min((simulator.runs - start) / effort, 1))
        return True

    def verify(self, scheme: Scheme, progress: Progress) -> None:
        """Simulate every case afresh, undoing cuts until all pass or none is left to undo."""
        at = 0
        order = list(range(len(self._cases)))
        while at < len(order):
            self.loads[order[at]] = self._simulator.run(
                scheme.route, self.plan, self._cases[order[at]]
            )
            over = self.loads[order[at]] > self._simulator.usable[self.plan] * FULL
            if over.any() and self._steps:
                step = next((s for s in reversed(self._steps) if over[s[0]]), self._steps[-1])
                self._steps.remove(step)
                self.plan[step[0]] = step[1]
                order.insert(0, order.pop(at))
                at = 0
            else:
                at += 1
                progress(at / len(order))

    def _trials(self, cut: float) -> list[tuple[int, int]]:
        usable = self._simulator.usable
        costs = self._simulator.costs
        sizes = np.minimum(np.searchsorted(usable, usable[self.plan] * cut), self.plan - 1)
        circuits = np.argsort(costs[sizes] - costs[self.plan], kind="stable")
        return [(c, sizes[c]) for c in circuits.tolist() if sizes[c] > self._too_small[c]]

    def _try(self, scheme: Dmlb, circuit: int, size: int) -> None:
        plan = self.plan.copy()
        loads = self.loads.copy()
        plan[circuit] = size
        usable = self._simulator.usable[plan]
        for case in np.argsort(-self.loads[:, circuit], kind="stable"):
            if self.loads[case, circuit] <= scheme.threshold * usable[circuit]:
                break
            loads[case] = self._simulator.run(partial(_attempt, scheme), plan, self._cases[case])
            if (loads[case] > usable * FULL).any():
                self._too_small[circuit] = size
                return
        self._steps.append((circuit, int(self.plan[circuit])))
        self.plan = plan
        self.loads = loads
