"""The frame of a published study: its figures beside ours, judged by tolerances fixed in advance.

A study is a module with `run(quick, seed, progress) -> Findings` and a line in `reproduction`.
"""

from dataclasses import dataclass, field
from typing import Literal

from flowsplit.core.charts import Chart
from flowsplit.core.results import PLOT_ONLY
from flowsplit.core.statistics import Estimate

Unit = Literal["fraction", "seconds", "bit/s", "number", "claim"]


@dataclass(frozen=True)
class Figure:
    """One published value and ours. A claim is published as 1 and measured as 1 if it holds."""

    study: str
    name: str
    published: float | None  # None for a result of ours that the paper has no value for
    measured: float
    agrees: bool | None
    unit: Unit
    half_width: float | None = None  # of the confidence interval around `measured`
    explanation: str = ""  # the best reason known, if it disagrees


@dataclass(frozen=True)
class Tolerance:
    """A value agrees if it is within either distance of the published one."""

    absolute: float = 0.0
    relative: float = 0.0

    def allows(self, published: float, measured: float) -> bool:
        return abs(measured - published) <= max(self.absolute, self.relative * abs(published))


@dataclass(frozen=True)
class Findings:
    study: str
    paper: str  # authors and title
    method: str  # what was run, the confidence level, and what counts as agreement
    figures: tuple[Figure, ...] = field(metadata=PLOT_ONLY)  # the JSON lists them once, for all
    charts: tuple[Chart, ...] = field(metadata=PLOT_ONLY)


def figure(
    study: str,
    name: str,
    published: float | None,
    measured: Estimate | float,
    tolerance: Tolerance,
    *,
    unit: Unit = "fraction",
    explanation: str = "",
) -> Figure:
    """Judge a measurement. The `explanation` is kept only if it disagrees."""
    mean, half_width = measured if isinstance(measured, Estimate) else (float(measured), None)
    agrees = None if published is None else bool(tolerance.allows(published, mean))
    why = explanation if agrees is False else ""
    return Figure(study, name, published, mean, agrees, unit, half_width, why)


def claim(study: str, name: str, holds: bool, explanation: str = "") -> Figure:
    """A statement of the paper's, such as an ordering, that either holds here or does not."""
    why = "" if holds else explanation
    return Figure(study, name, 1.0, float(holds), bool(holds), "claim", None, why)
