"""No (destination, bin) may loop or be black-holed, whatever the routers decide."""

from collections import Counter

import numpy as np
import pytest

from flowsplit.network.dmlb.messages import (
    Advertisement,
    Alarm,
    Deviation,
    OrderId,
    Priority,
    Withdrawal,
)
from flowsplit.network.dmlb.orders import Order
from flowsplit.network.dmlb.router import DmlbRouter
from flowsplit.network.dmlb.scheme import Dmlb, LoadedDomain
from flowsplit.network.scheme import growth_of
from flowsplit.network.shortest import NO_LINK, Shortest, reachable
from tests.network.builders import demand, link, network, path, random_network


def assert_coherent(topology, table, up):
    """Walk from every node, for every destination and bin, without the product's own check."""
    size = len(topology.nodes)
    destination, bin_, start = np.indices(table.shape)
    node = start
    for _ in range(size):
        taken = table[destination, bin_, node]
        assert up[taken[taken != NO_LINK]].all(), "sent on a failed link"
        assert (topology.source[taken] == node)[taken != NO_LINK].all()
        node = np.where(taken == NO_LINK, node, topology.target[taken])
    assert (table[destination, bin_, node] == NO_LINK).all(), "a loop"
    assert ((node == destination) == reachable(topology.only(up))[start, destination]).all()


def stress(seed):
    """Surges, lulls, failures and repairs at random. Returns the messages sent, by kind."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(4, 10))
    topology = random_network(rng, size, int(rng.integers(2, 9)), one_way=0.1)
    run = LoadedDomain(topology, Dmlb(bins=8, moves=2, hold=10, recruit=bool(seed % 2)), seed)
    up = np.ones(len(topology.source), bool)
    for step in range(24):
        if step % 6 == 0:
            matrix = rng.random((size, size)) ** 4 * (1 - np.eye(size)) * reachable(topology)
            run.offer(matrix * growth_of(Shortest(), topology, matrix, 0) * rng.choice([0.3, 2, 3]))
        if rng.random() < 0.3:
            circuits = rng.random(len(up)) > 0.15
            up = circuits[topology.circuits] & (rng.random(len(up)) > 0.03)
            run.set_links(up)
            assert_coherent(topology, run.domain.table, up)
        run.step()
        assert_coherent(topology, run.domain.table, up)
    return run.domain.sent


def test_random_networks_stay_coherent():
    sent = sum((stress(seed) for seed in range(40)), Counter())
    assert min(sent[kind] for kind in (Advertisement, Withdrawal, Alarm)) > 100


def drop_only_at_the_failure(router, *_):
    """What the published rules leave a router to do: give up an order that it cannot obey."""
    for order in router.orders:
        if not router.view.is_whole([order.deviation.path[order.hop]]):
            router.orders.remove(order, order.bins)


def detour_then_failure():
    """A relieves A>D over A>B>C>D. Without B>C, the shortest way from B is back through A."""
    topology = network("AD", "AB", "BC", "CD")
    run = LoadedDomain(topology, Dmlb(), 0)
    assert run.hold(demand(topology, AD=1.2e9), 200).load[link(topology, "BC")] > 0
    up = topology.circuits != topology.circuits[link(topology, "BC")]
    run.domain.set_links(up, run.load)
    assert_coherent(topology, run.domain.table, up)


def test_the_published_rules_alone_loop_after_a_failure(monkeypatch):
    detour_then_failure()
    monkeypatch.setattr(DmlbRouter, "give_up", drop_only_at_the_failure)
    with pytest.raises(AssertionError, match="a loop"):
        detour_then_failure()


def test_the_random_test_finds_that_loop_too(monkeypatch):
    monkeypatch.setattr(DmlbRouter, "give_up", drop_only_at_the_failure)
    with pytest.raises((AssertionError, RuntimeError), match=r"loop|failed link"):
        for seed in range(40):
            stress(seed)


def test_an_order_comes_into_force_from_the_destination_backwards():
    topology = network("AD", "AB", ("BC", 1e9, 2), "CD")
    run = LoadedDomain(topology, Dmlb(), 0)
    routers = run.domain.routers
    a, b, c, d = (topology.index(name) for name in "ABCD")
    deviation = Deviation(OrderId(a, 0), d, path(topology, "ABCD"), (0,), Priority(*[0] * 5), 0)
    routers[a].orders.add(Order(deviation, 0, {0}, 10, 0))
    routers[a].repeat(0, renew=True)
    sender = a
    obeying = []
    while outbox := routers[sender].take_outbox():
        ((receiver, message),) = outbox
        routers[receiver].receive(1, sender, message)
        obeying.append([node for node in (a, b, c) if routers[node].orders.in_force(d, [0])])
        sender = receiver
    assert obeying == [[], [], [], [c], [b, c], [a, b, c]]
    ends = [routers[node].orders.get(deviation.id).until for node in (a, b, c)]
    assert ends == [10, 11.5, 12]


def test_a_path_slower_than_the_wait_is_never_advertised():
    topology = network("AD", ("AB", 1e9, 1, 0.6), ("BD", 1e9, 1, 0.6))
    matrix = demand(topology, AD=1.2e9)
    assert Dmlb().route(topology, matrix, 0).details["advertisements"] == 0
    assert Dmlb(wait=2).route(topology, matrix, 0).details["advertisements"] > 0
