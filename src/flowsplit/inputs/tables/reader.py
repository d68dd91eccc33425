"""The one reader of CSV and TSV, as people and spreadsheets save them.

    table = read_table("links.csv", [
        Column("source", ("from",)),
        Column("capacity", ("bandwidth", "speed"), "rate", required=False),
    ])
    for row in table.rows():  # {"line": 2, "source": "Oslo", "capacity": 1e10}
        ...

It finds the encoding, the separator, the header below any title rows, and the decimal mark. Blank
rows, `#` comments and repeated headers are passed over. Numbers come back as finite floats in
base units (see `Column`), and absent values and columns as None. Anything unreadable or ambiguous
is an `InputError` with its line. `TableStream` does the same in batches, for files of any size;
`grids.read_grid` is for matrices, whose headers are data.
"""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables import delimited
from flowsplit.inputs.tables.cells import Notation
from flowsplit.inputs.tables.columns import Column, Match, check_columns, find_columns
from flowsplit.inputs.tables.columns import missing_columns as missing
from flowsplit.inputs.tables.delimited import MAX_TABLE, MAX_TITLE_LINES, POINT_IS_DECIMAL, Block
from flowsplit.inputs.tables.rows import Screen
from flowsplit.inputs.text import Input, decode, located, open_binary

__all__ = ["Column", "TableFile", "TableStream", "read_table"]

MAX_COLUMNS = 2_000
MAX_ROWS = 5_000_000  # of a table that is held in memory whole

_TOTALS = r"(?i)^(grand )?(totals?|sum)\b"
_SUMMARY, _SUMMARY_LINES = r"^Summary\b", 3  # nfdump ends with that, a header, and its totals


@dataclass(frozen=True)
class TableFile:
    name: str  # of the file
    frame: pl.DataFrame  # `line`, then every column that was asked for
    found: Mapping[str, Match]  # the columns that the file has: header, and its unit's scale
    skipped: Counter[str]  # rows such as totals, by reason

    def rows(self) -> list[dict[str, Any]]:
        return self.frame.to_dicts()


def read_table(
    path: str | Path,
    columns: Sequence[Column],
    *,
    mapping: Mapping[str, str] | None = None,
    most_rows: int = MAX_ROWS,
) -> TableFile:
    """A whole table, which may have no rows. `mapping` gives headers by column name."""
    with open_binary(path) as source:
        screen = Screen(source.name)
        stream = TableStream(source, columns, screen, mapping=mapping or {}, limit=MAX_TABLE)
        frames, rows = [], 0
        for frame in stream:
            if (rows := rows + frame.height) > most_rows:
                cause = f"it has more than {most_rows:,} rows"
                raise InputError(cause, file=source.name, fix="Merge or leave out some.")
            frames.append(frame)
        return TableFile(source.name, pl.concat(frames), stream.found, screen.skipped)


class TableStream:
    """Reads the header at once, and gives frames like `TableFile.frame` when iterated.

    `headers` are those of a file that has none. `hint` is as for `check_columns`.
    """

    def __init__(
        self,
        source: Input,
        columns: Sequence[Column],
        screen: Screen,
        *,
        mapping: Mapping[str, str],
        headers: Sequence[str] = (),
        hint: str = "",
        limit: float = float("inf"),
    ) -> None:
        self._columns, self._screen, self._mapping = columns, screen, mapping
        self._summary_at = -_SUMMARY_LINES
        with located(source.name):
            self._blocks = delimited.line_blocks(decode(source, limit))
            self._opening = ""
            for block in self._blocks:
                self._opening += block.text
                if self._opening.count("\n") >= MAX_TITLE_LINES:
                    break
            lines = self._opening.split("\n", MAX_TITLE_LINES)[:-1]
            if headers:
                self._header_line, self._separator = 0, delimited.guess_separator(lines)
            else:
                self._header_line, self._separator = self._find_header(lines)
            self.headers = headers or _header_cells(lines[self._header_line - 1], self._separator)
        with located(source.name, f"line {self._header_line}"):
            self.found = check_columns(self.headers, columns, mapping, hint)

    def __iter__(self) -> Iterator[pl.DataFrame]:
        notation = Notation(self._separator in POINT_IS_DECIMAL)
        beyond = len(self.headers)
        positions = sorted({0, beyond, *(match.position for match in self.found.values())})
        named = {name: pl.col(str(match.position)) for name, match in self.found.items()}
        fix = "Put quotes around values that hold the separator."
        with located(self._screen.file):
            for block, raw in delimited.split_blocks(self._body(), self._separator, positions):
                raw = self._records(block, raw)
                overfull = raw[str(beyond)].is_not_null()
                raw = self._screen.reject(raw, overfull, "there are more cells than headers", fix)
                raw = raw.select("line", **named)
                yield self._screen.convert(raw, self._columns, self.found, notation)

    def _body(self) -> Iterator[Block]:
        yield Block(self._header_line + 1, self._opening.split("\n", self._header_line)[-1])
        yield from self._blocks

    def _find_header(self, lines: Sequence[str]) -> tuple[int, str]:
        """The line and separator that give the required columns, and the most others."""
        best, most = None, (False, -1, False)
        for (number, line), separator in itertools.product(
            enumerate(lines, 1), delimited.SEPARATORS
        ):
            if most[0] and best and number > best[0]:
                break
            cells = _header_cells(line, separator)
            if any(cells) and len(cells) <= MAX_COLUMNS:
                found = find_columns(cells, self._columns, self._mapping)
                complete = not missing(found, self._columns, self._mapping)
                score = (complete and bool(found), len(found), len(cells) > 1 and separator != " ")
                if score > most:
                    best, most = (number, separator), score
        if best is None:
            raise InputError("there is no table in it", fix="Check that this is the right file.")
        return best

    def _records(self, block: Block, raw: pl.DataFrame) -> pl.DataFrame:
        """`raw` without blank rows, comments, summaries, totals and repeated headers."""
        raw = raw.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
        raw = raw.filter(~pl.col("line").is_in(self._repeated_headers(block, raw)))
        whole, needed = pl.lit(True), [c for c in self._columns if c.required]
        for column in needed:
            cell = pl.col(str(self.found[column.name].position))
            whole &= cell.str.contains("." if column.kind == "text" else r"\d").fill_null(False)
        first = pl.col("0").fill_null("")
        marked = first.str.contains(f"{delimited.COMMENT}|{_SUMMARY}|{_TOTALS}")
        if not raw.select(marked.any()).item() and self._summary_at + _SUMMARY_LINES <= block.line:
            return raw
        starts = raw.filter(first.str.contains(_SUMMARY) & ~whole)["line"].to_list()
        lines = [start + n for start in (self._summary_at, *starts) for n in range(_SUMMARY_LINES)]
        self._summary_at = max([self._summary_at, *starts])
        remark = first.str.contains(delimited.COMMENT) & ~first.str.contains(
            delimited.FAILED_FORMULA
        )
        raw = raw.filter(~pl.col("line").is_in(lines) & ~(remark & ~whole))
        for unwanted, reason in (
            (remark, "commented out"),
            (first.str.contains(_TOTALS) & ~whole, "a row of totals"),
        ):
            raw = self._screen.skip(raw, unwanted, reason)
        return raw

    def _repeated_headers(self, block: Block, raw: pl.DataFrame) -> list[int]:
        """The lines of repeated headers, as in joined files. A new column order is refused."""
        kinds = {column.name: column.kind for column in self._columns}
        numeric = [str(m.position) for name, m in self.found.items() if kinds[name] != "text"]
        wordy = (pl.col(name).str.contains(r"^\pL|^#").fill_null(True) for name in numeric)
        suspects = raw.filter(pl.all_horizontal(pl.lit(bool(numeric)), *wordy))["line"]
        lines = block.text.split("\n") if len(suspects) else []
        repeated, strangers = [], 0
        for line in suspects:
            cells = _header_cells(lines[line - block.line], self._separator)
            if cells == self.headers:
                repeated.append(line)
            elif (strangers := strangers + 1) <= MAX_TITLE_LINES:
                found = find_columns(cells[:MAX_COLUMNS], self._columns, self._mapping)
                if found and not missing(found, self._columns, self._mapping):
                    fix = "Export every part with the same columns, or read the parts one by one."
                    raise InputError("the columns change here", place=f"line {line}", fix=fix)
        return repeated


def _header_cells(line: str, separator: str) -> list[str]:
    """Zeek's `#fields` and a commented header's `#` stand before the first column's name."""
    cells = delimited.split_line(line, separator)
    return (
        cells[1:] if cells[:1] == ["#fields"] or (cells[:1], separator) == (["#"], " ") else cells
    )
