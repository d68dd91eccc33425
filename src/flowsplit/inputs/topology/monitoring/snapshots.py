"""The loads of all links at a few moments, from counters that are each polled in their own time."""

from pathlib import Path

import numpy as np
import polars as pl

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.channels import NO_CHANNEL
from flowsplit.inputs.topology.graph import MeasuredLoads, Topology

_USUAL_INTERVAL = 300.0  # seconds between polls, in LibreNMS, Cacti and MRTG
_LATE = 1.5  # times a counter's usual interval: a longer one means that a poll was missed
_FEWEST_INTERVALS = 3  # that show what is usual for one counter
_COUNTER = ("link", "way")


def with_times(loads: pl.DataFrame) -> tuple[pl.DataFrame, list[str]]:
    """The loads, each with a time, and notes on those that had none."""
    is_timed = pl.col("time").is_not_null()
    timed = loads.filter(is_timed)
    untimed = loads.filter(~is_timed)
    if untimed.is_empty():
        return loads, []
    if timed.height:
        files = untimed["file"].unique(maintain_order=True)
        if mixed := set(files) & set(timed["file"].unique()):
            fix = "Give all one, or none."
            raise InputError("some loads have a time and some have none", file=min(mixed), fix=fix)
        return timed, [
            f"The loads in {Path(file).name} are not used: they have no time." for file in files
        ]
    earlier_polls = pl.col("poll").rank("dense").over("port").fill_null(1) - 1
    loads = loads.with_columns(time=earlier_polls * _USUAL_INTERVAL)
    note = "The polls have no time, so they are taken in their order, five minutes apart."
    return loads, [note] if loads["time"].max() else []


def without_repeats(rates: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The first rate of each counter at each time, and the later ones that differ from it."""
    key = (*_COUNTER, "time")
    rates = rates.with_columns(first=pl.col("rate").first().over(key))
    return rates.unique(key, keep="first"), rates.filter(pl.col("rate") != pl.col("first"))


def measured_loads(topology: Topology, rates: pl.DataFrame, name: str) -> MeasuredLoads:
    """`rates` has at most one for each `link`, `way` and `time`."""
    rates = rates.select(*_COUNTER, "time", "rate").sort(*_COUNTER, "time")
    rates = rates.with_columns(interval=pl.col("time").diff().over(_COUNTER))
    starts = _starts(rates)
    rates = rates.with_columns(snapshot=np.searchsorted(starts, rates["time"], "right") - 1)
    rates = _held(rates)

    channels = topology.channels
    loads = np.full((len(starts), len(channels.capacity)), np.nan)
    # The sender's count comes last, and so is believed.
    for way, of_link in (("received", _inbound_channels(topology)), ("sent", channels.sending)):
        own = rates.filter(pl.col("way") == way)
        own = own.select("snapshot", "rate", channel=of_link[own["link"].to_numpy()])
        # A shared interface may have a row for each neighbour: with its part, or all the same.
        own = own.filter(pl.col("channel") != NO_CHANNEL).unique()
        sums = own.group_by("snapshot", "channel").agg(pl.col("rate").sort().sum())
        loads[sums["snapshot"].to_numpy(), sums["channel"].to_numpy()] = sums["rate"].to_numpy()
    return MeasuredLoads(name, loads, tuple((starts - starts[0]).tolist()))


def _starts(rates: pl.DataFrame) -> Floats:
    """When each snapshot begins. Routers are polled one after another, so it lasts until some
    counter is read again, or until the polling has paused for half its period."""
    before = pl.col("time").shift().over(_COUNTER).fill_null(-np.inf)
    moments = rates.with_columns(before=before).group_by("time").agg(pl.col("before").max())
    period = rates.select(pl.col("interval").median()).item() or np.inf
    starts: list[float] = []
    previous = -np.inf
    for time, read_before in moments.sort("time").rows():
        if not starts or read_before >= starts[-1] or time - previous > period / 2:
            starts.append(time)
        previous = time
    return np.array(starts)


def _held(rates: pl.DataFrame) -> pl.DataFrame:
    """Each rate also in the snapshots since the one before it, whose time it is the mean of. That
    serves counters that are polled less often than others. A missed poll stays missing."""
    interval = pl.col("interval")
    has_own = interval.count().over(_COUNTER) >= _FEWEST_INTERVALS
    usual = pl.when(has_own).then(interval.median().over(_COUNTER)).otherwise(interval.median())
    after_last = pl.col("snapshot").shift().over(_COUNTER) + 1
    first = pl.when(interval <= _LATE * usual).then(after_last).otherwise("snapshot")
    return rates.with_columns(snapshot=pl.int_ranges(first, pl.col("snapshot") + 1)).explode(
        "snapshot"
    )


def _inbound_channels(topology: Topology) -> Ints:
    """For each link, the channel that its interface's count of what it receives is about."""
    channels = topology.channels
    back = topology.reverse
    is_own = [
        link != other and not topology.interface(other).shared for link, other in enumerate(back)
    ]
    direct = np.where(is_own, channels.sending[back], NO_CHANNEL)
    return np.where(channels.receiving[back] != NO_CHANNEL, channels.receiving[back], direct)
