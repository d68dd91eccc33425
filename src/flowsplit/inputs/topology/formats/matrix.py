"""An adjacency matrix: a cell holds the weight, or the capacity, of the link from row to column."""

import re
from pathlib import Path

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import find_columns, unit_scale
from flowsplit.inputs.tables.delimited import Row, guess_separator, split_line
from flowsplit.inputs.tables.grids import read_grid
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink, DraftNode, check_size
from flowsplit.inputs.topology.formats.linktable import CAPACITY
from flowsplit.inputs.topology.headers import is_value, opening_lines, require_file

_NO_LINK = ("", "-", "x", "inf", "infinity", "\N{INFINITY}", "-1")
_ZERO = re.compile(r"0+(?:[.,]0*)?(?:e[-+]?\d+)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[\d.,]+ ?[kMGT]", re.IGNORECASE)


def recognises(text: str) -> bool:
    lines = opening_lines(text)
    separator = guess_separator(lines)
    rows = [cells for line in lines if any(cells := split_line(line, separator))]
    return _header_at(rows) is not None or _is_bare(rows, whole=text.count("\n") < len(lines))


def _header_at(rows: list[list[str]]) -> int | None:
    """The row that names, in any order, the nodes with which the rows below it start."""
    for number, header in enumerate(rows):
        body = [row for row in rows[number + 1 :] if len(row) > 1]
        named = {row[0] for row in body} & set(filter(None, header))
        distinct = len({row[0] for row in body}) == len(body)
        if len(named) > 1 and len(named) >= len(body) - 1 and distinct:
            cells = [cell for row in body if row[0] in named for cell in row[1:]]
            is_names = not all(map(is_value, header)) or header[1:] == [row[0] for row in body]
            if (
                is_names
                and 2 * sum(map(_is_entry, cells)) > len(cells)
                and _has_diagonal(header, body)
            ):
                return number
    return None


def _has_diagonal(header: list[str], body: list[list[str]]) -> bool:
    """Whether no node has a link to itself, which sets a matrix apart from a list of numbers."""
    shift = 1 if max(map(len, body)) > len(header) else 0
    places = {name: column + shift for column, name in enumerate(header) if column + shift}
    cells = [row[places[row[0]]] for row in body if places.get(row[0], len(row)) < len(row)]
    return 2 * sum(map(_is_absent, cells)) >= len(cells)


def _is_bare(rows: list[list[str]], whole: bool) -> bool:
    """A square of numbers without names."""
    rows = [row for row in rows if not row[0].startswith("#")]
    if len(rows) < 2 or (whole and len(rows) != len(rows[0])) or len(rows) > len(rows[0]):
        return False
    return all(
        len(row) > n and _is_absent(row[n]) and _is_entry(row[0]) for n, row in enumerate(rows)
    )


def _is_absent(cell: str) -> bool:
    return cell.lower() in _NO_LINK or bool(_ZERO.fullmatch(cell))


def _is_entry(cell: str) -> bool:
    return _is_absent(cell) or is_value(cell)


def read(text: str, path: Path) -> Draft:
    """Cells are weights, unless they have units or the corner names a capacity or its unit."""
    require_file(path)
    grid = read_grid(path)
    top = _header_at([row.cells for row in grid.rows[: len(opening_lines(text))]])
    rows = grid.rows if top is None else grid.rows[top + 1 :]
    if top is None:
        header = ["", *map(str, range(len(rows)))]
        rows = [Row(row.line, [str(number), *row.cells]) for number, row in enumerate(rows)]
    else:
        header = grid.rows[top].cells
        if header[0] in {row.cells[0] for row in rows}:
            header = ["", *header]  # R writes no corner
    corner, *names = header
    check_size(len(names), 0)

    draft = Draft()
    for name in names:
        draft.add_node(name, DraftNode(name))
    for row in rows:
        if len(row.cells) > len(header):
            fix = "Give the matrix as many columns as it has nodes."
            raise InputError("there are more cells than nodes", place=f"line {row.line}", fix=fix)
        row.cells[1:] = ["" if _is_absent(cell) else cell for cell in row.cells[1:]]
    units = (unit_scale(word, "rate") for word in re.findall(r"[\w/]{3,}", corner))
    scale = next(filter(None, units), None)
    has_units = any(_WITH_UNIT.match(cell) for row in rows for cell in row.cells[1:])
    capacities = bool(scale or has_units or find_columns([corner], [CAPACITY], {}))
    values = grid.numbers(rows, range(1, len(header)), "rate" if capacities else "number", scale)

    entries = np.argwhere(values > 0).tolist()
    listed = {(rows[row].cells[0], names[column]) for row, column in entries}
    half = not any((target, source) in listed for source, target in listed if source != target)
    for number, column in entries:
        link = DraftLink(rows[number].cells[0], names[column], both_ways=half)
        value = float(values[number, column])
        with located("", f"line {rows[number].line}"):
            draft.add_link(
                link._replace(capacity=value) if capacities else link._replace(weight=value)
            )
    meaning = "capacities" if capacities else "weights"
    ways = ", each for both directions" if half else ""
    draft.note("links", f"Read an adjacency matrix, whose cells are {meaning}{ways}.")
    return draft
