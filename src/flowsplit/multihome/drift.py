"""Quantities that wander over time."""

import math
from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Floats

MEMORY = 10  # periods over which the correlation falls to 1/e


def normal_drift(count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Endless standard normal values, each correlated with its value in the period before."""
    kept = math.exp(-1 / MEMORY)
    values = rng.standard_normal(count)
    while True:
        yield values
        values = kept * values + math.sqrt(1 - kept**2) * rng.standard_normal(count)


def uniform_drift(count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """The same, but uniform between 0 and 1."""
    from scipy.special import ndtr

    return map(ndtr, normal_drift(count, rng))
