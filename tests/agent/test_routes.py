"""The agent's picture of OSPF: its routes, and whose addresses are whose."""

import random
from ipaddress import IPv4Network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.agent.decide.numbering import NetworkNumbering
from flowsplit.agent.decide.prefixes import address_ranges
from flowsplit.agent.decide.values import LinkName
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


prefixes = st.builds(
    lambda address, length: IPv4Network((address, length), strict=False),
    st.integers(0, 63),
    st.sampled_from([0, 26, 27, 28, 29, 30, 31, 32]),
)


@given(
    st.lists(st.tuples(prefixes, st.sampled_from([1, 2, 3, None]))), st.lists(prefixes, max_size=2)
)
def test_an_address_belongs_to_the_only_router_with_its_longest_prefix(announced, overridden):
    ranges = address_ranges(announced, overridden)
    claims = [*announced, *((prefix, None) for prefix in overridden)]
    for address in range(70):
        matching = [(p.prefixlen, r) for p, r in claims if int(p[0]) <= address <= int(p[-1])]
        longest = max((length for length, _ in matching), default=0)
        routers = {router for length, router in matching if length == longest}
        expected = routers - {None} if len(routers) == 1 and longest else set()
        found = [r for r, spans in ranges.items() for low, high in spans if low <= address <= high]
        assert found == list(expected)
