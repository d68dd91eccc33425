"""No bin may loop at any moment. benchmarks/agent.py runs thousands of these histories."""

from collections import Counter
from dataclasses import replace

import pytest

from flowsplit.agent.decide import restrictions
from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.detours import Detours
from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.decide.restrictions import Cause, Restrictions
from flowsplit.agent.decide.scopes import NO_SCOPE, OrderScope
from flowsplit.agent.decide.values import Admission, Barrier, DestinationName, RouterPolicy
from flowsplit.agent.status.snapshot import agent_warnings, snapshot
from flowsplit.network.dmlb import router
from flowsplit.network.dmlb.messages import Objection
from flowsplit.network.dmlb.orders import Orders
from tests.agent.histories import (
    CAPACITY,
    OUTSIDE,
    SETTINGS,
    HarmError,
    Hazards,
    LoopError,
    World,
    history,
    host,
)

# The detour from 1 to 4 is 1-2-3-4, and the shortest way from 2 leads back through 1.
RING = [(1, 4, 1), (1, 2, 1), (2, 3, 2), (3, 4, 1)]


def test_no_history_has_a_loop():
    counts = sum(map(history, range(8)), Counter())
    assert min(counts[kind] for kind in ("installed", "stacked", "blocked", "ran out")) > 10


def test_no_history_with_hazards_has_a_loop_or_does_harm():
    counts = sum((history(seed, hazards=True) for seed in range(8)), Counter())
    assert min(counts[kind] for kind in ("compared", "detoured", "narrowed")) > 10


def test_a_routers_packet_that_ospf_newly_sends_along_a_detour_does_not_join_it():
    """In this history it would loop, since an agent on the detour is stalled as a link fails."""
    assert history(1470, hazards=True)["installed"]


def ignore(*causes):
    def weaken(monkeypatch):
        obstacles = Restrictions.obstacles
        remaining = lambda *given: (o for o in obstacles(*given) if o.cause not in causes)  # noqa: E731
        monkeypatch.setattr(Restrictions, "obstacles", remaining)
        monkeypatch.setattr(Restrictions, "_barred", lambda *_: None)

    return weaken


def ignore_drains(monkeypatch):
    monkeypatch.setattr(restrictions, "MAX_COST", 1 << 20)


def ignore_rules_and_routes(monkeypatch):
    monkeypatch.setattr(Restrictions, "_forbidden", lambda *_: NO_SCOPE)


def obey_for_every_address(monkeypatch):
    entry = Detours._entry
    unscoped = lambda *given, blocks: entry(*given, blocks=blocks)._replace(admission=Admission())  # noqa: E731
    monkeypatch.setattr(Detours, "_entry", unscoped)


@pytest.mark.parametrize(
    ("weaken", "harm", "first_seed"),
    [
        (ignore(Cause.MTU), "narrow link", 5),
        (ignore(Cause.BARRIER), "filter", 8),
        (ignore_drains, "drained", 3),
        (ignore_rules_and_routes, "filter", 37),
        (obey_for_every_address, "loops|filter", 0),
    ],
)
def test_the_histories_find_the_harm_that_each_restriction_prevents(
    monkeypatch, weaken, harm, first_seed
):
    """`first_seed` only saves time: it is the first that is known to show the harm."""
    weaken(monkeypatch)
    with pytest.raises((HarmError, LoopError), match=harm):
        for seed in range(first_seed, first_seed + 100):
            history(seed, hazards=True)


def obey_at_once(monkeypatch):
    add = Orders.add

    def add_and_confirm(orders, order):
        add(orders, order)
        orders.confirm(order, order.created + order.lease)

    def offer_and_obey(scope, now, offered):
        scope.offered = scope.obeyed = offered

    monkeypatch.setattr(OrderScope, "offer", offer_and_obey)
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


def surge(prepare=lambda world: world.start(), links=RING, to=4, **hazards):
    world = World(links, seed=0, hazards=Hazards(**hazards))
    prepare(world)
    world.demand = {(1, to): 1.5 * CAPACITY}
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
    assert list(world.machines[1].decider.detours.rejections) == [(2, Objection.NO_SUCH_PATH)]


def why(world):
    (link,) = [link for link in status(world, 1).links if link.critical]
    return {hindrance.code: hindrance.text for hindrance in link.hindrances}


def with_a_deaf_router(world):
    deliver = world._deliver
    world._deliver = lambda machine, data: machine.id != 3 and deliver(machine, data)
    world.start()


def own_orders(world):
    return {order.deviation.id for order in world.machines[1].decider.router.orders}


def test_a_router_that_sends_the_addresses_elsewhere_declines():
    def without_router_4(area):
        return replace(area, ranges={**area.ranges, DestinationName(4): NOWHERE})

    world = surge(with_area(3, without_router_4))
    assert world.counts["installed"] == 0
    assert "0.0.0.3 has another exit for that traffic, or none" in why(world)["other-exit"]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ({"mtus": {3: 1400}}, "mtu", "0.0.0.2>0.0.0.3 has a smaller MTU"),
        ({"mtus": {1: 9000}}, "mtu", "has a smaller MTU"),
        ({"narrow_radio": 3}, "closed", "0.0.0.2>0.0.0.3 has `detours = false`, or loses"),
        ({"prepare": with_a_deaf_router}, "peer", "0.0.0.3 does not hear this router"),
        ({"firewall": 3}, "barrier", "0.0.0.3 has a firewall"),
        ({"prepare": lambda world: (world.drain(3), world.start())}, "drained", "65535"),
        ({"prepare": with_settings(closed_interfaces={"link4"})}, "closed", "detours = false"),
        ({"prepare": with_settings(watch_only=True)}, "peer", "0.0.0.3 only watches"),
        ({"links": RING[:3]}, "no-other-way", "no other way to 0.0.0.4"),
        ({"exits": (4, 3), "to": OUTSIDE}, "other-exit", "0.0.0.2 has another exit"),
        (
            {"prepare": with_area(3, lambda area: replace(area, speeds={}))},
            "no-capacity",
            "0.0.0.3>0.0.0.4 has no known capacity",
        ),
    ],
)
def test_status_says_why_a_full_link_is_not_relieved(arguments, code, words):
    world = surge(**arguments)
    assert not world.detouring()
    assert words in why(world)[code]


def test_status_says_when_the_other_ways_are_full_too():
    world = surge()
    world.demand = {(1, 4): 3 * CAPACITY}
    world.run(5)
    assert "no-room" in {h.code for link in status(world, 1).links for h in link.hindrances}


def test_a_link_that_loses_large_packets_is_named_and_used_again_once_mended():
    world = surge(narrow_radio=3)
    (warning,) = agent_warnings(world.machines[3].decider, 0, "")
    assert "full-sized packets from 0.0.0.2 do not arrive on link3" in str(warning)
    world.hazards.narrow_radio = None
    world.run(10)
    assert world.detouring() == {1, 2, 3}


def test_a_router_that_lacks_the_busy_route_gives_way_to_another():
    """Router 5, on the shorter detour, has a route to router 4 but none to its hosts."""

    def without_the_hosts(area):
        return replace(area, ranges={**area.ranges, DestinationName(4): AddressSet.of([(4, 4)])})

    world = surge(with_area(5, without_the_hosts), links=[*RING, (1, 5, 2), (5, 4, 1)])
    assert world.loads[1, 1] < 0.85 * CAPACITY
    assert world.detouring() == {1, 2, 3}


def test_status_says_when_the_traffic_does_not_follow_its_detours():
    def with_a_rule_for_the_source(area):
        return replace(area, policy=RouterPolicy(sources=AddressSet.of_addresses([0])))

    world = surge(with_area(1, with_a_rule_for_the_source))
    assert "does not follow its detours" in why(world)["not-detoured"]
    orders = own_orders(world)
    world.run(3)
    assert own_orders(world) == orders


def test_a_router_takes_no_detoured_packet_that_its_rp_filter_would_drop():
    unrouted = AddressSet.of_addresses([0])
    assert surge(with_area(2, lambda a: replace(a, unrouted_sources=unrouted))).loads[1, 2] == 0
    assert surge(with_area(4, lambda a: replace(a, unrouted_sources=unrouted))).loads[1, 2] > 0


def test_a_new_static_route_on_a_detour_narrows_it_and_does_not_end_it():
    """A subscriber's route is one, until OSPF has announced it."""
    world = surge()
    orders = own_orders(world)
    world.move_policy("static_route", 2)
    world.run(3)
    assert orders <= own_orders(world)
    for node in (1, 2):
        entries = world.live_entries(node)
        assert {host(4) + 255 in e.admission.skipped_destinations for e in entries} == {True}


def test_nat_toward_neighbours_bars_a_detours_start_but_not_its_end():
    def with_nat(area):
        return replace(area, policy=RouterPolicy(Barrier.SOURCE_NAT))

    triangle = [(1, 4, 1), (1, 2, 1), (2, 4, 1)]
    assert surge(with_area(4, with_nat), triangle).detouring() == {1, 2}
    assert "0.0.0.1 has NAT" in why(surge(with_area(1, with_nat), triangle))["barrier"]
    assert surge(links=triangle, firewall=1).detouring() == {1, 2}


def test_a_link_that_is_closed_to_detours_still_sets_the_mtu_that_they_need():
    def prepare(world):
        world.machines[1].settings = replace(
            world.machines[1].settings, closed_interfaces={"link1"}
        )
        world.start()

    assert "mtu" in why(surge(prepare, mtus={1: 9000}))


def test_a_narrow_detour_may_replace_a_path_that_is_as_narrow():
    assert surge(mtus={1: 1400, 3: 1400}).detouring() == {1, 2, 3}


def test_a_surge_toward_the_default_route_keeps_to_routers_with_its_exit():
    """Router 5, on the shorter detour, is an exit itself."""
    world = surge(links=[*RING, (1, 5, 2), (5, 4, 1)], to=OUTSIDE, exits=(4,))
    assert 5 in world.detouring()
    world = surge(links=[*RING, (1, 5, 2), (5, 4, 2)], to=OUTSIDE, exits=(4, 5))
    assert world.detouring() == {1, 2, 3}
    assert world.loads[1, 1] < 0.85 * CAPACITY
    assert status(world, 1).detours[0].to_exit


def test_draining_a_router_clears_its_detours_within_a_step_and_drops_nothing():
    world = surge()
    world.drain(3)
    world.run(1.1)  # the news takes up to a second here
    assert not world.detouring()
    assert world.counts["blocked"] == 0


def test_detours_outlive_subscribers_and_take_in_new_ones():
    world = surge()
    orders = own_orders(world)
    subscribers = [1 << 16 | host(4) + 2 * number for number in range(40)]
    for number, address in enumerate(subscribers):
        world.connect(address, 4)
        world.connect(subscribers[number - 3], None)
        world.run(0.2)
    world.demand = {(1, subscribers[-1]): 1.5 * CAPACITY}
    world.run(3)
    assert orders <= own_orders(world)
    assert world.loads[3, 4] >= 0.75 * CAPACITY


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
    assert (2, Objection.TOO_MANY_ORDERS) in world.machines[1].decider.detours.rejections
