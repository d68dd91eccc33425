"""Charts as data. Studies describe them; `report` draws them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from flowsplit.core.arrays import Floats


@dataclass(frozen=True)
class Series:
    name: str
    x: Sequence[float] | Sequence[str] | Floats
    y: Sequence[float] | Floats
    error: Sequence[float] | Floats | None = None  # half-widths of intervals around y
    reference: bool = False  # a target or a published value: dashed, in grey or as its namesake


@dataclass(frozen=True)
class Axis:
    title: str  # with its unit, unless `percent` supplies that
    percent: bool = False  # values are fractions, shown as percentages
    log: bool = False


@dataclass(frozen=True)
class Chart:
    title: str
    x: Axis
    y: Axis
    series: Sequence[Series]
    kind: Literal["lines", "marked lines", "points", "bars", "stacked bars"] = "lines"
    caption: str = ""
