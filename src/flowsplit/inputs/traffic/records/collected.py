"""Rows of a collector such as nfcapd, which stores what routers sent without making sense of it.

They get the same treatment as the routers' own messages get in `exports`.
"""

import numpy as np
import polars as pl

from flowsplit.core.arrays import Ints
from flowsplit.inputs.tables.columns import simplified
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.traffic.model import MAX_DURATION, Flows, select
from flowsplit.inputs.traffic.records.fields import OUT_BYTES
from flowsplit.inputs.traffic.records.layout import EVENT, EVENT_TIME, RECEIPT, REPORTER, Layout
from flowsplit.inputs.traffic.totals import REPORT, TOTAL, UNSTATED, UPDATE, RunningTotals

# Of an exporter's records with both counters. Requests and replies are alike in few but pings,
# while a router changes the size of few packets.
_MOSTLY_ALIKE = 0.9

# A running total is sent again when its flow outlasts the exporter's active timeout. That is at
# least so many seconds, so shorter records need not be held.
_LEAST_TIMEOUT = 9.0


def with_absent_times(frame: pl.DataFrame, layout: Layout, checker: RowChecker) -> pl.DataFrame:
    """The rows with each time of zero replaced by the event's time, or else that of receipt."""
    if not layout.exporter.receipt or not {"start", "end"} <= set(frame.columns):
        return frame
    known = {
        name: pl.col(name).replace(0, None)
        for name in ("start", "end", EVENT_TIME, RECEIPT)
        if name in frame.columns
    }
    is_event = (frame["end"] == 0) & (frame["start"] > 0)
    if EVENT not in frame.columns and is_event.any():
        checker.warn(
            "some rows have no end, like a firewall's events, whose bytes may be counted twice. "
            "Give the nfcapd files themselves, or the output of nfdump -o json."
        )
    order = ("end", EVENT_TIME, "start", RECEIPT)
    end = pl.coalesce(*(known[name] for name in order if name in known), 0.0)
    start = known["start"].fill_null(end)
    is_sane = (end - start).abs() <= MAX_DURATION
    # Some routers send the two times the wrong way round.
    frame = frame.with_columns(
        start=pl.when(is_sane).then(pl.min_horizontal(start, end)).otherwise(end),
        end=pl.when(is_sane).then(pl.max_horizontal(start, end)).otherwise(end),
    )
    if "duration" in frame.columns:  # which nfdump works out from the times as they were
        frame = frame.with_columns(pl.when(pl.col("duration") <= MAX_DURATION).then("duration"))
    return frame


def without_copies(frame: pl.DataFrame, layout: Layout, checker: RowChecker) -> pl.DataFrame:
    """The rows without "out" counters that are no replies, but the same traffic leaving."""
    reverse = layout.found.get("reverse_bytes")
    if not reverse or simplified(reverse.header) not in OUT_BYTES or "bytes" not in frame.columns:
        return frame
    if not frame["reverse_bytes"].sum():
        return frame
    counters = [
        name for name in ("bytes", "packets") if {name, f"reverse_{name}"} <= set(frame.columns)
    ]
    is_alike = pl.all_horizontal(pl.col(name) == pl.col(f"reverse_{name}") for name in counters)
    has_both = (pl.col("bytes") > 0) & (pl.col("reverse_bytes") > 0) & ~_is_firewall(frame)
    are_copies = is_alike.filter(has_both).mean() >= _MOSTLY_ALIKE
    if REPORTER in frame.columns:
        are_copies = are_copies.over(REPORTER)
    is_copy = frame.select((are_copies & has_both).fill_null(False)).to_series()
    if not is_copy.any():
        return frame
    checker.warn(
        f"{reverse.header} repeats {layout.found['bytes'].header}, so it was taken for the same "
        "traffic as it left the router, and not for replies."
    )
    return frame.with_columns(frame[f"reverse_{name}"].set(is_copy, 0) for name in counters)


def hold_repeated(
    flows: Flows, rows: Ints, frame: pl.DataFrame, layout: Layout, totals: RunningTotals
) -> Flows:
    """Give `totals` the flows that other records may overlap, and return the rest."""
    counter = layout.found.get("bytes")
    says_total = counter is not None and simplified(counter.header) == "octettotalcount"
    if not (says_total or layout.exporter.receipt):
        return flows
    is_firewall = frame.with_columns(flag=_is_firewall(frame))["flag"].to_numpy()[rows]
    is_held = is_firewall | says_total | (flows.ends - flows.starts >= _LEAST_TIMEOUT)
    if not len(held := np.flatnonzero(is_held)):
        return flows
    reports = np.zeros(len(held), REPORT)
    reports["kind"] = TOTAL if says_total else UNSTATED
    reports["dated"] = "start" in layout.found or "duration" in layout.found
    if (events := is_firewall[held]).any():
        is_deleted = (frame[EVENT] == "DELETE").fill_null(False).to_numpy()[rows[held]]
        reports["kind"][events] = np.where(is_deleted[events], TOTAL, UPDATE)
    if REPORTER in frame.columns:
        reports["connection"] = frame[REPORTER].gather(rows[held]).hash().to_numpy().view(np.int64)
    totals.hold(select(flows, held), reports)
    return select(flows, np.flatnonzero(~is_held))


def _is_firewall(frame: pl.DataFrame) -> pl.Expr:
    """Which rows are a Cisco ASA's, the only firewall that dates events and repeats counts."""
    if not {EVENT, EVENT_TIME} <= set(frame.columns):
        return pl.lit(False)
    return ((pl.col(EVENT_TIME) > 0) & (pl.col(EVENT) != "INVALID")).fill_null(False)
