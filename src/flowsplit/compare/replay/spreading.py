"""Flow records cut at interval boundaries. Only those that are active are held in memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from flowsplit.compare.replay.flows import FlowIndex, with_room
from flowsplit.compare.replay.ordering import RECORD, Ordering
from flowsplit.compare.replay.pieces import Piece
from flowsplit.core.arrays import Floats, Records
from flowsplit.core.errors import InputError
from flowsplit.core.jit import kernel
from flowsplit.core.parallel import ahead
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.units import show_time
from flowsplit.inputs.traffic.model import Flows, Traffic

# A few flow records can span any time, so the work is bounded by the intervals that they cover.
MAX_INTERVALS = 2_000_000
_COMFORTABLE_INTERVALS = 20_000
_ROUND_INTERVALS = (2, 5, 10, 30, 60, 300, 900, 3600, 21_600, 86_400)

_ASSUMED_PACKET_SIZE = 1000  # bytes, for records that count no packets


class FlowRecords:
    """A file's flow records, numbered and sorted once for any number of passes."""

    def __init__(self, traffic: Traffic) -> None:
        self.name = traffic.name
        self.index = FlowIndex()
        self._records = Ordering()
        packets = 0.0
        self._origin = np.inf
        self._latest = -np.inf
        for chunk in ahead(cast(Iterator[Flows], traffic.chunks)):
            records = np.empty(len(chunk.keys), RECORD)
            records["start"] = chunk.starts
            records["end"] = chunk.ends
            records["flow"] = self.index.numbers(chunk.keys)
            records["size"] = chunk.sizes
            assumed = chunk.sizes / _ASSUMED_PACKET_SIZE
            records["packets"] = np.where(chunk.packets > 0, chunk.packets, assumed)
            self._records.add(records)
            packets += chunk.packets.sum()
            self._origin = min(self._origin, float(chunk.starts.min()))
            self._latest = max(self._latest, float(chunk.ends.max()))
        self.packets = round(packets)

    def intervals(self, interval: float, enough: float = np.inf) -> float:
        """How many intervals of this length have traffic. Counting stops beyond `enough`."""
        total = 0.0
        reach = -1.0
        for records in self._records:
            firsts = self._numbers(records, interval)
            lasts = np.maximum(np.ceil((records["end"] - self._origin) / interval) - 1, firsts)
            covered = np.maximum.accumulate(np.concatenate(([reach], lasts)))
            total += np.maximum(lasts - np.maximum(firsts - 1, covered[:-1]), 0).sum()
            reach = covered[-1]
            if total > enough:
                break
        return float(total)

    def comfortable_interval(self, least: float) -> float:
        """`least`, or the first round interval above it at which replay takes only seconds."""
        choices = [least, *(float(choice) for choice in _ROUND_INTERVALS if choice > least)]
        return next((c for c in choices if self._fits(c, _COMFORTABLE_INTERVALS)), choices[-1])

    def pieces(self, interval: float, progress: Progress = no_progress) -> Iterator[Piece]:
        """Each record's bytes and packets, spread evenly over its life."""
        if not self._fits(interval, MAX_INTERVALS):
            raise InputError(
                f"the flows cover {self.intervals(interval):,.0f} intervals of "
                f"{show_time(interval)}, and the limit is {MAX_INTERVALS:,}",
                fix="Give a longer --interval, or correct the records' start and end times.",
            )
        active = np.zeros(0, RECORD)
        count = 0
        number = 0
        done = 0
        for first, records in self._by_interval(interval):
            while count and number < first:
                number += 1
                piece, count = _spread(active[:count], active, 0, number, interval, self._origin)
                yield piece
            if len(records):
                number = int(first)
                active = with_room(active, count + len(records))
                piece, count = _spread(records, active, count, number, interval, self._origin)
                yield piece
                done += len(records)
                progress(done / self._records.count)

    def _by_interval(self, interval: float) -> Iterator[tuple[float, Records]]:
        """Each interval's number and the records that start in it; at last infinity and none."""
        for records in ahead(iter(self._records)):
            numbers = self._numbers(records, interval)
            cuts = [0, *(np.flatnonzero(numbers[1:] != numbers[:-1]) + 1).tolist(), len(records)]
            for start, stop in pairwise(cuts):
                yield float(numbers[start]), records[start:stop]
        yield np.inf, np.zeros(0, RECORD)

    def _fits(self, interval: float, most: int) -> bool:
        spanned = (self._latest - self._origin) / interval + 1
        return spanned <= most or self.intervals(interval, most) <= most

    def _numbers(self, records: Records, interval: float) -> Floats:
        return np.floor((records["start"] - self._origin) / interval)  # type: ignore[no-any-return]


@kernel
def _spread(
    records: Records, active: Records, count: int, number: int, interval: float, origin: float
) -> tuple[Piece, int]:
    """The records' parts in interval `number`. Those that go on join the first `count` active."""
    length = len(records)
    flows = np.empty(length, np.int64)
    sizes = np.empty(length)
    packets = np.empty(length)
    firsts = np.empty(length)
    lasts = np.empty(length)
    for i in range(length):
        record = records[i]
        start = record.start - origin
        end = record.end - origin
        firsts[i] = min(max(number * interval, start), end)
        lasts[i] = min(max((number + 1) * interval, start), end)
        goes_on = end / interval > number + 1
        part = (lasts[i] - firsts[i]) / (end - start) if end > start else 1.0
        flows[i] = record.flow
        sizes[i] = record.size * part
        packets[i] = record.packets * part
        if goes_on:
            active[count] = record
            count += 1
    return Piece(number, flows, sizes, packets, firsts, lasts), count
