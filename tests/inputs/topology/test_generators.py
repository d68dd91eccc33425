from collections import Counter

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.generators import power_law_topology, random_topology


def checked_graph(topology, nodes, links):
    graph = nx.Graph(zip(topology.source.tolist(), topology.target.tolist(), strict=True))
    assert (len(graph), graph.size(), len(topology.source)) == (nodes, links, 2 * links)
    assert nx.is_connected(graph) and not nx.number_of_selfloops(graph)
    return graph


@given(st.integers(2, 30), st.floats(0, 1), st.integers(0, 1000))
def test_random_networks_are_connected_and_of_the_size_asked_for(nodes, density, seed):
    links = nodes - 1 + round(density * (nodes - 1) * (nodes - 2) / 2)
    checked_graph(random_topology(nodes, links, seed=seed), nodes, links)


@given(st.integers(3, 25), st.integers(0, 15), st.floats(0, 1), st.integers(0, 1000))
def test_power_law_networks_have_exactly_their_leaves(core, leaves, density, seed):
    nodes = core + leaves
    fewest, most = nodes - 1 + core // 2, leaves + core * (core - 1) // 2
    links = fewest + round(density**3 * (most - fewest))
    topology = power_law_topology(nodes, links, leaves=leaves / nodes, seed=seed)
    assert [degree for _, degree in checked_graph(topology, nodes, links).degree].count(1) == leaves


def test_every_spanning_tree_is_as_likely():
    trees = Counter(random_topology(4, 3, seed=seed).target.tobytes() for seed in range(1600))
    assert len(trees) == 4**2  # Cayley's formula
    assert stats.chisquare(list(trees.values())).pvalue > 1e-3


@pytest.mark.parametrize("links", [151, 497])
def test_degree_falls_as_a_power_of_rank(links):
    degrees = np.sort(np.bincount(power_law_topology(100, links).source))[::-1]
    fit = stats.linregress(np.log(np.arange(1, 76)), np.log(degrees[:75]))
    assert fit.rvalue < -0.9 and -0.9 < fit.slope < -0.5
    assert degrees[0] > 2 * np.bincount(random_topology(100, links).source).max()


def test_the_seed_decides():
    one, same, other = (random_topology(20, 40, seed=seed).target.tolist() for seed in (1, 1, 2))
    assert one == same != other


@pytest.mark.parametrize("generate", [random_topology, power_law_topology])
@pytest.mark.parametrize(("nodes", "links"), [(1, 0), (10, 8), (10, 46), (10**6, 10**6)])
def test_impossible_sizes_are_refused(generate, nodes, links):
    with pytest.raises(InputError, match="the number of"):
        generate(nodes, links)
