"""A forecast of what each bin will carry in the next interval, from its byte counter alone.

Everything is in shares of an interval's traffic. Four features are fitted by least squares to what
the bins went on to carry: a bin's last share, its smoothed share, how often it has been active, and
a constant. The first two are load that lasts, and their weights blend the forecast: the last share
leads where flows come and go, and the smoothed one where constant flows are merely noisy.
"""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Records
from flowsplit.core.jit import every, kernel, only_if, total

# Memories, in intervals. The fit's is long because bursts of fresh flows are rare and costly.
_FEATURE_MEMORY = 10
_ERROR_MEMORY = 30
_FIT_MEMORY = 300
_STARTING_PACE = 3  # intervals that it takes a memory to grow by one

# Bursts tend to recur whole, so an average understates which bins collide. Counting the smoothed
# share at a third of its fitted weight did best on captures of real traffic.
_SMOOTHED_WEIGHT = 1 / 3

_FIRST_ERROR = 0.1  # assumed until a forecast has been tested

_FEATURES = 4
_FIT_SWEEPS = 30  # of coordinate descent, which resumes from the previous weights
_LEAST_LASTING = 0.01  # it is a divisor
_NEGLIGIBLE = 1e-12  # decayed features are cleared before they become slow, subnormal numbers

SUMMARY = np.dtype(
    [
        ("intervals", np.int64),
        ("active", np.int64),  # bins with traffic in the last interval
        ("lasting", np.float64),  # the part of the load that the forecast explains
        ("error", np.float64),  # the typical length of the vector of forecast errors
        # Means over intervals, where u is the share that fell in bins that were free to move:
        ("fresh_with_old", np.float64),  # u(1 - u)
        ("fresh_squared", np.float64),  # u squared
        ("fresh_pairs", np.float64),  # the part of u squared that comes from two different bins
    ]
)


class Forecast(NamedTuple):
    shares: Floats  # per bin: its part of the load that is expected to last
    free: Bools  # per bin: it could be moved without disturbing a flow; set by the policy
    summary: Records  # one record
    features: Floats  # one row per feature
    products: Floats  # mean products of the features with each other and, last, with the outcome
    weights: Floats


def new_forecast(bins: int) -> Forecast:
    features = np.zeros((_FEATURES + 1, bins))  # the extra row holds the newest shares
    features[_FEATURES - 1] = 1 / bins
    return Forecast(
        shares=np.zeros(bins),
        free=np.ones(bins, np.bool_),
        summary=np.zeros(1, SUMMARY),
        features=features,
        products=np.zeros((_FEATURES, _FEATURES + 1)),
        weights=np.array([0.3, 0.3, 0.0, 0.4]),  # until there is evidence, trust nothing much
    )


@kernel
def learn(forecast: Forecast, rates: Floats, pinned: bool) -> None:
    """Take in an interval that had traffic, and forecast the next."""
    seen = forecast.features[_FEATURES]
    scale = 1 / rates.sum()
    for i in every(len(rates)):
        seen[i] = rates[i] * scale
    _score(forecast, pinned)
    if forecast.summary[0]["intervals"] > 1:
        _fit(forecast, 1 / min(forecast.summary[0]["intervals"] - 1, _FIT_MEMORY))
    _predict(forecast)


@kernel
def _score(forecast: Forecast, pinned: bool) -> None:
    """Note how wrong the forecast was, and how much of the traffic was fresh."""
    summary = forecast.summary[0]
    last = forecast.features[0]
    seen = forecast.features[_FEATURES]
    error = fresh = fresh_alone = 0.0
    active = 0
    for i in every(len(seen)):
        error += total((seen[i] - summary["lasting"] * forecast.shares[i]) ** 2)
        active += total(only_if(seen[i] > 0, 1))
        # Where connections are pinned every bin is free, and a jump is the sign of a new one.
        arrived = only_if(forecast.free[i] & ((not pinned) | (seen[i] > 2 * last[i])), seen[i])
        fresh += total(arrived)
        fresh_alone += total(arrived**2)

    known = summary["intervals"]
    summary["intervals"] = known + 1
    summary["active"] = active
    # The memories grow slowly, so that the start, when all is fresh, is soon forgotten.
    memory = max((known + 1) / _STARTING_PACE, 1)
    rate = 1 / min(memory, _FIT_MEMORY)
    summary["fresh_with_old"] += rate * (fresh * (1 - fresh) - summary["fresh_with_old"])
    summary["fresh_squared"] += rate * (fresh**2 - summary["fresh_squared"])
    summary["fresh_pairs"] += rate * (fresh**2 - fresh_alone - summary["fresh_pairs"])
    error = np.sqrt(error) if known else _FIRST_ERROR
    summary["error"] += (error - summary["error"]) / min(memory, _ERROR_MEMORY)


@kernel
def _fit(forecast: Forecast, rate: float) -> None:
    """Add the newest interval to the mean products, and refit the weights, none negative."""
    features = forecast.features
    means = forecast.products
    weights = forecast.weights
    products = np.zeros((_FEATURES, _FEATURES + 1))
    for bin_ in every(features.shape[1]):
        for i in range(_FEATURES):
            for j in range(i, _FEATURES + 1):
                products[i, j] += total(features[i, bin_] * features[j, bin_])
    for i in range(_FEATURES):
        for j in range(_FEATURES + 1):
            means[i, j] += rate * (products[min(i, j), max(i, j)] - means[i, j])
    for _ in range(_FIT_SWEEPS):
        for i in range(_FEATURES):
            unexplained = means[i, _FEATURES]
            for j in range(_FEATURES):
                unexplained -= means[i, j] * weights[j]
            weights[i] = max(weights[i] + unexplained / means[i, i], 0.0)


@kernel
def _predict(forecast: Forecast) -> None:
    summary = forecast.summary[0]
    weights = forecast.weights
    features = forecast.features
    last = features[0]
    smoothed = features[1]
    presence = features[2]
    seen = features[_FEATURES]
    summary["lasting"] = min(max(weights[0] + weights[1], _LEAST_LASTING), 1.0)
    blend = _SMOOTHED_WEIGHT * weights[1] / (weights[0] + _SMOOTHED_WEIGHT * weights[1] + 1e-9)
    rate = 1 / min(summary["intervals"], _FEATURE_MEMORY)
    each = 1 / summary["active"]
    for i in every(len(seen)):
        mean = smoothed[i] + rate * (seen[i] - smoothed[i])
        often = presence[i] + rate * (only_if(seen[i] > 0, each) - presence[i])
        last[i] = seen[i]
        smoothed[i] = only_if(mean > _NEGLIGIBLE, mean)
        presence[i] = only_if(often > _NEGLIGIBLE, often)
        forecast.shares[i] = seen[i] + blend * (mean - seen[i])
