import pytest

from flowsplit import assign_hosts
from flowsplit.report.multihome import page


@pytest.mark.parametrize(
    ("seed", "ratio", "start"),
    [
        (1, 1.39, "greedy keeps the paths closest"),
        (2, 1.11, "steady ties with greedy"),  # greedy leads, but within the luck of the periods
        (3, 1.00, "steady ties with greedy"),
        (7, 0.82, "steady keeps the paths closest"),
    ],
)
def test_a_lead_is_told_from_a_tie(seed, ratio, start):
    result = assign_hosts(policies=["greedy", "steady"], seed=seed)
    greedy, steady = result.policies
    assert steady.deviation / greedy.deviation == pytest.approx(ratio, abs=0.01)
    assert page(result).conclusion[0].startswith(start)


def test_one_period_gives_control_no_time_to_act():
    assert (
        page(assign_hosts(hosts=50, periods=1))
        .conclusion[0]
        .startswith("No policy does clearly better")
    )
