"""Which line of a table is its header, before the table reader is told what to look for."""

import re
from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.delimited import MAX_TITLE_LINES, SEPARATORS, split_line

_LONGEST_HEADER = 4000  # characters: a wider line is data, and costs time to split five ways
_VALUE = re.compile(r"[\d.,]+ ?(?:[kMGT]\w*(?:/s)?|[mu]?s|%)?", re.IGNORECASE)


def opening_lines(text: str) -> list[str]:
    """The first lines of a table, among which its header is looked for."""
    lines = text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    return [line[:_LONGEST_HEADER] for line in lines]


def possible_headers(text: str) -> Iterator[tuple[list[str], str]]:
    """The cells of each opening line, under each separator, and that separator."""
    for line in opening_lines(text):
        for separator in SEPARATORS:
            yield split_line(line, separator), separator


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a rate or a time, as no header is."""
    return bool(_VALUE.fullmatch(cell))


def cell_at(cells: list[str], column: int) -> str:
    """A row's cell, which is empty beyond the row's end."""
    return cells[column] if column < len(cells) else ""


def require_file(path: Path) -> None:
    """Refuse a pipe, since a table is read twice: the first time to tell its format."""
    if not path.is_file():
        raise InputError("a table cannot come from a pipe", fix="Save it to a file first.")
