from types import SimpleNamespace

import pytest

from flowsplit.compare.advice import PolicyScore, advise_on_time, recommend


def outcome(name, inaccuracy, changes=0, paths=4):
    costs = {"reassignments": changes, "reassignment_rate": changes / 1000}
    return SimpleNamespace(name=name, inaccuracy=inaccuracy, shares=[1 / paths] * paths, **costs)


def test_a_small_inaccuracy_over_many_paths_is_not_an_even_split():
    static, better = outcome("table", 0.003, paths=256), outcome("steady", 0.001, 5, paths=256)
    assert recommend(static, [better]).verdict == "move"


@pytest.mark.parametrize(
    ("static", "movers", "policy", "verdict"),
    [
        (0.084, [("busy", 0.008, 40), ("calm", 0.02, 1), ("idle", 0.035, 0)], "calm", "move"),
        (0.1, [("sbd+", 0.05, 100), ("steady", 0.051, 105)], "steady", "move"),
        (0.1, [("sbd+", 0.05, 100), ("steady", 0.051, 120)], "sbd+", "move"),
        (0.107, [("sbd+", 0.092, 145), ("mbd-", 0.095, 1300)], "table", "little gain"),
        (0.05, [("worse", 0.06, 10)], "table", "little gain"),
        (0.003, [("busy", 0.001, 40)], "table", "already even"),
        (0.1, [], "table", "none tried"),
    ],
)
def test_recommendation(static, movers, policy, verdict):
    advice = recommend(outcome("table", static), [outcome(*mover) for mover in movers])
    assert (advice.policy, advice.verdict) == (policy, verdict)


def test_a_calmer_policy_does_not_displace_steady_unless_it_is_as_accurate():
    movers = [outcome("ovs", 0.058, 10), outcome("steady", 0.05, 100)]
    assert recommend(outcome("table", 0.1), movers).policy == "steady"


@pytest.mark.parametrize(
    ("times", "error", "policy", "verdict", "ties"),
    [
        ((1.0, 0.6, 0.9, 0.3), 0, "quickest", "move", ()),
        ((1.0, 0.6, 0.57, 0.3), 0, "quickest", "move", ("ovs",)),
        ((1.0, 0.6, 0.4, 0.3), 0, "ovs", "move", ()),
        ((1.0, 0.6, 0.9, 0.1), 0.2, "table", "little gain", ("quickest", "ovs")),
        ((1.0, 0.95, 1.5, 0.3), 0, "table", "little gain", ("quickest",)),
        ((0.004, 0.002, 0.004, 0.001), 0, "table", "already even", ("ovs",)),
    ],
)
def test_a_lead_must_be_large_noticeable_and_more_than_luck(times, error, policy, verdict, ties):
    names = ("table", "quickest", "ovs", "pooled")
    standings = {
        name: PolicyScore(name, 8, error, 0, completion_mean=time)
        for name, time in zip(names, times, strict=True)
    }
    advice = advise_on_time("routed", standings, ["quickest", "ovs"])
    assert (advice.policy, advice.verdict, advice.ties) == (policy, verdict, ties)


@pytest.mark.parametrize(("cut", "policy"), [(0.03, "quickest"), (0.1, "ovs")])
def test_a_gain_at_the_streams_expense_is_not_recommended(cut, policy):
    rows = {"table": (1, 0.02), "quickest": (0.4, cut), "ovs": (0.8, 0.02), "pooled": (0.5, 0)}
    standings = {
        name: PolicyScore(name, 8, 0, 0, completion_mean=time, streams_cut=part)
        for name, (time, part) in rows.items()
    }
    assert advise_on_time("routed", standings, ["quickest", "ovs"]).policy == policy


@pytest.mark.parametrize(("time", "policy"), [(1.05, "quickest"), (1.3, "round-robin")])
def test_sparing_the_streams_is_a_gain_unless_transfers_pay_for_it(time, policy):
    rows = {"round-robin": (1, 0.07), "quickest": (time, 0.01), "pooled": (1, 0)}
    standings = {
        name: PolicyScore(name, 8, 0, 0, completion_mean=mean, streams_cut=part)
        for name, (mean, part) in rows.items()
    }
    assert advise_on_time("nat", standings, ["quickest"]).policy == policy
