"""The columns that a table should have, and how they are found among its headers."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal, NamedTuple, TypeAlias

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import parse_rate, parse_size, parse_time

Kind: TypeAlias = Literal["text", "number", "count", "size", "rate", "seconds", "time"]

_PARSERS = {"size": parse_size, "rate": parse_rate, "seconds": parse_time, "time": parse_time}
_SPELLED_UNITS = {
    r"nanos(ec(ond)?s?)?|nsecs?": "ns",
    r"micros(ec(ond)?s?)?|usecs?|\u03bcs": "us",
    r"millis(ec(ond)?s?)?|msecs?": "ms",
    r"sec(ond)?s?": "s",
    r"min(ute)?s": "min",
    r"hours?": "h",
    r"days?": "d",
    r"bytes?|octets?": "B",
}
_BRACKETED = re.compile(r"(.+?)\s*[(\[]\s*(?:in )?([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:[ _-]in)?[ _-]+([^ _-]+)|(.*[a-z])([A-Z][a-z]+)")
_LONGEST_HEADER = 200  # characters: no name is longer, and a stray line may be


@dataclass(frozen=True)
class Column:
    """A column to read. Case, spaces and punctuation in its header do not matter.

    | kind | becomes | also takes |
    | --- | --- | --- |
    | text | str, trimmed | |
    | number | float | decimal commas, thousands separators |
    | count | float | as number; `1,234` is known to be whole |
    | size | bytes | `5MB`, or a header like `Volume (MB)` |
    | rate | bit/s | `10G`, or a header like `capacity_mbps` |
    | seconds | seconds | `10ms`, `00:01:30`, or a header like `Delay (ms)` |
    | time | seconds since 1970 | ISO 8601, local dates, epoch s, ms, us or ns |
    """

    name: str
    aliases: tuple[str, ...] = ()  # other headers; the earliest that the file has is used
    kind: Kind = "text"
    required: bool = True  # the file must have it, and each row a value in it
    blank_ok: bool = False  # a required column in which a row may have no value
    signed: bool = False  # negative values are allowed
    only_aliases: bool = False  # its name is a header only if, and where, `aliases` lists it


class Match(NamedTuple):
    """Where a column is in a file."""

    position: int
    header: str
    scale: float | None  # of the unit that the header names, if it names one


@lru_cache(maxsize=4096)
def simplified(header: str) -> str:
    """A header's letters and digits in lower case: `Source IP` and `source_ip` are `sourceip`."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", header).casefold()))


def unit_scale(unit: str, kind: Kind) -> float | None:
    """What one `unit` is in the base unit of `kind`, or None if it is no such unit."""
    if kind not in _PARSERS or not unit[:1].isalpha():
        return None
    for spelling, symbol in _SPELLED_UNITS.items():
        if re.fullmatch(spelling, unit, re.IGNORECASE):
            unit = symbol
    try:
        return _PARSERS[kind](f"1{unit}")
    except InputError:
        return None


def find_columns(
    headers: Sequence[str], columns: Sequence[Column], mapping: Mapping[str, str]
) -> dict[str, Match]:
    """Those `columns` that are among `headers`. `mapping` names headers that the user chose."""
    readings = [_readings(header[:_LONGEST_HEADER]) for header in headers]
    present = set().union(*readings)
    chosen = {simplified(header) for header in mapping.values()}
    found = {}
    for column in columns:
        own = () if column.only_aliases else (column.name,)
        wanted = [simplified(name) for name in (*own, *column.aliases)]
        wanted = [name for name in wanted if name not in chosen]
        for name in [simplified(mapping[column.name])] if column.name in mapping else wanted:
            if name in present and (matches := _matches(name, column.kind, headers, readings)):
                found[column.name] = matches[0]
                break
    return found


def missing_columns(
    found: Mapping[str, Match], columns: Sequence[Column], mapping: Mapping[str, str]
) -> list[Column]:
    return [c for c in columns if (c.required or c.name in mapping) and c.name not in found]


def check_columns(
    headers: Sequence[str], columns: Sequence[Column], mapping: Mapping[str, str], hint: str = ""
) -> dict[str, Match]:
    """`find_columns`, refusing headers that lack a required column or hold one twice.

    `hint` is another way to supply a missing column, with `{}` for its name.
    """
    found = find_columns(headers, columns, mapping)
    for column in missing_columns(found, columns, mapping):
        if column.name in mapping:
            raise unknown("column", mapping[column.name], filter(None, headers))
        names = [column.name, *column.aliases][:4]
        seen = ", ".join(header[:30] for header in headers[:12] if header)
        raise InputError(
            f"no {column.name} column among: {seen}{', ...' if len(headers) > 12 else ''}",
            fix=f"Give one the header {' or '.join(names)}{hint.format(column.name)}.",
        )
    simple = [simplified(header) for header in headers]
    for column in columns:
        if match := found.get(column.name):
            if simple.count(simple[match.position]) > 1:
                raise InputError(f"two columns are headed {match.header!r}", fix="Rename one.")
            _check_unit(column, match)
    return found


def _check_unit(column: Column, match: Match) -> None:
    """Refuse an unknown unit in brackets, which would silently give wrong values."""
    bracketed = _BRACKETED.fullmatch(unicodedata.normalize("NFKC", match.header))
    examples = {"rate": "Mbit/s", "size": "MB", "seconds": "ms"}
    if bracketed and match.scale is None and column.kind in examples:
        raise InputError(
            f"the header {match.header!r} has a unit that {column.name} cannot have",
            fix=f"Use a unit such as {examples[column.kind]}.",
        )


def _readings(header: str) -> dict[str, tuple[str, bool]]:
    """The names that a header may stand for, each with its unit and whether that is optional."""
    header = unicodedata.normalize("NFKC", header).strip()
    if bracketed := _BRACKETED.fullmatch(header):
        stem = bracketed[1]
        unit = bracketed[2]
        optional = True
    elif suffixed := _SUFFIXED.fullmatch(header):
        stem = suffixed[1] or suffixed[3]
        unit = suffixed[2] or suffixed[4]
        optional = False
    else:
        return {simplified(header): ("", True)}
    return {simplified(stem): (unit, optional), simplified(header): (unit, True)}


def _matches(
    name: str, kind: Kind, headers: Sequence[str], readings: Sequence[dict[str, tuple[str, bool]]]
) -> list[Match]:
    """Headers that stand for `name`, those that are exactly it first."""
    matches = []
    for position, reading in enumerate(readings):
        if name in reading:
            unit, optional = reading[name]
            scale = unit_scale(unit, kind)
            if optional or scale is not None:
                matches.append(Match(position, headers[position], scale))
    return sorted(matches, key=lambda match: simplified(match.header) != name)
