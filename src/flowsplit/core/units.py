"""Times, rates and sizes: as people write them, and as they like to read them.

Inside flowsplit times are seconds, rates bit/s, sizes bytes and ratios fractions.
"""

import math
import re
from contextlib import suppress
from typing import Annotated, TypeAlias

from flowsplit.core.errors import InputError

# Options of a policy, scheme or model with one of these types accept units.
Seconds: TypeAlias = Annotated[float, "time"]
Rate: TypeAlias = Annotated[float, "rate"]

EXPONENT = r"(?:[eE][-+]?\d+)?"


def number_pattern(mark: str = ".", grouping: str = "") -> str:
    """A regular expression, for `re` or Polars, that matches a number without its sign.

    `mark` is the decimal mark. `grouping`, if given, may stand between thousands.
    """
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{grouping}]\d{{3}})+" if grouping else r"\d+"
    return rf"(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+){EXPONENT}"


_QUANTITY = re.compile(rf"\s*\+?({number_pattern()})\s*(\S*)\s*")
_TIMES = {"": 1, "ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600, "d": 86400}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_RATES = {
    prefix + unit: scale
    for prefix, scale in _PREFIXES.items()
    for unit in ("", "bit", "bit/s", "bits/s", "bps", "b/s")
}
_SIZES = {prefix + unit: scale for prefix, scale in _PREFIXES.items() for unit in ("", "b")}
_SIZES |= {"kib": 2.0**10, "mib": 2.0**20, "gib": 2.0**30}


def _quantity(value: str | float, units: dict[str, float], kind: str, example: str) -> float:
    match = _QUANTITY.fullmatch(str(value))
    if match:
        unit = match[2].replace("\N{MICRO SIGN}", "u").lower()
        if unit in units and math.isfinite(number := float(match[1]) * units[unit]):
            return number
    raise InputError(f"{value!r} is not a {kind}", fix=f"Write it like {example}.")


def parse_time(value: str | float) -> float:
    """Seconds from `80ms`, `2min` or a bare number of seconds."""
    return _quantity(value, _TIMES, "time", "80ms, 1.5s or 2min")


def is_bare(value: object) -> bool:
    """Whether this is a number without a unit."""
    match = _QUANTITY.fullmatch(str(value))
    return bool(match and not match[2])


def parse_delay(value: str | float, name: str) -> float:
    """Seconds, for a time usually given in ms. A bare number above 1 is taken for a mistake."""
    seconds = parse_time(value)
    if seconds > 1 and is_bare(value):
        fix = f"Did you mean {seconds:g}ms? If not, write {seconds:g}s."
        raise InputError(f"{name} {seconds:g} would be {seconds:g} seconds", fix=fix)
    return seconds


def parse_rate(value: str | float) -> float:
    """Bit/s from `50M`, `1Gbit/s` or a bare number. Bytes per second are refused, not guessed."""
    if re.search(r"B(/s|ps)\s*$", str(value)):
        raise InputError(f"{value!r} is in bytes per second", fix="Give bits, like 80M or 1Gbit/s.")
    return _quantity(value, _RATES, "rate", "50M, 1G or 64kbit/s")


def parse_size(value: str | float) -> float:
    """Bytes from `10kB`, `5MB`, `1MiB` or a bare number."""
    return _quantity(value, _SIZES, "size", "1500, 10kB or 5MB")


def parse_amount(text: str) -> float:
    """A time, rate, size or percentage, whichever its unit says, in our units; else NaN.

    A lone `m` is none of them, since it could mean minutes, milli or mega.
    """
    if re.search(r"[\d. ]m\s*$", text):
        return math.nan
    for parse in (parse_time, parse_rate, parse_size, _parse_percent):
        with suppress(InputError):
            return parse(text)
    return math.nan


def _parse_percent(text: str) -> float:
    return _quantity(text, {"%": 0.01}, "percentage", "5%")


def _scaled(value: float, steps: tuple[tuple[float, str], ...]) -> str:
    scale, unit = next((step for step in steps if abs(value) >= step[0] * 0.9995), steps[-1])
    return f"{show_number(value / scale)} {unit}"


def show_number(value: float) -> str:
    """Three significant digits; large values in full, with thousands separated."""
    if not math.isfinite(value):
        return "-"
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.3g}"


def show_percent(fraction: float | None, digits: int = 2) -> str:
    return "-" if fraction is None or not math.isfinite(fraction) else f"{fraction:.{digits}%}"


def show_rate(rate: float) -> str:
    steps = ((1e12, "Tbit/s"), (1e9, "Gbit/s"), (1e6, "Mbit/s"), (1e3, "kbit/s"), (1, "bit/s"))
    return _scaled(rate, steps)


def show_size(size: float) -> str:
    return _scaled(size, ((1e12, "TB"), (1e9, "GB"), (1e6, "MB"), (1e3, "kB"), (1, "B")))


def show_time(seconds: float) -> str:
    return _scaled(seconds, ((1, "s"), (1e-3, "ms"), (1e-6, "us"))) if seconds else "0 s"


def counted(count: int, noun: str) -> str:
    """A count with its noun, such as `1 flow` or `2,580 flows`."""
    return f"{count:,} {noun}" + ("" if count == 1 else "s")
