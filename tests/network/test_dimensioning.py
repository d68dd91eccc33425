import itertools
from dataclasses import replace

import numpy as np
import pytest

from flowsplit.core.errors import InputError
from flowsplit.network.dimensioning import dimension
from flowsplit.network.dmlb.scheme import Dmlb
from flowsplit.network.downsizing import DesignCase, Downsizing, PlanSimulator
from flowsplit.network.modules import cheapest_bundles, parse_modules
from flowsplit.network.scheme import peak
from tests.network.builders import demand, network

RING = network("AB", "BC", "CA")


@pytest.mark.parametrize("seed", range(10))
def test_the_ladder_holds_the_cheapest_bundle_for_every_need(seed):
    rng = np.random.default_rng(seed)
    sizes, costs = np.sort(rng.choice(np.arange(3, 20), 3, replace=False)), rng.integers(1, 12, 3)
    bundles = cheapest_bundles(dict(zip(sizes.tolist(), costs.tolist(), strict=True)), 40)
    counts = np.array(list(itertools.product(range(15), repeat=3)))
    for need in range(1, 41):
        bundle = next(bundle for bundle in bundles if bundle.capacity >= need)
        assert bundle.cost == (counts @ costs)[counts @ sizes >= need].min()
        assert (bundle.capacity, bundle.cost) == (sizes @ bundle.counts, costs @ bundle.counts)


def test_shortest_paths_need_each_links_peak_over_scenarios_and_failures():
    scenarios = [demand(RING, AB=2.5e9), demand(RING, CB=0.5e9, BC=1.7e9)]
    options = {"demands": scenarios, "modules": "1G=1", "schemes": "shortest", "utilisation": 1}
    (plan,) = dimension(RING, **options).schemes
    assert [link.capacity for link in plan.links] == [3e9, 2e9, 1e9]
    assert (plan.cost, plan.max_utilisation, plan.verified) == (6, pytest.approx(0.85), True)
    (plan,) = dimension(RING, survive_failures=True, **options).schemes
    assert [link.capacity for link in plan.links] == [3e9, 3e9, 3e9]


def test_dmlb_pools_surges_that_do_not_coincide():
    scenarios = [demand(RING, **{pair: 3e9}) for pair in ("AB", "BC", "CA")]
    single, adaptive = dimension(RING, demands=scenarios, modules={"1G": 1}).schemes
    assert (single.cost, adaptive.cost) == (12, pytest.approx(7, abs=1))
    assert adaptive.saving == 1 - adaptive.cost / 12 and adaptive.verified
    built = replace(RING, capacity=np.repeat([link.capacity for link in adaptive.links], 2))
    assert all(peak(built, Dmlb().route(built, s, 5).load) <= 0.9 for s in scenarios)


def test_verification_undoes_a_cut_that_does_not_hold():
    simulator = PlanSimulator(RING, cheapest_bundles({1e9: 1}, 4e9), 1.0, 0)
    cases = [DesignCase(demand(RING, AB=3.5e9), np.ones(6, bool))]
    search = Downsizing(simulator, cases, np.array([3, 0, 0]), np.zeros((1, 3)))  # false loads
    search.descend(Dmlb(), 100, print)
    assert search.plan.tolist() == [0, 0, 0]
    search.verify(Dmlb(), print)
    assert search.plan[0] >= 2 and (search.loads <= simulator.usable[search.plan]).all()


def test_a_cut_network_and_a_spent_effort_are_reported():
    topology = network("AB", "BC", "CA", "CD")
    result = dimension(topology, demands="uniform", total="60G", survive_failures=True, effort=1)
    assert "C-D" in result.warnings[0] and "--effort" in result.warnings[1]
    assert result.cases == 5 and all(plan.verified for plan in result.schemes)


@pytest.mark.parametrize("spec", ["10G", "10G=0", "0=1", "10G=nan", "1G=1,1G=2", "x=1", "1G=-1"])
def test_bad_modules_are_refused(spec):
    with pytest.raises(InputError):
        parse_modules(spec)


def test_modules_far_too_small_are_refused():
    with pytest.raises(InputError, match="larger module"):
        dimension(modules="1k=1")


def test_a_cut_that_no_routing_survives_is_not_simulated(monkeypatch):
    monkeypatch.setattr(Dmlb, "attempt", lambda *_: pytest.fail("DMLB was run"))
    line = network("AB")
    single, adaptive = dimension(line, demands=demand(line, AB=2e9), modules="1G=1").schemes
    assert single.cost == adaptive.cost == 3
