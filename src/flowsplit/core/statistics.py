"""Confidence intervals over independent replications."""

import math
import statistics
from collections.abc import Iterable
from typing import NamedTuple


class Estimate(NamedTuple):
    mean: float
    half_width: float  # infinite for a single replication


def estimate(samples: Iterable[float], confidence: float = 0.95) -> Estimate:
    """The mean with Student's t interval."""
    from scipy.special import stdtrit

    values = [float(sample) for sample in samples]
    mean = statistics.fmean(values)
    if len(values) < 2 or not math.isfinite(mean):
        return Estimate(mean, math.inf)
    quantile = float(stdtrit(len(values) - 1, (1 + confidence) / 2))
    return Estimate(mean, quantile * statistics.stdev(values) / math.sqrt(len(values)))
