"""The agent's picture of OSPF: its routes, and whose addresses are whose."""

import operator
import random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.agent.decide.addresses import AddressSet, longest_match
from flowsplit.agent.decide.numbering import NetworkNumbering
from flowsplit.agent.decide.values import DestinationName, LinkName
from flowsplit.agent.observe.destinations import _LabelledBlock
from flowsplit.agent.observe.prefixes import Attached, OspfPrefixes, Prefix
from flowsplit.inputs.ospf.adjacencies import Adjacency
from flowsplit.inputs.ospf.spf import shortest_paths
from tests.agent.histories import random_links


@pytest.mark.parametrize("seed", range(10))
def test_the_routes_are_those_of_the_spf_that_is_checked_against_frr(seed):
    rng = random.Random(seed)
    costs = {}
    for link, (a, b, cost) in enumerate(random_links(rng, 9) + random_links(rng, 5)):
        costs[LinkName(a, link, b)] = cost
        costs[LinkName(b, link, a)] = rng.choice([cost, 2])
    numbering = NetworkNumbering(1)
    numbering.routes(costs)
    numbers = dict(numbering.links)
    left = {name: cost for name, cost in costs.items() if rng.random() < 0.7}
    routes = numbering.routes(left)
    assert numbering.links == numbers
    links = {
        Adjacency(n.router, n.neighbour, cost, n.address, "", ""): n for n, cost in left.items()
    }
    for root, node in numbering.nodes.items():
        expected = shortest_paths(links, root)
        for router, destination in numbering.nodes.items():
            cost, hops = expected.get(router, (float("inf"), ()))
            assert routes.distance[destination, node] == cost
            assert set(routes.next_hops(node, destination)) == {numbers[links[h]] for h in hops}
            shares = routes.shares(node, destination)
            arriving = sum(s for k, s in shares.items() if routes.map.target[k] == destination)
            assert arriving == pytest.approx(1 if hops else 0)


small_sets = st.sets(st.integers(0, 40))


@given(small_sets, small_sets, st.integers(1, 4))
def test_address_sets_agree_with_pythons_sets(a, b, most):
    first, second = map(AddressSet.of_addresses, (a, b))
    for operation in (operator.and_, operator.or_, operator.sub):
        assert operation(first, second) == AddressSet.of_addresses(operation(a, b))
    assert AddressSet.unpack(first.packed) == first and first.size == len(a)
    assert first.overlaps(second.starts, second.ends).any() == bool(a & b)
    assert max(len(first.widest(most)), len(first.coarsened(most))) <= most
    assert not first.widest(most) - first and not first - first.coarsened(most)


prefixes = st.builds(Prefix.holding, st.integers(0, 63), st.sampled_from([0, *range(26, 33)]))


@given(st.dictionaries(prefixes, st.integers(0, 3)))
def test_an_address_has_the_label_of_its_longest_prefix(labels):
    first, length = np.array(list(labels), np.int64).reshape(-1, 2).T
    starts, found = longest_match(first, length, np.array(list(labels.values())), range(8, 56))
    for address in range(8, 56):
        matching = [Prefix.holding(address, bits) for bits in range(32, -1, -1)]
        expected = next((labels[prefix] for prefix in matching if prefix in labels), 0)
        assert found[np.searchsorted(starts, address, "right") - 1] == expected


@given(st.lists(st.integers(0, 4), min_size=1, max_size=12), small_sets)
def test_of_a_large_table_the_wanted_runs_are_kept_whole(labels, wanted):
    """Each run has three addresses, so the first counts as the widest. Label 2 is an exit's."""
    starts = 5 + 3 * np.arange(len(labels))
    runs = _LabelledBlock(starts, 5 + 3 * len(labels), np.array(labels), np.arange(5) == 2)
    expected = {
        (start, start + 3, label)
        for start, label in zip(starts.tolist(), labels, strict=True)
        if label > 2 or (label == 2 and (start == 5 or wanted & {*range(start, start + 3)}))
    }
    kept = runs.worth_keeping(AddressSet.of_addresses(wanted))
    assert set(map(tuple, kept.T.tolist())) == expected


def external(router, kind=2, metric=20, forwarding="0.0.0.0"):
    return {
        "advertisingRouter": f"0.0.0.{router}",
        "linkStateId": "0.0.0.0",
        "networkMask": 0,
        "lsaAge": 1,
        "metricType": f"E{kind}",
        "metric": metric,
        "forwardAddress": forwarding,
    }


@pytest.mark.parametrize(
    ("externals", "exit_"),
    [
        ([external(2), external(3)], 2),
        ([external(2, metric=21), external(3)], 3),
        ([external(2), external(3, kind=1, metric=900)], 3),
        ([external(2, kind=1, metric=15), external(3, kind=1, metric=1)], 3),
        ([external(3), external(4)], None),
        ([external(2, metric=0xFFFFFF), external(9), external(3)], 3),
        ([external(2, forwarding="10.0.0.9")], 4),
        ([external(2, forwarding="10.9.9.9"), external(3)], 3),
    ],
)
def test_the_exit_of_an_external_route_is_the_one_that_rfc_2328_chooses(externals, exit_):
    """Router 2 is the nearest, 3 and 4 are equally far, and 4 has the network 10.0.0.0/24."""
    lan = Attached(Prefix(10 << 24, 24), 4, 1, is_of_link=False)
    found = OspfPrefixes(1, {1: 0, 2: 10, 3: 20, 4: 20}, {}, [lan], externals).destinations()
    assert found[0, 0] == (exit_ and DestinationName(exit_, exit=True))
