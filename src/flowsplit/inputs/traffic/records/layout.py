"""Which of a file's columns serve as which fields."""

import dataclasses
import difflib
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import Column, Match, check_columns, find_columns, simplified
from flowsplit.inputs.tables.plain import Form
from flowsplit.inputs.traffic.records.exporters import UNKNOWN, Exporter, exporter_of, spellings
from flowsplit.inputs.traffic.records.fields import (
    FIELDS,
    HINT,
    LOG_TIMES,
    ONE_WAY,
    REVERSE_HINT,
    TOTALS,
)

VANTAGE = "vantage"
NAME = "name"
PARENTS = "parents"
REPORTER = "reporter"
EVENT = "event"
EVENT_TIME = "event time"
RECEIPT = "receipt"
PACKET_ENDS = {"src": "packet source", "dst": "packet destination"}

_PLAIN_FORMS: dict[str, tuple[Form, ...]] = {
    "count": ("whole",),
    "size": ("whole",),
    "seconds": ("whole", "decimal"),
    "time": ("instant", "whole", "decimal"),
}

_INSTEAD = "Then give a capture, or have the device export NetFlow or IPFIX."

_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
_COUNTS_BYTES = re.compile(
    r"byte|octet|\b(byt|sent|send|rcvd?|recv|received?|[rt]x|(up|down)(load(ed)?)?|reply|volume)\b"
)
_COUNTS_OTHER = re.compile(r"\b(per|rate|sec|bps|pkts?|packets?|time|date|at|if|port|ip|addr|id)\b")
_ALIKE = 0.75  # of their letters: the two directions' headers differ by a word such as up or down


class Layout(NamedTuple):
    exporter: Exporter
    headers: Sequence[str]
    columns: Sequence[Column]  # the fields, then what the exporter's rules look at
    found: Mapping[str, Match]

    @property
    def plain_forms(self) -> dict[str, tuple[Form, ...]]:
        """For each field, the forms in which it can be used without having been text."""
        forms = {column.name: _PLAIN_FORMS.get(column.kind, ()) for column in FIELDS}
        forms["protocol"] = ("whole",)
        for side in ("src", "dst"):
            is_replaced = self.found.keys() & {f"{side}6", PACKET_ENDS[side]}
            forms[side] = () if is_replaced else ("address",)
        return {
            name: choices
            for name, choices in forms.items()
            if name in self.found and name not in self.exporter.rewrites
        }

    @property
    def unread_counts(self) -> list[str]:
        """Headers that may hold the bytes of another direction, if nothing else is known to."""
        if self.found.keys() & {"reverse_bytes", "total_bytes"} or "bytes" not in self.found:
            return []
        used = {match.header for match in self.found.values()}
        own = simplified(self.found["bytes"].header)
        if own in TOTALS["bytes"]:
            return []

        def may_count_bytes(header: str) -> bool:
            words = " ".join(_WORD.findall(header[:100])).lower()
            if _COUNTS_OTHER.search(words) or "/s" in header:
                return False
            likeness = difflib.SequenceMatcher(None, own, simplified(header[:100])).quick_ratio()
            return likeness >= _ALIKE or bool(_COUNTS_BYTES.search(words))

        return [header for header in self.headers if header not in used and may_count_bytes(header)]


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
    rules[REPORTER] = exporter.reporter
    rules[NAME], rules[PARENTS] = exporter.tunnels
    rules[EVENT] = exporter.events[0]
    rules |= zip(PACKET_ENDS.values(), exporter.packet_ends, strict=True)
    for name, header in rules.items():
        columns.append(_as_named(Column(name, required=False), header))
    for name, header in ((EVENT_TIME, exporter.events[1]), (RECEIPT, exporter.receipt)):
        columns.append(_as_named(Column(name, kind="time", required=False, blank_ok=True), header))
    return columns


def _as_named(column: Column, header: str | None) -> Column:
    if header is None:
        return column
    return dataclasses.replace(column, aliases=spellings(header), only_aliases=True)


def lay_out(headers: Sequence[str], mapping: Mapping[str, str], *, partly: bool = False) -> Layout:
    """The layout of a table with these headers. With `partly`, required columns may be missing."""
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
            if not error.cause.startswith("no "):
                raise
            fix = f"Have {exporter.name} write it, or name it with --column FIELD=HEADER."
            if exporter is UNKNOWN:
                fix = _how_to_supply(error, find_columns(headers, fields, mapping))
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
    overruled = {PACKET_ENDS.get(field) for field in mapping}
    rules = [rule for rule in rules if rule.name not in overruled]
    return Layout(exporter, headers, columns, found | find_columns(headers, rules, {}))


def _how_to_supply(error: InputError, found: Mapping[str, Match]) -> str:
    """The fix for a missing column. It tells at once of bytes, which many logs do not count."""
    fixes = [error.fix]
    if error.cause.startswith("no bytes"):
        fixes.append(REVERSE_HINT)
    elif "bytes" not in found:
        fixes.append("A column of bytes is needed too.")
    return " ".join([*fixes, "If the file has no such column, it cannot serve.", _INSTEAD])


def as_log(layout: Layout, mapping: Mapping[str, str]) -> Layout:
    """The layout with the time of a log's line as the flow's end, if it has no other."""
    found = dict(layout.found)
    is_stamp = "start" in found and simplified(found["start"].header) in LOG_TIMES
    if is_stamp and "end" not in found and "start" not in mapping:
        found["end"] = found.pop("start")
    return layout._replace(found=found)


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
