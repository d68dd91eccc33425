"""The page of `flowsplit reproduce`."""

import math
from collections import defaultdict

from flowsplit.core.units import show_number, show_percent, show_rate, show_time
from flowsplit.papers.figures import RULE, Figure, Findings, Unit
from flowsplit.papers.reproduction import Reproduction
from flowsplit.report.page import Columns, Page, Section, Table, Text, tabulate

_LEGEND = [
    RULE,
    "?: our confidence interval allows either verdict, so another seed may turn it.",
    "calibration: we chose a setting to match it, or it is true by construction. Not scored.",
    "repeat: it follows from a measurement that is scored in another row. Not scored.",
    "alternative: the paper read in another way than in the scored row. Not scored.",
    "docs/results.md explains each cause of disagreement, and the settings that we chose.",
]


def page(result: Reproduction) -> Page:
    sections: list[Section] = [Text("How to read the verdicts", _LEGEND)]
    for findings in result.studies:
        rows = [_row(figure) for figure in findings.figures]
        headers = ("figure", "published", "ours", "+/-", "agrees")
        sections.append(
            Table(f"{findings.study}: {findings.paper}", headers, rows, findings.method)
        )
        sections += _single_runs(findings)
        if reasons := _reasons(findings):
            sections.append(Text(f"Where {findings.study} disagrees", reasons))
        sections += findings.charts
    effort = "a quick run, with wide intervals" if result.quick else "the full run"
    subject = f"Published figures beside ours: {effort}, seed {result.seed}."
    return Page("Reproduced results", subject, [_score(f) for f in result.studies], sections)


def _score(findings: Findings) -> str:
    scored = [figure for figure in findings.figures if figure.role == "scored"]
    numbers = [bool(figure.agrees) for figure in scored if figure.unit != "claim"]
    claims = [bool(figure.agrees) for figure in scored if figure.unit == "claim"]
    score = (
        f"{findings.study}: {sum(numbers)} of {len(numbers)} numbers agree, "
        f"and {sum(claims)} of {len(claims)} claims hold."
    )
    if inside := [figure.within_runs for figure in _with_runs(findings)]:
        score += f" {inside.count(True)} of the numbers lie within the range of our single runs."
    return score


def _with_runs(findings: Findings) -> list[Figure]:
    return [f for f in findings.figures if f.role == "scored" and f.within_runs is not None]


def _single_runs(findings: Findings) -> list[Table]:
    columns: Columns[Figure] = {
        "figure": lambda figure: figure.name,
        "published": lambda figure: _show(figure.published, figure.unit),
        "lowest": lambda figure: _show(figure.lowest, figure.unit),
        "highest": lambda figure: _show(figure.highest, figure.unit),
        "within": lambda figure: "yes" if figure.within_runs else "NO",
    }
    title = f"{findings.study}: the paper's one run beside the range of ours"
    figures = _with_runs(findings)
    return [tabulate(title, figures, columns)] if figures else []


def _reasons(findings: Findings) -> list[str]:
    names = defaultdict(list)
    for figure in findings.figures:
        if figure.agrees is False:
            names[figure.explanation or "No cause is known"].append(figure.name)
    return [f"- {reason}. Rows: {'; '.join(figures)}." for reason, figures in names.items()]


def _row(figure: Figure) -> tuple[str, ...]:
    values = (figure.published, figure.measured, figure.half_width)
    published, ours, interval = (_show(value, figure.unit) for value in values)
    unscored = "-" if figure.role == "ours" else figure.role
    verdict = {True: "yes", False: "NO", None: unscored}[figure.agrees]
    if figure.imprecise:
        verdict += "?"
    if figure.upper_bound:
        published = f"under {published}"
    return figure.name, published, ours, interval, verdict


def _show(value: float | None, unit: Unit) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if unit == "claim":
        return "holds" if value else "fails"
    if unit == "fraction":
        return show_percent(value)
    return {"seconds": show_time, "bit/s": show_rate, "number": show_number}[unit](value)
