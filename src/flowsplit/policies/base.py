"""What a policy is, and what it gets to see."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.bins import weighted_table

# (bin, path) pairs: any iterable of them, or an integer array with two columns.
Moves: TypeAlias = Iterable[tuple[int, int]] | Ints


@dataclass(slots=True)
class View:
    """The router at the end of an interval.

    The arrays are read-only and are overwritten for the next interval: copy what you keep.
    Intervals without any traffic may be skipped, so take elapsed time from `time`.
    """

    time: float  # seconds since the start
    interval: float  # seconds that the measurements cover
    table: Ints  # per bin: its path
    rates: Floats  # per bin: bit/s
    packets: Floats  # per bin: packets in the interval
    idle: Floats  # per bin: seconds since its last packet, infinite if it never had one
    targets: Floats  # per path: the share it should carry; zero means do not use it
    path_rates: Floats  # per path: bit/s that it really carried
    occupancy: Floats  # per path: how full its buffer is, 0 to 1; zero where unknown
    rng: np.random.Generator  # seeded from the run's seed
    costs: Floats | None = None  # per bin and path: the cost of reaching it, where bins are hosts
    pinned: bool = False  # connections keep their path (NAT), so a move steers only new ones


class Policy:
    """Decides which bins change path. Override `decide`; the rest is optional.

    The constructor's keyword arguments are the options in `--policy NAME:key=value`.
    Each run gets its own instance.
    """

    # The policy's own number of bins, if it does not take the run's.
    bins: int | None = None

    # True if the table is always `layout` of the current targets. Otherwise a failure moves
    # only the failed path's bins, and its return moves only those back.
    stateless = False

    def decide(self, view: View) -> Moves:
        """The moves to make now."""
        return ()

    def bin_count(self, requested: int, paths: int) -> int:
        """How many bins to use in a run that asks for `requested`, over `paths` usable paths."""
        return self.bins or requested

    def layout(self, bins: int, targets: Floats) -> Ints:
        """The table to start from."""
        return weighted_table(bins, targets)

    @property
    def static(self) -> bool:
        """Whether the policy ignores the load, so that engines need not measure it."""
        return type(self).decide is Policy.decide


class FailoverPolicy(Policy):
    """A policy that itself moves the bins when a path fails or returns, which for any other the
    engine does. `decide` is also called at that moment, and must empty the failed paths."""
