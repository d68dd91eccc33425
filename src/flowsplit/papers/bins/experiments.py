"""The settings of the `bins` study with their published inaccuracies, and how one is measured."""

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowsplit.compare.flowsim.model import Poisson
from flowsplit.compare.flowsim.simulation import simulate_flows
from flowsplit.compare.outcome import Histograms, SplitOutcome
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.arrays import Floats
from flowsplit.core.hashes import Hasher
from flowsplit.core.paths import parse_paths
from flowsplit.core.statistics import Estimate, StoppingRule, estimate

CONFIDENCE = 0.99  # strict, so that a gap to a published figure is not our noise
PRECISION = 0.01  # the widest half-width of a full run, as a part of the mean

# With fewer than ten runs, a few that agree by chance could pass for precision.
_FULL = StoppingRule(10, math.inf, PRECISION, confidence=CONFIDENCE)
_QUICK = StoppingRule(4, 4, PRECISION)  # enough for an interval, if a wide one


@dataclass(frozen=True)
class BinsExperiment:
    paths: str
    policy: str
    bins: int = 100
    interval: float = 1.0
    erlangs: int = 100
    rates: str = "heterogeneous"

    @property
    def name(self) -> str:
        notes = {
            "2 paths": self.paths == "2",
            self.rates: self.rates != BinsExperiment.rates,
            f"{self.erlangs:,} Erlang": self.erlangs != BinsExperiment.erlangs,
            f"{self.bins:,} bins": self.bins != BinsExperiment.bins,
            f"every {self.interval:g} s": self.interval != BinsExperiment.interval,
        }
        return ", ".join([self.policy, *(note for note, applies in notes.items() if applies)])

    @property
    def effort(self) -> float:
        """Roughly, the microseconds that a simulated second takes. It sizes and orders runs."""
        decision = 0 if self.policy == "table" else 80 if "steady" in self.policy else 5
        return self.erlangs / 400 + decision / self.interval


@dataclass(frozen=True)
class Measured:
    inaccuracy: Estimate
    reassignment_rate: Estimate
    histograms: Histograms


def two_paths(policy: str = "table", bins: int = 100, erlangs: int = 100) -> BinsExperiment:
    return BinsExperiment("2", policy, bins, erlangs=erlangs)


def four_paths(policy: str, interval: float = 1.0, bins: int = 100) -> BinsExperiment:
    return BinsExperiment("1,2,3,4", policy, bins, interval)


HOMOGENEOUS = dataclasses.replace(two_paths(), rates="homogeneous")

EXPERIMENTS = {
    HOMOGENEOUS: 0.0390,
    two_paths(): 0.1006,
    two_paths(erlangs=1000): 0.0313,
    two_paths(erlangs=10_000): 0.0093,
    two_paths("sbd-/adbr", bins=10): 0.1205,
    two_paths("sbd-/adbr", bins=50): 0.0690,
    two_paths("sbd-/adbr", bins=100): 0.0587,
    two_paths("sbd-/adbr", bins=500): 0.0474,
    two_paths("sbd-/adbr", bins=1000): 0.0454,
    four_paths("sbd+/adbr"): 0.0272,
    four_paths("sbd+/rdbr"): 0.0257,
    four_paths("sbd-/adbr"): 0.0374,
    four_paths("sbd-/rdbr"): 0.0415,
    four_paths("mbd+/adbr"): 0.0176,
    four_paths("mbd+/rdbr"): 0.0177,
    four_paths("mbd-/adbr"): 0.0073,
    four_paths("mbd-/rdbr"): 0.0081,
    four_paths("sbd+/adbr", 0.1): 0.0238,
    four_paths("sbd+/adbr", 10): 0.0446,
    four_paths("sbd+/adbr", 100): 0.0961,
    four_paths("mbd-/adbr", 0.1): 0.0048,
    four_paths("mbd-/adbr", 10): 0.0255,
    four_paths("mbd-/adbr", 100): 0.0715,
}

# The paper ends by asking for fewer reassignments. This is our answer, on the same traffic.
OURS = (four_paths("steady:price=0.03"), four_paths("steady", bins=1024))


def measure(job: tuple[BinsExperiment, bool, int]) -> Measured:
    """Independent runs of an experiment: a few if quick, or else enough for `PRECISION`."""
    experiment, quick, seed = job
    seconds = min((2e5 if quick else 1.5e6) / experiment.effort, 50_000 if quick else 200_000)
    model = Poisson(
        erlangs=experiment.erlangs,
        seconds=seconds,
        warmup=max(500, 100 * experiment.interval),
        rates=experiment.rates,
    )
    rule = _QUICK if quick else _FULL
    runs = rule.take(_runs(experiment, model, seed), lambda run: run.inaccuracy)
    return Measured(
        estimate((run.inaccuracy for run in runs), CONFIDENCE),
        estimate((run.reassignment_rate for run in runs), CONFIDENCE),
        _pooled([run.histograms for run in runs]),
    )


def _runs(experiment: BinsExperiment, model: Poisson, seed: int) -> Iterator[SplitOutcome]:
    seeds = np.random.default_rng(seed)
    paths = parse_paths(experiment.paths)
    while True:
        hasher = Hasher("crc16", seed=int(seeds.integers(1 << 32)))
        router = RouterSetup(paths, hasher, experiment.bins, experiment.interval)
        yield from simulate_flows(model, router, [experiment.policy]).outcomes


def _pooled(runs: list[Histograms]) -> Histograms:
    inaccuracy: Floats = np.zeros(max(len(run.inaccuracy) for run in runs))
    for run in runs:
        inaccuracy[: len(run.inaccuracy)] += run.inaccuracy / len(runs)
    shares = np.mean([run.shares for run in runs], axis=0)
    return dataclasses.replace(runs[0], inaccuracy=inaccuracy, shares=shares)
