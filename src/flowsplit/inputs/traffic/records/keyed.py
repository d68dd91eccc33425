"""Records that name their own fields: JSON objects, and lines of key=value."""

import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size
from flowsplit.inputs.tables.delimited import MAX_LINE, Block, line_blocks, trimmed
from flowsplit.inputs.tables.endings import CUT_SHORT, without_cut_row
from flowsplit.inputs.tables.reader import MAX_COLUMNS
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.text import Input, decode
from flowsplit.inputs.traffic.records.exporters import EXPORTERS, spellings
from flowsplit.inputs.traffic.records.fields import FIELDS
from flowsplit.inputs.traffic.records.outline import outline
from flowsplit.inputs.traffic.records.wrappings import find_envelope, without_prefixes

MAX_DEPTH = 8  # of the objects whose keys get dotted names

_JSON_BATCH = 8192  # records held as Python objects at a time
_BETWEEN_RECORDS = re.compile(r"(?:[\s,\[\]]+|(?://|```).*\n)*+")
_SHORT = 2 << 20  # characters of a file that Python reads whole
_SAMPLED = 64  # lines of each block that are read for their keys, where Polars reads the values

_OVERLAP = 1000  # characters: enough for a key and its bracket that a piece's end cuts

_KEY = r"[A-Za-z_][\w.-]{0,99}"
_QUOTED = r'"(?:[^"\\]|\\.)*"'


class Batch(NamedTuple):
    keys: Iterable[str]
    cells: Callable[[Mapping[str, str]], pl.DataFrame]  # `line`, and text by field, given its key


def is_json(opening: str) -> bool:
    return bool(re.match(_BETWEEN_RECORDS.pattern + r"\{|\s*\[\s*\]", opening))


def is_pairs(opening: str) -> bool:
    """Whether most lines have several key=value pairs, and the first is no table's header."""
    lines = [line[:4000] for line in opening.splitlines()[:50] if line.strip() and line[0] != "#"]
    paired = [len(re.findall(rf'(?:^|[\s,;|>"]){_KEY}=', line)) >= 4 for line in lines]
    has_header = bool(lines) and not paired[0] and bool(re.search(r"([,;\t|].*){3}", lines[0]))
    return 2 * sum(paired) >= len(lines) > 0 and not has_header


def pair_batches(source: Input, checker: RowChecker) -> Iterator[Batch]:
    """The lines of key=value in batches. Text before the first pair, as syslog's, is ignored."""
    for block in without_cut_row(line_blocks(decode(source)), _count_pairs, checker):
        lines = block.numbered().filter(pl.col("text").str.contains(r"^\s*[^#`\s].*=|^="))
        checker.note_batch(block.text.count("\n"), len(lines))
        text = pl.col("text").str.replace(r'^"(.*=.*)"$', "${1}")  # a line saved as one CSV cell
        # A quoted value may itself hold pairs, which are not the record's.
        text = text.str.replace_all(r'="(?:[^"\\=]|\\.)*=(?:[^"\\]|\\.)*"', '=""')
        lines = lines.with_columns(text)
        keys = lines["text"].str.extract_all(f"{_KEY}=").explode().drop_nulls().unique()

        def cells(wanted: Mapping[str, str], lines: pl.DataFrame = lines) -> pl.DataFrame:
            values = {
                name: pl.col("text")
                .str.extract(rf"(?:^|[\s,;|>]){pl.escape_regex(key)}=({_QUOTED}|[^\s,;|]*)")
                .str.strip_chars('" ')
                .replace("", None)
                for name, key in wanted.items()
            }
            return lines.select("line", **values)

        yield Batch(sorted(keys.str.strip_suffix("=")), cells)


def _count_pairs(line: str) -> int:
    return line.count("=")


def json_batches(
    source: Input, opening: str, asked: Iterable[str], checker: RowChecker
) -> Iterator[Batch]:
    """An array or a sequence of objects, in any wrapping. `asked` are keys that the user named."""
    pieces = decode(source) if is_json(opening) else without_prefixes(decode(source), checker)
    envelope = find_envelope(opening)
    is_outside = envelope is not None
    rest = ""
    line = 1
    awaited = _known_keys(asked)
    paths = dict[str, tuple[str, ...]]()
    for piece in itertools.chain(pieces, [""]):
        text = rest + piece
        whole = Block(line, text[: text.rfind("\n") + 1])
        is_long = bool(paths) or len(whole.text) > _SHORT
        if is_long and not envelope and (batch := _by_polars(whole, paths, awaited)):
            yield batch
            rest = text[len(whole.text) :]
            line = line + whole.text.count("\n")
            continue
        reader = _Objects(source.name, text, line, more=bool(piece))
        reader.may_be_cut = bool(paths)
        reader.envelope = envelope
        reader.is_outside = is_outside
        while objects := list(itertools.islice(reader, _JSON_BATCH)):
            yield _by_python(objects, paths)
        if not piece and reader.rest:
            checker.leave_out(reader.line, CUT_SHORT)
        rest = reader.rest
        line = reader.line
        is_outside = reader.is_outside


class _Objects:
    """Each whole object in a text, with its line. Numbers are left as text."""

    _parse = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=str).raw_decode

    def __init__(self, name: str, text: str, line: int, *, more: bool) -> None:
        self._name = name
        self._text = text
        self._at = 0
        self.line = line
        self._more = more
        # Records came before, so one that the file ends in is left in `rest`.
        self.may_be_cut = False
        self.envelope: re.Pattern[str] | None = None  # opens each list of records, if under a key
        self.is_outside = False  # of such a list

    @property
    def rest(self) -> str:
        return self._text[self._at :]

    def __iter__(self) -> Iterator[tuple[int, dict[str, Any]]]:
        text = self._text
        while self._find_record():
            start = self._at
            try:
                record, end = self._parse(text, start)
            except (ValueError, RecursionError) as error:
                if self._more and len(text) - start <= MAX_LINE:
                    return  # the rest of it may be in the next piece
                if self.may_be_cut and _is_cut(text, start, error):
                    return
                record = None
                problem = getattr(error, "msg", "it is nested too deeply")
            else:
                problem = "it is not an object"
            if not isinstance(record, dict):
                raise InputError(
                    f"cannot read this JSON record ({problem[0].lower()}{problem[1:]})",
                    file=self._name,
                    place=f"line {self.line}",
                    fix=f"Give whole objects of under {show_size(MAX_LINE)}, one for each flow.",
                )
            line = self.line
            self._move_to(end)
            yield line, record

    def _find_record(self) -> bool:
        """Move to the start of the next record, and return whether the text has one."""
        text = self._text
        end = _BETWEEN_RECORDS.match(text, self._at).end()  # type: ignore[union-attr]
        if self.envelope and (self.is_outside or "]" in text[self._at : end]):
            opened = self.envelope.search(text, self._at)
            self.is_outside = opened is None
            if opened is None:
                self._move_to(max(self._at, len(text) - _OVERLAP) if self._more else len(text))
                return False
            end = opened.end()
        self._move_to(end)
        return end < len(text)

    def _move_to(self, position: int) -> None:
        self.line += self._text.count("\n", self._at, position)
        self._at = position


def _is_cut(text: str, start: int, error: Exception) -> bool:
    """Whether the object at `start` is sound as far as its file goes."""
    if not isinstance(error, json.JSONDecodeError) or len(text) - start > MAX_LINE:
        return False
    is_in_string = error.msg.startswith("Unterminated")
    return is_in_string or not re.search(r"[\s,}\]]", text[error.pos :].strip())


def _by_python(
    numbered: Sequence[tuple[int, dict[str, Any]]], paths: dict[str, tuple[str, ...]]
) -> Batch:
    lines, objects = zip(*numbered, strict=True)
    _learn_paths(objects, (), paths)

    def cells(wanted: Mapping[str, str]) -> pl.DataFrame:
        columns = {name: _cells(objects, paths[key]) for name, key in wanted.items()}
        return pl.DataFrame({"line": lines} | columns)

    return Batch(paths, cells)


def _learn_paths(
    objects: Sequence[dict[str, Any]], above: tuple[str, ...], paths: dict[str, tuple[str, ...]]
) -> None:
    """Adds the keys that lead to each value, by its dotted name."""
    inner: dict[str, list[dict[str, Any]]] = {}
    for record in objects:
        if dict in map(type, record.values()):
            for key, value in record.items():
                if type(value) is dict:
                    inner.setdefault(key, []).append(value)
    for key in sorted(set().union(*objects) - inner.keys()):
        name = ".".join((*above, key)).encode(errors="replace").decode()
        if len(paths) < MAX_COLUMNS or name in _NAMED:
            paths.setdefault(name, (*above, key))
    if len(above) < MAX_DEPTH:
        for key, values in inner.items():
            _learn_paths(values, (*above, key), paths)


def _cells(objects: Sequence[dict[str, Any]], path: tuple[str, ...]) -> pl.Series:
    values: list[Any] = [record.get(path[0]) for record in objects]
    for key in path[1:]:
        values = [value.get(key) if type(value) is dict else None for value in values]
    try:
        cells = pl.Series(values, dtype=pl.String)
    except (TypeError, ValueError, pl.exceptions.PolarsError):  # lists, booleans, lone surrogates
        texts = [value if value is None else ascii(value).strip("'") for value in values]
        cells = pl.Series(texts, dtype=pl.String)
    return cells.str.strip_chars().replace("", None)


def _by_polars(block: Block, paths: dict[str, tuple[str, ...]], awaited: set[str]) -> Batch | None:
    """A batch that Polars reads, or None unless each line is an object with no new key."""
    data = block.text.encode()
    if (found := outline(data)) is None:
        return None
    edges = found.edges
    lines = pl.int_range(block.line, block.line + len(edges) - 1, eager=True).alias("line")

    def slowly(step: int) -> Batch:
        objects = (
            _Objects("", data[edges[n] : edges[n + 1]].decode(), block.line + n, more=False)
            for n in range(0, len(lines), step)
        )
        return _by_python(list(itertools.chain.from_iterable(objects)), paths)

    def cells(wanted: Mapping[str, str]) -> pl.DataFrame:
        values = {name: _nested(paths[key]) for name, key in wanted.items()}
        try:
            schema = _schema([paths[key] for key in wanted.values()])
            frame = pl.read_ndjson(data, schema=schema).select(**values)
            return trimmed(frame).with_columns(lines) if wanted else lines.to_frame()
        except pl.exceptions.PolarsError:
            return slowly(1).cells(wanted)

    slowly(len(lines) // _SAMPLED + 1)
    unseen = awaited - {key for path in paths.values() for key in path}
    return None if found.keys & unseen else Batch(paths, cells)


def _schema(paths: Sequence[tuple[str, ...]]) -> dict[str, Any]:
    below: dict[str, list[tuple[str, ...]]] = {}
    for key, *rest in paths:
        below.setdefault(key, []).extend([tuple(rest)] if rest else [])
    return {key: pl.Struct(_schema(rest)) if rest else pl.String for key, rest in below.items()}


def _nested(path: tuple[str, ...]) -> pl.Expr:
    value = pl.col(path[0])
    for key in path[1:]:
        value = value.struct.field(key)
    return value


def _known_keys(asked: Iterable[str]) -> set[str]:
    """Keys that would matter if they first appeared late in a file."""
    return {part for name in (*_NAMED, *asked) for part in (name, name.rpartition(".")[2])}


_NAMED = {name for column in FIELDS for name in (column.name, *column.aliases)} | {
    name
    for exporter in EXPORTERS
    for header in (
        *exporter.columns.values(),
        *exporter.tunnels,
        *exporter.events,
        *exporter.packet_ends,
        exporter.vantage,
        exporter.reporter,
        exporter.receipt,
        *(skip.header for skip in exporter.skips),
    )
    for name in spellings(header)
}
