"""Tables whose headers are data, such as a matrix of demands. See `tables` for the others."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.inputs.tables import delimited
from flowsplit.inputs.tables.cells import Notation
from flowsplit.inputs.tables.columns import Column, Kind, Match
from flowsplit.inputs.tables.delimited import (
    MAX_TABLE,
    MAX_TITLE_LINES,
    POINT_IS_DECIMAL,
    Block,
    Row,
)
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.text import decode, located, open_binary

MAX_GRID_LINES = 1_000_000  # a grid is read whole, so its size bounds the memory
MAX_GRID_CELLS = 25_000_000


@dataclass(frozen=True)
class Grid:
    """Trimmed cells, row by row, without blank rows, comments and empty cells at a row's end."""

    name: str
    rows: list[Row]  # each has `line` and `cells`; title rows are still among them
    separator: str

    def numbers(
        self,
        rows: Sequence[Row],
        columns: Sequence[int],
        kind: Kind = "number",
        scale: float | None = None,
    ) -> Floats:
        """A matrix of the cells of `rows` at the positions `columns`: none negative, NaN if empty.

        Numbers without a unit are multiplied by `scale`.
        """
        if len(rows) * len(columns) > MAX_GRID_CELLS:
            cause = f"it has more than {MAX_GRID_CELLS:,} cells"
            raise InputError(cause, file=self.name, fix="List the entries that are not zero.")
        cells = [
            row.cells[c] or None if c < len(row.cells) else None for row in rows for c in columns
        ]
        lines = np.repeat(np.array([row.line for row in rows], np.int64), len(columns))
        raw = pl.DataFrame({"line": lines, "value": pl.Series(cells, dtype=pl.String)})
        frame = RowChecker(self.name).convert(
            raw,
            [Column("value", kind=kind, required=False)],
            {"value": Match(0, "a cell", scale)},
            Notation(self.separator in POINT_IS_DECIMAL),
        )
        return frame["value"].to_numpy().reshape(len(rows), len(columns)).copy()


def read_grid(path: str | Path) -> Grid:
    """A table whose headers are not known in advance, such as a matrix of demands."""
    with open_binary(path) as source, located(source.name):
        text = "".join(block.text for block in delimited.line_blocks(decode(source, MAX_TABLE)))
        hint = re.match(r'"?sep=(.)"?\n', text)
        lines = text.split("\n", MAX_TITLE_LINES)[:-1]
        separator = hint[1] if hint and hint[1] != '"' else delimited.guess_separator(lines)
        within("the number of lines", text.count("\n"), 0, MAX_GRID_LINES)
        within("the number of cells", text.count(separator), 0, MAX_GRID_CELLS)
        rows, rest = delimited.split_rows(Block(1, text), separator)
        if rest.text:
            raise delimited.unclosed_quote(rest.line)
    for row in rows:
        while row.cells and not row.cells[-1]:
            row.cells.pop()
    if hint:
        del rows[0]
    rows = [row for row in rows if row.cells and not _is_comment(row.cells[0])]
    return Grid(source.name, rows, separator)


def _is_comment(cell: str) -> bool:
    return bool(re.match(delimited.COMMENT, cell)) and not re.match(delimited.FAILED_FORMULA, cell)
