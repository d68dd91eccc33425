"""The kinds of file that hold flow records, each read as batches of cells named by field."""

import io
import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.cells import Notation
from flowsplit.inputs.tables.reader import MAX_COLUMNS, TableStream
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.text import HEAD, MAX_TEXT, Input, blocks, is_text, located, preview
from flowsplit.inputs.traffic.records import keyed
from flowsplit.inputs.traffic.records.fields import implied_headers
from flowsplit.inputs.traffic.records.layout import Layout, as_log, lay_out, wanted_columns
from flowsplit.inputs.traffic.records.refusals import (
    refuse_headerless,
    refuse_known,
    refuse_misleading,
)
from flowsplit.inputs.traffic.records.wrappings import is_prefixed

_PARQUET_ROWS = 1 << 17  # read at a time


class Cells(NamedTuple):
    frame: pl.DataFrame  # `line`, and the columns that were found
    layout: Layout
    done: float


class Batches(NamedTuple):
    format: str
    notation: Notation
    cells: Iterator[Cells]


def open_batches(
    source: Input, mapping: Mapping[str, str], checker: RowChecker, headers: Sequence[str] = ()
) -> Batches:
    """The batches of a file of any kind. `headers` are for a table that has none."""
    head = source.peek(HEAD)
    machine = Notation(point_is_decimal=True, from_spreadsheet=False)
    if head.startswith(b"PAR1"):
        checker.place = "row"
        return Batches("Parquet", machine, _parquet(source, mapping))
    if not is_text(head):
        raise InputError(
            "this is neither a capture nor a table of flows",
            file=source.name,
            fix="Give pcap, pcapng, IPFIX, or flow records as CSV, JSON or Parquet.",
        )
    opening = preview(head)
    refuse_misleading(opening, source.name)
    has_json = keyed.is_json(opening) or is_prefixed(opening)
    try:
        if has_json:
            batches = keyed.json_batches(source, opening, mapping.values(), checker)
            return Batches("JSON", machine, _begun(_keyed(source, batches, mapping, checker)))
        if keyed.is_pairs(opening):
            batches = keyed.pair_batches(source, checker)
            lines = _keyed(source, batches, mapping, checker, is_log=True)
            return Batches("log", machine, _begun(lines))
        return _table(source, mapping, checker, headers or implied_headers(opening))
    except InputError as error:
        if not mapping:
            refuse_known(opening, source.name)
        if "column" in error.cause and not has_json and not keyed.is_pairs(opening):
            refuse_headerless(opening, source.name)
        raise


def _begun(cells: Iterator[Cells]) -> Iterator[Cells]:
    """The same batches. Any error in finding the columns is raised at once."""
    return itertools.chain(iter(list(itertools.islice(cells, 1))), cells)


def _table(
    source: Input, mapping: Mapping[str, str], checker: RowChecker, headers: Sequence[str]
) -> Batches:
    table = TableStream(source, wanted_columns, checker, mapping=mapping, headers=headers)
    with located(source.name, table.header_place):
        layout = lay_out(table.headers, mapping)
    cells = (
        Cells(frame, layout, source.done) for frame in table.cells(layout.found, layout.plain_forms)
    )
    return Batches("table", table.notation, cells)


def _keyed(
    source: Input,
    batches: Iterator[keyed.Batch],
    mapping: Mapping[str, str],
    checker: RowChecker,
    is_log: bool = False,
) -> Iterator[Cells]:
    """The cells of JSON or key=value records. Keys vary, and a log's first flow may come late."""
    keys: dict[str, None] = {}
    layout = None
    unusable = 0
    with located(source.name):
        for batch in batches:
            known = len(keys)
            keys.update(dict.fromkeys(itertools.islice(batch.keys, 2 * MAX_COLUMNS)))
            if layout is None or len(keys) > known:
                keys = dict.fromkeys(itertools.islice(keys, 2 * MAX_COLUMNS))
                layout = lay_out(list(keys), mapping, partly=True)
                try:
                    layout = lay_out(list(keys), mapping)
                    is_complete = True
                except InputError:
                    if not layout.exporter.skips:
                        raise
                    is_complete = False
                if is_log:
                    layout = as_log(layout, mapping)
            frame = batch.cells({name: match.header for name, match in layout.found.items()})
            if is_complete:
                yield Cells(frame, layout, source.done)
            else:
                unusable += len(frame)
        if layout and not is_complete:
            name = layout.exporter.name
            raise InputError(
                f"this {name} log has no records of flows, with their addresses, times and bytes",
                fix=f"Have {name} log its flows or sessions, and give that log.",
            )
    if unusable:
        checker.skipped["before the first flow"] += unusable


def _parquet(source: Input, mapping: Mapping[str, str]) -> Iterator[Cells]:
    """The cells of a Parquet file. It is indexed from its end, so a pipe is held in memory."""
    if source.is_plain_file:
        scan = pl.scan_parquet(Path(source.name).resolve(), glob=False, hive_partitioning=False)
    else:
        scan = pl.scan_parquet(io.BytesIO(b"".join(blocks(source, MAX_TEXT))))
    with _as_parquet(source.name):
        schema = scan.collect_schema()
        leaves = dict(
            leaf
            for number, (name, kind) in enumerate(schema.items())
            for leaf in _leaves(name, pl.nth(number), kind)
        )
        rows = scan.select(pl.len()).collect().item()
        layout = lay_out(list(leaves), mapping)
        wordy = pl.selectors.by_dtype(pl.Categorical, pl.Enum, pl.Binary)
        columns = {name: leaves[match.header] for name, match in layout.found.items()}
        for start in range(0, rows, _PARQUET_ROWS):
            part = scan.slice(start, _PARQUET_ROWS).select(**columns)
            frame = part.with_columns(wordy.cast(pl.String)).collect()
            yield Cells(
                frame.with_row_index("line", start + 1), layout, (start + len(frame)) / rows
            )


def _leaves(name: str, column: pl.Expr, kind: object) -> Iterator[tuple[str, pl.Expr]]:
    """Plain columns, and those inside structures by their dotted names."""
    if isinstance(kind, pl.Struct):
        for inner in kind.fields:
            yield from _leaves(f"{name}.{inner.name}", column.struct.field(inner.name), inner.dtype)
    elif isinstance(kind, pl.DataType) and not kind.is_nested():
        yield name, column


@contextmanager
def _as_parquet(name: str) -> Iterator[None]:
    try:
        with located(name):
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = f"cannot read it as Parquet ({str(error).splitlines()[0]})"
        raise InputError(cause, file=name, fix="Export it again, with plain columns.") from None
