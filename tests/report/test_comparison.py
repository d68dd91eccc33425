from dataclasses import replace

import pytest

from flowsplit import compare
from flowsplit.compare.advice import recommend
from flowsplit.report.comparison import page


@pytest.mark.parametrize(
    ("changes", "winner", "explained"),
    [(80, "sbd+/adbr", False), (95, "steady", True), (120, "steady", False)],
)
def test_preferring_steady_to_a_policy_with_better_figures_is_explained(changes, winner, explained):
    result = compare(model="poisson:seconds=200", policies=["table", "sbd+", "steady"])
    table, rival, steady = result.policies
    table = replace(table, inaccuracy=0.1)
    rival = replace(rival, inaccuracy=0.02, reassignments=changes)
    steady = replace(steady, inaccuracy=0.021, reassignments=100)
    advice = recommend(table, [rival, steady])
    result = replace(result, policies=(table, rival, steady), recommendation=advice)
    text = " ".join(page(result).conclusion)
    assert f"Recommendation: {winner}." in text
    assert ("steady is preferred" in text) == explained
