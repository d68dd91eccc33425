import numpy as np
import pytest

from flowsplit.inputs.topology.graph import MeasuredLoads
from flowsplit.network.estimation import estimate_demands, routing_matrix
from flowsplit.network.shortest import Ecmp, ecmp_loads
from tests.network.builders import network, random_network


def estimate(topology, load):
    demands, fit = estimate_demands(topology, MeasuredLoads("loads", np.array([load]), (0.0,)))
    return demands.matrices[0], fit


@pytest.fixture(params=range(3))
def case(request):
    rng = np.random.default_rng(request.param)
    gravity = 1e7 * np.outer(*rng.exponential(size=(2, 10))) * (1 - np.eye(10))
    return rng, random_network(rng, 10, 12), gravity


def test_the_routing_matrix_gives_ecmps_loads(case):
    _, topology, demand = case
    load = Ecmp().route(topology, demand, 0).load
    np.testing.assert_allclose(routing_matrix(topology) @ demand.T.ravel(), load)


def test_a_gravity_matrix_is_recovered_from_its_loads_alone(case):
    _, topology, demand = case
    estimated, fit = estimate(topology, Ecmp().route(topology, demand, 0).load)
    assert np.abs(estimated - demand).sum() < 0.05 * demand.sum()
    assert fit.gravity_error < 0.01


def test_any_loads_that_ecmp_can_give_are_explained(case):
    rng, topology, demand = case
    load = Ecmp().route(topology, demand * rng.lognormal(0, 1.5, demand.shape), 0).load
    load[:3] = np.nan
    estimated, fit = estimate(topology, load)
    error = np.nansum(np.abs(Ecmp().route(topology, estimated, 0).load - load)) / np.nansum(load)
    assert fit.error == pytest.approx(error) and error < 0.01 < fit.gravity_error
    assert fit.unmeasured == 3


def test_a_load_that_no_route_explains_is_named():
    topology = network("AB", "BC", ("AC", 1e9, 50))
    _, fit = estimate(topology, [1e6, 1e6, 1e6, 1e6, 4e6, 0])
    assert fit.worst_link == "A > C" and fit.error == pytest.approx(0.5, abs=0.01)


def test_a_series_is_estimated_as_well_as_its_snapshots_are_alone(case):
    """The routers' traffic differs a thousandfold, and the smallest counters count too."""
    rng, topology, demand = case
    sizes = np.geomspace(1e-3, 1, len(demand))
    series = demand * np.outer(sizes, sizes) * rng.lognormal(0, 1, (4, *demand.shape))
    loads = ecmp_loads(topology, series)
    loads[2] = 0
    together, _ = estimate_demands(topology, MeasuredLoads("loads", loads, (0, 1, 2, 3)))
    np.testing.assert_allclose(ecmp_loads(topology, together.matrices), loads, 0.03, atol=10)
    for snapshot in (0, 1, 3):
        alone, _ = estimate(topology, loads[snapshot])
        errors = [np.abs(m - series[snapshot]).sum() for m in (together.matrices[snapshot], alone)]
        assert errors[0] < errors[1] + 0.05 * series[snapshot].sum()
