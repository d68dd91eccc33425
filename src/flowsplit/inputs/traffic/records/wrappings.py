"""What may stand around a file's JSON records: syslog's prefix, or the envelope of an answer."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import polars as pl

from flowsplit.inputs.tables.delimited import MAX_TITLE_LINES, line_blocks
from flowsplit.inputs.tables.rows import RowChecker

_PREFIXED = r'^([^{]*)(\{\s*"[^"].*\})\s*$'
_LIST_OF_OBJECTS = r"\s*:\s*\[\s*(?=\{)"
_ADDRESS = re.compile(r"\d{1,3}(\.\d{1,3}){3}|[\da-f:]*::[\da-f:]*|([\da-f]{1,4}:){7}[\da-f]{1,4}")
_LISTS_TRIED = 20  # an answer has a few lists at most before that of its records


def is_prefixed(opening: str) -> bool:
    """Whether most lines are a JSON object after a shorter text, and the first is no header."""
    lines = [line for line in opening.splitlines()[:MAX_TITLE_LINES] if line.strip()]
    parts = (re.match(_PREFIXED, line) for line in lines)
    prefixed = [bool(part and len(part[1]) < len(part[2])) for part in parts]
    return 2 * sum(prefixed) >= len(lines) > 0 and not _is_header(lines[0])


def _is_header(line: str) -> bool:
    """Whether a line names columns. One with a JSON key does not, even if its record is cut."""
    return '":' not in line and sum(map(line.count, ",;\t|")) >= 3


def without_prefixes(pieces: Iterable[str], checker: RowChecker) -> Iterator[str]:
    """The same lines with only their objects. One that has none is counted, and left blank."""
    for block in line_blocks(pieces):
        lines = block.numbered().with_columns(record=pl.col("text").str.extract(_PREFIXED, 2))
        is_other = pl.col("record").is_null() & pl.col("text").str.contains(r"\S")
        checker.reject(lines, is_other, "it holds no whole JSON object")
        checker.note_batch(len(lines), lines["record"].count())
        yield lines["record"].fill_null("").str.join("\n").item() + "\n"


def find_envelope(opening: str) -> re.Pattern[str] | None:
    """The pattern that opens the list of records, if a text has them under a key.

    A record is known by its two addresses, so that this works whatever its fields are called.
    """
    if _is_record(opening, opening.find("{")):
        return None
    lists = re.finditer(r'("[^"\n]{1,100}")' + _LIST_OF_OBJECTS, opening)
    for found in itertools.islice(lists, _LISTS_TRIED):
        if _is_record(opening, found.end()):
            return re.compile(re.escape(found[1]) + _LIST_OF_OBJECTS)
    return None


def _is_record(text: str, start: int) -> bool:
    try:
        return _count_addresses(json.JSONDecoder().raw_decode(text, max(start, 0))[0]) >= 2
    except (ValueError, RecursionError):
        return False


def _count_addresses(value: Any) -> int:
    """The addresses among an object's values and those of the objects in it, but not in lists."""
    if isinstance(value, dict):
        return sum(map(_count_addresses, value.values()))
    return 1 if isinstance(value, str) and _ADDRESS.fullmatch(value[:100].lower()) else 0
