import math

import numpy as np
import pytest

from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.dmlb.messages import Deviation, OrderId, Priority, Withdrawal
from flowsplit.network.dmlb.orders import BinEntry, Order, Orders
from flowsplit.network.dmlb.scheme import Dmlb, LoadedDomain
from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import growth_of, peak
from flowsplit.network.shortest import Shortest
from tests.network.builders import assert_conserved, demand, geant_demand, link, network

TRIANGLE = network("AD", "AB", "BD")


def loads_on(run, number, steps):
    """The link's load in Mbit/s after each step."""
    return [(run.step(), round(run.load[number] / 1e6))[1] for _ in range(steps)]


def test_five_bins_move_each_step_until_the_link_is_under_the_threshold():
    run = LoadedDomain(TRIANGLE, Dmlb(), 0)
    run.offer(demand(TRIANGLE, AD=1.1e9))
    assert loads_on(run, 0, 7) == [1045, 990, 935, 880, 825, 825, 825]


def test_bins_return_step_by_step_after_the_hold_time():
    run = LoadedDomain(TRIANGLE, Dmlb(), 0)
    run.hold(demand(TRIANGLE, AD=1.1e9), 1000)
    run.offer(demand(TRIANGLE, AD=1e9))
    assert loads_on(run, 0, 6) == [750] * 6  # between the two thresholds
    run.offer(demand(TRIANGLE, AD=0.6e9))
    assert loads_on(run, 0, 9) == [450, 450, 450, 480, 510, 540, 570, 600, 600]
    assert run.domain.deviated() == 0


def test_only_the_bins_that_fit_return():
    topology = network("AD", ("AB", 1e10), ("BD", 1e10))
    run = LoadedDomain(topology, Dmlb(moves=20), 0)
    run.offer(demand(topology, AD=3e9))  # a whole step back is 600M: from 600M to 1.2G
    loads = loads_on(run, 0, 40)
    assert loads[3] == 600 and max(loads[3:]) == loads[-1] == 840
    run.offer(demand(topology, AD=0.5e9))
    assert loads_on(run, 0, 12)[-1] == 500


def test_a_bin_does_not_return_to_a_full_link_further_on():
    topology = network("A>B", "B>D", ("A>D", 1e10, 5))
    run = LoadedDomain(topology, Dmlb(recruit=False), 0)
    run.hold(demand(topology, AD=1.6e9), 1000)
    run.offer(demand(topology, AD=0.8e9, BD=0.42e9))
    assert max(loads_on(run, link(topology, "BD"), 20)) <= 850


def test_a_relapse_suspends_the_return_until_the_load_falls():
    """A and B each see room on X>D for their own bins, but not the other's."""
    ways = ("A>X", "B>X", ("X>D", 2e9), ("A>D", 1e10, 5), ("B>D", 1e10, 5))
    topology = network(*ways)
    run, shared = LoadedDomain(topology, Dmlb(recruit=False, moves=10), 0), link(topology, "XD")
    run.hold(demand(topology, AD=1.7e9, BD=1.7e9), 1000)
    run.offer(demand(topology, AD=1e9, BD=1e9, XD=0.58e9))
    loads = loads_on(run, shared, 60)
    assert max(loads) > 1700 and len(set(loads[10:])) == 1
    run.offer(demand(topology, AD=0.5e9, BD=0.5e9))
    assert loads_on(run, shared, 20)[-1] == 1000


@pytest.mark.parametrize("spot", ["DE", "FR", "UK"])
@pytest.mark.parametrize("rest", [1, 0.7])
def test_taking_bins_back_overloads_no_link_of_geant(spot, rest):
    geant, unit = read_topology(), geant_demand(f"hotspot:{spot}", 1)
    surge, run = unit * 0.85 * growth_of(Optimal(), geant, unit, 0), LoadedDomain(geant, Dmlb(), 0)
    run.hold(surge, 600)
    run.offer(rest * surge)
    assert max((run.step(), peak(geant, run.load))[1] for _ in range(100)) < 1
    assert run.domain.sent[Withdrawal]


def test_shares_are_inverse_to_cost_and_bins_are_random():
    # By bandwidth, hops, delay and weight the detours cost 1+1+5+3 and 2+1+1+1.
    topology = network("AD", ("AB", 2e9, 3, 5e-3), ("BD", 2e9, 3, 5e-3), "AC", "CD")
    chosen = []
    for seed in (0, 0, 1):
        run = LoadedDomain(topology, Dmlb(moves=30), seed)
        run.offer(demand(topology, AD=1e9))
        run.step()
        assert run.load[[link(topology, "AB"), link(topology, "AC")]] == pytest.approx([1e8, 2e8])
        chosen.append(run.domain.table[topology.index("D"), :, 0].tolist())
    assert chosen[0] == chosen[1] != chosen[2]


def test_routers_downstream_deviate_their_own_traffic_too():
    topology = network("AD", "AB", ("BD", 1e6), ("BC", 1e10), ("CD", 1e10))
    run = LoadedDomain(topology, Dmlb(paths=1), 0)
    run.offer(demand(topology, AD=0.88e9, BD=1e5))
    run.step()
    assert run.load[link(topology, "BD")] == pytest.approx(0.95e5)


@pytest.mark.parametrize(
    ("winner", "loser"),
    [
        (Priority(20, 0, -9, -9, 0), Priority(10, 10, -1, -1, 1)),
        (Priority(20, 20, -9, -9, 0), Priority(20, 10, -1, -1, 1)),
        (Priority(20, 20, -1, -9, 0), Priority(20, 20, -2, -1, 1)),
        (Priority(20, 20, -1, -1, 0), Priority(20, 20, -1, -2, 1)),
    ],
)
@pytest.mark.parametrize("arrival", [1, -1])
def test_the_priority_order_rules_and_the_other_is_promoted(winner, loser, arrival):
    high = Order(Deviation(OrderId(0, 0), 9, (1,), (0, 1), winner, 0), 0, {0, 1}, 10, 0)
    low = Order(Deviation(OrderId(0, 1), 9, (2,), (1, 2), loser, 0), 0, {1, 2}, 10, 0)
    orders = Orders()
    for order in (high, low)[::arrival]:
        orders.add(order)
        orders.confirm(order, 10)
    assert orders.in_force(9, range(4)) == {0: high, 1: high, 2: low}
    assert orders.entries(9, 1) == (BinEntry(1, high), BinEntry(2, low))
    orders.remove(high, (0, 1))
    assert orders.in_force(9, range(4)) == {1: low, 2: low}


def test_simultaneous_advertisers_rank_by_alarm_distance_and_identifier():
    topology = network(
        "AD", "BD", ("CD", 1e9, 2), *((f"{n}E", 1e10, 3) for n in "ABC"), ("ED", 1e10)
    )
    a, b, c, d, e = (topology.index(name) for name in "ABCDE")

    def winner(*matrices):
        run = LoadedDomain(topology, Dmlb(bins=100, moves=1), 0)
        for matrix in matrices:
            run.offer(matrix)
            run.step()
        orders = run.domain.routers[e].orders.in_force(d, range(100)).values()
        return max((order.deviation for order in orders), key=lambda d: d.priority).id[0]

    assert winner(demand(topology, AD=1e9, BD=1e9, CD=1e9)) == a
    assert winner(demand(topology, BD=1e9, CD=1e9)) == b
    assert winner(demand(topology, AD=1e9), demand(topology, AD=1e9, CD=1e9)) == c


def test_only_enough_advertisers_are_asked_to_leave_a_shared_link():
    """A, B and C detour over X>D. When X's own traffic grows it has no other way, and alarms."""
    topology = network(
        *(f"{n}>D" for n in "ABC"),
        *((f"{n}>X", 1e10) for n in "ABC"),
        ("X>D", 1e10),
        *((f"{n}>Y", 1e9, 90) for n in "ABC"),
        ("Y>D", 1e9, 90),
    )
    run, shared = LoadedDomain(topology, Dmlb(recruit=False), 0), link(topology, "XD")
    run.hold(demand(topology, AD=1.5e9, BD=1.3e9, CD=1.1e9), 1000)
    spare = 8.5e9 - run.load[shared]
    after = run.hold(demand(topology, AD=1.5e9, BD=1.3e9, CD=1.1e9, XD=spare + 1e8), 1000)
    assert after.details["upstream_alarms"] > 0
    assert peak(topology, after.load) <= 0.85
    assert [after.load[link(topology, f"{n}Y")] > 0 for n in "ABC"] == [True, False, False]


def test_recruiting_moves_transit_traffic_that_the_published_rules_cannot():
    topology = network("A>B", ("B>D", 0.5e9), ("A>D", 1e9, 5))
    matrix = demand(topology, AD=0.6e9)
    assert peak(topology, Dmlb(recruit=False).route(topology, matrix, 0).load) == pytest.approx(1.2)
    assert peak(topology, Dmlb().route(topology, matrix, 0).load) <= 0.85


def test_growth_on_two_equal_ways_is_nearly_double():
    assert 1.9e9 < Dmlb().growth(TRIANGLE, demand(TRIANGLE, AD=1), 0) <= 2e9


def test_geant_carries_53_percent_more_by_the_published_rules_and_settles():
    geant, unit = read_topology(), geant_demand("hotspot:FR", 1)
    matrix = unit * 1.53 * growth_of(Shortest(), geant, unit, 0)
    routing = Dmlb(recruit=False).route(geant, matrix, 0)
    assert peak(geant, routing.load) < 1
    assert routing.details["settling_time"] < 300
    assert routing.details["bounded_searches"] == 0
    assert_conserved(geant, matrix, routing.load)


def test_geant_carries_85_percent_of_the_optimum_and_returns_to_single_paths():
    geant, unit = read_topology(), geant_demand("hotspot:FR", 1)
    run, calm = LoadedDomain(geant, Dmlb(), 0), geant_demand("gravity", 15e9)
    routing = run.hold(unit * 0.85 * growth_of(Optimal(), geant, unit, 0), 2000)
    assert peak(geant, routing.load) < 1
    assert math.isfinite(routing.details["settling_time"])
    after = run.hold(calm, 1000)
    assert after.details["deviated_entries"] == 0
    np.testing.assert_allclose(after.load, Shortest().route(geant, calm, 0).load)
