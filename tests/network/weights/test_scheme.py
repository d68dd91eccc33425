import itertools
from dataclasses import replace

import numpy as np
import pytest

from flowsplit import route_network
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.failures import outages, try_failures
from flowsplit.network.scheme import FULL, peak
from flowsplit.network.shortest import Ecmp
from flowsplit.network.weights.scheme import TunedWeights
from tests.inputs.ospf.printouts import frr_text, random_parts
from tests.network.builders import demand, link, network, random_network

QUICK = 0.02


def worst(topology, weight, demands):
    changed = replace(topology, weight=weight)
    return max(peak(changed, Ecmp().route(changed, matrix, 0).load) for matrix in demands)


def worst_failure(topology, weight, demands):
    changed = replace(topology, weight=weight)
    tried = (try_failures(Ecmp(), changed, matrix, outages(changed), 0)[0] for matrix in demands)
    return max(worst(topology, weight, demands), *(failure.max_utilisation for failure in tried))


def random_demands(rng, topology, snapshots=1):
    size = len(topology.nodes)
    return rng.exponential(size=(snapshots, size, size)) ** 3 * 1e7 * (1 - np.eye(size))


def test_one_change_makes_two_ways_equal():
    topology = network(("AB", 1e9, 10), ("AC", 1e9, 10), ("CB", 1e9, 10))
    plan = TunedWeights(effort=QUICK).tune(topology, demand(topology, AB=1e9)[None], 0)
    assert [(c.source, c.target, c.old, c.new) for c in plan.changes] == [("A", "B", 10, 20)]
    assert (plan.max_utilisation_before, plan.max_utilisation_after) == (1, 0.5)


def test_a_drained_link_stays_drained():
    topology = network(("AB", 1e9, 40_000), ("AC", 1e9, 65_535), ("CB", 1e9, 65_535))
    assert (
        TunedWeights(effort=QUICK).tune(topology, demand(topology, AB=1e9)[None], 0).changes == ()
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_true_within_its_limits_and_never_worse(seed, tmp_path):
    rng = np.random.default_rng(seed)
    (tmp_path / "dump").write_text(frr_text(random_parts(rng, areas=1 + seed % 3)))
    topology = read_topology(tmp_path / "dump")
    demands = random_demands(rng, topology, snapshots=1 if seed < 4 else 5)
    scheme = TunedWeights(changes=3, failures=seed % 2 == 1, effort=QUICK)
    plan = scheme.tune(topology, demands, seed)
    assert plan == scheme.tune(topology, demands, seed)
    assert len(plan.changes) <= 3
    assert all(change.new == round(change.new) >= 1 for change in plan.changes)
    assert plan.max_utilisation_before == pytest.approx(worst(topology, topology.weight, demands))
    assert plan.max_utilisation_after == pytest.approx(worst(topology, plan.weight, demands))
    assert plan.max_utilisation_after <= plan.max_utilisation_before * FULL
    if seed < 5:
        after = worst_failure(topology, plan.weight, demands)
        assert plan.failure_utilisation_after == pytest.approx(after)
    assert not (plan.counted_failures and plan.failure_worse)


@pytest.mark.parametrize("seed", range(3))
def test_one_change_is_the_best_that_there_is(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 5, 3)
    demands = random_demands(rng, topology)
    links = np.arange(len(topology.source))
    every = (np.where(links == n, cost, topology.weight) for n in links for cost in range(1, 10))
    best = min(worst(topology, weight, demands) for weight in every)
    found = TunedWeights(changes=1, effort=QUICK).tune(topology, demands, 0).max_utilisation_after
    assert found <= best * 1.002  # a change must gain 0.1%


def test_one_set_of_costs_serves_the_whole_series():
    topology = network(("AB", 1e9, 10), ("AC", 1e9, 10), ("CB", 1e9, 10))
    demands = np.array([demand(topology, AB=1e9), demand(topology, BA=0.9e9)])
    plan = TunedWeights(effort=QUICK).tune(topology, demands, 0)
    assert plan.weight[[link(topology, "AB"), link(topology, "BA")]].tolist() == [20, 20]


@pytest.mark.parametrize("seed", range(3))
def test_no_order_of_the_changes_overloads_less(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 8, 8)
    demands = random_demands(rng, topology)
    plan = TunedWeights(changes=4, effort=QUICK).tune(topology, demands, 0)
    assert len(plan.changes) > 1

    def highest(order):
        weight = topology.weight.copy()
        peaks = []
        for change in order:
            weight[change.link] = change.new
            peaks.append(worst(topology, weight.copy(), demands))
        return max(peaks)

    best = min(map(highest, itertools.permutations(plan.changes)))
    ours = max(change.max_utilisation for change in plan.changes)
    assert ours <= max(best, plan.max_utilisation_before) * FULL


@pytest.mark.parametrize("changes", ["", ",changes=2"])
def test_fractional_weights_become_whole_where_they_may_change(changes):
    schemes = ["ecmp", f"weights:effort={QUICK}{changes}"]
    given, tuned = route_network(schemes=schemes, failures="none").schemes
    pairs = [(old.weight, new.weight) for old, new in zip(given.links, tuned.links, strict=True)]
    changed = [new for old, new in pairs if new != old]
    assert all(new == round(new) and 1 <= new <= 65_535 for new in changed)
    assert len(changed) <= 2 if changes else all(new == round(new) for _, new in pairs)
    assert tuned.max_utilisation <= given.max_utilisation * FULL


def test_abilene_comes_near_its_published_optimum(samples):
    stem = samples / "topologies" / "repetita" / "Abilene"
    result = route_network(f"{stem}.graph", demands=f"{stem}.0000.demands", schemes="weights")
    assert result.schemes[0].max_utilisation < 0.9 * 1.02
