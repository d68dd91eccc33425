"""Flow tables, one file after another: the exporter's rules are applied, and the rows typed."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from flowsplit.core.arrays import Ints
from flowsplit.core.parallel import ahead
from flowsplit.core.units import counted
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.text import Input
from flowsplit.inputs.traffic.model import CHUNK, Flows, ReadTally, select
from flowsplit.inputs.traffic.records import collected
from flowsplit.inputs.traffic.records.exporters import UNKNOWN
from flowsplit.inputs.traffic.records.fields import FIELDS, REVERSE_HINT, parse_mapping
from flowsplit.inputs.traffic.records.gateways import NatGateways, warn_of_gateways
from flowsplit.inputs.traffic.records.layout import (
    NAME,
    PACKET_ENDS,
    PARENTS,
    VANTAGE,
    Layout,
    rule_column,
)
from flowsplit.inputs.traffic.records.sources import Batches, Cells, open_batches
from flowsplit.inputs.traffic.records.tunnels import Tunnels
from flowsplit.inputs.traffic.records.typed import NO_BYTES, NUMBERED, as_flows
from flowsplit.inputs.traffic.totals import ReportingPoints, RunningTotals

_MOST_BAD = 250_000  # rows in a row. Trying every notation on so many takes a second or two.
_PORTS = ("sport", "dport")
_REPEATED = "also reported at another interface"


class Tables:
    def __init__(
        self, columns: Mapping[str, str] | Sequence[str], sampling: float | None, tally: ReadTally
    ) -> None:
        self._mapping = parse_mapping(columns)
        self._sampling = sampling
        self._tally = tally
        self._vantages = ReportingPoints()
        self._gateways = NatGateways()
        self._tunnels = Tunnels(tally.skipped)
        self._totals = RunningTotals(tally.skipped)
        self._said: set[str] = set()

    def read(self, source: Input, headers: Sequence[str] = ()) -> tuple[str, Iterator[Flows]]:
        """The name of the format, and the records. Bad rows are counted, with a warning."""
        checker = RowChecker(source.name, skip_bad=True)
        batches = open_batches(source, self._mapping, checker, headers)
        first = list(itertools.islice(batches.cells, 1))
        exporter = first[0].layout.exporter if first else UNKNOWN
        batches = batches._replace(cells=itertools.chain(iter(first), batches.cells))
        return f"{exporter.name} {batches.format}", self._flows(batches, checker)

    def finish(self, name: str) -> Iterator[Flows]:
        """The flows that are left, after the last file."""
        yield from self._tunnels.drain()
        yield from self._totals.drain()
        if self._totals.inferred:
            self._tally.warnings.append(
                f"{name}: flows are reported again and again with the same start and more bytes, "
                "so their counters were taken for running totals."
            )

    def _flows(self, batches: Batches, cutting: RowChecker) -> Iterator[Flows]:
        """The flows in the batches. Another thread cuts them into cells, with its own checker."""
        checker = RowChecker(cutting.file, skip_bad=True, place=cutting.place)
        timed = ported = False
        layout = None
        for cells in ahead(batches.cells, 1):
            flows, rows, frame = self._typed(cells, batches, checker)
            if len(flows.keys):
                layout = cells.layout
                timed = timed or bool((flows.ends > flows.starts).any())
                ported = ported or any(cells.frame[n].count() for n in _PORTS if n in layout.found)
            flows = self._counted_once(flows, rows, frame, cells.layout, checker)
            self._tally.done = cells.done
            for start in range(0, len(flows.keys), CHUNK):
                yield Flows(*(np.asarray(column)[start : start + CHUNK] for column in flows))
            if self._tunnels.is_full:
                yield from self._tunnels.drain()
        self._tally.skipped.update(cutting.skipped + checker.skipped)
        self._tally.warnings += cutting.warnings + checker.warnings
        if layout:
            names = [column.name for column in FIELDS if column.name in layout.found]
            self._tally.columns |= {name: layout.found[name].header for name in names}
            for text in _layout_warnings(layout, checker, timed, ported):
                if text not in self._said:  # once for all the files
                    self._said.add(text)
                    self._tally.warnings.append(f"{checker.file}: {text}")

    def _typed(
        self, cells: Cells, batches: Batches, checker: RowChecker
    ) -> tuple[Flows, Ints, pl.DataFrame]:
        """The flows, the row of each, and the rows."""
        layout = cells.layout
        raw = _rewritten(_by_rules(cells.frame, layout, checker), layout)
        raw = self._gateways.inner_legs(raw, checker)
        wanted = len(raw)
        empty_before = checker.skipped[NO_BYTES]
        columns = [c for c in layout.columns if c.name in raw.columns and "rule" not in c.name]
        typed = [name for name, kind in NUMBERED.items() if raw.schema.get(name) == kind]
        frame = checker.convert(raw, columns, layout.found, batches.notation, typed)
        if layout.exporter.rows_are_packets:
            frame = frame.with_columns(packets=1.0)
        frame = collected.with_absent_times(frame, layout, checker)
        frame = collected.without_copies(frame, layout, checker)
        flows, frame, rows = as_flows(frame, checker, self._sampling)
        sound = len(frame) + checker.skipped[NO_BYTES] - empty_before
        checker.note_batch(wanted, sound, _MOST_BAD)
        lacks_ends = not layout.found.keys() >= set(PACKET_ENDS.values())
        if all(layout.exporter.packet_ends) and lacks_ends and VANTAGE in layout.found:
            warn_of_gateways(frame, checker)
        return flows, rows, frame

    def _counted_once(
        self, flows: Flows, rows: Ints, frame: pl.DataFrame, layout: Layout, checker: RowChecker
    ) -> Flows:
        """The flows, less those whose bytes another record holds, or may turn out to hold."""
        if NAME in frame.columns:
            parents = frame.get_column(PARENTS, default=frame[NAME].clear(len(frame)))
            return self._tunnels.outer(flows, rows, frame[NAME], parents)
        if not len(rows):
            return flows
        if VANTAGE not in frame.columns:
            return collected.hold_repeated(flows, rows, frame, layout, self._totals)
        names = frame[VANTAGE].fill_null("")
        numbers = {name: self._vantages.number(name) for name in names.unique()}
        places = names.replace_strict(numbers, return_dtype=pl.Int64).to_numpy()[rows]
        if (repeats := self._vantages.repeats(flows.keys, places)).any():
            checker.skipped[_REPEATED] += int(repeats.sum())
            return select(flows, np.flatnonzero(~repeats))
        return flows


def _by_rules(frame: pl.DataFrame, layout: Layout, checker: RowChecker) -> pl.DataFrame:
    for number, skip in enumerate(layout.exporter.skips):
        if (name := rule_column(number)) in layout.found:
            matches = pl.col(name).cast(pl.String).str.contains(f"(?i){skip.pattern}")
            frame = checker.skip(frame, matches != skip.unless, skip.reason)
    return frame


def _rewritten(frame: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """The rows in the usual spellings, and with a date put before a time of day."""
    texts = {name for name, kind in frame.schema.items() if kind == pl.String}
    changes = [
        pl.col(name).str.replace(*rewrite).replace("", None)
        for name, rewrite in layout.exporter.rewrites.items()
        if name in texts
    ]
    frame = frame.with_columns(changes)
    for name in texts & {"start", "end"} if "date" in frame.columns else ():
        dated = pl.concat_str("date", name, separator=" ")
        is_clock = pl.col(name).str.contains(r"^\d\d?:\d\d") & pl.col("date").is_not_null()
        frame = frame.with_columns(pl.when(is_clock).then(dated).otherwise(name).alias(name))
    return frame


def _layout_warnings(
    layout: Layout, checker: RowChecker, timed: bool, ported: bool
) -> Iterator[str]:
    exporter = layout.exporter
    if exporter.warning:
        yield exporter.warning
    if not timed and not exporter.rows_are_packets:
        yield "no record has a later end or a duration, so each flow's bytes fall in one instant."
    if not ported:
        yield "no record has ports, so only addresses are hashed."
    elif lacking := [name for name in _PORTS if name not in layout.found]:
        yield f"no column gives {lacking[0]}, so it is 0. Give --column {lacking[0]}=HEADER."
    for skip in exporter.skips:
        if skip.warning and (count := checker.skipped[skip.reason]):
            yield f"skipped {counted(count, 'row')}: {skip.reason}. {skip.warning}"
    if unread := layout.unread_counts:
        yield (
            f"all bytes were taken to go from source to destination, and {unread[0][:60]!r} was "
            f"not used. {REVERSE_HINT}"
        )
