"""Inbound traffic from a capture or a flow export."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from flowsplit.core.arrays import numbered
from flowsplit.core.errors import InputError
from flowsplit.core.keys import KEY, show_key
from flowsplit.core.results import Progress
from flowsplit.inputs.text import located
from flowsplit.inputs.traffic.model import Flows, Packets, Traffic
from flowsplit.inputs.traffic.prefixes import PrefixesLike, matches
from flowsplit.multihome.inbound import Inbound, check_size

_ADDRESS = ("version", "dst_high", "dst_low")
_SLICE = 1_000_000  # cells made at once from long flows


def read_inbound(
    traffic: Traffic, inside: PrefixesLike, interval: float, progress: Progress
) -> Inbound:
    """What the hosts `inside` received from elsewhere. The rest is counted in the tally.

    Periods begin at multiples of `interval`, so that the order of the records does not matter.
    """
    parts: list[pl.DataFrame] = []
    with located(traffic.name):
        for chunk in traffic.chunks:
            example = chunk.keys[chunk.sizes.argmax()]
            for cells in _cells(_inbound_flows(chunk, inside, traffic), interval):
                parts.append(_summed(cells))
                if sum(map(len, parts)) > 2 * len(parts[0]) + _SLICE:
                    parts = [_merged(parts)]
            progress(traffic.tally.done)
        if not sum(map(len, parts)):
            raise InputError(
                f"none of its traffic enters the site (it has flows like {show_key(example)})",
                fix="Name the site's own prefixes with --inside, such as 192.0.2.0/24.",
            )
        return _inbound(traffic.name, _merged(parts), interval)


def _inbound_flows(chunk: Packets | Flows, inside: PrefixesLike, traffic: Traffic) -> Flows:
    if isinstance(chunk, Packets):
        chunk = chunk.as_flows()
    inbound = matches(chunk.keys, inside, "dst") & ~matches(chunk.keys, inside, "src")
    wanted = inbound & (chunk.sizes > 0)
    for reason, skipped in (("not inbound", ~inbound), ("without bytes", inbound & ~wanted)):
        if skipped.any():
            traffic.tally.skipped[reason] += int(skipped.sum())
    return Flows(*(np.compress(wanted, np.asarray(column)) for column in chunk))


def _cells(flows: Flows, interval: float) -> Iterator[pl.DataFrame]:
    """Each flow's bytes, spread evenly over the periods that it touches."""
    starts = flows.starts / interval
    ends = flows.ends / interval
    spans = np.maximum(np.ceil(ends) - np.floor(starts), 1)
    check_size(1, int(spans.max(initial=0)), 0)
    counts = spans.astype(np.int64)
    cuts = np.flatnonzero(np.diff(np.cumsum(counts) // _SLICE)) + 1
    for rows in np.split(np.arange(len(counts)), cuts):
        owners, steps = numbered(counts[rows])
        flow = rows[owners]
        periods = np.floor(starts[flow]) + steps
        overlap = np.minimum(ends[flow], periods + 1) - np.maximum(starts[flow], periods)
        part = np.divide(
            overlap, ends[flow] - starts[flow], out=np.ones(len(flow)), where=counts[flow] > 1
        )
        yield pl.DataFrame(
            {field: flows.keys[field][flow] for field in _ADDRESS}
            | {"period": periods}
            | {"bytes": flows.sizes[flow] * part, "packets": flows.packets[flow] * part}
        )


def _summed(cells: pl.DataFrame) -> pl.DataFrame:
    return cells.group_by("period", *_ADDRESS).sum()


def _merged(parts: list[pl.DataFrame]) -> pl.DataFrame:
    cells = _summed(pl.concat(parts))
    check_size(cells.n_unique(list(_ADDRESS)), cells["period"].n_unique(), len(cells))
    return cells


def _inbound(name: str, cells: pl.DataFrame, interval: float) -> Inbound:
    hosts = cells.select(_ADDRESS).unique().sort(_ADDRESS).with_row_index("host")
    cells = cells.join(hosts, on=_ADDRESS).sort("period", "host")
    keys = np.zeros(len(hosts), KEY)
    for field in _ADDRESS:
        keys[field] = hosts[field].to_numpy()
    periods, starts = np.unique(cells["period"].to_numpy(), return_index=True)
    return Inbound(
        name=name,
        keys=keys,
        interval=interval,
        times=periods * interval,
        starts=np.append(starts, len(cells)),
        host=cells["host"].to_numpy().astype(np.int64),
        # Sums made in parallel differ in their last bits from run to run; these do not.
        bytes=cells["bytes"].round_sig_figs(10).to_numpy(),
        packets=cells["packets"].round_sig_figs(10).to_numpy(),
    )
