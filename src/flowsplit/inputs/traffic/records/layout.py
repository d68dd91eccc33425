"""Which of a file's columns serve as which fields."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import Column, Match, check_columns, find_columns, simplified
from flowsplit.inputs.traffic.records.exporters import UNKNOWN, Exporter, exporter_of, spellings
from flowsplit.inputs.traffic.records.fields import FIELDS, HINT, ONE_WAY, TOTALS

VANTAGE = "vantage"
NAME = "name"
PARENTS = "parents"


class Layout(NamedTuple):
    exporter: Exporter
    headers: Sequence[str]
    columns: Sequence[Column]  # the fields, then what the exporter's rules look at
    found: Mapping[str, Match]

    @property
    def unread_counts(self) -> list[str]:
        """Headers that may hold the bytes of another direction, if nothing else is known to."""
        if self.exporter is not UNKNOWN or self.found.keys() & {"reverse_bytes", "total_bytes"}:
            return []
        used = {match.header for match in self.found.values()}
        counts = (h for h in self.headers if re.search(r"(?i)byte|octet", h) and h not in used)
        return [header for header in counts if not re.search(r"(?i)per|rate|/s", header)]


def rule_column(number: int) -> str:
    return f"rule {number}"


def wanted_columns(headers: Sequence[str]) -> Sequence[Column]:
    """The columns to look for among these headers. Without a start, an end is required."""
    return _wanted(tuple(headers))


@lru_cache(maxsize=4)
def _wanted(headers: tuple[str, ...]) -> Sequence[Column]:
    exporter = exporter_of(headers)
    columns = [_as_named(column, exporter.columns.get(column.name)) for column in FIELDS]
    start, end = columns[:2]
    if "start" not in (times := find_columns(headers, (start, end), {})) and "end" in times:
        columns[0] = dataclasses.replace(start, required=False)
    rules = {rule_column(n): skip.header for n, skip in enumerate(exporter.skips)}
    rules[VANTAGE] = exporter.vantage
    (rules[NAME], rules[PARENTS]) = exporter.tunnels
    for name, header in rules.items():
        columns.append(_as_named(Column(name, required=False), header))
    return columns


def _as_named(column: Column, header: str | None) -> Column:
    if header is None:
        return column
    return dataclasses.replace(column, aliases=spellings(header), only_aliases=True)


def lay_out(headers: Sequence[str], mapping: Mapping[str, str], *, partly: bool = False) -> Layout:
    """With `partly`, required columns may be missing."""
    exporter = exporter_of(headers)
    columns = list(wanted_columns(headers))
    if "end" in mapping:
        columns[0] = dataclasses.replace(columns[0], required=False)
    fields = columns[: len(FIELDS)]
    rules = columns[len(FIELDS) :]
    if partly:
        found = find_columns(headers, fields, mapping)
    else:
        try:
            found = check_columns(headers, fields, mapping, HINT)
        except InputError as error:
            if exporter is UNKNOWN or not error.cause.startswith("no "):
                raise
            fix = f"Have {exporter.name} write it, or name it with --column FIELD=HEADER."
            raise InputError(error.cause, fix=fix) from None
    for name, unit in exporter.units.items():
        if name in found and found[name].scale is None:
            found[name] = found[name]._replace(scale=unit)
    for count in ("bytes", "packets"):
        _settle_total(found, count, mapping)
    for six in ("src6", "dst6"):
        if found.get(six) == found.get(six[:3]):
            found.pop(six, None)
    if "date" in found and found["date"].position in (
        found[name].position for name in ("start", "end") if name in found
    ):
        del found["date"]
    return Layout(exporter, headers, columns, found | find_columns(headers, rules, {}))


def _settle_total(found: dict[str, Match], count: str, mapping: Mapping[str, str]) -> None:
    """Keep a total of both directions only where it gives the direction that has no column."""
    total = f"total_{count}"
    has_reverse = f"reverse_{count}" in found
    if count not in found:
        found.pop(total, None)
    elif has_reverse and simplified(found[count].header) in TOTALS[count]:
        found[total] = found.pop(count)
    elif total in found and total not in mapping:
        is_one_way = simplified(found[count].header) in ONE_WAY[count] or count in mapping
        if has_reverse or not is_one_way or found[total].position == found[count].position:
            del found[total]
