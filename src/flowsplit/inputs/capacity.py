"""A link's capacity over time, from a mahimahi trace or a table."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.inputs.text import located, read_text

STEP = 0.1  # seconds

_OPPORTUNITY = 1500 * 8  # bits that each line of a mahimahi trace lets pass
_LONGEST = 30 * 86_400.0  # a trace is held in memory, step by step
_LONGEST_HOLD = 5  # a row's rate holds for at most this many of the usual spacing
_LEAST_PLAIN_RATE = 10_000  # a column without a unit that stays below this is in Mbit/s
_LONGEST_SPARSE = 86_400  # seconds. A step takes memory even if no packet falls in it.


class CapacityTrace(NamedTuple):
    """A link's bit/s in each `STEP`. It starts again when it ends."""

    received: Floats
    sent: Floats | None  # None where the file has only one direction

    def at(self, seconds: float) -> int:
        """The index of the rates that hold at this time."""
        return int(seconds / STEP) % len(self.received)


def read_trace(path: str | Path) -> CapacityTrace:
    """The trace in a file: mahimahi's, with a time in ms a line, or a table of times and rates."""
    text = read_text(path)
    with located(str(path)):
        trace = (
            _mahimahi(text)
            if re.fullmatch(r"[0-9\s]*", text) and not re.search(r"\d[ \t]+\d", text)
            else _table(path)
        )
        if not trace.received.any():
            raise InputError(
                "the trace has no capacity in it", fix="Check that it is the right file."
            )
    return trace


def _mahimahi(text: str) -> CapacityTrace:
    times = np.fromstring(text.strip(), sep=" ") / 1000
    if not len(times) or not times[-1]:
        return CapacityTrace(np.zeros(1), None)
    if len(back := np.flatnonzero(np.diff(times) < 0)):
        fix = "A mahimahi trace lists rising times in ms. Give a table of rates a header."
        raise InputError(f"number {back[0] + 2:,} is less than the one before", fix=fix)
    within("the trace's length in seconds", times[-1], 0, _LONGEST)
    if times[-1] > max(_LONGEST_SPARSE, len(times)):
        cause = "the trace lasts over a day, with less than a packet a second"
        raise InputError(cause, fix="A mahimahi trace counts milliseconds from its own start.")
    # The trace repeats, and may be far shorter than a step: one line that reads 1 is 12 Mbit/s.
    edges = np.arange(max(round(times[-1] / STEP), 1) + 1) * STEP
    rounds, rest = np.divmod(edges + 1e-9, times[-1])
    passed = rounds * len(times) + np.searchsorted(times, rest, "right")
    return CapacityTrace(np.diff(passed) * (_OPPORTUNITY / STEP), None)


def _table(path: str | Path) -> CapacityTrace:
    """The trace in a table. Long gaps between rows, as between measurements, are cut out."""
    from flowsplit.inputs.tables.reader import Column, read_table

    columns = (
        Column("time", ("timestamp", "timestamp_start_dl", "start", "seconds", "date"), "time"),
        Column("download", ("capacity", "rate", "down", "received", "throughput"), "rate"),
        Column("upload", ("up", "sent"), "rate", required=False),
    )
    rows = read_table(path, columns).frame.sort("time")
    if len(rows) < 2:
        raise InputError("a trace needs two rows or more", fix="Give a time and a rate on each.")
    gaps = np.diff(rows["time"].to_numpy())
    if not (usual := float(np.median(gaps))):
        raise InputError("most rows have the same time", fix="Give each time once.")
    ends = np.r_[0, np.where(gaps > _LONGEST_HOLD * usual, usual, gaps), usual].cumsum()
    within("the trace's length in seconds", ends[-1], STEP, _LONGEST)
    edges = np.arange(round(ends[-1] / STEP) + 1) * STEP

    def resampled(name: str) -> Floats:
        rates = rows[name].fill_null(strategy="forward").fill_null(strategy="backward").to_numpy()
        bits = np.r_[0, (rates * np.diff(ends)).cumsum()]
        return (
            np.diff(np.interp(edges, ends, bits))
            / STEP
            * (1e6 if rates.max() < _LEAST_PLAIN_RATE else 1)
        )

    has_upload = "upload" in rows.columns and rows["upload"].null_count() < len(rows)
    return CapacityTrace(resampled("download"), resampled("upload") if has_upload else None)
