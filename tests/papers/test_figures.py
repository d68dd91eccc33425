import importlib
import math
from pathlib import Path

import pytest

from flowsplit.core.statistics import Estimate
from flowsplit.papers.figures import Findings, claim, figure
from flowsplit.papers.reproduction import STUDIES, Reproduction
from flowsplit.report.reproduction import page


@pytest.mark.parametrize(
    ("published", "measured", "unit", "agrees"),
    [
        (0.262, 0.141, "fraction", False),
        (0.262, 0.237, "fraction", True),
        (0.262, 0.289, "fraction", False),
        (0.005, 0.0069, "fraction", True),
        (0.005, 0.0071, "fraction", False),
        (0.005, 0.0069, "seconds", False),  # percentage points are for fractions alone
        (28e9, math.nan, "bit/s", False),
    ],
)
def test_a_number_agrees_within_a_tenth_or_a_fifth_of_a_point(published, measured, unit, agrees):
    found = figure("s", "n", published, measured, unit=unit, explanation="why")
    assert (found.agrees, found.explanation) == (agrees, "" if agrees else "why")


def test_only_scored_figures_count_and_claims_count_apart():
    figures = (
        figure("s", "near", 0.5, 0.51),
        figure("s", "vague", 0.5, Estimate(0.5, 0.2)),
        figure("s", "below", 0.01, 0.001, upper_bound=True),
        figure("s", "above", 0.01, Estimate(0.04, 0.01), upper_bound=True),
        figure("s", "chosen", 0.5, 0.5).unscored("calibration"),
        figure("s", "again", 0.5, 0.9).unscored("repeat"),
        figure("s", "ours", None, 0.5),
        claim("s", "holds", True),
        claim("s", "fails", False),
    )
    shown = page(Reproduction(False, 0, (Findings("s", "paper", "", figures, ()),), figures))
    assert list(shown.conclusion) == ["s: 3 of 4 numbers agree, and 1 of 2 claims hold."]
    rows = shown.sections[1].rows
    verdicts = ["yes", "yes?", "yes", "NO", "calibration", "repeat", "-", "yes", "NO"]
    assert [row[-1] for row in rows] == verdicts and rows[3][1].startswith("under 1")


@pytest.mark.parametrize("study", STUDIES)
def test_the_manual_explains_each_cause_that_a_study_can_name(study):
    module = importlib.import_module(STUDIES[study].partition(":")[0])
    causes = [value for name, value in vars(module).items() if name.startswith("_WHY")]
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text()
    section = manual.partition(f"\n## {study}\n")[2].partition("\n## ")[0]
    assert causes and [cause for cause in causes if f"| {cause} |" not in section] == []


def test_a_published_run_is_set_beside_the_range_of_ours():
    figures = tuple(figure("s", "n", value, 0.3).beside_runs([0.2, 0.4]) for value in (0.21, 0.5))
    assert [(f.agrees, f.within_runs) for f in figures] == [(False, True), (False, False)]
    shown = page(Reproduction(False, 0, (Findings("s", "paper", "", figures, ()),), figures))
    assert "1 of the numbers lie within" in shown.conclusion[0]
    assert shown.sections[2].rows[0] == ["n", "21.00%", "20.00%", "40.00%", "yes"]
