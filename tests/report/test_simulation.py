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


def test_a_lead_that_a_few_flows_gave_is_a_tie():
    # Hashing and drawing lots are the same policy but for their luck.
    few = {"paths": "10M,10M", "delays": "5ms,5ms", "sizes": "web", "tcp": "cubic", "duration": 6}
    runs = [simulate(**few, policies=["table", "random"], mode="nat", seed=n) for n in range(10)]
    gaps = [abs(run.policies[0].goodput / run.policies[1].goodput - 1) for run in runs]
    assert sum(gap > 0.05 for gap in gaps) >= 3
    assert sum("a tie" in page(run).conclusion[0] for run in runs) >= 9


def test_a_lead_that_many_flows_share_wins():
    result = simulate(policies=["table", "single"], duration=6)
    assert page(result).conclusion[0].startswith("table delivers the most")


def test_the_one_flow_of_a_file_can_name_a_winner(tmp_path):
    file = tmp_path / "one.csv"
    file.write_text("start,src,dst,sport,dport,proto,bytes\n0,10.0.0.1,10.0.1.1,80,99,6,9000000\n")
    options = {"paths": "10M,10M", "delays": "5ms,5ms", "tcp": "linux", "duration": 2}
    result = simulate(file, policies=["table", "packet"], **options)
    assert page(result).conclusion[0].startswith("packet delivers the most")
