from importlib import resources

import networkx as nx
import numpy as np
import pytest

from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network import shortest
from flowsplit.network.forwarding import LinkMeter, ecmp_table, shortest_table
from flowsplit.network.shortest import NO_LINK, Ecmp, Shortest, reachable, shortest_trees
from tests.network.builders import demand, link, network, random_network


def plain_loads(topology, matrix, split):
    """Every demand followed by recursion over NetworkX's distances."""
    graph = nx.MultiDiGraph()
    links = list(zip(topology.source, topology.target, topology.weight, strict=True))
    graph.add_weighted_edges_from(links)
    distance, load = nx.floyd_warshall(graph), np.zeros(len(links))

    def send(node, target, rate):
        ways = [
            n
            for n, (a, b, weight) in enumerate(links)
            if a == node != target and weight + distance[b][target] == distance[a][target]
        ][: None if split else 1]
        for way in ways:
            load[way] += rate / len(ways)
            send(links[way][1], target, rate / len(ways))

    for source, target in zip(*np.nonzero(matrix), strict=True):
        send(source, target, matrix[source, target])
    return load


@pytest.mark.parametrize("seed", range(12))
def test_loads_equal_the_plain_recursion(seed, monkeypatch):
    monkeypatch.setattr(shortest, "_BATCH", 60)  # several batches
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 8, 8, one_way=0.3)
    matrix = rng.random((8, 8)) * reachable(topology) * (1 - np.eye(8))
    for scheme, split in ((Shortest(), False), (Ecmp(), True)):
        expected = plain_loads(topology, matrix, split)
        np.testing.assert_allclose(scheme.route(topology, matrix, 0).load, expected)


@pytest.mark.parametrize("seed", range(4))
def test_the_meter_equals_the_plain_recursion(seed):
    rng = np.random.default_rng(seed)
    topology, matrix = random_network(rng, 8, 8), rng.random((8, 8)) * (1 - np.eye(8))
    tables = {False: shortest_table(topology, 3), True: ecmp_table(topology, 3000, rng)}
    for split, table in tables.items():
        meter = LinkMeter(topology, table)
        for destination in range(8):
            meter.carry(destination, matrix[:, destination] / table.shape[1])
        expected = plain_loads(topology, matrix, split)
        np.testing.assert_allclose(meter.read().load, expected, rtol=0.05 if split else 1e-9)


def test_the_meter_refuses_a_loop():
    topology = network("AB", "BC")
    table = shortest_table(topology, 1)
    table[2, 0, 1] = link(topology, "BA")
    with pytest.raises(RuntimeError, match="loop"):
        LinkMeter(topology, table).carry(2, np.ones(3))


@pytest.mark.parametrize("group", ["sndlib", "topozoo"])
def test_ecmp_equals_topohub_on_all_its_graphs(group):
    topohub = pytest.importorskip("topohub")
    files = list((resources.files(topohub) / "data" / group).glob("*.json"))
    assert len(files) > 20
    for file in files:
        key = f"{group}/{file.stem}"
        topology, edges = read_topology(f"topohub:{key}"), topohub.get(key)["edges"]
        for mode, model in {"uni": "uniform", "deg": "gravity", "org": None}.items():
            if mode in edges[0]["ecmp_fwd"]:
                load = Ecmp().route(topology, make_demands(model, topology).matrices[0], 0).load
                theirs = [edge[way][mode] for edge in edges for way in ("ecmp_fwd", "ecmp_bwd")]
                np.testing.assert_allclose(100 * load / load.max(), theirs, atol=0.01, err_msg=key)


def test_ecmp_splits_per_hop_and_per_parallel_link():
    topology = network("AB", "AB", "AC", "BD", "CD")
    load = Ecmp().route(topology, demand(topology, AD=6), 0).load
    assert load[::2].tolist() == pytest.approx([2, 2, 2, 4, 2])


def test_fractional_weights_tie():
    topology = network(("AB", 1, 0.1), ("BC", 1, 0.2), ("AC", 1, 0.3))
    load = Ecmp().route(topology, demand(topology, AC=2), 0).load
    assert load[::2].tolist() == pytest.approx([1, 1, 1])


def test_trees_where_there_is_no_path():
    topology = network("A>B", "BC")
    distance, next_link = shortest_trees(topology, np.array([0, 2]))
    assert distance.tolist() == [[0, np.inf, np.inf], [2, 1, 0]]
    assert next_link.tolist() == [[NO_LINK] * 3, [0, 1, NO_LINK]]
    assert reachable(topology).tolist() == [[1, 1, 1], [0, 1, 1], [0, 1, 1]]
