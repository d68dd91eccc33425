"""Which links need more capacity, and in what order, once costs have done what they can.

The busiest link is upgraded first. Costs are then searched for anew, since they may now draw
traffic to it from other full links, which spares those.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.results import Progress, one_of
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.failures import outage_label, outages
from flowsplit.network.scheme import FULL, CostChange, CostPlan, Tuning, Upgrade, UpgradePlan
from flowsplit.network.weights.assessment import Assessor
from flowsplit.network.weights.bottlenecks import only_ways

# Each search takes seconds to a minute. Later upgrades are planned under the last one's costs.
_MOST_SEARCHES = 6


class _Costs(NamedTuple):
    changes: tuple[CostChange, ...]
    loads: Floats  # each channel's highest under them, which no upgrade changes

    def utilisation(self, topology: Topology) -> Floats:
        return topology.channels.of_fuller(self.loads)


def plan_upgrades(
    topology: Topology,
    demands: Floats,
    limit: float,
    tuning: tuple[Tuning, CostPlan] | None,
    seed: int,
    progress: Progress,
) -> UpgradePlan:
    """`tuning` is the search for costs, and what it found for the network as it is."""
    assessor = Assessor(topology, demands)
    if tuning is None:
        costs = _Costs((), assessor.peak_loads(topology.weight))
        steps = tuple(_in_order(topology, [costs], costs, limit))
        return UpgradePlan(limit, False, False, float(costs.utilisation(topology).max()), steps)

    scheme, first = tuning

    def assessed(plan: CostPlan) -> _Costs:
        loads = assessor.peak_loads(plan.weight, failures=first.counted_failures)
        return _Costs(plan.changes, loads)

    found = [assessed(first)]
    only_way = only_ways(topology, found[0].utilisation(topology))
    upgraded = topology
    while len(found) <= _MOST_SEARCHES:
        use = _best(found, upgraded).utilisation(upgraded)
        if use.max() <= limit * FULL:
            break
        links = _full_interface(topology, use, int(use.argmax()))
        upgraded = _multiplied(upgraded, links, _multiple(use.max(), limit))
        if not only_way[use.argmax()]:
            part = one_of(progress, len(found) - 1, _MOST_SEARCHES)
            found.append(assessed(scheme.tune(upgraded, demands, seed, part)))

    plans = [tuple(_in_order(topology, found, costs, limit)) for costs in found]
    cheapest = min(plans, key=lambda steps: (len(steps), sum(s.new_capacity for s in steps)))
    at_first = float(found[0].utilisation(topology).max())
    return UpgradePlan(limit, first.counted_failures, True, at_first, cheapest)


def _in_order(
    topology: Topology, found: list[_Costs], final: _Costs, limit: float
) -> Iterator[Upgrade]:
    """The upgrades that the `final` costs need. On the way, the best of all `found` are used."""
    use = _best(found, topology).utilisation(topology)
    while use.max() > limit * FULL:
        needed = final.utilisation(topology)
        busiest = int(np.where(needed > limit * FULL, use, -1).argmax())
        links = _full_interface(topology, needed, busiest)
        upgraded = _multiplied(topology, links, _multiple(needed[links].max(), limit))
        costs = _best(found, upgraded)
        yield Upgrade(
            *topology.ends(busiest),
            label=outage_label(topology, links),
            utilisation=float(use[links].max()),
            capacity=float(topology.capacity[links[0]]),
            new_capacity=float(upgraded.capacity[links[0]]),
            max_utilisation=float(costs.utilisation(upgraded).max()),
            changes=costs.changes,
        )
        topology = upgraded
        use = costs.utilisation(upgraded)


def _best(found: list[_Costs], topology: Topology) -> _Costs:
    """Those with the least busy link or, where that is the same, the next busiest, and so on."""
    return min(found, key=lambda costs: sorted(costs.utilisation(topology).round(6), reverse=True))


def _multiple(utilisation: float, limit: float) -> float:
    return float(np.ceil(utilisation / limit / FULL))


def _multiplied(topology: Topology, links: Ints, multiple: float) -> Topology:
    capacity = topology.capacity.copy()
    capacity[links] *= multiple
    return replace(topology, capacity=capacity)


def _full_interface(topology: Topology, use: Floats, link: int) -> Ints:
    """The links, both ways, of the interface that makes `link` so busy. On a shared network, that
    is the one of its two interfaces whose links are all as busy."""
    holding = [links for links in outages(topology) if link in links]
    return max(holding, key=lambda links: np.count_nonzero(use[links] * FULL >= use[link]))
