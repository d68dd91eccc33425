"""The three kinds of file that hold flow records, each read as batches of typed rows."""

import io
import itertools
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size
from flowsplit.inputs.tables.cells import Notation
from flowsplit.inputs.tables.columns import check_columns
from flowsplit.inputs.tables.delimited import MAX_LINE
from flowsplit.inputs.tables.reader import MAX_COLUMNS, TableStream
from flowsplit.inputs.tables.rows import Screen
from flowsplit.inputs.text import HEAD, MAX_TEXT, Input, blocks, decode, is_text, located, preview
from flowsplit.inputs.traffic.fields import FIELDS, HINT, implied_headers
from flowsplit.inputs.traffic.model import CHUNK

_JSON_BATCH = 8192  # records held as Python objects at a time
_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]]+|(?://|```).*\n)*+")


class Batches(NamedTuple):
    format: str
    headers: Sequence[str]
    frames: Iterator[tuple[pl.DataFrame, float]]  # of `FIELDS`, each with the fraction done


def open_batches(source: Input, mapping: Mapping[str, str], screen: Screen) -> Batches:
    head = source.peek(HEAD)
    if head.startswith(b"PAR1"):
        return _parquet(source, mapping, screen)
    opening = preview(head)
    if re.match(_BETWEEN_RECORDS.pattern + r"\{|\s*\[\s*\]", opening):
        return _json(source, mapping, screen)
    if not is_text(head):
        raise InputError(
            "this is neither a capture nor a table of flows",
            file=source.name,
            fix="Give pcap, pcapng, or flow records as CSV, JSON or Parquet.",
        )
    headers = implied_headers(opening)
    table = TableStream(source, FIELDS, screen, mapping=mapping, headers=headers, hint=HINT)
    return Batches("table", table.headers, ((frame, source.done) for frame in table))


def _parquet(source: Input, mapping: Mapping[str, str], screen: Screen) -> Batches:
    """Parquet is indexed from its end, so a pipe or an archive has to be held in memory."""
    screen.place = "row"
    if source.is_plain_file:
        scan = pl.scan_parquet(Path(source.name).resolve(), glob=False, hive_partitioning=False)
    else:
        scan = pl.scan_parquet(io.BytesIO(b"".join(blocks(source, MAX_TEXT))))
    with _as_parquet(source.name):
        kinds = scan.collect_schema().dtypes()
        scan = scan.select(pl.nth(n) for n, kind in enumerate(kinds) if not kind.is_nested())
        headers, rows = scan.collect_schema().names(), scan.select(pl.len()).collect().item()
        found = check_columns(headers, FIELDS, mapping, HINT)
    scan = scan.select(**{name: pl.nth(match.position) for name, match in found.items()})
    wordy = pl.selectors.by_dtype(pl.Categorical, pl.Enum, pl.Binary)
    scan = scan.with_columns(wordy.cast(pl.String)).with_row_index("line", 1)

    def frames() -> Iterator[tuple[pl.DataFrame, float]]:
        notation = Notation(point_is_decimal=True, from_spreadsheet=False)
        with _as_parquet(source.name):
            for start in range(0, rows, 8 * CHUNK):
                raw = scan.slice(start, 8 * CHUNK).collect()
                yield screen.convert(raw, FIELDS, found, notation), (start + len(raw)) / rows

    return Batches("Parquet", headers, frames())


@contextmanager
def _as_parquet(name: str) -> Iterator[None]:
    try:
        with located(name):
            yield
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException, OSError) as error:
        cause = f"cannot read it as Parquet ({str(error).splitlines()[0]})"
        raise InputError(cause, file=name, fix="Export it again, with plain columns.") from None


def _json(source: Input, mapping: Mapping[str, str], screen: Screen) -> Batches:
    """Records differ in their keys, so the columns are found anew for each batch."""
    records = _json_records(source)
    first = list(itertools.islice(records, _JSON_BATCH))
    keys = dict.fromkeys(key for _, record in first for key in record)

    def frames(batch: list[tuple[int, dict[str, Any]]]) -> Iterator[tuple[pl.DataFrame, float]]:
        notation = Notation(point_is_decimal=True, from_spreadsheet=False)
        while batch:
            lines, objects = zip(*batch, strict=True)
            keys.update(dict.fromkeys(sorted(set().union(*objects))))
            with located(source.name, f"line {lines[0]}"):
                found = check_columns(list(keys)[:MAX_COLUMNS], FIELDS, mapping, HINT)
            cells = {name: _cells(objects, match.header) for name, match in found.items()}
            raw = pl.DataFrame({"line": lines} | cells)
            yield screen.convert(raw, FIELDS, found, notation), source.done
            batch = list(itertools.islice(records, _JSON_BATCH))

    return Batches("JSON", list(keys), frames(first))


def _cells(objects: Sequence[dict[str, Any]], key: str) -> pl.Series:
    values = [record.get(key) for record in objects]
    try:
        cells = pl.Series(values, dtype=pl.String)
    except (TypeError, ValueError, pl.exceptions.PolarsError):  # lists, booleans, lone surrogates
        texts = [value if value is None else ascii(value).strip("'") for value in values]
        cells = pl.Series(texts, dtype=pl.String)
    return cells.str.strip_chars().replace("", None)


def _json_records(source: Input) -> Iterator[tuple[int, dict[str, Any]]]:
    """Each object of an array or of a sequence, with its line. Numbers are left as text."""
    parse = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).raw_decode
    text, line = "", 1
    for piece in itertools.chain(decode(source), [""]):
        text, at = text + piece, 0
        while (start := _BETWEEN_RECORDS.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            line, at = line + text.count("\n", at, start), start
            try:
                record, end = parse(text, start)
            except (ValueError, RecursionError) as error:
                if piece and len(text) - start <= MAX_LINE:
                    break  # the rest of it may be in the next piece
                record, problem = None, getattr(error, "msg", "it is nested too deeply")
            else:
                problem = "it is not an object"
            if not isinstance(record, dict):
                raise InputError(
                    f"cannot read this JSON record ({problem[0].lower()}{problem[1:]})",
                    file=source.name,
                    place=f"line {line}",
                    fix=f"Give whole objects of under {show_size(MAX_LINE)}, one for each flow.",
                )
            yield line, record
            line, at = line + text.count("\n", start, end), end
        text = text[at:]
