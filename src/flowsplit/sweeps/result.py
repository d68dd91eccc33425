"""What `sweep` returns, and its tidy table."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.core.output import check_writable, whole_file
from flowsplit.core.results import Result, plain
from flowsplit.sweeps.grid import written

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_FORMULA = r"^(\s*[=+\-@]|[\t\r])"  # how a cell starts that a spreadsheet would run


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


@dataclass(frozen=True)
class Measurement:
    """One measure of one policy or scheme in one cell."""

    cell: int  # its position in `Sweep.cells`
    name: str
    measure: str
    mean: float
    half_width: float | None  # of the confidence interval; None after a single run
    replications: int


@dataclass(frozen=True)
class Sweep(Result):
    ROWS = "measurements"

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
        kinds = {key: _column_type(values) for key, values in self.grid.items()}
        points = [
            {key: kinds[key](value) for key, value in cell.parameters.items()}
            for cell in self.cells
        ]
        rows = map(plain, self.measurements)
        return [points[row.pop("cell")] | row for row in rows]

    def write(self, path: str | Path) -> None:
        """Save `to_frame` as CSV, TSV or Parquet, by the ending of `path`."""
        import polars as pl

        check_table_name(path)
        frame = self.to_frame().cast({"half_width": pl.Float64})
        with whole_file(path) as stream:
            if separator := _SEPARATORS.get(Path(path).suffix.lower()):
                inert = frame.with_columns(pl.col(pl.String).str.replace(_FORMULA, "'${1}"))
                stream.write(inert.write_csv(separator=separator).encode())
            else:
                frame.write_parquet(stream)


def check_table_name(path: str | Path, *inputs: object) -> None:
    if Path(path).suffix.lower() not in (*_SEPARATORS, ".parquet"):
        fix = "End its name in .csv, .tsv or .parquet."
        raise InputError("cannot tell which format to write", file=path, fix=fix)
    check_writable(path, *inputs)


def _column_type(values: list[Any]) -> Any:
    """The one type of a column: a number if all of its values are, and otherwise text."""
    kinds = set(map(type, values))
    return kinds.pop() if kinds in ({int}, {bool}) else float if kinds <= {int, float} else written
