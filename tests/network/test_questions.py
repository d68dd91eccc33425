"""An operator's questions: what if, which way, which failures hurt, and what to upgrade."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flowsplit import route_network
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import MeasuredLoads
from flowsplit.network import failures
from flowsplit.network.shortest import Ecmp
from flowsplit.network.weights.scheme import TunedWeights
from flowsplit.report.network import page
from tests.network.builders import demand, link, network, random_network

CASES = Path(__file__).parent / "cases"
# A reaches D by B, at a cost of 2, or by C, at 4.
DIAMOND = network("AB", "BD", ("AC", 1e9, 2), ("CD", 1e9, 2))
QUICK = "weights:effort=0.02"


def ask(**questions):
    return route_network(DIAMOND, demands=demand(DIAMOND, AD=6e8, AB=1e8), **questions)


def two_exits(**questions):
    files = {"topology": CASES / "two-exits.txt", "links": CASES / "two-exits.csv"}
    return route_network(**files, **{"schemes": "ecmp", **questions})


def changes(result):
    return {c.label: (c.utilisation_before, c.utilisation_after) for c in result.what_if.links}


def test_a_failed_router_loses_its_own_traffic_and_the_rest_goes_round():
    result = ask(fail="B", schemes="ecmp")
    assert changes(result) == {
        "A > C": (0, 0.6),
        "C > D": (0, 0.6),
        "A > B": (0.7, None),
        "B > D": (0.6, None),
    }
    assert result.input.unreachable.demand == 1e8
    assert "100 Mbit/s then has no way" in page(result).conclusion[0]


def test_a_drained_router_keeps_its_own_traffic():
    result = ask(drain="B")
    assert changes(result)["A > B"] == (0.7, 0.1)
    assert not result.input.unreachable.demand


def test_a_drained_link_still_carries_what_has_no_other_way():
    assert changes(ask(drain="A-B"))["A > C"] == (0, 0.7)
    assert changes(ask(drain="A-B", fail="A-C")) == {}


def test_a_cost_holds_in_one_direction():
    result = ask(costs="A-B=3", routes=["A-D", "D-A"])
    assert changes(result)["A > C"] == (0, 0.3)
    there, back = result.routes
    assert (there.cost, [each.share for each in there.links]) == (4, [0.5] * 4)
    assert (back.cost, back.names) == (2, ("D", "B", "A"))
    assert result.what_if.routes_before[0].names == ("A", "B", "D")


@pytest.mark.parametrize("growth", ["50%", 0.5, " 50 %"])
def test_growth_scales_the_demand_that_total_sets(growth):
    result = ask(growth=growth, total="1.4G")
    assert changes(result)["A > B"] == pytest.approx((1.4, 2.1))
    assert result.input.total_demand == pytest.approx(2.1e9)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        ({"growth": "30"}, "in percent"),
        ({"growth": "lots"}, "Give a number"),
        ({"costs": "A-B"}, "A-B=20"),
        ({"costs": "A=5"}, "A-B=20"),
        ({"costs": "A-B=70000"}, "65,535"),
        ({"costs": "A-D=5"}, "no working link"),
        ({"drain": "E"}, "unknown node 'E'"),
        ({"routes": "A"}, "A-B or A,B"),
        ({"routes": "A-internet"}, "--exits"),
        ({"upgrades": "80"}, "10%"),
        ({"percentile": 0.95}, "50 to 100"),
        ({"percentile": 95}, "one snapshot"),
        ({"schemes": "weights:keep=A-E"}, "unknown node 'E'"),
        ({"schemes": "weights:min_cost=9,max_cost=3"}, "at least 9"),
        ({"schemes": "weights:changes"}, "weights:key=value"),
    ],
)
def test_a_question_that_cannot_be_read_is_refused(question, message):
    with pytest.raises(InputError, match=message):
        ask(**question)


@pytest.mark.parametrize("failed", ["north", "north-internet"])
def test_traffic_both_ways_moves_to_the_exit_that_is_left(failed):
    result = two_exits(fail=failed, routes="farm-internet")
    assert changes(result)["town > south"][1] == pytest.approx(1.78, 0.01)
    assert changes(result)["south > town"][1] == pytest.approx(0.6, 0.01)
    assert result.routes[0].names == ("farm", "town", "south", "internet")
    json.dumps(result.to_dict(), allow_nan=False)


def test_the_search_counts_what_comes_in_by_another_exit():
    topology = network("NT", ("ST", 5e8, 2))
    options = {"demands": demand(topology, NT=9e8), "exits": "N,S"}
    (scheme,) = route_network(topology, schemes="weights:changes=0", **options).schemes
    assert scheme.costs.failure_utilisation_before == pytest.approx(1.8)
    assert scheme.failure_utilisation == pytest.approx(1.8)


def test_failures_are_ranked_by_what_they_lose():
    topology = network("AB", "BD", ("AC", 5e8, 2), ("CD", 1e9, 2), "DE")
    result = route_network(topology, demands=demand(topology, AD=6e8, AE=2e8), schemes="ecmp")
    (table,) = (s for s in page(result).sections if s.title == "Failures that hurt most")
    assert {row[0] for row in table.rows[:3]} == {"A-B", "B-D", "router B"}
    assert table.rows[0][1:] == ["A > C", "160.0%", "-"]
    assert {row[0]: row[3] for row in table.rows[3:]} == dict.fromkeys(
        ("D-E", "router D"), "200 Mbit/s"
    )


@pytest.mark.parametrize("seed", range(3))
def test_each_ranked_failure_is_what_asking_for_it_gives(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 7, 3)
    matrix = rng.exponential(1e8, (7, 7)) * (1 - np.eye(7))
    options = {"demands": matrix, "schemes": "ecmp", "exits": "B,G"}
    (scheme,) = route_network(topology, **options).schemes
    for failure in (*scheme.failures, *scheme.router_failures):
        asked = route_network(topology, fail=failure.label, failures="none", **options)
        assert asked.what_if.busiest_after.utilisation_after == pytest.approx(
            failure.max_utilisation
        )
    slow, quick = (
        failures.router_failures(topology, matrix, np.arange(7), reroute=reroute)
        for reroute in (False, True)
    )
    assert {f.label: f.unreachable for f in quick} == pytest.approx(
        {f.label: f.unreachable for f in slow}
    )


def test_costs_do_what_they_can_before_anything_is_upgraded():
    assert not ask(upgrades="50%", schemes=QUICK).upgrades.steps
    steps = ask(upgrades="50%", schemes="ecmp").upgrades.steps
    assert [(step.label, step.new_capacity) for step in steps] == [("A-B", 2e9), ("B-D", 2e9)]


@pytest.mark.parametrize("seed", range(3))
def test_the_planned_upgrades_and_costs_keep_every_link_within_the_limit(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 8, 4)
    matrix = rng.exponential(2e8, (8, 8)) * (1 - np.eye(8))
    plan = route_network(topology, demands=matrix, upgrades=0.6, schemes=QUICK).upgrades
    capacity = topology.capacity.copy()
    for step in plan.steps:
        upgraded = [n for n in range(len(capacity)) if topology.link_label(n, "-") == step.label]
        capacity[topology.circuits == topology.circuits[upgraded[0]]] = step.new_capacity
        weight = topology.weight.copy()
        weight[[change.link for change in step.changes]] = [change.new for change in step.changes]
        load = Ecmp().route(replace(topology, weight=weight), matrix, 0).load
        assert (load / capacity).max() == pytest.approx(step.max_utilisation)
    assert plan.max_utilisation > 0.6 >= plan.steps[-1].max_utilisation
    assert len({step.label for step in plan.steps}) == len(plan.steps)


@pytest.mark.parametrize("seed", range(4))
def test_the_search_keeps_to_its_constraints(seed):
    rng = np.random.default_rng(seed)
    topology = random_network(rng, 9, 9)
    topology = replace(topology, weight=10 * topology.weight)
    matrix = rng.exponential(1e8, (9, 9)) * (1 - np.eye(9))
    scheme = f"{QUICK},changes=5,symmetric=true,keep=C+A-B,min_cost=8,max_cost=35"
    plan = route_network(topology, demands=matrix, schemes=scheme).schemes[0].costs
    assert plan.max_utilisation_after < plan.max_utilisation_before
    assert len(plan.changes) in (2, 4)
    assert np.array_equal(plan.weight, plan.weight[topology.reverse])
    for change in plan.changes:
        assert 8 <= change.new <= 35
        assert "C" not in (change.source, change.target)
        assert {change.source, change.target} != {"A", "B"}


def test_a_long_series_gets_the_costs_and_peaks_that_routing_each_snapshot_gives():
    rng = np.random.default_rng(0)
    topology = random_network(rng, 8, 8)
    series = rng.exponential(1e8, (50, 8, 8)) * (1 - np.eye(8))
    plan = TunedWeights(changes=3, effort=0.02).tune(topology, series, 0)
    peaks = (plan.max_utilisation_before, plan.max_utilisation_after)
    for weight, promised in zip((topology.weight, plan.weight), peaks, strict=True):
        loads = [Ecmp().route(replace(topology, weight=weight), one, 0).load for one in series]
        assert np.max(loads / topology.capacity) == pytest.approx(promised)
    assert plan.changes


def test_a_percentile_drops_each_links_own_spikes():
    loads = np.full((40, 8), 1e6)
    loads[:, link(DIAMOND, "AB")] = np.linspace(1e8, 4.9e8, 40)
    loads[[3, 4], link(DIAMOND, "BD")] = 9e8
    topology = replace(DIAMOND, measured=MeasuredLoads("loads", loads, tuple(range(40))))
    peak, usual = (route_network(topology, schemes="ecmp", percentile=p) for p in (None, 95))
    assert peak.schemes[0].max_utilisation == pytest.approx(0.9, 0.01)
    assert usual.schemes[0].max_utilisation == pytest.approx(0.47, 0.01)


OWN = """
import numpy as np

class Direct:
    def __init__(self, part=1.0):
        self.part = part

    def route(self, topology, demand, seed):
        return self.part * demand[topology.source, topology.target]
"""


def test_a_users_own_scheme_runs_and_is_held_to_the_demand(tmp_path, monkeypatch):
    (tmp_path / "own_scheme.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    options = {"topology": DIAMOND, "demands": demand(DIAMOND, AB=3e8), "failures": "none"}
    result = route_network(schemes="own_scheme:Direct", **options)
    assert (result.schemes[0].name, result.schemes[0].max_utilisation) == ("own_scheme:Direct", 0.3)
    assert "own_scheme:Direct" in page(result).conclusion[0]
    for scheme, message in (
        ("own_scheme:Direct:part=0.5", "miss the demand by 150 Mbit/s at A"),
        ("own_scheme:np", "not a class"),
        ("own_scheme:Missing", "cannot load"),
    ):
        with pytest.raises(InputError, match=message):
            route_network(schemes=scheme, **options)
