"""The range in which a policy's real gain is likely to lie, given the model's trials.

The two allowances for the model's error were set on the tuning sites of benchmarks/recording.py.
"""

import math

from flowsplit.compare.advice import PolicyScore

# The model tells a policy the true load, which a router can only estimate, so real ratios are a
# few percent higher.
_ESTIMATING = 1.04
# The standard deviation of real ratios beyond what the trials' luck explains. The model leaves out
# losses, and the errors in a router's estimates.
_MODEL_ERROR = 0.06
_DEVIATIONS = 1.96  # which hold 95% of a normal distribution


def likely_ratio(one: PolicyScore, today: PolicyScore) -> tuple[float, float]:
    """The range for the ratio of their real mean times, each over one run as long as the capture.

    Most of its width is luck: which large transfers happen to share a path.
    """
    middle = _ESTIMATING * one.score / today.score
    reach = math.exp(_DEVIATIONS * math.hypot(_luck(one), _luck(today), _MODEL_ERROR))
    return middle / reach, middle * reach


def _luck(standing: PolicyScore) -> float:
    """The standard deviation of a single trial, as a part of the mean."""
    return standing.error * math.sqrt(standing.trials) / standing.score
