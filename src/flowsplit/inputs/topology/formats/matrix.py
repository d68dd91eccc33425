"""An adjacency matrix: a cell holds the weight, or the capacity, of the link from row to column."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import find_columns, unit_scale
from flowsplit.inputs.tables.delimited import MAX_TITLE_LINES, Row, guess_separator, split_line
from flowsplit.inputs.tables.grids import read_grid
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink, DraftNode
from flowsplit.inputs.topology.formats.linktable import CAPACITY
from flowsplit.inputs.topology.headers import cell_at, is_value, opening_lines, require_file

_NO_LINK = ("", "-", "x", "inf", "infinity", "\N{INFINITY}", "-1")
_TOTALS = ("total", "totals", "sum")
_ZERO = re.compile(r"0+(?:[.,]0*)?(?:e[-+]?\d+)?", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[\d.,]+ ?[kMGT]", re.IGNORECASE)


def recognises(text: str) -> bool:
    lines = opening_lines(text)
    separator = guess_separator(lines)
    rows = [cells for line in lines if any(cells := split_line(line, separator))]
    return _header_at(rows) is not None or _is_bare(rows, whole=len(lines) < MAX_TITLE_LINES)


def _header_at(rows: list[list[str]]) -> int | None:
    """The row that names, in any order, the nodes with which the rows below it start."""
    for number, header in enumerate(rows):
        body = [row for row in rows[number + 1 :] if row[0]]
        names = [name.casefold() for name in _with_corner(header, body)]
        columns = {name: column for column, name in enumerate(names) if column and name}
        named = [(row, columns[key]) for row in body if (key := row[0].casefold()) in columns]
        own_columns = {column for _, column in named}
        if len(own_columns) < max(len(named), len(body) / 2, 2):
            continue
        if all(map(is_value, header)) and header[1:] != [row[0] for row in body]:
            continue  # a list of links between numbered nodes
        cells = [cell_at(row, column) for row, _ in named for column in own_columns]
        diagonal = [cell_at(row, column) for row, column in named]
        if _mostly(map(_is_entry, cells)) and _mostly(map(_is_absent, diagonal)):
            return number
    return None


def _with_corner(header: list[str], body: list[list[str]]) -> list[str]:
    """The header with a cell for the corner, which R does not write."""
    starts_with_a_node = header[0].casefold() in {row[0].casefold() for row in body if row[0]}
    return ["", *header] if starts_with_a_node else header


def _is_bare(rows: list[list[str]], whole: bool) -> bool:
    """Whether the rows are a square of numbers without names, with an empty diagonal."""
    rows = [row for row in rows if not row[0].startswith("#")]
    if len(rows) < 2 or len(rows) > len(rows[0]) or (whole and len(rows) < len(rows[0])):
        return False
    return all(_is_absent(cell_at(row, n)) and _is_entry(row[0]) for n, row in enumerate(rows))


def _mostly(truths: Iterable[bool]) -> bool:
    counts = Counter(truths)
    return counts[True] > counts[False]


def _is_absent(cell: str) -> bool:
    return cell.lower() in _NO_LINK or bool(_ZERO.fullmatch(cell))


def _is_entry(cell: str) -> bool:
    return _is_absent(cell) or is_value(cell)


def read(text: str, path: Path) -> Draft:
    """The matrix. Cells are weights, unless they have units or the corner names a capacity."""
    require_file(path)
    grid = read_grid(path)
    header, rows = _named(grid.rows)
    draft = Draft()
    columns = _add_nodes(draft, header, rows)
    spellings = {name.casefold(): name for name in draft.nodes}
    sources = [spellings.get(row.cells[0].casefold(), row.cells[0]) for row in rows]
    for row in rows:
        row.cells[1:] = ["" if _is_absent(cell) else cell for cell in row.cells[1:]]

    units = (unit_scale(word, "rate") for word in re.findall(r"[\w/]{3,}", header[0]))
    scale = next(filter(None, units), None)
    has_units = any(_WITH_UNIT.match(cell_at(row.cells, at)) for row in rows for at in columns)
    capacities = bool(scale or has_units or find_columns(header[:1], [CAPACITY], {}))
    values = grid.numbers(rows, list(columns), "rate" if capacities else "number", scale)

    targets = list(columns.values())
    entries = np.argwhere(values > 0).tolist()
    listed = {(sources[row], targets[column]) for row, column in entries}
    half = not any((target, source) in listed for source, target in listed if source != target)
    for number, column in entries:
        link = DraftLink(sources[number], targets[column], both_ways=half)
        value = float(values[number, column])
        with located("", f"line {rows[number].line}"):
            draft.add_link(
                link._replace(capacity=value) if capacities else link._replace(weight=value)
            )
    meaning = "capacities" if capacities else "weights"
    ways = ", each for both directions" if half else ""
    draft.note("links", f"Read an adjacency matrix, whose cells are {meaning}{ways}.")
    return draft


def _named(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """The header with its corner, and the rows of numbers, each starting with its node's name."""
    top = _header_at([row.cells for row in rows[:MAX_TITLE_LINES]])
    if top is None:
        header = ["", *map(str, range(len(rows)))]
        return header, [Row(row.line, [str(n), *row.cells]) for n, row in enumerate(rows)]
    header = _with_corner(rows[top].cells, [row.cells for row in rows[top + 1 :]])
    names = {name.casefold() for name in header[1:]}
    return header, [
        row
        for row in rows[top + 1 :]
        if row.cells[0].lower() not in _TOTALS
        and (row.cells[0].casefold() in names or any(map(is_value, row.cells[1:])))
    ]


def _add_nodes(draft: Draft, header: list[str], rows: list[Row]) -> dict[int, str]:
    """Add the nodes, and return them by column. Columns of remarks and totals are left out."""
    spellings = {row.cells[0].casefold(): row.cells[0] for row in rows}
    columns = {}
    for column in range(1, max([len(header), *(len(row.cells) for row in rows)])):
        name = cell_at(header, column)
        numbers = (is_value(cell) for row in rows if (cell := cell_at(row.cells, column)))
        if name.lower() in _TOTALS or not (name.casefold() in spellings or _mostly(numbers)):
            draft.note("links", f"Passed over column {column + 1}, which is not a node's.")
        elif not name:
            raise InputError(f"column {column + 1} has no node's name", fix="Name or remove it.")
        else:
            columns[column] = spellings.get(name.casefold(), name)
            draft.add_node(columns[column], DraftNode(columns[column]))
    return columns
