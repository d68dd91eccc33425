import numpy as np
import pytest

from flowsplit.papers.multihome import study as multihome
from flowsplit.papers.multihome.runs import FIRST, POLICIES, balance, moved_over_rank, round_trips


def test_experiment_1_starts_as_uneven_as_the_papers_and_control_nears_the_floor():
    trace, floor = balance(FIRST, (0, 0))
    deviations = dict(zip(POLICIES, trace.deviation.mean(axis=1), strict=True))
    assert deviations["table"] == pytest.approx(0.3067, abs=0.03)
    assert np.ptp(trace.deviation[:, 0]) == 0  # no policy has acted yet
    for name in ("greedy", "distributed", "hybrid"):
        assert floor < deviations[name] < 2 * floor


def test_control_shortens_round_trips_in_the_packet_simulator():
    times = round_trips(FIRST._replace(periods=8, uneven=0.6), (0, 0))
    assert (times[1:] < times[0]).all()
    assert (times[:, 0] > 2 * 0.04).all()  # a handshake, then at least one round trip
    assert (times[:, 1] > 0.04).all()


def test_the_study_on_shortened_runs(monkeypatch):
    def shortened(function, jobs, _):
        periods = {round_trips: 2, balance: 25, moved_over_rank: 1}
        return [function((f, design._replace(periods=periods[f]), s)) for f, design, s in jobs]

    monkeypatch.setattr(multihome, "run_all", shortened)
    findings = multihome.run(True, 0, lambda done: None)
    figures = {figure.name: figure for figure in findings.figures}
    assert figures["Theorem 3.1: traffic moved / rank"].measured == pytest.approx(1, abs=0.02)
    assert figures["1: deviation, table"].role == "calibration"
    assert figures["2*: reassigned, distributed"].upper_bound
    before, after = (figures[f"1: deviation{when}, distributed"] for when in ("", " after moves"))
    assert after.measured < before.measured and after.published == before.published
    assert (before.role, after.role) == ("alternative", "calibration")
    assert figures["25 hosts: reassigned, greedy:fit=false"].role == "calibration"
    assert figures["1: distributed moves as many hosts as greedy"].role == "scored"
    assert figures["hybrid spreads clustered hosts better"].agrees
    assert figures["2*: both schemes lower the deviation"].agrees
    assert all(figure.explanation for figure in findings.figures if figure.agrees is False)
