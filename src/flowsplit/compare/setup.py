"""The router whose split is being examined: its paths, their failures, and how it hashes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL
from flowsplit.core.paths import Paths
from flowsplit.core.specs import listed
from flowsplit.core.units import parse_time


class Outage(NamedTuple):
    path: int
    start: float  # seconds since the start of the run
    end: float


@dataclass(frozen=True)
class RouterSetup:
    paths: Paths
    hasher: Hasher
    bins: int = DEFAULT_BINS
    interval: float = DEFAULT_INTERVAL
    outages: tuple[Outage, ...] = ()
    pinned: bool = False  # a connection keeps the path that it started on, as behind NAT

    def __post_init__(self) -> None:
        for outage in self.outages:
            if not self.targets_at(outage.start).any():
                raise InputError(
                    f"no path is up at {outage.start:g} s", fix="Leave one out of the outages."
                )

    def seeded(self, seed: int) -> "RouterSetup":
        return replace(self, hasher=replace(self.hasher, seed=seed))

    def targets_at(self, time: float) -> Floats:
        """The paths' targets, with zero for those that are down; not scaled to a sum of one."""
        targets = self.paths.targets
        for path, start, end in self.outages:
            if start <= time + 1e-9 < end:
                targets[path] = 0
        return targets

    def next_change(self, time: float) -> float:
        """The first moment after `time` at which a path fails or returns."""
        edges = (edge for outage in self.outages for edge in (outage.start, outage.end))
        return min((edge for edge in edges if edge > time + 1e-9), default=math.inf)


def parse_outages(specs: str | Sequence[str], paths: Paths) -> tuple[Outage, ...]:
    """Outages from `lte=10s-30s`, or `lte=10s-` for one that lasts to the end."""
    outages = []
    for spec in listed(specs):
        name, equals, span = spec.rpartition("=")
        start, dash, end = span.partition("-")
        if not (equals and dash):
            raise InputError(
                f"cannot read the outage {spec!r}", fix=f"Write it like {paths.names[0]}=10s-30s."
            )
        outage = Outage(paths.index(name), parse_time(start), parse_time(end) if end else math.inf)
        if outage.end <= outage.start:
            raise InputError(f"the outage {spec!r} ends before it starts", fix="Swap the times.")
        outages.append(outage)
    return tuple(outages)
