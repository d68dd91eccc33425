import networkx as nx
import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from flowsplit.report.networklayout import stress_layout


@pytest.mark.parametrize("graph", [nx.grid_2d_graph(5, 5), nx.barbell_graph(5, 3)])
def test_distances_in_the_drawing_follow_hop_counts(graph):
    graph = nx.convert_node_labels_to_integers(graph)
    source, target = np.array(graph.edges).T
    positions = stress_layout(len(graph), source, target)
    hops = squareform(nx.floyd_warshall_numpy(graph, range(len(graph))))
    assert np.corrcoef(pdist(positions), hops)[0, 1] > 0.9
    assert np.array_equal(positions, stress_layout(len(graph), source, target))


def test_unlinked_nodes_and_parallel_links_get_distinct_positions():
    positions = stress_layout(4, np.array([0, 0, 1]), np.array([1, 1, 0]))
    assert pdist(positions).min() > 0.1
