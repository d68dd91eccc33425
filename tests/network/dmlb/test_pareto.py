import numpy as np
import pytest

from flowsplit.network.dmlb.pareto import ParetoPaths, search_graph
from tests.network.builders import network, path, random_network


@pytest.fixture(params=[True, False], ids=["compiled", "plain"])
def compiled(request):
    return request.param


def graph_of(topology, compiled):
    columns = (topology.source, topology.target, topology.weight, topology.delay)
    return search_graph(len(topology.nodes), *columns, compiled=compiled)


def simple_paths(topology, bandwidth, nodes, links=()):
    for link in np.flatnonzero((topology.source == nodes[-1]) & (bandwidth > 0)).tolist():
        if topology.target[link] not in nodes:
            yield (*links, link)
            onward = (*nodes, topology.target[link])
            yield from simple_paths(topology, bandwidth, onward, (*links, link))


def brute_force(topology, bandwidth, destination):
    """Each Pareto-optimal path from node 0, with its four criteria, all to be minimised."""
    scores = {
        links: np.array(
            [
                1 / bandwidth[list(links)].min(),
                len(links),
                round(topology.delay[list(links)].sum() * 1e9) + 1,
                topology.weight[list(links)].sum(),
            ]
        )
        for links in simple_paths(topology, bandwidth, (0,))
        if topology.target[links[-1]] == destination
    }
    table = np.array(list(scores.values()))
    return {
        links: score
        for links, score in scores.items()
        if not ((table <= score).all(axis=1) & (table < score).any(axis=1)).any()
    }


@pytest.mark.parametrize("seed", range(40))
def test_the_search_finds_every_pareto_optimal_path_and_its_cost(seed, compiled):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 7, 9, one_way=0.1)
    bandwidth = rng.choice([0, 1, 2, 3, 4, 5.0], len(topology.source))
    search = ParetoPaths(graph_of(topology, compiled), bandwidth, 0, 256)
    assert search.exact
    for destination in range(1, 7):
        expected, found = (
            brute_force(topology, bandwidth, destination),
            search.ranked(destination, 256),
        )
        assert sorted(candidate.path for candidate in found) == sorted(expected)
        for candidate in found:
            best = np.min(list(expected.values()), axis=0)
            assert candidate.cost == pytest.approx((expected[candidate.path] / best).sum())
        assert [c.cost for c in found] == sorted(c.cost for c in found)


def test_a_narrower_label_survives_until_a_bottleneck_makes_it_equal(compiled):
    topology = network(("AB", 9), ("AC", 5), ("BD", 9), ("CD", 5), ("DE", 2))
    search = ParetoPaths(graph_of(topology, compiled), topology.capacity, 0, 8)
    assert [c.path for c in search.ranked(3, 8)] == [path(topology, "ABD")]
    assert {c.path for c in search.ranked(4, 8)} == {path(topology, "ABDE"), path(topology, "ACDE")}


@pytest.mark.parametrize("seed", range(10))
def test_a_bounded_search_says_so_and_keeps_the_widest_simple_path(seed, compiled):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 12, 30)
    bandwidth, graph = rng.random(len(topology.source)), graph_of(topology, compiled)
    bounded, full = (ParetoPaths(graph, bandwidth, 0, labels) for labels in (2, 1024))
    assert full.exact and not bounded.exact
    for destination in range(1, 12):
        widest = [max(c.bandwidth for c in s.ranked(destination, 1024)) for s in (bounded, full)]
        assert widest[0] == widest[1]
        for candidate in bounded.ranked(destination, 2):
            assert len({0, *topology.target[list(candidate.path)]}) == len(candidate.path) + 1
