import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flowsplit.compare.comparison import compare
from flowsplit.policies.steady.forecast import learn, new_forecast
from flowsplit.policies.steady.placement import rebalance
from tests.policies.driving import balancer, shares, step


def squares(table, loads, targets):
    return ((np.bincount(table, loads, len(targets)) - targets) ** 2).sum()


@given(st.integers(0, 1 << 30), st.integers(1, 40), st.sampled_from([0, 1e-4, 1e-2]))
def test_placement_pays_for_itself_and_leaves_no_move_that_would(seed, bins, cost):
    rng = np.random.default_rng(seed)
    loads, targets = rng.dirichlet(np.full(bins, 0.5)), rng.dirichlet(np.ones(4))
    before = rng.integers(0, 4, bins)
    table, excess = before.copy(), np.bincount(before, loads, 4) - targets
    rebalance(table, loads, np.zeros(bins, bool), excess, float(cost), 0.0)
    found = squares(table, loads, targets)
    assert excess == pytest.approx(np.bincount(table, loads, 4) - targets)
    assert found + cost * (table != before).sum() <= squares(before, loads, targets) + 1e-12
    for bin_, path in itertools.product(np.flatnonzero(table == before), range(4)):
        other = table.copy()
        other[bin_] = path
        assert squares(other, loads, targets) + cost >= found - 1e-12


def test_a_swap_is_found_where_no_single_move_helps():
    made, rates = balancer("steady", [1, 1], [0, 0, 1, 1], bins=4), [30, 30, 20, 20]
    assert sum(len(step(made, rates)) for _ in range(5)) == 2
    assert shares(made, rates).tolist() == [0.5, 0.5]


@pytest.mark.parametrize(("survival", "lasting"), [(1, 1), (0.7, 0.7), (0, 0)])
def test_the_forecast_learns_how_much_load_lasts(survival, lasting):
    rng, forecast, bins = np.random.default_rng(1), new_forecast(4096), np.arange(50)
    for _ in range(200):
        bins = np.where(rng.random(50) < survival, bins, rng.integers(0, 4096, 50))
        learn(forecast, np.bincount(bins, minlength=4096).astype(float), False)
    assert forecast.summary["lasting"][0] == pytest.approx(lasting, abs=0.05)


@pytest.mark.parametrize("spec", ["steady", "steady:price=0", "steady:repay=5s"])
def test_a_flow_larger_than_any_share_does_not_ping_pong(spec):
    rng, made = np.random.default_rng(2), balancer(spec, [1, 1, 1, 1])
    rates = np.array([60.0] + [1] * 40)
    moves = [step(made, rates * rng.uniform(0.8, 1.2, 41)) for _ in range(200)]
    assert sum(0 in moved for moved in moves) <= 1
    assert shares(made, rates).max() <= 0.62


def test_idle_mode_steers_quiet_bins_and_never_a_busy_one():
    result = compare(model="poisson:seconds=5000", paths="1,2,3,4", policies="steady:moves=idle")
    assert result.policies[0].reassignments == 0
    assert result.policies[0].inaccuracy < result.recommendation.static_inaccuracy / 2


def test_traffic_that_cannot_be_forecast_leaves_the_idle_bins_split_by_weight():
    rng, made = np.random.default_rng(5), balancer("steady", [1, 1, 2])
    for _ in range(100):
        step(made, np.bincount(rng.integers(0, 1024, 1), minlength=1024))
    assert np.bincount(made.table) / 1024 == pytest.approx([0.25, 0.25, 0.5], abs=0.02)


def test_constant_flows_settle_below_one_percent_and_stay_put():
    rng, made = np.random.default_rng(4), balancer("steady", [1, 1, 1, 1], [0] * 12 + [1] * 12)
    rates = np.geomspace(1.5, 30, 24)
    moves = [step(made, rates * rng.normal(1, 0.005, 24)) for _ in range(60)]
    assert np.abs(shares(made, rates) - 0.25).mean() < 0.01
    assert sum(bin_ < 24 for moved in moves[20:] for bin_ in moved) <= 2


def test_repaying_evens_out_totals_that_no_one_table_can():
    totals = {}
    for spec in ("steady", "steady:repay=3s,price=0.1"):
        made, rates = balancer(spec, [1, 1], bins=8), np.full(5, 1e6)
        carried = np.zeros(2)
        for _ in range(300):
            carried += shares(made, rates)
            step(made, rates)
        totals[spec] = abs(carried[0] / 300 - 0.5)
    assert totals["steady"] == pytest.approx(0.1)
    assert totals["steady:repay=3s,price=0.1"] < 0.01


@pytest.mark.parametrize("paths", [2, 16, 64, "1,1,1,50", "1,10,100,1000"])
def test_it_beats_a_static_table_on_many_or_skewed_paths(paths):
    result = compare(model="poisson:erlangs=1000,seconds=600", paths=paths, policies="steady")
    assert result.policies[0].inaccuracy < result.recommendation.static_inaccuracy


@pytest.mark.parametrize(("rival", "price"), [("sbd+", 1), ("mbd+", 0.15)])
def test_it_is_as_accurate_as_the_published_policies_with_fewer_reassignments(rival, price):
    policies = [f"steady:price={price}", rival]
    model = "poisson:seconds=5000"
    ours, theirs = compare(model=model, paths="1,2,3,4", bins=100, policies=policies).policies
    assert ours.inaccuracy <= theirs.inaccuracy
    assert ours.reassignments < 0.75 * theirs.reassignments


def test_on_a_real_uplink_it_matches_sbd_plus_with_fewer_path_changes(samples):
    capture = samples / "captures" / "libtrace-uplink-2000-rawip.pcap"
    table, sbd, ours = compare(capture, policies=["table", "sbd+", "steady"], trials=20).policies
    assert ours.inaccuracy <= min(table.inaccuracy, sbd.inaccuracy)
    assert ours.reassignments < sbd.reassignments
