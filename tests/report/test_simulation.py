from dataclasses import replace

import pytest

from flowsplit import simulate
from flowsplit.report.simulation import page


@pytest.mark.parametrize(("lead", "winner"), [(1.001, False), (1.1, True)])
def test_a_slight_lead_on_one_seed_is_a_tie(lead, winner):
    result = simulate(paths=2, policies="table", duration=1)
    (table,) = result.policies
    rival = replace(table, name="steady", goodput=lead * table.goodput)
    said = " ".join(page(replace(result, policies=(table, rival))).conclusion)
    assert ("steady delivers the most" in said, "a tie" in said) == (winner, not winner)
