"""Numbers and times as people and spreadsheets write them, a column at a time."""

import re
from collections.abc import Callable
from functools import partial

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.core.units import EXPONENT, number_pattern
from flowsplit.inputs.tables.columns import Kind, unit_scale

# Either mark anywhere among the digits: `_WRITTEN_WITH` then tells which readings are valid.
_QUANTITY = rf"^([-+]?[\d.,]*\d[.,]?{EXPONENT})\s*(\pL\S*)?$"
_EITHER_MARK = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_GROUPING = {".": ",", ",": "."}  # by decimal mark
_WRITTEN_WITH = {mark: f"^[-+]?{number_pattern(mark, by)}$" for mark, by in _GROUPING.items()}
_CLOCK = r"^(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)$"
_HEXADECIMAL = r"^0[xX]([0-9a-fA-F]{1,12})$"
_PLAIN_ISO = r"\d{4}-\d\d-\d\d([T ])\d\d:\d\d:\d\d((?:\.(?:\d{3}){1,3})?)(Z?|[-+][\d:]{4,5})"
_SLASHED = r"^(\d{1,2})[/-](\d{1,2})[/-]\d{4}"
_DATES = ("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d %b %Y", "%b %d %Y", "%d-%b-%Y")
_TIMES_OF_DAY = (" %H:%M:%S%.f", " %H:%M:%S%.f%#z", " %H:%M", " %I:%M:%S%.f %p", " %I:%M %p")

# No date after 1973 has fewer epoch milliseconds than this, nor any before 5138 more seconds.
_EPOCH_MILLISECONDS = 1e11
_SPREADSHEET_DAYS = (36_526, 54_789)  # the years 2000 to 2049


class Ambiguous(InputError):
    """A value with two readings. `row` is its position in the series."""

    def __init__(self, values: pl.Series, where: pl.Series, readings: str, fix: str) -> None:
        self.row = int(where.arg_true()[0])
        super().__init__(f"{values[self.row]!r} {readings}", fix=fix)


class Notation:
    """How one file writes numbers and dates, learnt from the values that leave no doubt.

    `point_is_decimal` settles `1.234` where nothing else does: so it is in machine formats, and
    in files whose commas separate cells. Cells are separated by `semicolons` where the comma is the
    decimal mark, which settles `1,748` seconds. Only a spreadsheet writes a date as a count of
    days.
    """

    def __init__(
        self, point_is_decimal: bool, from_spreadsheet: bool = True, semicolons: bool = False
    ) -> None:
        self._semicolons = semicolons
        self._point_is_decimal = point_is_decimal
        self._from_spreadsheet = from_spreadsheet
        self._marks: dict[str, set[str]] = {}  # by column, the decimal marks seen
        self._clock_marks: set[str] = set()  # those in the seconds of times of day
        self._date_orders: set[str] = set()
        self._timed: set[str] = set()  # columns whose numbers are known not to be days

    def parse_plain(self, cells: pl.Series, kind: Kind, scale: float | None) -> pl.Series | None:
        """As `parse`, quickly, if all are whole numbers from 0 up or ISO times of one length."""
        if cells.dtype == pl.Datetime:
            return _as_seconds(cells)
        if cells.dtype == pl.UInt64:
            return self._plain_numbers(cells, kind, scale)
        if cells.dtype != pl.String or cells.is_empty():
            return None
        if kind == "time" and (iso := re.fullmatch(_PLAIN_ISO, cells[0] or "")):
            fraction = f".%{len(iso[2]) - 1}f" if iso[2] else ""  # six times as quick as %.3f
            zone = "%#z" if iso[3] not in ("", "Z") else iso[3]
            values = _parse_dates(cells, f"%Y-%m-%d{iso[1]}%H:%M:%S{fraction}{zone}")
            self._clock_marks.update("." if fraction else "")
            return values if values.count() == cells.count() else None
        numbers = cells.cast(pl.UInt64, strict=False)
        if numbers.count() < cells.count():
            return None
        return self._plain_numbers(numbers, kind, scale)

    def _plain_numbers(self, numbers: pl.Series, kind: Kind, scale: float | None) -> pl.Series:
        values = numbers.cast(pl.Float64)
        if kind == "time":
            return self._instants(numbers, values, scale)
        return values * scale if scale else values

    def has_points(self, column: str) -> bool:
        """Whether a point in this column is known to be the decimal mark."""
        return self._mark(column, "number") == "."

    def learn(self, cells: pl.Series, kind: Kind) -> None:
        """Note how the cells write numbers. Call it for every column before any is parsed."""
        if kind == "time" and not self._clock_marks:
            self._clock_marks.update(cells.head(100).str.extract(r":\d\d([.,])\d").drop_nulls())
        if kind == "time" and not self._date_orders:
            slashed = cells.filter(cells.str.contains(_SLASHED))
            for group, order in ((1, "%d/%m/%Y"), (2, "%m/%d/%Y")):
                if (slashed.str.extract(_SLASHED, group).cast(pl.Int8, strict=False) > 12).any():
                    self._date_orders.add(order)
        marks = self._marks.setdefault(cells.name, set())
        marked = cells.filter(cells.str.contains("," if marks == {"."} else "[.,]"))
        if len(marked := marked.filter(~marked.str.contains(":", literal=True))):
            digits = _tidied(marked).str.extract(_QUANTITY)
            point, comma = (digits.str.contains(form) for form in _WRITTEN_WITH.values())
            only = {".": point & ~comma, ",": comma & ~point}
            marks.update(mark for mark, readings in only.items() if readings.any())

    def parse(self, cells: pl.Series, kind: Kind, scale: float | None) -> pl.Series:
        """Floats in the base unit of `kind`, null where unreadable. Bare numbers have `scale`."""
        if cells.dtype.is_temporal():
            return _as_seconds(cells)
        numbers = cells.cast(pl.Float64, strict=False)
        if cells.dtype == pl.String and kind != "time" and self._mark(cells.name, kind) != ".":
            numbers = numbers.set(cells.str.contains(_EITHER_MARK).fill_null(False), None)
        values = self._instants(cells, numbers, scale) if kind == "time" else numbers * (scale or 1)
        readers: list[Callable[[pl.Series], pl.Series]] = [self._dates] if kind == "time" else []
        readers += [_clocks] if kind in ("time", "seconds") else []
        readers += [_hexadecimals] if kind == "count" else []
        readers.append(partial(self._quantities, kind=kind, scale=scale))
        for reader in readers:
            unread = values.is_null() & cells.is_not_null()
            if cells.dtype != pl.String or not unread.any():
                break
            values = values.fill_null(reader(cells.set(~unread, None)))
        return values.alias(cells.name)

    def _mark(self, column: str, kind: Kind) -> str:
        """The decimal mark of this column, or else of the file; empty if it is not known."""
        marks = self._marks.get(column) or set().union(*self._marks.values())
        if not marks and kind == "seconds" and not self._point_is_decimal:
            marks = self._clock_marks
        if not marks and self._point_is_decimal:
            return "."
        return next(iter(marks)) if len(marks) == 1 else ""

    def _quantities(self, cells: pl.Series, kind: Kind, scale: float | None) -> pl.Series:
        digits, units = _tidied(cells).str.extract_groups(_QUANTITY).struct.unnest()
        point, comma = (
            digits.set(~digits.str.contains(_WRITTEN_WITH[mark]).fill_null(False), None)
            .str.replace_all(grouping, "", literal=True)
            .str.replace(",", ".", literal=True)
            .cast(pl.Float64, strict=False)
            for mark, grouping in _GROUPING.items()
        )
        mark = self._mark(cells.name, kind)
        numbers = comma.fill_null(point) if mark == "," else point.fill_null(comma)
        doubtful = (point != comma).fill_null(False)
        if not mark or not any(self._marks.values()):
            if kind in ("count", "size") and scale in (None, 1):
                whole = doubtful & units.is_null()  # so the mark groups thousands
                numbers = (
                    pl.select(pl.max_horizontal(point, comma)).to_series().zip_with(whole, numbers)
                )
                doubtful &= ~whole
            if kind in ("seconds", "time") and self._semicolons and not any(self._marks.values()):
                decimal = doubtful & digits.str.contains(",")
                numbers = comma.zip_with(decimal, numbers)
                doubtful &= ~decimal
            if (doubtful := doubtful & (digits.str.contains(",") | (not mark))).any():
                fix = "Write it without a thousands separator, or with a fourth decimal."
                raise Ambiguous(cells, doubtful, "may have decimals or thousands", fix)
        scales = {unit: unit_scale(unit, kind) for unit in units.drop_nulls().unique()}
        known = units.fill_null("").replace_strict(scales | {"": 1.0}, return_dtype=pl.Float64)
        bare = self._instants(cells, numbers, scale) if kind == "time" else numbers * (scale or 1)
        return bare.zip_with(units.is_null(), numbers * known)

    def _instants(self, cells: pl.Series, numbers: pl.Series, scale: float | None) -> pl.Series:
        if cells.dtype == pl.String and cells.str.contains("E+", literal=True).any():
            rounded = cells.str.contains(r"^\d[.,]\d{1,5}E\+(09|1\d)$")
            if rounded.any():
                fix = "Export it again with the column formatted as a whole number."
                raise Ambiguous(cells, rounded, "is a time that a spreadsheet has rounded", fix)
        if scale is not None:
            return numbers / round(1 / scale) if scale < 1 else numbers * scale
        if self._from_spreadsheet and cells.name not in self._timed and numbers.count():
            given = numbers.drop_nulls().to_numpy()
            low, high = _SPREADSHEET_DAYS
            if low <= given.min() <= given.max() < min(high, given.min() + 31) and any(given % 1):
                fix = "End the column's header with its unit: (days) or (s)."
                readings = "may be a spreadsheet's date or seconds"
                raise Ambiguous(cells, numbers.is_not_null(), readings, fix)
            self._timed.add(cells.name)
        for _ in ("ms", "us", "ns"):
            if not (numbers >= _EPOCH_MILLISECONDS).any():
                break
            numbers = (numbers / 1000).zip_with(numbers >= _EPOCH_MILLISECONDS, numbers)
        return numbers

    def _dates(self, cells: pl.Series) -> pl.Series:
        plain = cells.str.replace("T", " ", literal=True).str.strip_suffix("Z")
        values = _parse_dates(plain, "%Y-%m-%d %H:%M:%S%.f")
        if values.count() == cells.count():
            return values
        plain = (
            cells.str.replace(r"(\d)[Tt](\d)|(\d),? +(\d+:)", "${1}${3} ${2}${4}")
            .str.replace(r"(:\d\d),(\d)", "${1}.${2}")
            .str.replace(r" ?(UTC|GMT|[Zz])$", "")
            .str.replace(r"^(\d\d?)-(\d\d?)-(\d{4})", "${1}/${2}/${3}")
            .str.replace(r"^(\pL+) +(\d+),", "${1} ${2}")
        )
        plain = plain.set(~plain.str.contains(r"\b\d{4}\b.* \d+:\d\d").fill_null(False), None)
        orders = list(self._date_orders)
        if len(orders) != 1:
            first, second = plain.str.extract_groups(_SLASHED).struct.unnest()
            doubtful = first.str.zfill(2) != second.str.zfill(2)
            if doubtful.any():
                fix = "Write dates like 2024-02-01 13:45:00."
                raise Ambiguous(cells, doubtful, "may have the day or the month first", fix)
            orders = ["%d/%m/%Y"]
        for form in (date + time for date in (*orders, *_DATES) for time in _TIMES_OF_DAY):
            if (
                values.count() >= plain.count()
                and not (values.is_null() & plain.is_not_null()).any()
            ):
                break
            values = values.fill_null(_parse_dates(plain, form))
        return values


def may_have_words(cells: pl.Series) -> bool:
    """Whether any cell starts with other than a digit, which is quicker to tell than a pattern."""
    return not "0" <= str(cells.min()) <= str(cells.max()) < ":"


def _hexadecimals(cells: pl.Series) -> pl.Series:
    return cells.str.extract(_HEXADECIMAL).str.to_integer(base=16).cast(pl.Float64)


def _tidied(cells: pl.Series) -> pl.Series:
    """The cells with plain digits and signs, and no spaces or apostrophes between thousands."""
    plain = cells.str.normalize("NFKC").str.replace("\N{MINUS SIGN}", "-", literal=True)
    grouped = plain.str.contains(r"^[-+]?\d{1,3}([ '\u2019]\d{3})+(\D|$)").fill_null(False)
    return plain.str.replace_all(r"[ '\u2019](\d)", "${1}").zip_with(grouped, plain)


def _clocks(cells: pl.Series) -> pl.Series:
    parts = cells.str.replace(",", ".", literal=True).str.extract_groups(_CLOCK).struct.unnest()
    hours, minutes, seconds = (part.cast(pl.Float64, strict=False) for part in parts)
    return hours * 3600 + minutes * 60 + seconds


def _parse_dates(cells: pl.Series, form: str) -> pl.Series:
    return _as_seconds(cells.str.to_datetime(form, strict=False, time_unit="us", cache=False))


def _as_seconds(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.Time:
        return cells.cast(pl.Int64) / 1e9
    if cells.dtype == pl.Duration:
        return cells.dt.total_microseconds() / 1e6
    return cells.dt.epoch("us") / 1e6
