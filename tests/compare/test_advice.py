from types import SimpleNamespace

import pytest

from flowsplit.compare.advice import recommend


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
