"""Demands from CSV (a list, a matrix or a time series), SNDlib and REPETITA."""

import os
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.core.units import counted, show_rate, show_time
from flowsplit.inputs.tables.columns import find_columns, unit_scale
from flowsplit.inputs.tables.delimited import Row
from flowsplit.inputs.tables.grids import read_grid
from flowsplit.inputs.tables.reader import Column, read_table
from flowsplit.inputs.text import located, natural_order, read_text
from flowsplit.inputs.topology.demands import SNAPSHOT_SECONDS, Demands, empty_series
from flowsplit.inputs.topology.draft import checked_demand
from flowsplit.inputs.topology.formats import repetita, sndlib
from flowsplit.inputs.topology.formats.linktable import SOURCE, TARGET
from flowsplit.inputs.topology.graph import MAX_FILE_BYTES, Topology
from flowsplit.inputs.topology.headers import cell_at, is_value, possible_headers, require_file
from flowsplit.inputs.topology.limits import check_items

_COLUMNS = (
    SOURCE,
    TARGET,
    Column("demand", ("rate", "traffic", "bandwidth", "bw", "load", "value", "volume"), "rate"),
    Column("time", ("timestamp", "date", "datetime", "start"), "time", required=False),
)
_SUSPECT_SHARE = 1e-4  # of the slowest link: the file probably meant other units


def read_demands(path: Path, topology: Topology) -> Demands:
    """The demands in a file, or in a directory with a snapshot a file, in order of name."""
    if not os.path.lexists(path):
        fix = "Name a file, or a model: uniform, gravity or hotspot:NODE."
        raise InputError("there is no such file", file=path, fix=fix)
    demands = _read_directory(path, topology) if path.is_dir() else _read_file(path, topology)
    most = demands.matrices.max()
    if not 0 < most < _SUSPECT_SHARE * topology.capacity.min():
        return demands
    note = f"The largest demand is only {show_rate(most)}: check the file's units."
    return replace(demands, assumptions=(*demands.assumptions, note))


def _read_directory(folder: Path, topology: Topology) -> Demands:

    with located(str(folder)):
        files = sorted((p for p in folder.glob("[!.]*") if p.is_file()), key=natural_order)
        if not files:
            raise InputError("the directory holds no files", fix="Put a demand matrix in each.")
        matrices = empty_series(len(files), topology)
    notes = {f"Assumed {show_time(SNAPSHOT_SECONDS)} from one file to the next.": None}
    for matrix, file in zip(matrices, files, strict=True):
        demands = _read_file(file, topology)
        if len(demands.times) > 1:
            raise InputError("this is a time series itself", file=file, fix="Give it alone.")
        matrix[:] = demands.matrices[0]
        notes |= dict.fromkeys(demands.assumptions)
    times = tuple(SNAPSHOT_SECONDS * count for count in range(len(files)))
    return Demands(folder.name, matrices, times, assumptions=tuple(notes))


def _read_file(path: Path, topology: Topology) -> Demands:
    with located(str(path)):
        text = read_text(path, MAX_FILE_BYTES)
        check_items(text.count("\n"), "lines")
        if repetita.recognises(text):
            return Demands(path.name, _by_number(repetita.demands(text), topology)[None])
        if sndlib.recognises(text):
            draft = sndlib.read(text, path)
            matrices = empty_series(1, topology)
            for source, target, rate in draft.demands:
                matrices[0, topology.index(source), topology.index(target)] += rate
            notes = tuple(note.text for note in draft.notes if note.topic == "demand")
            return Demands(path.name, matrices, assumptions=notes)
        require_file(path)
        return (_read_list if _is_list(text) else _read_matrix)(path, topology)


def _by_number(rows: Iterable[tuple[str, str, str, float]], topology: Topology) -> Floats:
    size = len(topology.nodes)
    numbers = {str(number): number for number in range(size)}
    matrix = np.zeros((size, size))
    for place, source, target, rate in rows:
        with located("", place):
            if source not in numbers or target not in numbers:
                raise InputError(
                    f"the demand is from node {source} to node {target}",
                    fix=f"This topology's nodes are numbered 0 to {size - 1}.",
                )
            matrix[numbers[source], numbers[target]] += checked_demand(rate)
    return matrix


def _is_list(text: str) -> bool:
    """Whether a header names a list's columns. `A` and `B` alone may be a matrix's nodes."""
    for cells, separator in possible_headers(text):
        found = find_columns(cells, _COLUMNS[:3], {})
        named = sum(len(match.header) > 1 for match in found.values())
        if len(found) == len(_COLUMNS[:3]) or (named >= 2 and separator != " "):
            return True
    return False


def _read_list(path: Path, topology: Topology) -> Demands:
    """The demands in a list. Rows for the same pair and time add up."""
    table = read_table(path, _COLUMNS)
    rows = table.frame
    if rows["time"].count() and len(untimed := rows.filter(pl.col("time").is_null())):
        place = f"line {untimed['line'][0]}"
        raise InputError("the row has no time", place=place, fix="Give every row one, or none.")
    for line, rate in rows.top_k(1, by="demand").select("line", "demand").iter_rows():
        with located("", f"line {line}"):
            checked_demand(rate)
    times, snapshots = np.unique(rows["time"].fill_null(0).to_numpy(), return_inverse=True)
    matrices = empty_series(max(len(times), 1), topology)
    ends = (_node_numbers(rows, end, topology) for end in ("source", "target"))
    np.add.at(matrices, (snapshots, *ends), rows["demand"].to_numpy())
    notes = tuple(
        f"Skipped {counted(count, 'row')} of demands: {reason}."
        for reason, count in table.skipped.items()
    )
    offsets = tuple((times - times[:1]).tolist()) or (0.0,)
    return Demands(path.name, matrices, offsets, assumptions=notes)


def _node_numbers(rows: pl.DataFrame, column: str, topology: Topology) -> Ints:
    numbers = {}
    firsts = rows.select(column, "line").unique(column, keep="first", maintain_order=True)
    for name, line in firsts.iter_rows():
        with located("", f"line {line}"):
            numbers[name] = topology.index(name)
    return rows[column].replace_strict(numbers, return_dtype=pl.Int64).to_numpy().astype(np.int64)


def _read_matrix(path: Path, topology: Topology) -> Demands:
    """The demands in a matrix, with sources down the side. The corner may name the unit."""
    grid = read_grid(path)
    top = next((n for n, row in enumerate(grid.rows) if _names_nodes(row, topology)), None)
    if top is None:
        raise InputError(
            "found neither a list of demands nor a matrix",
            fix="Use the headers source, target and demand, or the nodes' names along the top.",
        )
    header = grid.rows[top]
    longest = max(len(row.cells) for row in grid.rows[top:])
    if longest > len(header.cells) and topology.find(header.cells[0]) is not None:
        header.cells.insert(0, "")  # R writes no corner
    rows = [row for row in grid.rows[top + 1 :] if row.cells != header.cells]
    side = _side(header, rows, topology)
    rows = [row for row in rows if not _is_total(cell_at(row.cells, side), topology)]
    columns, remarks = _columns(header, rows, side, topology)
    targets = _distinct([(header, column) for column in columns], topology)
    sources = _distinct([(row, side) for row in rows], topology)
    units = (unit_scale(word, "rate") for word in re.findall(r"[\w/]{3,}", header.cells[side]))
    given = grid.numbers(rows, columns, "rate", next(filter(None, units), None))
    gaps = np.argwhere(np.isnan(given) & np.not_equal.outer(sources, targets)).tolist()
    unknown = sum(
        cell_at(rows[row].cells, columns[column]) not in ("", "-") for row, column in gaps
    )
    notes = []
    if unknown:
        notes.append(f"Took {counted(unknown, 'cell')} without a value, such as n/a, to be 0.")
    if remarks:
        notes.append(f"Passed over {counted(remarks, 'column')} of remarks beside the demands.")
    values = np.nan_to_num(given)
    checked_demand(values.max(initial=0))
    matrices = empty_series(1, topology)
    matrices[0][np.ix_(sources, targets)] = values
    return Demands(path.name, matrices, assumptions=tuple(notes))


def _side(header: Row, rows: list[Row], topology: Topology) -> int:
    """The column that names the sources. Remarks may stand before it."""

    def sources(column: int) -> int:
        return len({topology.find(cell_at(row.cells, column)) for row in rows} - {None})

    others = (n for n, cell in enumerate(header.cells) if not n or topology.find(cell) is None)
    return max(others, key=sources)


def _columns(header: Row, rows: list[Row], side: int, topology: Topology) -> tuple[list[int], int]:
    """The columns of demands, and how many hold remarks: they name no node and have few numbers.

    A column of numbers under an unknown name is kept, so that the name is refused.
    """
    columns = []
    remarks = 0
    for column in range(max(len(row.cells) for row in (header, *rows))):
        name = cell_at(header.cells, column)
        filled = [row for row in rows if cell_at(row.cells, column)]
        numeric = [row for row in filled if is_value(cell_at(row.cells, column))]
        if column == side or _is_total(name, topology) or not (name or filled):
            continue
        if topology.find(name) is None and 2 * len(numeric) <= len(filled):
            remarks += 1
        elif column < len(header.cells):
            columns.append(column)
        else:
            place = f"line {numeric[0].line}"
            fix = "Put quotes around values that hold the separator."
            raise InputError("there are more cells than headers", place=place, fix=fix)
    return columns, remarks


def _names_nodes(row: Row, topology: Topology) -> bool:
    names = [cell for cell in row.cells[1:] if cell]
    nodes = sum(topology.find(name) is not None for name in names)
    return 2 * nodes > len(names) or nodes == len(topology.nodes)


def _is_total(name: str, topology: Topology) -> bool:
    return name.lower() in ("total", "totals", "sum") and topology.find(name) is None


def _distinct(cells: list[tuple[Row, int]], topology: Topology) -> list[int]:
    nodes: dict[int, None] = {}
    for row, column in cells:
        with located("", f"line {row.line}"):
            if not (name := cell_at(row.cells, column)):
                raise InputError("a row or a column has no node's name", fix="Name or remove it.")
            node = topology.index(name)
            if node in nodes:
                raise InputError(f"{topology.nodes[node]!r} is named twice", fix="Merge the two.")
            nodes[node] = None
    return list(nodes)
