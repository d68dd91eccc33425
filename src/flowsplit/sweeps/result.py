"""What `sweep` returns, and its tidy table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from flowsplit.core.frames import write_table
from flowsplit.core.results import PLOT_ONLY, Result, plain
from flowsplit.core.statistics import Estimate, estimate
from flowsplit.sweeps.grid import written

RunRows = Mapping[str, Mapping[str, Any]]  # one run's measures, by policy or scheme


@dataclass(frozen=True)
class Precision:
    confidence: float
    relative: float
    absolute: float


@dataclass(frozen=True)
class CellResult:
    parameters: Mapping[str, Any]
    seeds: tuple[int, ...]  # one for each replication
    precise: bool  # it reached the precision before the most replications allowed
    runs: tuple[RunRows, ...] = field(default=(), metadata=PLOT_ONLY, repr=False)  # by seed


@dataclass(frozen=True)
class Measurement:
    """One measure of one policy or scheme in one cell."""

    cell: int  # its position in `Sweep.cells`
    name: str
    measure: str
    mean: float
    half_width: float | None  # of the confidence interval; None after a single run
    replications: int
    # The cell's first policy or scheme, and for any other: its measure less that one's.
    baseline: str | None = None
    difference: float | None = None
    difference_half_width: float | None = None


@dataclass(frozen=True)
class Sweep(Result):
    ROWS = "measurements"
    _REPORT = "sweep"

    title: str
    engine: str
    settings: Mapping[str, Any]
    grid: Mapping[str, list[Any]]
    measures: tuple[str, ...]  # those held to the precision
    precision: Precision
    reused: int  # runs that were already in the store
    cells: tuple[CellResult, ...]
    measurements: tuple[Measurement, ...]
    warnings: tuple[str, ...]

    def to_rows(self) -> list[dict[str, Any]]:
        """One row for each measurement, led by a column for each axis of the grid."""
        points = self._points()
        rows = map(plain, self.measurements)
        return [points[row.pop("cell")] | row for row in rows]

    def write(self, path: str | Path) -> None:
        """Save `to_frame` as CSV, TSV or Parquet, by the ending of `path`."""
        import polars as pl

        numbers = ("half_width", "difference", "difference_half_width")
        types = {"baseline": pl.String(), **dict.fromkeys(numbers, pl.Float64())}
        write_table(self.to_frame().with_columns(pl.col(c).cast(t) for c, t in types.items()), path)

    def write_runs(self, path: str | Path) -> None:
        """Save a row for each cell, seed, and policy or scheme, with a column for each measure."""
        import polars as pl

        rows = [
            point | {"seed": seed, "name": name} | _beside(point, measures)
            for point, cell in zip(self._points(), self.cells, strict=True)
            for seed, run in zip(cell.seeds, cell.runs, strict=True)
            for name, measures in run.items()
        ]
        write_table(pl.DataFrame(rows, infer_schema_length=None), path)

    def _points(self) -> list[dict[str, Any]]:
        kinds = {key: _column_type(values) for key, values in self.grid.items()}
        return [
            {key: kinds[key](value) for key, value in cell.parameters.items()}
            for cell in self.cells
        ]


def paired_difference(
    runs: Sequence[RunRows], name: str, baseline: str, measure: str, confidence: float
) -> Estimate | None:
    """One row's `measure` less another's, seed by seed; None if no run has both.

    Both had the same traffic in each run, so the luck of that draw cancels out.
    """
    pairs = [[run.get(row, {}).get(measure) for row in (name, baseline)] for run in runs]
    gaps = [own - other for own, other in pairs if own is not None and other is not None]
    return estimate(gaps, confidence) if gaps else None


def _beside(point: Mapping[str, Any], measures: Mapping[str, Any]) -> dict[str, Any]:
    """The `measures`, under names that no axis of the grid has, such as `capacity`."""
    return {f"measured_{key}" if key in point else key: value for key, value in measures.items()}


def _column_type(values: list[Any]) -> Any:
    """The one type of a column: a number if all of its values are, and otherwise text."""
    kinds = set(map(type, values))
    return kinds.pop() if kinds in ({int}, {bool}) else float if kinds <= {int, float} else written
