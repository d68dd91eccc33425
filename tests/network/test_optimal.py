import networkx as nx
import numpy as np
import pytest

from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.analysis import route_network
from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import TooLargeError, growth_of, peak
from flowsplit.network.shortest import Ecmp, Shortest
from tests.network.builders import assert_conserved, demand, geant_demand, network, random_network


@pytest.mark.parametrize("name", ["Abilene", "Geant2001", "rf1755_real_hard"])
def test_repetita_scaled_its_demands_to_an_optimum_of_nine_tenths(samples, name):
    stem = samples / "topologies" / "repetita" / name
    result = route_network(
        f"{stem}.graph", demands=f"{stem}.0000.demands", schemes="optimal", failures="none"
    )
    assert result.schemes[0].max_utilisation == pytest.approx(0.9, abs=5e-4)


@pytest.mark.parametrize("seed", range(8))
def test_one_demand_grows_to_the_maximum_flow(seed):
    topology = random_network(np.random.default_rng(seed), 7, 8)
    graph = nx.DiGraph()
    for a, b, capacity in zip(topology.source, topology.target, topology.capacity, strict=True):
        graph.add_edge(a, b, capacity=capacity + graph.get_edge_data(a, b, {}).get("capacity", 0))
    expected = nx.maximum_flow_value(graph, topology.index("A"), topology.index("G"))
    assert growth_of(Optimal(), topology, demand(topology, AG=1), 0) == pytest.approx(expected)


@pytest.mark.parametrize("scale", [1e-3, 1e9, 1e15])
def test_the_optimum_is_a_routing_and_no_worse_than_ecmp(scale):
    rng = np.random.default_rng(1)
    topology, matrix = random_network(rng, 9, 9), scale * rng.random((9, 9)) * (1 - np.eye(9))
    load = Optimal().route(topology, matrix, 0).load
    assert_conserved(topology, matrix, load)
    assert peak(topology, load) < peak(topology, Ecmp().route(topology, matrix, 0).load)


def test_no_detour_is_taken_for_nothing():
    topology = network(("AB", 1e6), "BC", "CD", "BD")
    load = Optimal().route(topology, demand(topology, AD=1e6), 0).load
    assert load.sum() == pytest.approx(2e6)


@pytest.mark.parametrize(
    ("spot", "by_shortest", "at_best"),
    [
        ("FR", 29.0, 62.8),
        ("DE", 25.0, 74.2),
        ("UK", 21.7, 42.3),
        ("CH", 20.4, 46.2),
        ("IT", 35.3, 40.9),
        ("SE", 20.8, 40.9),
    ],
)
def test_geant_equals_an_independent_model(spot, by_shortest, at_best):
    geant, matrix = read_topology(), geant_demand(f"hotspot:{spot}", 1e9)
    assert growth_of(Shortest(), geant, matrix, 0) == pytest.approx(by_shortest, abs=0.05)
    assert growth_of(Optimal(), geant, matrix, 0) == pytest.approx(at_best, abs=0.05)


def test_too_large_a_program_is_refused():
    with pytest.raises(TooLargeError, match="optimal:limit=1140"):
        Optimal(1000).route(read_topology(), geant_demand("gravity", 1e9), 0)
