"""Synthetic flows: Poisson arrivals, with sizes from a distribution."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import unknown, within
from flowsplit.core.keys import random_keys
from flowsplit.core.specs import configure, split_spec
from flowsplit.core.units import parse_size
from flowsplit.inputs.text import located
from flowsplit.packetsim.model import Transfers, make_transfers
from flowsplit.packetsim.state import NONE

_CHUNK = 4096
_LARGEST_MEAN = 1e12

# Chim and Yeung's FTP, HTTP, mail and database flows. Each kind is Pareto with a standard
# deviation of a tenth of its mean, which fixes the shape.
_MIX_PARTS = (0.02, 0.32, 0.33, 0.33)
_MIX_MEANS = (5e6, 10e3, 3e3, 2e3)
_MIX_SHAPE = 1 + math.sqrt(101)


class Sizes(NamedTuple):
    """A distribution of flow sizes in bytes."""

    mean: float
    draw: Callable[[np.random.Generator, int], Floats]


def mix() -> Sizes:
    def draw(rng: np.random.Generator, count: int) -> Floats:
        means: Floats = rng.choice(_MIX_MEANS, count, p=_MIX_PARTS)
        return means * _unit_pareto(rng, count, _MIX_SHAPE)

    return Sizes(float(np.dot(_MIX_PARTS, _MIX_MEANS)), draw)


def pareto(mean: str = "100kB", shape: float = 1.5) -> Sizes:
    within("shape", shape, 1.01, 1000)
    return _scaled(mean, lambda rng, count: _unit_pareto(rng, count, shape))


def lognormal(mean: str = "100kB", sigma: float = 2.0) -> Sizes:
    within("sigma", sigma, 0, 5)
    return _scaled(mean, lambda rng, count: rng.lognormal(-(sigma**2) / 2, sigma, count))


def exponential(mean: str = "100kB") -> Sizes:
    return _scaled(mean, lambda rng, count: rng.exponential(1, count))


def fixed(size: str = "100kB") -> Sizes:
    return _scaled(size, lambda rng, count: np.ones(count))


_DISTRIBUTIONS: dict[str, Callable[..., Sizes]] = {
    "mix": mix,
    "pareto": pareto,
    "lognormal": lognormal,
    "exponential": exponential,
    "fixed": fixed,
}


def parse_sizes(spec: str) -> Sizes:
    """A distribution from `mix` or, for example, `pareto:mean=50kB,shape=1.2`."""
    with located("", "sizes"):
        name, options = split_spec(str(spec))
        if name.lower() not in _DISTRIBUTIONS:
            raise unknown("distribution", name, _DISTRIBUTIONS)
        return configure(_DISTRIBUTIONS[name.lower()], options)


def poisson_transfers(
    sizes: Sizes, split: float, background: Floats, duration: float, seed: int
) -> Iterator[Transfers]:
    """Flows that offer `split` bit/s of payload to the policy, and `background` to each path."""
    loads = np.r_[split, background]
    rng, clock = np.random.default_rng(seed), 0.0
    while clock < duration and loads.any():
        starts = clock + rng.exponential(8 * sizes.mean / loads.sum(), _CHUNK).cumsum()
        clock = starts[-1]
        yield make_transfers(
            starts,
            np.maximum(sizes.draw(rng, _CHUNK), 1),
            keys=random_keys(_CHUNK, rng),
            paths=rng.choice(np.arange(NONE, len(background)), _CHUNK, p=loads / loads.sum()),
        ).take(np.flatnonzero(starts < duration))


def _scaled(mean: str, unit: Callable[[np.random.Generator, int], Floats]) -> Sizes:
    scale = parse_size(mean)
    within("the mean size in bytes", scale, 1, _LARGEST_MEAN)
    return Sizes(scale, lambda rng, count: scale * unit(rng, count))


def _unit_pareto(rng: np.random.Generator, count: int, shape: float) -> Floats:
    return (1 + rng.pareto(shape, count)) * (shape - 1) / shape
