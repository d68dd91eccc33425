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
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables import delimited
from flowsplit.inputs.tables.cells import Notation, may_have_words
from flowsplit.inputs.tables.columns import Column, Match, check_columns, find_columns
from flowsplit.inputs.tables.columns import missing_columns as missing
from flowsplit.inputs.tables.delimited import MAX_TABLE, MAX_TITLE_LINES, POINT_IS_DECIMAL, Block
from flowsplit.inputs.tables.endings import without_cut_row
from flowsplit.inputs.tables.plain import Form, read_plain
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.text import Input, decode, located, open_binary

__all__ = ["Column", "TableFile", "TableStream", "read_table"]

MAX_COLUMNS = 2_000  # far more than any exporter writes
MAX_ROWS = 5_000_000  # of a table that is held in memory whole

_JOINED = 4  # blocks: every step after this costs Polars a fixed time for each frame

_TOTALS = r"(?i)^(grand )?(totals?|sum)\b"
_SUMMARY = r"^Summary\b"
_SUMMARY_LINES = 3  # nfdump ends with that, a header, and its totals


@dataclass(frozen=True)
class TableFile:
    name: str  # of the file
    frame: pl.DataFrame  # `line`, then every column that was asked for
    found: Mapping[str, Match]  # the columns that the file has: header, and its unit's scale
    skipped: Counter[str]  # rows such as totals, by reason

    def rows(self) -> list[dict[str, Any]]:
        return self.frame.to_dicts()


def read_table(
    path: str | Path | Input,
    columns: Sequence[Column],
    *,
    mapping: Mapping[str, str] | None = None,
    most_rows: int = MAX_ROWS,
) -> TableFile:
    """A whole table, which may have no rows. `mapping` gives headers by column name."""
    with path if isinstance(path, Input) else open_binary(path) as source:
        checker = RowChecker(source.name)
        mapping = mapping or {}
        stream = TableStream(source, lambda _: columns, checker, mapping=mapping, limit=MAX_TABLE)
        with located(source.name, stream.header_place):
            found = check_columns(stream.headers, columns, mapping)
        frames = []
        rows = 0
        for raw in stream.cells(found):
            frame = checker.convert(raw, columns, found, stream.notation)
            if (rows := rows + frame.height) > most_rows:
                cause = f"it has more than {most_rows:,} rows"
                raise InputError(cause, file=source.name, fix="Merge or leave out some.")
            frames.append(frame)
        return TableFile(source.name, pl.concat(frames), found, checker.skipped)


class TableStream:
    """Reads the header at once, and then gives the `cells` in batches.

    `wanted` gives the columns to look for, if a line's cells are the headers. `headers` are those
    of a file that has none.
    """

    def __init__(
        self,
        source: Input,
        wanted: Callable[[Sequence[str]], Sequence[Column]],
        checker: RowChecker,
        *,
        mapping: Mapping[str, str],
        headers: Sequence[str] = (),
        limit: float = float("inf"),
    ) -> None:
        self._wanted = wanted
        self._checker = checker
        self._mapping = mapping
        self._summary_at = -_SUMMARY_LINES
        with located(source.name):
            self._blocks = delimited.line_blocks(decode(source, limit))
            self._opening: list[Block] = []
            lines: list[str] = []
            for block in self._blocks:
                self._opening.append(block)
                lines += block.text.split("\n", MAX_TITLE_LINES - len(lines))[:-1]
                if len(lines) >= MAX_TITLE_LINES:
                    break
            if headers:
                self._header_line = 0
                self._separator = delimited.guess_separator(lines)
            else:
                self._header_line, self._separator = self._find_header(lines)
            self.headers = headers or _header_cells(lines[self._header_line - 1], self._separator)
        self.header_place = f"line {self._header_line}"
        self.notation = Notation(
            self._separator in POINT_IS_DECIMAL, semicolons=self._separator == ";"
        )
        self._columns = wanted(self.headers)

    def cells(
        self, found: Mapping[str, Match], forms: Mapping[str, tuple[Form, ...]] | None = None
    ) -> Iterator[pl.DataFrame]:
        """Frames of `line` and the text of the columns that were `found`.

        In a long file, a column whose cells have one of its `forms` may come typed already.
        """
        self._found = found
        beyond = len(self.headers)
        positions = sorted({0, beyond, *(match.position for match in self._found.values())})
        named = {name: pl.col(str(match.position)) for name, match in self._found.items()}
        fix = "Put quotes around values that hold the separator."
        with located(self._checker.file):
            body = self._body()
            if self._checker.skip_bad:  # otherwise a short row that lacks a needed cell is refused
                body = without_cut_row(body, self._count_cells, self._checker)
            splitter = delimited.Splitter(self._separator)
            held: list[pl.DataFrame] = []  # typed frames, which are small enough to be joined
            for number, block in enumerate(body):
                # The first block shows the notation, and spares a short file the compiler.
                may_be_plain = number and block.ended and not splitter.is_in_cell
                typed = self._typed(block, forms) if forms and may_be_plain else None
                is_alike = typed is not None and all(typed.schema == one.schema for one in held)
                if held and not (is_alike and len(held) < _JOINED):
                    yield pl.concat(held, rechunk=True)
                    held = []
                if typed is not None:
                    self._checker.note_batch(len(typed), len(typed))
                    held.append(typed)
                    continue
                raw = self._records(*splitter.split(block, positions))
                self._checker.note_batch(block.text.count("\n"), len(raw))
                overfull = raw[str(beyond)].is_not_null()
                raw = self._checker.reject(raw, overfull, "there are more cells than headers", fix)
                yield raw.select("line", **named)
            if held:
                yield pl.concat(held, rechunk=True)
            splitter.finish()

    def _typed(self, block: Block, forms: Mapping[str, tuple[Form, ...]]) -> pl.DataFrame | None:
        """The frame of a block that holds nothing but whole rows; None for any other."""
        is_padded = self._separator == " " and "  " in block.text
        if is_padded or self._summary_at + _SUMMARY_LINES > block.line:
            return None
        places = {name: match.position for name, match in self._found.items()}
        uses = Counter(places.values())
        wanted = {
            places[name]: tuple(
                f for f in choices if f != "decimal" or self.notation.has_points(name)
            )
            for name, choices in forms.items()
            if uses[places[name]] == 1
        }
        columns = read_plain(block.text.encode(), self._separator, len(self.headers), wanted)
        if not columns:
            return None
        if others := sorted(set(places.values()) - columns.keys()):
            _, texts = delimited.Splitter(self._separator).split(block, others)
            columns |= {position: texts[str(position)] for position in others}
        lines = pl.Series(np.arange(len(next(iter(columns.values())))) + block.line)
        return pl.DataFrame({"line": lines} | {name: columns[at] for name, at in places.items()})

    def _body(self) -> Iterator[Block]:
        """The lines below the header. There is at least one block, which may be empty."""
        first = self._header_line + 1
        whole = "".join(block.text for block in self._opening if block.ended)
        yield Block(first, whole.split("\n", self._header_line)[-1])
        for block in self._opening:
            if not block.ended and block.line >= first:
                yield block
        self._opening.clear()
        yield from self._blocks

    def _count_cells(self, line: str) -> int:
        return len(delimited.split_line(line, self._separator))

    def _find_header(self, lines: Sequence[str]) -> tuple[int, str]:
        """The line and separator that give the required columns, and the most others."""
        best = None
        most = (False, -1, False)
        for (number, line), separator in itertools.product(
            enumerate(lines, 1), delimited.SEPARATORS
        ):
            if most[0] and best and number > best[0]:
                break
            cells = _header_cells(line, separator)
            if any(cells) and len(cells) <= MAX_COLUMNS:
                found = find_columns(cells, columns := self._wanted(cells), self._mapping)
                complete = not missing(found, columns, self._mapping)
                score = (complete and bool(found), len(found), len(cells) > 1 and separator != " ")
                if score > most:
                    best = (number, separator)
                    most = score
        if best is None:
            raise InputError("there is no table in it", fix="Check that this is the right file.")
        return best

    def _records(self, block: Block, raw: pl.DataFrame) -> pl.DataFrame:
        """`raw` without blank rows, comments, summaries, totals and repeated headers."""
        if raw["0"].has_nulls():
            raw = raw.filter(pl.any_horizontal(pl.exclude("line").is_not_null()))
        if repeated := self._repeated_headers(block, raw):
            raw = raw.filter(~pl.col("line").is_in(repeated))
        whole = pl.lit(True)
        for column in (c for c in self._columns if c.required and c.name in self._found):
            cell = pl.col(str(self._found[column.name].position))
            whole &= cell.str.contains("." if column.kind == "text" else r"\d").fill_null(False)
        first = pl.col("0").fill_null("")
        marked = may_have_words(raw["0"]) and (
            raw["0"].str.contains(f"{delimited.COMMENT}|{_SUMMARY}|{_TOTALS}").any()
        )
        if not marked and self._summary_at + _SUMMARY_LINES <= block.line:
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
            raw = self._checker.skip(raw, unwanted, reason)
        return raw

    def _repeated_headers(self, block: Block, raw: pl.DataFrame) -> list[int]:
        """The lines of repeated headers, as in joined files. A new column order is refused."""
        kinds = {column.name: column.kind for column in self._columns}
        numeric = [str(m.position) for name, m in self._found.items() if kinds[name] != "text"]
        if not all(may_have_words(raw[name]) or raw[name].has_nulls() for name in numeric):
            return []
        wordy = (pl.col(name).str.contains(r"^\pL|^#").fill_null(True) for name in numeric)
        suspects = raw.filter(pl.all_horizontal(pl.lit(bool(numeric)), *wordy))["line"]
        lines = block.text.split("\n") if len(suspects) else []
        repeated = []
        other_headers = 0
        for line in suspects:
            cells = _header_cells(lines[line - block.line], self._separator)
            if cells == self.headers:
                repeated.append(line)
            elif (other_headers := other_headers + 1) <= MAX_TITLE_LINES:
                found = find_columns(cells[:MAX_COLUMNS], self._columns, self._mapping)
                if found and not missing(found, self._columns, self._mapping):
                    fix = "Export every part with the same columns, or read the parts one by one."
                    raise InputError("the columns change here", place=f"line {line}", fix=fix)
        return repeated


def _header_cells(line: str, separator: str) -> list[str]:
    """A header's names, without Zeek's `#fields` or a comment's `#` before the first."""
    cells = delimited.split_line(line, separator)
    return (
        cells[1:] if cells[:1] == ["#fields"] or (cells[:1], separator) == (["#"], " ") else cells
    )
