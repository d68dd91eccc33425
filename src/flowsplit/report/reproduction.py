"""The page of `flowsplit reproduce`."""

import math
from collections import defaultdict

from flowsplit.core.units import show_number, show_percent, show_rate, show_time
from flowsplit.papers.figures import Figure, Findings, Unit
from flowsplit.papers.reproduction import Reproduction
from flowsplit.report.page import Page, Section, Table, Text


def page(result: Reproduction) -> Page:
    sections: list[Section] = []
    for findings in result.studies:
        rows = [_row(figure) for figure in findings.figures]
        headers = ("figure", "published", "ours", "+/-", "agrees")
        sections.append(
            Table(f"{findings.study}: {findings.paper}", headers, rows, findings.method)
        )
        if reasons := _reasons(findings):
            sections.append(Text(f"Where {findings.study} disagrees", reasons))
        sections += findings.charts
    effort = "a quick run, with wide intervals" if result.quick else "the full run"
    subject = f"Published figures beside ours: {effort}, seed {result.seed}."
    return Page("Reproduced results", subject, [_score(f) for f in result.studies], sections)


def _score(findings: Findings) -> str:
    verdicts = [figure.agrees for figure in findings.figures if figure.agrees is not None]
    return f"{findings.study}: {sum(verdicts)} of {len(verdicts)} published figures agree."


def _reasons(findings: Findings) -> list[str]:
    names = defaultdict(list)
    for figure in findings.figures:
        if figure.agrees is False:
            names[figure.explanation or "No explanation is known."].append(figure.name)
    return [f"- {'; '.join(figures)}: {reason}" for reason, figures in names.items()]


def _row(figure: Figure) -> tuple[str, ...]:
    values = (figure.published, figure.measured, figure.half_width)
    verdict = {True: "yes", False: "NO", None: "-"}[figure.agrees]
    return (figure.name, *(_show(value, figure.unit) for value in values), verdict)


def _show(value: float | None, unit: Unit) -> str:
    if value is None or not math.isfinite(value):
        return "-"
    if unit == "claim":
        return "holds" if value else "fails"
    if unit == "fraction":
        return show_percent(value)
    return {"seconds": show_time, "bit/s": show_rate, "number": show_number}[unit](value)
