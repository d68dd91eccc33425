import pytest

from flowsplit.core.results import no_progress
from flowsplit.papers.thr import study as thr
from flowsplit.papers.thr.study import EXPERIMENTS


def test_the_papers_main_results_hold_and_steady_improves_on_thr(monkeypatch):
    monkeypatch.setattr(thr, "run_all", lambda function, jobs, _: list(map(function, jobs)))
    monkeypatch.setattr(thr, "_QUICK_SEEDS", 2)
    findings = thr.run(True, 0, no_progress)
    figures = {figure.name: figure for figure in findings.figures}
    assert len(figures) == len(findings.figures)
    assert all(figure.explanation for figure in findings.figures if figure.agrees is False)

    for name in (
        "equal: packet and thr most even",
        "unequal: packet and thr most even",
        "equal, table: delay",
    ):
        assert figures[name].agrees, name

    numbers = [f.measured for f in findings.figures if f.role == "scored" and f.unit != "claim"]
    assert len(set(numbers)) == len(numbers)
    assert figures["equal, table: out of order"].role == "calibration"

    for setting in ("equal", "unequal", "light"):
        for measure, part in (("deviation", 1), ("reordered", 0.5)):
            ours, theirs = (figures[f"{setting}, {p}: {measure}"] for p in ("steady", "thr"))
            assert ours.measured <= part * theirs.measured

    packet = EXPERIMENTS["unequal"].policies.index("packet")
    shares = [series.y[packet] for series in findings.charts[2].series]
    assert shares == pytest.approx([0.25, 0.25, 0.125, 0.125, 0.125, 0.125, 0, 0], abs=0.001)
