"""Traffic cut at interval boundaries. Intervals without traffic never appear."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.compare.replay.flows import FlowIndex
from flowsplit.core.arrays import Floats, Ints, Record
from flowsplit.core.errors import InputError
from flowsplit.core.jit import kernel
from flowsplit.core.results import Progress
from flowsplit.core.units import counted, show_time
from flowsplit.inputs.traffic.model import Flows, Packets

# Capture hardware and busy kernels misorder packets by far less than this many seconds. A longer
# step back is a clock that was set, or two captures joined, and time carries on from there.
_JITTER = 1.0

# Longer silences are shortened to this, which keeps microseconds exact after a corrupt timestamp.
_LONGEST_GAP = 1e7

# A few flow records can span any time, so the work is bounded by the intervals that they cover.
MAX_INTERVALS = 2_000_000
_COMFORTABLE_INTERVALS = 20_000
_ROUND_INTERVALS = (2, 5, 10, 30, 60, 300, 900, 3600, 21_600, 86_400)

_ASSUMED_PACKET_SIZE = 1000  # bytes, for records that count no packets

_CLOCK = np.dtype([("origin", np.float64), ("latest", np.float64), ("resets", np.int64)])


class Piece(NamedTuple):
    """Traffic within one interval: packets, or the parts of flow records that fall in it."""

    interval: int
    flows: Ints
    sizes: Floats
    packets: Floats
    firsts: Floats  # seconds since the start of the traffic
    lasts: Floats


def packet_pieces(
    chunks: Iterable[Packets], index: FlowIndex, interval: float, warnings: list[str]
) -> Iterator[Piece]:
    clock = None
    for chunk in chunks:
        if clock is None:
            clock = np.array([(chunk.times[0], 0.0, 0)], _CLOCK)
        flows, sizes = index.numbers(chunk.keys), chunk.sizes.astype(np.float64)
        times, ones = _elapsed(chunk.times, clock[0]), np.ones(len(flows))
        intervals = (times / interval).astype(np.int64)
        cuts = (np.flatnonzero(intervals[1:] != intervals[:-1]) + 1).tolist()
        for part in map(slice, [0, *cuts], [*cuts, len(flows)]):
            number = int(intervals[part.start])
            yield Piece(number, flows[part], sizes[part], ones[part], times[part], times[part])
    if clock is not None and clock["resets"][0]:
        warnings.append(
            f"Time steps back by over {_JITTER:g} s at {counted(clock['resets'][0], 'place')}; "
            "packets were replayed in file order. To sort them, run reordercap."
        )


@kernel
def _elapsed(stamps: Floats, clock: Record) -> Floats:
    """Timestamps as seconds since the start, never decreasing."""
    times = np.empty(len(stamps))
    origin, latest = clock.origin, clock.latest
    for i in range(len(stamps)):
        step = stamps[i] - origin - latest
        if step < -_JITTER:
            clock.resets += 1
            origin = stamps[i] - latest
        elif step > _LONGEST_GAP:
            latest += _LONGEST_GAP
            origin = stamps[i] - latest
        else:
            latest = max(latest, stamps[i] - origin)
        times[i] = latest
    clock.origin, clock.latest = origin, latest
    return times


class FlowRecords:
    """All of a file's records in order of their start, which files do not keep."""

    def __init__(self, chunks: Iterable[Flows], index: FlowIndex) -> None:
        parts = [(index.numbers(chunk.keys), *chunk[1:]) for chunk in chunks]
        flows, starts, ends, sizes, packets = map(np.concatenate, zip(*parts, strict=True))
        del parts
        self.packets = round(packets.sum())
        packets = np.where(packets > 0, packets, sizes / _ASSUMED_PACKET_SIZE)
        order, origin = np.argsort(starts, kind="stable"), starts.min()
        self._flows, self._sizes, self._packets = flows[order], sizes[order], packets[order]
        self._starts, self._ends = starts[order] - origin, ends[order] - origin

    def intervals(self, interval: float) -> float:
        """How many intervals of this length have traffic."""
        firsts, lasts = self._span(interval)
        covered = np.concatenate(([-1.0], np.maximum.accumulate(lasts)[:-1]))
        return float(np.maximum(lasts - np.maximum(firsts - 1, covered), 0).sum())

    def comfortable_interval(self, least: float) -> float:
        """`least`, or the first round interval above it at which replay takes only seconds."""
        choices = [least, *(float(choice) for choice in _ROUND_INTERVALS if choice > least)]
        quick = (choice for choice in choices if self.intervals(choice) <= _COMFORTABLE_INTERVALS)
        return next(quick, choices[-1])

    def pieces(self, interval: float, progress: Progress) -> Iterator[Piece]:
        """Each record's bytes and packets, spread evenly over its life."""
        total = self.intervals(interval)
        if total > MAX_INTERVALS:
            raise InputError(
                f"the flows cover {total:,.0f} intervals of {show_time(interval)}, "
                f"and the limit is {MAX_INTERVALS:,}",
                fix="Give a longer --interval, or correct the records' start and end times.",
            )
        firsts, lasts = self._span(interval)
        active, begun, number = np.zeros(0, np.int64), 0, 0.0
        for done in range(int(total)):
            number = number + 1 if len(active) else firsts[begun]
            started = int(np.searchsorted(firsts, number, "right"))
            active, begun = np.concatenate((active, np.arange(begun, started))), started
            yield self._piece(active, int(number), interval)
            active = active[lasts[active] > number]
            progress(done / total)

    def _span(self, interval: float) -> tuple[Floats, Floats]:
        firsts = np.floor(self._starts / interval)
        return firsts, np.maximum(np.ceil(self._ends / interval) - 1, firsts)

    def _piece(self, active: Ints, number: int, interval: float) -> Piece:
        starts, ends = self._starts[active], self._ends[active]
        firsts = np.clip(number * interval, starts, ends)
        lasts = np.clip((number + 1) * interval, starts, ends)
        part = np.divide(lasts - firsts, ends - starts, np.ones(len(active)), where=ends > starts)
        sizes, packets = self._sizes[active] * part, self._packets[active] * part
        return Piece(number, self._flows[active], sizes, packets, firsts, lasts)
