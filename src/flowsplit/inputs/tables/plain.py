"""Blocks of a machine's output, typed straight from their bytes.

Polars could cut them into cells too. But to allow for all that people write, its cells must be text
that is then trimmed, checked and converted, and that takes four times as long. So a column comes
from here if every cell in the block has the plainest form, and otherwise from there.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from flowsplit.core.arrays import Bytes, Ints
from flowsplit.core.jit import bare_kernel, part

# `1500`; `17.25`; `2024-01-31T13:45:00.250Z`; `192.0.2.1`, which becomes its 32 bits.
Form: TypeAlias = Literal["whole", "decimal", "instant", "address"]

_NEWLINE, _QUOTE, _ZERO, _POINT, _DASH, _COLON, _SPACE, _T, _Z = b'\n"0.-: TZ'
_NOT_PLAIN = -1
_MOST_DIGITS = 18  # which always fit in 63 bits
_EXACT = 1 << 53  # a float holds any whole number below this, so one division rounds it rightly
_MICROSECONDS = 1_000_000
_SECONDS_END = 19  # characters in a date and a time of day
_DAYS_BEFORE = np.array([0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365])  # each month
_LEAP_DAYS_TO_1970 = 477


def read_plain(
    data: bytes, separator: str, width: int, forms: Mapping[int, tuple[Form, ...]]
) -> dict[int, pl.Series] | None:
    """By position, those columns whose cells all have one of their `forms`.

    None unless each line has `width` cells and no quote, and starts with a digit, as no header,
    comment or row of totals does.
    """
    text = np.frombuffer(data, np.uint8)
    edges = np.empty(len(text) + 2, np.int32)  # the separator before each cell
    cells = _cut(text, ord(separator), width, edges)
    if cells <= 0:
        return None
    columns = {}
    for position, choices in forms.items():
        before = edges[position:cells:width]
        after = edges[position + 1 : cells + 1 : width]
        for form in choices:
            read, kind = _READERS[form]
            values = np.empty(len(before), np.float64 if form == "decimal" else np.int64)
            if read(text, before, after, values):
                columns[position] = pl.Series(values).cast(kind)
                break
    return columns


@bare_kernel
def _cut(text: Bytes, separator: int, width: int, edges: NDArray[np.int32]) -> int:
    """Note where each cell ends. Return how many there are, if the lines are as they should be."""
    edges[0] = -1
    count = lines = quotes = 0
    for at in range(len(text)):  # compiles without a branch, which could not be predicted
        character = text[np.uint64(at)]
        edges[np.uint64(count + 1)] = at
        count += 1 if (character == separator) | (character == _NEWLINE) else 0
        lines += 1 if character == _NEWLINE else 0
        quotes += 1 if character == _QUOTE else 0
    if quotes or count != lines * width:
        return _NOT_PLAIN
    for first in range(0, count, width):
        start = edges[first] + 1
        if text[edges[first + width]] != _NEWLINE or _number(text, start, start + 1) < 0:
            return _NOT_PLAIN
    return count


@part
def _number(text: Bytes, start: int, end: int) -> int:
    if not 0 < end - start <= _MOST_DIGITS:
        return _NOT_PLAIN
    value = 0
    for at in range(start, end):
        digit = np.int64(text[np.uint64(at)]) - _ZERO
        if not 0 <= digit <= 9:
            return _NOT_PLAIN
        value = 10 * value + digit  # type: ignore[assignment]
    return value


@part
def _next_point(text: Bytes, start: int, end: int) -> int:
    while start < end and text[np.uint64(start)] != _POINT:
        start += 1
    return start


@bare_kernel
def _wholes(text: Bytes, before: Ints, after: Ints, values: Ints) -> bool:
    for row in range(len(values)):
        values[row] = _number(text, before[row] + 1, after[row])
        if values[row] < 0:
            return False
    return True


@bare_kernel
def _decimals(text: Bytes, before: Ints, after: Ints, values: Ints) -> bool:
    for row in range(len(values)):
        start = int(before[row]) + 1
        end = int(after[row])
        point = _next_point(text, start, end)
        places = max(end - point - 1, 0)
        whole = _number(text, start, point)
        fraction = _number(text, point + 1, end) if point < end else 0
        if whole < 0 or fraction < 0 or (whole + 1.0) * 10.0**places > _EXACT:
            return False
        values[row] = (whole * 10**places + fraction) / 10**places
    return True


@bare_kernel
def _addresses(text: Bytes, before: Ints, after: Ints, values: Ints) -> bool:
    for row in range(len(values)):
        start = int(before[row]) + 1
        address = 0
        for place in range(4):
            end = _next_point(text, start, after[row]) if place < 3 else int(after[row])
            octet = _number(text, start, end)
            if not 0 <= octet <= 255 or (text[start] == _ZERO and end - start > 1):
                return False
            address = address << 8 | octet
            start = end + 1
        values[row] = address
    return True


@bare_kernel
def _instants(text: Bytes, before: Ints, after: Ints, values: Ints) -> bool:
    """Read ISO times as microseconds since 1970. Returns False if a cell is not one."""
    for row in range(len(values)):
        start = int(before[row]) + 1
        end = after[row] - 1 if text[after[row] - 1] == _Z else int(after[row])
        places = end - start - _SECONDS_END - 1
        if not -1 <= places <= 6:
            return False
        fraction = 0
        if places >= 0:
            fraction = _number(text, end - places, end)
            if fraction < 0 or text[end - places - 1] != _POINT:
                return False
            for _ in range(6 - places):
                fraction *= 10
        days = _days(text, start)
        seconds = _time_of_day(text, start + 11)
        if days < 0 or seconds < 0 or text[start + 10] not in (_SPACE, _T):
            return False
        values[row] = (86_400 * days + seconds) * _MICROSECONDS + fraction
    return True


@part
def _days(text: Bytes, at: int) -> int:
    """The days since 1970 of a date like 2024-01-31."""
    year = _number(text, at, at + 4)
    month = _number(text, at + 5, at + 7)
    day = _number(text, at + 8, at + 10)
    if year < 1970 or not 1 <= month <= 12 or text[at + 4] != _DASH or text[at + 7] != _DASH:
        return _NOT_PLAIN
    is_leap = year % 4 == 0 and (year % 100 != 0 or year % 400 == 0)
    length = 29 if is_leap and month == 2 else _DAYS_BEFORE[month] - _DAYS_BEFORE[month - 1]
    if not 1 <= day <= length:
        return _NOT_PLAIN
    last_february = year if month > 2 else year - 1
    leap_days = (
        last_february // 4 - last_february // 100 + last_february // 400 - _LEAP_DAYS_TO_1970
    )
    return int(365 * (year - 1970) + leap_days + _DAYS_BEFORE[month - 1] + day - 1)


@part
def _time_of_day(text: Bytes, at: int) -> int:
    """The seconds since midnight of a time like 13:45:00."""
    hours = _number(text, at, at + 2)
    minutes = _number(text, at + 3, at + 5)
    seconds = _number(text, at + 6, at + 8)
    is_clock = text[at + 2] == _COLON and text[at + 5] == _COLON
    if not (is_clock and 0 <= hours < 24 and 0 <= minutes < 60 and 0 <= seconds < 60):
        return _NOT_PLAIN
    return 3600 * hours + 60 * minutes + seconds


_READERS: dict[Form, tuple[Callable[..., bool], Any]] = {
    "whole": (_wholes, pl.UInt64),
    "decimal": (_decimals, pl.Float64),
    "instant": (_instants, pl.Datetime("us")),
    "address": (_addresses, pl.UInt32),
}
