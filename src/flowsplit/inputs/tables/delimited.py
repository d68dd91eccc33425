"""Delimited text cut into cells: by Polars where each line is a row, else by the `csv` module."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size

MAX_TABLE = 64_000_000  # bytes, once unpacked, of a table that is held in memory whole
MAX_LINE = 1_000_000  # characters
MAX_TITLE_LINES = 50  # a page; each is tried as the header
SEPARATORS = ("\t", ";", "|", ",", " ")  # earlier ones win ties: a comma may be a decimal mark

POINT_IS_DECIMAL = (",", " ")  # with these separators, unless the values show otherwise

# Matches the start of a comment or a Markdown fence, but not a spreadsheet error like #DIV/0!.
COMMENT = r"^(#|```)"
FAILED_FORMULA = r"^#([A-Z/0]+[!?]|N/A)$"

_MOST_LINES = 1 << 17  # in a block, where each becomes a row of cells however little is on it
_END = "\N{END OF TEXT}"


class Block(NamedTuple):
    """Whole lines of a file."""

    line: int  # the number of the first
    text: str
    ended: bool = True  # or else it is the file's last line, and its line end was added

    def numbered(self) -> pl.DataFrame:
        """Each `line` and its `text`."""
        text = pl.Series("text", self.text.split("\n")[:-1], pl.String)
        return pl.DataFrame({"line": pl.int_range(len(text), eager=True) + self.line, "text": text})


class Row(NamedTuple):
    line: int
    cells: list[str]


def line_blocks(pieces: Iterable[str]) -> Iterator[Block]:
    """Pieces of text regrouped so that each ends with a line. Overlong lines are refused."""
    line = 1
    rest = ""
    for piece in itertools.chain.from_iterable(map(_with_few_lines, pieces)):
        text = rest + piece
        end = 0
        while (cut := text.rfind("\n", end, end + MAX_LINE + 1)) >= 0:
            end = cut + 1
        lines = text.count("\n", 0, end)
        if len(text) - end > MAX_LINE:
            raise InputError(
                f"the line is longer than {show_size(MAX_LINE)}",
                place=f"line {line + lines}",
                fix="Check that this is a table with one row on each line.",
            )
        if end:
            yield Block(line, text[:end])
        line += lines
        rest = text[end:]
    if rest:
        yield Block(line, rest + "\n", ended=False)


def _with_few_lines(piece: str) -> list[str]:
    if piece.count("\n") <= _MOST_LINES:
        return [piece]
    half = len(piece) // 2
    return _with_few_lines(piece[:half]) + _with_few_lines(piece[half:])


def split_line(line: str, separator: str) -> list[str]:
    """The trimmed cells of one line."""
    try:
        cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def guess_separator(lines: Sequence[str]) -> str:
    """The separator that cuts the most lines into the same number of cells."""

    def regularity(separator: str) -> int:
        widths = Counter(len(split_line(line, separator)) for line in lines if line[:1] != "#")
        return max((count for width, count in widths.items() if width > 1), default=0)

    best = max(SEPARATORS[:-1], key=regularity)
    return best if 2 * regularity(best) >= regularity(" ") else " "


def split_rows(block: Block, separator: str) -> tuple[list[Row], Block]:
    """The rows, and the lines of a last one whose quoted cell has not ended yet."""
    lines = block.text.split("\n")[:-1]
    padding = " " if separator == " " else ""
    ended = (line.strip(padding) + "\n" for line in [*lines, _END])
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    rows = []
    used = 0
    try:
        for cells in reader:
            if reader.line_num > len(lines):
                break
            rows.append(Row(block.line + used, [cell.strip() for cell in cells]))
            used = reader.line_num
    except csv.Error:
        raise unclosed_quote(block.line + used) from None
    return rows, Block(block.line + used, "".join(line + "\n" for line in lines[used:]))


def unclosed_quote(line: int) -> InputError:
    return InputError(
        "a cell opens a quote that it does not close, or is too long",
        place=f"line {line}",
        fix='Put the whole cell in quotes, and double those inside it: "a ""b""".',
    )


class Splitter:
    """Cuts one block after another into rows. A quoted cell may run on from one into the next."""

    def __init__(self, separator: str) -> None:
        self._separator = separator
        self._rest = Block(0, "")

    @property
    def is_in_cell(self) -> bool:
        return bool(self._rest.text)

    def split(self, block: Block, positions: Sequence[int]) -> tuple[Block, pl.DataFrame]:
        """The lines, and their rows: `line`, and the trimmed cells at `positions`, so named."""
        frame = None
        if self.is_in_cell:
            block = Block(self._rest.line, self._rest.text + block.text)
        else:
            frame = _split_quickly(block, self._separator, positions)
        if frame is None:
            rows, self._rest = split_rows(block, self._separator)
            cells = (
                [row.cells[p] if p < len(row.cells) else None for row in rows] for p in positions
            )
            schema = {"line": pl.Int64} | {str(position): pl.String for position in positions}
            frame = pl.DataFrame([[row.line for row in rows], *cells], schema, orient="col")
        return block, trimmed(frame)

    def finish(self) -> None:
        if self.is_in_cell:
            raise unclosed_quote(self._rest.line)


def trimmed(frame: pl.DataFrame) -> pl.DataFrame:
    """Cells without spaces around them, and null if that leaves nothing."""
    frame = frame.with_columns(pl.col(pl.String).str.strip_chars())
    shortest = frame.select(pl.col(pl.String).str.len_bytes().min()).row(0, named=True)
    return frame.with_columns(
        pl.col(n).replace("", None) for n, size in shortest.items() if size == 0
    )


def _split_quickly(block: Block, separator: str, positions: Sequence[int]) -> pl.DataFrame | None:
    """The rows by Polars, or None if it would split lines or read quotes unlike `csv`."""
    text = block.text
    if '"' in text and (' "' in text or '" ' in text or text.count('"') % 2):
        return None
    if separator == " " and ("  " in text or "\n " in text or text.startswith(" ")):
        text = re.sub(r"(?m)^ +| +(?= )", "", text)
    header = separator.join(map(str, range(max(positions) + 1)))
    try:
        frame = pl.read_csv(
            f"{header}\n{text}".encode(),
            separator=separator,
            columns=[str(position) for position in positions],
            infer_schema=False,
            truncate_ragged_lines=True,
        )
    except pl.exceptions.PolarsError:
        return None
    if frame.height != text.count("\n"):
        return None
    return frame.with_columns(line=pl.int_range(block.line, block.line + frame.height))
