"""The frame of a published study: its figures beside ours, judged by one rule.

A study is a module with `run(quick, seed, progress) -> Findings` and a line in `reproduction`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from flowsplit.core.charts import Chart
from flowsplit.core.results import PLOT_ONLY
from flowsplit.core.statistics import Estimate

Unit = Literal["fraction", "seconds", "bit/s", "number", "claim"]

# Only `scored` figures have a verdict. A `calibration` guided a choice of ours, or is true by
# construction. A `repeat` follows from a measurement that is scored already. An `alternative`
# reads the paper in another way than the scored figure. The paper has no value for `ours`.
Role = Literal["scored", "calibration", "repeat", "alternative", "ours"]

RULE = "A number agrees if it is within 10% of the published one, or 0.2 percentage points."
_RELATIVE = 0.1  # about what a figure read off a published plot can be trusted to
_POINTS = 0.002  # so that a share near zero is not held to a tenth of nearly nothing


@dataclass(frozen=True)
class Figure:
    """One published value and ours. A claim is published as 1 and measured as 1 if it holds."""

    study: str
    name: str
    published: float | None  # None for a result of ours that the paper has no value for
    measured: float
    agrees: bool | None  # None unless it is scored
    unit: Unit
    half_width: float | None = None  # of the confidence interval around `measured`
    explanation: str = ""  # if it disagrees, the likeliest cause, which docs/results.md explains
    role: Role = "scored"
    upper_bound: bool = False  # the paper says only that the value is under `published`
    imprecise: bool = False  # the interval allows either verdict
    # Where the paper has a single run: the range of ours, and whether its value lies within it.
    lowest: float | None = None
    highest: float | None = None
    within_runs: bool | None = None

    def unscored(self, role: Role) -> "Figure":
        return replace(self, role=role, agrees=None, explanation="", imprecise=False)

    def beside_runs(self, runs: Sequence[float]) -> "Figure":
        lowest = min(runs)
        highest = max(runs)
        inside = None if self.published is None else lowest <= self.published <= highest
        return replace(self, lowest=lowest, highest=highest, within_runs=inside)


@dataclass(frozen=True)
class Findings:
    study: str
    paper: str  # authors and title
    method: str  # what was run, and the confidence level
    figures: tuple[Figure, ...] = field(metadata=PLOT_ONLY)  # the JSON lists them once, for all
    charts: tuple[Chart, ...] = field(metadata=PLOT_ONLY)


def figure(
    study: str,
    name: str,
    published: float | None,
    measured: Estimate | float,
    *,
    unit: Unit = "fraction",
    explanation: str = "",
    upper_bound: bool = False,
) -> Figure:
    """Judge a measurement by `RULE`. The `explanation` is kept only if it disagrees."""
    mean, half_width = measured if isinstance(measured, Estimate) else (float(measured), None)
    if published is None:
        return Figure(study, name, None, mean, None, unit, half_width, role="ours")
    allowed = tolerance(published, unit)
    distance = mean - published if upper_bound else abs(mean - published)
    agrees = bool(distance <= allowed)
    return Figure(
        *(study, name, published, mean, agrees, unit, half_width),
        explanation="" if agrees else explanation,
        upper_bound=upper_bound,
        imprecise=bool(half_width and half_width > abs(distance - allowed)),
    )


def tolerance(value: float, unit: Unit = "fraction") -> float:
    """How far a number may be from `value`, and still agree with it by `RULE`."""
    return max(_RELATIVE * abs(value), _POINTS if unit == "fraction" else 0.0)


def claim(study: str, name: str, holds: bool, explanation: str = "") -> Figure:
    """A statement of the paper's, such as an ordering, that either holds here or does not."""
    why = "" if holds else explanation
    return Figure(study, name, 1.0, 1.0 if holds else 0.0, bool(holds), "claim", None, why)
