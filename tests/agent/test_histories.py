"""No bin may loop at any moment. benchmarks/agent.py runs thousands of these histories."""

from collections import Counter
from dataclasses import replace

import pytest

from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.status.snapshot import agent_warnings, snapshot
from flowsplit.network.dmlb import router
from flowsplit.network.dmlb.messages import Objection
from flowsplit.network.dmlb.orders import Orders
from tests.agent.histories import CAPACITY, SETTINGS, LoopError, World, history

# The detour from 1 to 4 is 1-2-3-4, and the shortest way from 2 leads back through 1.
RING = [(1, 4, 1), (1, 2, 1), (2, 3, 2), (3, 4, 1)]


def test_no_history_has_a_loop():
    counts = sum(map(history, range(8)), Counter())
    assert min(counts[kind] for kind in ("installed", "stacked", "blocked", "ran out")) > 10


def obey_at_once(monkeypatch):
    add = Orders.add

    def add_and_confirm(orders, order):
        add(orders, order)
        orders.confirm(order, order.created + order.lease)

    monkeypatch.setattr(Orders, "add", add_and_confirm)


def end_leases_downstream_first(monkeypatch):
    monkeypatch.setattr(router, "LEASE_STAGGER", -0.5)


def let_go_without_blocking(monkeypatch):
    entries = Orders.entries
    unguarded = lambda *arguments: tuple(e for e in entries(*arguments) if not e.blocks)  # noqa: E731
    monkeypatch.setattr(Orders, "entries", unguarded)


@pytest.mark.parametrize(
    "weaken", [obey_at_once, end_leases_downstream_first, let_go_without_blocking]
)
def test_the_histories_find_a_loop_without_each_guard(monkeypatch, weaken):
    weaken(monkeypatch)
    with pytest.raises(LoopError):
        for seed in range(100):
            history(seed)


def surge(prepare=lambda world: world.start()):
    world = World(RING, seed=0)
    prepare(world)
    world.demand = {(1, 4): 1.5 * CAPACITY}
    world.run(10)
    return world


def status(world, router):
    machine = world.machines[router]
    now = machine.steady_offset + world.now * machine.steady_rate
    return snapshot(machine.decider, now, 0)


def peer_states(world, router):
    return {int(peer.router.rpartition(".")[2]): peer.state for peer in status(world, router).peers}


def test_a_surge_is_detoured_and_the_detour_goes_with_it():
    world = surge()
    assert world.loads[1, 1] == world.loads[3, 4] == pytest.approx(0.75 * CAPACITY)
    (detour,) = status(world, 3).detours
    assert (detour.advertiser, detour.relieves, detour.bins) == ("0.0.0.1", "0.0.0.1>0.0.0.4", 3)
    world.demand = {}
    world.run(6)
    assert not world.detouring()


def test_equal_cost_routes_are_the_default():
    """Half of the demand takes each way by itself, so there is nothing to relieve."""
    world = World([(1, 2, 1), (2, 4, 1), (1, 3, 1), (3, 4, 1), (1, 4, 9)], seed=0)
    world.start()
    world.demand = {(1, 4): 1.5 * CAPACITY}
    world.run(8)
    assert not world.detouring()
    world.demand = {(1, 4): 2.1 * CAPACITY}
    world.run(8)
    assert world.loads[1, 5] > 0
    assert max(world.loads.values()) < CAPACITY


@pytest.mark.parametrize("dead", [1, 2, 3, 4])
def test_a_dead_agent_leaves_plain_ospf_and_a_new_one_rejoins(dead):
    world = surge()
    world.kill(dead)
    world.run(5)
    assert not world.detouring()
    world.start(dead)
    world.run(10)
    assert world.detouring() == {1, 2, 3}


def with_settings(**changes):
    def prepare(world):
        world.machines[3].settings = replace(world.machines[3].settings, **changes)
        world.start()

    return prepare


@pytest.mark.parametrize(
    ("prepare", "state"),
    [
        (lambda world: world.start(1, 2, 4), PeerState.SILENT),
        (with_settings(key=bytes(32)), PeerState.SILENT),
        (with_settings(dmlb=replace(SETTINGS, bins=7)), PeerState.OTHER_SETTINGS),
        (with_settings(watch_only=True), PeerState.WATCHING),
        (lambda world: (world.step_clock(3, 5), world.start()), PeerState.OTHER_CLOCK),
    ],
)
def test_a_router_that_disagrees_is_kept_off_detours(prepare, state):
    world = surge(prepare)
    assert world.counts["installed"] == 0
    assert peer_states(world, 1) == {2: "active", 3: state.value, 4: "active"}


def test_a_router_with_another_byte_order_is_kept_off_detours(monkeypatch):
    def prepare(world):
        world.start(1, 2, 4)
        monkeypatch.setattr("sys.byteorder", "middle")
        world.start(3)

    assert peer_states(surge(prepare), 1)[3] == PeerState.OTHER_SETTINGS.value


def test_watchers_say_what_they_would_do():
    def prepare(world):
        for machine in world.machines.values():
            machine.settings = replace(machine.settings, watch_only=True)
        world.start()

    world = surge(prepare)
    assert world.counts["installed"] == 0
    assert [(len(d.path), d.bins) for d in status(world, 1).detours] == [(4, 2)]


def with_area(router, change):
    def prepare(world):
        world.machines[router].area = change(world.machines[router].area)
        world.start()

    return prepare


def test_an_order_for_a_path_that_the_database_lacks_is_refused():
    def without_the_last_link(area):
        return replace(area, costs={name: c for name, c in area.costs.items() if name.address != 4})

    world = surge(with_area(2, without_the_last_link))
    assert world.counts["installed"] == 0
    assert list(world.machines[1].decider.rejections) == [(2, Objection.NO_SUCH_PATH)]


def test_an_order_is_refused_where_the_destination_has_other_addresses():
    world = surge(with_area(3, lambda area: replace(area, ranges={**area.ranges, 4: ((1, 2),)})))
    assert world.counts["installed"] == 0
    assert "other prefixes" in str(next(agent_warnings(world.machines[1].decider, 0, "")))


def test_a_cut_drops_only_the_orders_that_it_touches():
    world = World([*RING, (2, 5, 1), (5, 3, 9)], seed=0)
    world.start()
    world.demand = {(1, 4): 1.5 * CAPACITY}
    world.run(10)
    orders = {order.deviation.id for order in world.machines[1].decider.router.orders}
    world.set_link(6, up=False)
    world.run(2)
    assert {order.deviation.id for order in world.machines[1].decider.router.orders} == orders
    world.set_link(3, up=False)
    world.run(0.3)
    assert not world.detouring()


def test_a_router_holds_only_so_many_orders():
    def prepare(world):
        world.start()
        world.machines[3].decider.router._most_orders = 1

    world = surge(prepare)
    assert len(world.machines[3].decider.router.orders) == 1
    assert (2, Objection.TOO_MANY_ORDERS) in world.machines[1].decider.rejections
