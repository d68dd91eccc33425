"""What a policy achieved at one router, whichever engine ran it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from statistics import fmean

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.results import PLOT_ONLY

_AVERAGED = (
    *("inaccuracy", "inaccuracy_p95", "deviation", "peak", "peak_rate", "overflow"),
    *("reassignments", "reassignment_rate", "reordered"),
)


@dataclass(frozen=True, eq=False)
class Histograms:
    """The fraction of the time spent at each value. Entry `i` is for the value `i * step`."""

    inaccuracy_step: float
    inaccuracy: Floats
    share_step: float
    shares: Floats  # one row per path

    @property
    def share_values(self) -> Floats:
        """The share that each column of `shares` stands for."""
        return np.arange(self.shares.shape[1], dtype=np.float64) * self.share_step

    def exceedance(self) -> tuple[Floats, Floats]:
        """Inaccuracies, and the fraction of the time spent above each."""
        steps = np.arange(len(self.inaccuracy), dtype=np.float64)
        return steps * self.inaccuracy_step, np.maximum(1 - self.inaccuracy.cumsum(), 0)


@dataclass(frozen=True, eq=False)
class Timeline:
    """The shares in a sample of intervals."""

    times: Floats
    shares: Floats  # one row per time


@dataclass(frozen=True)
class SplitOutcome:
    """One policy's measures at one router. With several trials, each is their mean."""

    name: str
    inaccuracy: float  # time average of the mean over paths of |share - target|
    inaccuracy_p95: float
    inaccuracy_min: float  # of the luckiest trial
    inaccuracy_max: float
    deviation: float  # sum over paths of |share - target| for the whole run
    peak: float  # the capacity needed to lose nothing, as a multiple of a perfect split's
    peak_rate: float  # the most that any one path carried, in bit/s
    overflow: float | None  # the fraction of bytes above a path's capacity, if those are given
    reassignments: float  # times that a flow changed path
    reassignment_rate: float  # per active flow per second
    reordered: float | None  # the fraction of packets that overtake one of their flow
    shares: tuple[float, ...]
    histograms: Histograms = field(compare=False, repr=False)
    timeline: Timeline = field(compare=False, repr=False, metadata=PLOT_ONLY)
    # With capacities: the seconds that a transfer takes, in the direction with more bytes.
    completion_mean: float | None = None
    completion_p95: float | None = None


def averaged(name: str, trials: Sequence[SplitOutcome]) -> SplitOutcome:
    """The mean of each measure. Histograms and the timeline are the first trial's."""
    first = trials[0]
    measured = [key for key in _AVERAGED if getattr(first, key) is not None]
    return replace(
        first,
        name=name,
        inaccuracy_min=min(trial.inaccuracy for trial in trials),
        inaccuracy_max=max(trial.inaccuracy for trial in trials),
        shares=tuple(map(fmean, zip(*(trial.shares for trial in trials), strict=True))),
        **{key: fmean(getattr(trial, key) for trial in trials) for key in measured},  # type: ignore[arg-type]
    )
