"""What is simulated: flows, the paths that they cross, and the settings of a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError, within
from flowsplit.core.hashes import Hasher
from flowsplit.core.keys import random_keys
from flowsplit.core.limits import (
    MAX_BINS,
    MAX_PATHS,
    MIN_INTERVAL,
    check_interval,
    check_seed,
)
from flowsplit.packetsim.state import NONE
from flowsplit.packetsim.tcp import Tcp

ENDLESS = 1 << 53  # bytes: the size of a flow that never finishes
MAX_DURATION = 86_400.0  # this and the other limits catch a mistaken unit
MAX_INTERVALS = 1_000_000
MAX_BUFFER = 1_000_000
MAX_DELAY = 10.0
MIN_RATE = 1e3
MAX_RATE = 1e13


class PathModel(NamedTuple):
    """One path. Its round trip is twice its delay."""

    rate: float  # bit/s
    delay: float  # seconds, one way
    buffer: int = 220  # packets, counting the one being sent


class Transfers(NamedTuple):
    """TCP flows, one entry each. `make_transfers` fills in the defaults."""

    starts: Floats
    sizes: Ints  # bytes of payload
    keys: Records
    extra_rtts: Floats  # seconds added to the round trip
    rates: Floats  # bit/s on the wire that the sender never exceeds
    paths: Ints  # NONE, or the path of a background flow, which the policy does not see
    bins: Ints  # NONE, or the bin to use instead of the key's

    def take(self, chosen: Ints) -> "Transfers":
        return Transfers._make(column[chosen] for column in self)


def make_transfers(
    starts: ArrayLike,
    sizes: ArrayLike,
    *,
    keys: Records | None = None,
    extra_rtts: ArrayLike = 0.0,
    rates: ArrayLike = np.inf,
    paths: ArrayLike = NONE,
    bins: ArrayLike = NONE,
) -> Transfers:
    """Flows from arrays, or from single values for all. An infinite size never finishes."""
    times = np.atleast_1d(np.asarray(starts, np.float64))

    def column(name: str, values: ArrayLike, low: float, high: float) -> Floats:
        spread = np.broadcast_to(np.asarray(values, np.float64), times.shape)
        for extreme in (spread.min(), spread.max()) if len(spread) else ():
            within(f"a flow's {name}", extreme, low, high)
        return spread

    return Transfers(
        column("start", times, 0, np.inf),
        np.ceil(np.minimum(column("size", sizes, 1, np.inf), ENDLESS)).astype(np.int64),
        random_keys(len(times), np.random.default_rng(0)) if keys is None else keys,
        column("extra round trip", extra_rtts, 0, MAX_DELAY),
        column("rate", rates, 1, np.inf),
        column("path", paths, NONE, MAX_PATHS - 1).astype(np.int64),
        column("bin", bins, NONE, MAX_BINS - 1).astype(np.int64),
    )


@dataclass(frozen=True)
class Setup:
    """All that the runs of different policies have in common, apart from the flows."""

    links: Sequence[PathModel]
    targets: Floats  # shares, which add up to one
    tcp: Tcp
    duration: float
    warmup: float  # seconds at the start that are not measured
    bins: int
    interval: float
    seed: int
    hasher: Hasher = field(default_factory=Hasher)
    pinned: bool = False  # a flow keeps its first path, as behind NAT
    # If above 1, each so many neighbouring paths end in one more link, as fast as the first of them
    # and with the same buffer. Background flows end before it, and it adds no delay of its own.
    merging: int = 1

    def __post_init__(self) -> None:
        within("the number of paths", len(self.links), 1, MAX_PATHS)
        if len(self.targets) != len(self.links):
            cause = f"{len(self.targets)} weights for {len(self.links)} paths"
            raise InputError(cause, fix="Give one per path.")
        for link, target in zip(self.links, self.targets, strict=True):
            within("a path's target", target, 0, 1)
            within("a path's rate in bit/s", link.rate, MIN_RATE if target else 0, MAX_RATE)
            within("a path's delay in seconds", link.delay, 0, MAX_DELAY)
            within("a buffer in packets", link.buffer, 1, MAX_BUFFER)
        within("the duration in seconds", self.duration, MIN_INTERVAL, MAX_DURATION)
        if not 0 <= self.warmup < self.duration:
            cause = f"a warm-up of {self.warmup:g} s leaves nothing of {self.duration:g} s"
            raise InputError(cause, fix="Make it shorter than the duration.")
        within("the number of bins", self.bins, 1, MAX_BINS)
        check_interval(self.interval)
        if self.duration > MAX_INTERVALS * self.interval:
            cause = f"the run has more than {MAX_INTERVALS:,} intervals"
            raise InputError(cause, fix="Shorten the duration or lengthen the interval.")
        check_seed(self.seed)
