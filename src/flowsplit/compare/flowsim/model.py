"""The Poisson model of flows: `poisson:erlangs=100,seconds=300000`."""

from dataclasses import dataclass
from functools import cache
from typing import Literal

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, known_name, within
from flowsplit.core.specs import configure, split_spec
from flowsplit.core.units import Seconds, parse_rate
from flowsplit.inputs.text import located

MAX_ERLANGS = 1e7  # the active flows are held in memory
MAX_FLOWS = 1e10  # some half an hour of work
MAX_SECONDS = 1e9  # a float of this size still resolves microseconds

# Martin et al.'s two mixes. Both average 256 kbit/s.
_MIXES = {"heterogeneous": "64k@1792+2048k@192", "homogeneous": "256k"}

# Flows start in their steady state, so the warm-up only has to let the policy settle.
_WARMUP_LIFETIMES = 10


@dataclass(frozen=True)
class Poisson:
    """Flows of constant rate that arrive at random, `erlangs` of them active on average."""

    erlangs: float = 100.0
    seconds: Seconds = 20_000.0  # measured time, after the warm-up
    warmup: Seconds | None = None
    lifetime: Seconds = 90.0  # the mean holding time
    holding: Literal["exponential", "pareto"] = "exponential"
    shape: float = 1.5  # of Pareto holding times
    rates: str = "heterogeneous"  # or homogeneous, or a mix: RATE@WEIGHT+RATE@WEIGHT...
    measure: Literal["rates", "bytes"] = "rates"  # true current rates, or the interval's bytes

    def __post_init__(self) -> None:
        within("erlangs", self.erlangs, 0.01, MAX_ERLANGS)
        within("seconds", self.seconds, 1e-3, MAX_SECONDS)
        within("lifetime", self.lifetime, 1e-3, MAX_SECONDS)
        within("warmup", self.settling, 0, MAX_SECONDS)
        within("shape", self.shape, 1.05, 1000)
        flows = round(self.arrival_rate * (self.seconds + self.settling))
        within("the number of flows (erlangs x seconds / lifetime)", flows, 0, MAX_FLOWS)
        _mix(self.rates)

    @property
    def arrival_rate(self) -> float:
        return self.erlangs / self.lifetime

    @property
    def settling(self) -> float:
        return _WARMUP_LIFETIMES * self.lifetime if self.warmup is None else self.warmup

    def draw_rates(self, count: int, rng: np.random.Generator) -> Floats:
        rates, probabilities = _mix(self.rates)
        draws = rng.random(count)
        drawn = np.full(count, rates[0])
        for bound, rate in zip(probabilities.cumsum(), rates[1:], strict=False):
            drawn = np.where(draws >= bound, rate, drawn)
        return drawn

    def draw_lifetimes(self, count: int, rng: np.random.Generator) -> Floats:
        if self.holding == "exponential":
            return rng.exponential(self.lifetime, count)
        return self._least_lifetime * (1 + rng.pareto(self.shape, count))

    def draw_remainders(self, count: int, rng: np.random.Generator) -> Floats:
        """What is left of the flows that are active at a random moment."""
        if self.holding == "exponential":
            return self.draw_lifetimes(count, rng)
        # Long flows are likelier to be caught in progress, which lowers the shape by one.
        caught = self._least_lifetime * (1 + rng.pareto(self.shape - 1, count))
        return caught * rng.random(count)

    @property
    def _least_lifetime(self) -> float:
        return self.lifetime * (self.shape - 1) / self.shape


@cache
def _mix(spec: str) -> tuple[Floats, Floats]:
    """The rates, in whole bit/s so that their sums are exact, and their probabilities."""
    parts = [part.partition("@") for part in _MIXES.get(spec, spec).split("+")]
    try:
        rates = np.rint([parse_rate(rate) for rate, _, _ in parts])
        weights = np.array([float(weight or 1) for _, _, weight in parts])
        if not (rates.min() >= 1 and rates.max() <= 1e12 and weights.min() > 0):
            raise ValueError
        return rates, weights / np.asarray_chkfinite(weights).sum()
    except ValueError:
        raise InputError(
            f"cannot read the rates {spec!r}",
            fix="Give heterogeneous, homogeneous or a mix such as 64k@9+2M@1 (rate@weight).",
        ) from None


def parse_model(spec: str) -> Poisson:
    name, options = split_spec(spec)
    known_name("model", name, ["poisson"])
    with located("", "model poisson"):
        return configure(Poisson, options)
