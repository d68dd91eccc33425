"""Synthetic flows: Poisson arrivals, with sizes from a distribution."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.keys import random_keys
from flowsplit.core.specs import from_spec
from flowsplit.core.units import parse_size
from flowsplit.inputs.text import located, read_text
from flowsplit.packetsim.model import Transfers, make_transfers
from flowsplit.packetsim.state import NONE

_CHUNK = 4096  # flows drawn at a time, so that memory does not grow with the run
_LARGEST_MEAN = 1e12  # bytes: more is taken for a mistaken unit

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


def web() -> Sizes:
    """Downloads: log-normal with a median of 40 kB and a sigma of 2, cut at 16 MB."""
    return _lognormals([(1.0, 2.0, 40e3)], 16e6)


def mixture(file: str, most: str = "16MB") -> Sizes:
    """Log-normals from a file in the format of the flow-models project, cut at `most`."""
    try:
        parts = json.loads(read_text(file))["mix"]
        rows = [(float(w), float(sigma), float(median)) for w, _, (sigma, _, median) in parts]
        plain = all(kind == "lognorm" and not shift for _, kind, (_, shift, _) in parts)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        rows = []
        plain = False
    if not (rows and plain and all(0 < value < math.inf for row in rows for value in row)):
        fix = 'Write {"mix": [[WEIGHT, "lognorm", [SIGMA, 0, MEDIAN]], ...]}, all above zero.'
        raise InputError("this is not a mixture of log-normal sizes", file=file, fix=fix)
    within("sigma", max(sigma for _, sigma, _ in rows), 0, 5)
    within("the largest size in bytes", parse_size(most), 1, _LARGEST_MEAN)
    return _lognormals(rows, parse_size(most))


def _lognormals(parts: Sequence[tuple[float, float, float]], most: float) -> Sizes:
    """Each part is a weight, a sigma and a median."""
    weights, sigmas, medians = np.array(parts).T
    weights = weights / weights.sum()
    below = NormalDist().cdf

    def mean(sigma: float, median: float) -> float:
        cut = math.log(most / median) / sigma
        return median * math.exp(sigma**2 / 2) * below(cut - sigma) + most * below(-cut)

    def draw(rng: np.random.Generator, count: int) -> Floats:
        chosen = rng.choice(len(weights), count, p=weights)
        sizes: Floats = rng.lognormal(np.log(medians[chosen]), sigmas[chosen])
        return np.minimum(sizes, most)

    return Sizes(float(weights @ list(map(mean, sigmas, medians))), draw)


_DISTRIBUTIONS: dict[str, Callable[..., Sizes]] = {
    "mix": mix,
    "pareto": pareto,
    "lognormal": lognormal,
    "exponential": exponential,
    "fixed": fixed,
    "web": web,
    "mixture": mixture,
}


def parse_sizes(spec: str) -> Sizes:
    """A distribution from `mix` or, for example, `pareto:mean=50kB,shape=1.2`."""
    with located("", "sizes"):
        return from_spec("distribution", spec, _DISTRIBUTIONS)


def poisson_transfers(
    sizes: Sizes, split: float, background: Floats, duration: float, seed: int
) -> Iterator[Transfers]:
    """Flows that offer `split` bit/s of payload to the policy, and `background` to each path."""
    loads = np.r_[split, background]
    rng = np.random.default_rng(seed)
    clock = 0.0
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
