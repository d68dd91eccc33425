"""Raw cells turned into typed rows. A bad row is refused or, if so asked, counted and left out."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import TypeAlias

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.core.units import counted
from flowsplit.inputs.tables.cells import Ambiguous, Notation
from flowsplit.inputs.tables.columns import Column, Match
from flowsplit.inputs.text import MAX_USELESS

_Mask: TypeAlias = pl.Series | pl.Expr

_ABSENT = ["-", "(empty)", "NA", "N/A", "n/a", "null", "NULL", "None"]
_EXPECTED = {
    "number": ("a number", "12 or 0.5"),
    "count": ("a number", "12"),
    "size": ("a size", "1500 or 5MB"),
    "rate": ("a rate", "50M, 1G or 64kbit/s"),
    "seconds": ("a duration", "1.5 or 80ms"),
    "time": ("a time", "2024-02-01 13:45:00 or 1706795100"),
}


class RowChecker:
    """Checks the rows of one file. Frames have a `line` column, which errors cite as `place`."""

    def __init__(self, file: str, *, skip_bad: bool = False, place: str = "line") -> None:
        self.file = file
        self.place = place
        self.skip_bad = skip_bad
        self.skipped: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._warnings: dict[str, None] = {}
        self._useless = 0  # rows since the last batch that was of any use

    @property
    def warnings(self) -> list[str]:
        """One for each reason why bad rows were left out, and then those given to `warn`."""
        left_out = [
            f"{self.file}: skipped {counted(self.skipped[reason], 'row')}: {reason} ({example})."
            for reason, example in self._examples.items()
        ]
        return left_out + [f"{self.file}: {warning}" for warning in self._warnings]

    def warn(self, text: str) -> None:
        """Warn, once, of something that was read but may be wrong."""
        self._warnings[text] = None

    def leave_out(self, line: int, reason: str) -> None:
        """Count a bad row that is in no frame."""
        self._examples.setdefault(reason, f"at {self.place} {line}")
        self.skipped[reason] += 1

    def note_batch(self, rows: int, of_use: int, most: int | None = None) -> None:
        """Note how many of a batch's rows were of use, and refuse a long run of useless ones."""
        most = most or MAX_USELESS
        self._useless = 0 if of_use else self._useless + rows
        if self._useless > most:
            why = "; ".join(f"{reason}, {example}" for reason, example in self._examples.items())
            raise InputError(
                f"{most:,} rows in a row cannot be used" + (f" ({why})" if why else ""),
                file=self.file,
                fix="Check that this is the right file.",
            )

    def skip(self, frame: pl.DataFrame, unwanted: _Mask, reason: str) -> pl.DataFrame:
        """`frame` without rows that are no fault, which are only counted."""
        unwanted = _evaluated(frame, unwanted)
        if not unwanted.any():
            return frame
        self.skipped[reason] += int(unwanted.sum())
        return frame.filter(~unwanted.fill_null(False))

    def reject(
        self, frame: pl.DataFrame, bad: _Mask, reason: str, fix: str = "", shown: str = ""
    ) -> pl.DataFrame:
        """`frame` without its `bad` rows, or an error. `shown` is the column to quote."""
        bad = _evaluated(frame, bad)
        if not bad.any():
            return frame
        first = frame.filter(bad).row(0, named=True)
        place = f"{self.place} {first['line']}"
        value = f": {str(first[shown])[:60]!r}" if shown else ""
        if not self.skip_bad:
            raise InputError(reason + value, file=self.file, place=place, fix=fix)
        self._examples.setdefault(reason, f"first at {place}{value}")
        return self.skip(frame, bad, reason)

    def convert(
        self,
        raw: pl.DataFrame,
        columns: Sequence[Column],
        found: Mapping[str, Match],
        notation: Notation,
        typed: Collection[str] = (),
    ) -> pl.DataFrame:
        """`line` and all `columns`, from a frame that has the cells of those that were `found`.

        Those that are `typed` stay as they are.
        """
        present = [c for c in columns if c.name in found and c.name not in typed]
        plain = {
            column.name: values
            for column in present
            if column.kind != "text"
            and (column.blank_ok or not raw[column.name].has_nulls())
            and (values := self._plain(raw, column, found[column.name], notation)) is not None
        }
        raw = raw.with_columns(**plain)
        present = [c for c in present if c.name not in plain]
        for column in present:
            cells = raw[column.name]
            if column.kind != "text" and cells.dtype == pl.String:
                if (absent := cells.is_in(_ABSENT).fill_null(False)).any():
                    raw = raw.with_columns(cells.set(absent, None))
                notation.learn(raw[column.name], column.kind)
        for column in present:
            raw = self._convert_one(raw, column, found[column.name], notation)
        return raw.select(
            "line",
            *(
                pl.col(column.name)
                if column.name in found
                else pl.lit(None, pl.String if column.kind == "text" else pl.Float64).alias(
                    column.name
                )
                for column in columns
            ),
        )

    @staticmethod
    def _plain(
        frame: pl.DataFrame, column: Column, match: Match, notation: Notation
    ) -> pl.Series | None:
        values = notation.parse_plain(frame[column.name], column.kind, match.scale)
        return None if values is None or (values < 0).any() else values

    def _convert_one(
        self, frame: pl.DataFrame, column: Column, match: Match, notation: Notation
    ) -> pl.DataFrame:
        name = column.name
        header = match.header
        if column.required and not column.blank_ok:
            frame = self.reject(frame, frame[name].is_null(), f"{header} has no value", "Give one.")
        if column.kind == "text":
            return frame.with_columns(pl.col(name).cast(pl.String))
        try:
            values = notation.parse(frame[name], column.kind, match.scale)
        except Ambiguous as error:
            place = f"{self.place} {frame['line'][error.row]}, column {header}"
            raise error.at(self.file, place) from None
        frame = frame.with_columns(values.alias("parsed value"))
        what, example = _EXPECTED[column.kind]
        unread = frame[name].is_not_null() & ~values.is_finite().fill_null(False)
        frame = self.reject(
            frame, unread, f"{header} is not {what}", f"Write it like {example}.", name
        )
        if not column.signed:
            negative = frame["parsed value"] < 0
            frame = self.reject(frame, negative, f"{header} is negative", "Give 0 or more.", name)
        return frame.drop(name).rename({"parsed value": name})


def _evaluated(frame: pl.DataFrame, mask: _Mask) -> pl.Series:
    return mask if isinstance(mask, pl.Series) else frame.select(mask).to_series()
