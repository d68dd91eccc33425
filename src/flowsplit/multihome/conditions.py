"""What changes around the hosts: the uplinks' available bandwidth and the intradomain costs."""

import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.paths import Paths
from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.multihome.site import MultihomedSite
from flowsplit.multihome.synthetic import uniform_drift

_PLAUSIBLE = (1e4, 1e18)  # bit/s: less was probably meant in other units


class Schedule(NamedTuple):
    """A table of available bandwidth."""

    file: str
    changes: list[dict[float, float]]  # for each uplink, its bandwidth by the time of the change
    warnings: list[str]


def available_bandwidth(
    schedule: Schedule | None, paths: Paths, times: Floats
) -> tuple[Floats, list[str]]:
    """Each uplink's (column) bandwidth at each of `times`, and warnings.

    A row of the `schedule` holds until the uplink's next. Before, it has its capacity.
    """
    available = np.tile(paths.weights, (len(times), 1))
    if schedule is None:
        return available, []
    path = schedule.file
    changes = schedule.changes
    notes = list(schedule.warnings)
    for uplink, weight in enumerate(paths.weights):
        moments = sorted(changes[uplink])
        values = np.array([weight, *(changes[uplink][time] for time in moments)])
        available[:, uplink] = values[np.searchsorted(moments, times, side="right")]
    if len(all_down := times[~available.any(axis=1)]):
        raise InputError(
            f"every path is down at {all_down[0]:.12g} s, while there is traffic",
            file=path,
            fix="Leave one with some bandwidth.",
        )
    if not any(times[0] <= time <= times[-1] for uplink in changes for time in uplink):
        span = f"{times[0]:.12g} to {times[-1]:.12g} s"
        notes.append(f"{path}: none of its times is within the traffic's, {span}.")
    return available, notes


def read_schedule(path: str | Path, paths: Paths) -> Schedule:
    from flowsplit.inputs.tables.reader import Column, read_table

    if not paths.have_capacity:
        raise InputError(
            "available bandwidth needs the uplinks' capacities", fix="Write --paths a=1G,b=300M."
        )
    columns = (
        Column("time", ("timestamp", "start", "from", "date"), "time"),
        Column("path", ("uplink", "link", "interface", "name")),
        Column("available", ("available bandwidth", "bandwidth", "capacity", "rate"), "rate"),
    )
    table = read_table(path, columns)
    changes: list[dict[float, float]] = [{} for _ in paths.names]
    for row in table.rows():
        rate = row["available"]
        with located(table.name, f"line {row['line']}"):
            if rate:
                within("the bandwidth in bit/s", rate, *_PLAUSIBLE)
            if changes[paths.index(row["path"])].setdefault(row["time"], rate) != rate:
                raise InputError(f"{row['path']} has two values at this time", fix="Keep one.")
    if not any(changes):
        raise InputError("it has no rows", file=table.name, fix="List time, path and available.")
    notes = [f"{path}: skipped {counted(n, 'row')}: {why}." for why, n in table.skipped.items()]
    return Schedule(str(path), changes, notes)


def with_cross_traffic(available: Floats, variation: float, rng: np.random.Generator) -> Floats:
    """The bandwidth that is left when others take a wandering part of it, up to `variation`."""
    if not variation:
        return available
    taken = itertools.islice(uniform_drift(available.shape[1], rng), len(available))
    left: Floats = 1 - variation * np.array(list(taken))
    return available * left


def varying_costs(
    site: MultihomedSite | None, variation: float, rng: np.random.Generator
) -> Iterator[Floats | None]:
    """Each period's costs: every link's weight wanders up by as much as `variation` of itself."""
    if site is None:
        return itertools.repeat(None)
    weight = site.topology.weight
    if not variation:
        return itertools.repeat(site.costs(weight))
    return (site.costs(weight * (1 + variation * up)) for up in uniform_drift(len(weight), rng))
