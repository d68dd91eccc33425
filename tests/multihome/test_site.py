import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.core.errors import InputError
from flowsplit.core.keys import make_key
from flowsplit.core.paths import parse_paths
from flowsplit.multihome.conditions import varying_costs, with_cross_traffic
from flowsplit.multihome.site import MultihomedSite, lay_out
from tests.network.esb.networks import network, tangle

HOSTS = np.concatenate([make_key("192.0.2.1", f"10.{n}.0.1") for n in range(3)])
CHAIN = network("AB BC CD CE")


def place(paths="a=1,b=1", egress=(), access=(), topology=CHAIN):
    rng = np.random.default_rng(0)
    site, notes = lay_out(topology, parse_paths(paths), HOSTS, egress, access, rng)
    names = ["".join(topology.nodes[n] for n in nodes) for nodes in (site.egress, site.access)]
    return *names, notes


@given(st.integers(0, 10**6))
def test_costs_run_from_the_uplink_to_the_host_as_networkx_finds_them(seed):
    topology = tangle(np.random.default_rng(seed))
    nodes = np.arange(len(topology.nodes))
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(nodes)
    graph.add_weighted_edges_from(
        zip(topology.source, topology.target, topology.weight, strict=True)
    )
    costs = MultihomedSite(topology, np.array([1, 0]), nodes).costs(topology.weight)
    for column, start in enumerate((1, 0)):
        lengths = nx.single_source_dijkstra_path_length(graph, start)
        assert costs[:, column].tolist() == [lengths.get(node, np.inf) for node in nodes]


def test_the_longest_prefix_places_a_host():
    access = ["10.1.0.0/16=D", "10.0.0.0/15=E", "B"]
    assert place(egress="b=A,a=C", access=access) == ("CA", "EDB", [])
    assert place(egress=["D", "E"], access={"10.0.0.0/8": "A"}) == ("DE", "AAA", [])


def test_what_is_not_said_is_assumed_aloud():
    exits, hosts, notes = place("d=1,x=1")
    assert exits == "DC" and set(hosts) <= set("ABE")
    assert "x at C" in notes[0] and "3 hosts at random over 3 nodes" in notes[1]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"egress": "c=A"}, "unknown path"),
        ({"egress": "a=Z"}, "unknown node"),
        ({"egress": "A,B,C"}, "one node too many"),
        ({"egress": "a=A,a=B"}, "one node too many"),
        ({"access": "ten=A"}, "not a prefix"),
        ({"topology": network("AB CD"), "access": "D"}, "no links lead from A, where a enters"),
    ],
)
def test_impossible_layouts_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        place(**options)


def test_cross_traffic_wanders_within_its_bounds():
    left = with_cross_traffic(np.full((20_000, 2), 100.0), 0.4, np.random.default_rng(0))
    assert np.quantile(left, [0, 0.25, 0.5, 1]) == pytest.approx([60, 70, 80, 100], abs=1)
    assert np.corrcoef(left[10:, 0], left[:-10, 0])[0, 1] == pytest.approx(1 / np.e, abs=0.05)
    assert abs(np.corrcoef(left.T)[0, 1]) < 0.1


def test_varying_costs_change_which_uplink_is_nearest():
    site = MultihomedSite(CHAIN, np.array([3, 4]), np.array([2]))
    timeline = varying_costs(site, 0.5, np.random.default_rng(0))
    costs = np.array([next(timeline)[0] for _ in range(100)])
    assert 1 <= costs.min() < costs.max() <= 1.5
    assert set(costs.argmin(axis=1)) == {0, 1}
