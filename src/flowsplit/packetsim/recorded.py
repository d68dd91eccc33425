"""The flows of a user's capture or flow export, to be sent again as TCP."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.hashes import flow_ids
from flowsplit.core.units import counted, show_percent, show_time
from flowsplit.inputs.traffic.model import Flows, Packets, Traffic
from flowsplit.packetsim.model import Setup, Transfers, make_transfers
from flowsplit.packetsim.tcp import HEADER, MAX_WINDOW, Tcp

# A flow that lasted this long had time to find its rate, so something else was holding it back.
_PACED_FROM = 1.0


class Recording(NamedTuple):
    transfers: Transfers  # in order of start, from zero
    span: float  # seconds from the first start to the last end
    rate: float  # bit/s of payload over the span, or over a second if that is longer
    warnings: tuple[str, ...]


def read_recording(traffic: Traffic, tcp: Tcp, duration: float) -> Recording:
    """The flows of those `duration` seconds of `traffic` in which most flows start.

    Flows that reach over either end are cut in proportion. Each keeps its bytes on the wire.
    """
    flows = _all_flows(traffic)
    begin = _busiest(flows, duration)
    starts = flows.starts - begin
    ends = flows.ends - begin
    inside = (starts < duration) & ((ends > 0) | (starts >= 0))
    lives = (ends - starts)[inside]
    sizes = flows.sizes[inside]
    starts = np.maximum(starts[inside], 0)
    ends = np.minimum(ends[inside], duration)
    kept = sizes * np.divide(ends - starts, lives, out=np.ones(len(lives)), where=lives > 0)
    paced = np.maximum(8 * sizes / np.maximum(lives, _PACED_FROM), 1)
    transfers = make_transfers(
        starts,
        np.maximum(kept * tcp.segment / (tcp.segment + HEADER), 1),
        keys=flows.keys[inside],
        rates=np.where(lives >= _PACED_FROM, paced, np.inf),
    ).take(np.argsort(starts, kind="stable"))

    warnings = list(traffic.tally.warnings)
    unit = "frame" if traffic.has_packets else "record"
    warnings += [f"{counted(n, unit)} skipped: {why}." for why, n in traffic.tally.skipped.items()]
    if not inside.all() or (kept < sizes).any():
        warnings.append(
            f"Only the {show_time(duration)} of {traffic.name} in which most flows start are "
            f"simulated: {show_percent(kept.sum() / (flows.sizes.sum() or 1), 1)} of its bytes. "
            "A longer duration takes more."
        )
    span = float(ends.max())
    rate = 8 * float(transfers.sizes.sum(dtype=np.float64)) / max(span, 1)
    return Recording(transfers, span, rate, tuple(warnings))


def window_warnings(transfers: Transfers, setup: Setup) -> list[str]:
    """A warning if the receiver's window keeps recorded flows below their own rate."""
    tcp = setup.tcp
    round_trip = 2 * max(link.delay for link in setup.links)
    paced = transfers.rates[np.isfinite(transfers.rates)]
    held = int(np.count_nonzero(paced * round_trip > 8 * tcp.window * (tcp.segment + HEADER)))
    if not held or tcp.window == MAX_WINDOW:
        return []
    return [
        f"A window of {tcp.window} segments is too small for {counted(held, 'flow')} of the file "
        f"on the longest path. For TCP, choose cubic or reno:window={MAX_WINDOW}."
    ]


def _all_flows(traffic: Traffic) -> Flows:
    """A flow for each record of an export, or for each key of a capture."""
    parts: list[Flows] = []
    for chunk in traffic.chunks:
        if not isinstance(chunk, Packets):
            parts.append(chunk)
            continue
        parts.append(_merged(chunk.as_flows()))
        if sum(len(part.keys) for part in parts) > 3 * len(parts[0].keys):
            parts = [_merged(_joined(parts))]
    return _merged(_joined(parts)) if traffic.has_packets else _joined(parts)


def _joined(parts: list[Flows]) -> Flows:
    return Flows._make(np.concatenate(column) for column in zip(*parts, strict=True))


def _merged(flows: Flows) -> Flows:
    ids = flow_ids(flows.keys)
    order = np.argsort(ids)
    firsts = np.flatnonzero(np.diff(ids[order], prepend=0))
    return Flows(
        flows.keys[order[firsts]],
        np.minimum.reduceat(flows.starts[order], firsts),
        np.maximum.reduceat(flows.ends[order], firsts),
        np.add.reduceat(flows.sizes[order], firsts),
        np.add.reduceat(flows.packets[order], firsts),
    )


def _busiest(flows: Flows, duration: float) -> float:
    """The start of the `duration` in which most flows start, which no stray time can upset."""
    starts = np.sort(flows.starts)
    following = np.searchsorted(starts, starts + duration) - np.arange(len(starts))
    return float(starts[following.argmax()])
