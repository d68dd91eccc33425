"""What repeated runs show: confidence intervals, when to stop, and when a lead is only a tie."""

import math
import statistics
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

T = TypeVar("T")

# Figures within this part of each other are a tie: a run of the lab differs from its repeat by as
# much.
TIE = 0.1

_LUCK = 2  # standard errors: chance gives a larger difference about once in twenty times


class Estimate(NamedTuple):
    mean: float
    half_width: float  # infinite for a single replication


def standard_error(samples: Sequence[float]) -> float:
    """The standard error of the samples' mean; zero for a single sample."""
    if len(samples) < 2:
        return 0.0
    return statistics.stdev(samples) / math.sqrt(len(samples))


def estimate(samples: Iterable[float], confidence: float = 0.95) -> Estimate:
    """The mean with Student's t interval."""
    values = [float(sample) for sample in samples]
    mean = statistics.fmean(values)
    if len(values) < 2 or not math.isfinite(mean):
        return Estimate(mean, math.inf)
    if min(values) == max(values):
        return Estimate(values[0], 0.0)
    from scipy.special import stdtrit

    quantile = float(stdtrit(len(values) - 1, (1 + confidence) / 2))
    return Estimate(mean, quantile * standard_error(values))


def clearly_below(
    low: float, high: float, *, error: float = 0.0, noticeable: float = 0.0, tie: float = TIE
) -> bool:
    """Whether `low` is below `high` by enough to matter, and by too much to be luck.

    `error` is the standard error of their difference. A difference matters if it is more than the
    part `tie` of `low`, and more than the amount that is `noticeable`.
    """
    return high - low > max(tie * low, _LUCK * error, noticeable)


@dataclass(frozen=True)
class StoppingRule:
    """When there are enough runs: once their mean is precise, from `least` up to `most` runs.

    It is precise once its confidence interval reaches no further than the part `relative` of the
    mean, or than the amount `absolute`.
    """

    least: int
    most: float
    relative: float
    absolute: float = 0.0
    confidence: float = 0.95

    def is_precise(self, samples: Sequence[float]) -> bool:
        mean, half_width = estimate(samples, self.confidence)
        return half_width <= max(self.absolute, self.relative * abs(mean))

    def is_met(self, count: int, measures: Iterable[Sequence[float]]) -> bool:
        """Whether `count` runs are enough. `measures` has the samples of each that matters."""
        if count >= self.most:
            return True
        return count >= self.least and all(map(self.is_precise, measures))

    def take(self, runs: Iterable[T], measure: Callable[[T], float]) -> list[T]:
        """As many of `runs` as are needed. The rest are never asked for."""
        taken: list[T] = []
        for run in runs:
            taken.append(run)
            if self.is_met(len(taken), [[measure(one) for one in taken]]):
                break
        return taken
