"""Chim and Yeung: balance, order, delay and goodput of five ways to split TCP over eight paths."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.limits import MAX_SEED
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.core.statistics import Estimate, estimate
from flowsplit.packetsim.outcome import TcpOutcome
from flowsplit.packetsim.scenario import DS3, default_delays, steady_for
from flowsplit.packetsim.simulation import DEFAULT_LOAD, simulate
from flowsplit.papers.figures import Figure, Findings, Unit, claim, figure

STEADY = steady_for(default_delays(8).tolist())

# The paper's two subnets are alike, so the background is as heavy as the split traffic. It is
# spread evenly over the paths, whatever their rates.
_FACTORS = (2, 2, 1, 1, 1, 1, 0.5, 0.5)
_EQUAL = {"background": DEFAULT_LOAD}
_UNEQUAL = {
    "paths": [DS3 * factor for factor in _FACTORS],
    "targets": (2, 2, 1, 1, 1, 1, 0, 0),
    "background": [DEFAULT_LOAD / factor for factor in _FACTORS],
}


STUDY = "thr"

_SEEDS = 10  # a mean of ten has a third of one run's error
_QUICK_SEEDS = 3  # few, but enough for an interval

# Tables I and IV: deviation, out of order and delay.
_TABLES = {
    "equal": {
        "packet": (0.0, 0.4301, 0.0534),
        "direct": (0.262, 0.0094, 0.0642),
        "table": (0.1905, 0.0097, 0.0630),
        "fast-switching": (0.2014, 0.0155, 0.0601),
        "thr": (0.0039, 0.0191, 0.0597),
    },
    "unequal": {
        "packet": (0.0, 0.3731, 0.0448),
        "table": (0.2664, 0.0009, 0.0609),
        "fast-switching": (0.1592, 0.0035, 0.0607),
        "thr": (0.0129, 0.0062, 0.0582),
    },
}
_TABLE_2 = {"T 0.5 s": 0.0243, "T 1 s": 0.0402}  # deviation
_TABLE_3 = {"thr:beta=300": (0.0081, 0.0171), "thr:beta=500": (0.0153, 0.0157)}
_HASHING = ("direct", "table", "fast-switching")

_WHY_QUEUES = "Our delays and background load are guesses"
_WHY_ONE_RUN = "The paper has one run"
_WHY_BUFFERS = "Full buffers bar thr's moves"
_UNITS: dict[str, Unit] = {
    "deviation": "fraction",
    "out_of_order": "fraction",
    "delay": "seconds",
    "reordered": "fraction",
    "goodput": "bit/s",
}
_METHOD = (
    "Eight paths with delays of 20 to 40 ms, Reno, 30 s of which the last 20 are measured, "
    "{seeds} seeds; 95% intervals. Split traffic and background each offer 78% of the capacity; "
    "in the rows marked light the background offers 20%. direct and table coincide, as our table "
    f"deals its bins in turn. A claim holds if the means bear it out. steady is {STEADY}."
)


class ThrExperiment(NamedTuple):
    """The policies of one experiment, and where it departs from `simulate`'s defaults."""

    policies: tuple[str, ...]
    options: dict[str, Any]


_SHARED = ("packet", "table", "fast-switching", "thr", "flowlet", STEADY)
EXPERIMENTS = {
    "equal": ThrExperiment(("direct", *_SHARED, "single"), _EQUAL),
    "unequal": ThrExperiment(_SHARED, _UNEQUAL),
    "light": ThrExperiment(("table", "thr", STEADY), {}),
    "options": ThrExperiment(("thr:beta=300", "thr:beta=500", "thr:gamma=1"), _EQUAL),
    "T 0.5 s": ThrExperiment(("thr",), _EQUAL | {"interval": 0.5}),
    "T 1 s": ThrExperiment(("thr",), _EQUAL | {"interval": 1.0}),
}


def run_experiment(job: tuple[str, int]) -> tuple[TcpOutcome, ...]:
    name, seed = job
    policies, options = EXPERIMENTS[name]
    return simulate(
        policies=policies, seed=seed, hash="crc32", fields="4-tuple", **options
    ).policies


class _Runs:
    """The outcomes of each experiment and policy, one per seed."""

    def __init__(self) -> None:
        self.outcomes: dict[tuple[str, str], list[TcpOutcome]] = defaultdict(list)

    def estimate(self, experiment: str, policy: str, measure: str) -> Estimate:
        return estimate(getattr(o, measure) for o in self.outcomes[experiment, policy])

    def means(self, experiment: str, policies: Sequence[str], measure: str) -> list[float]:
        return [self.estimate(experiment, policy, measure).mean for policy in policies]

    def figure(
        self, experiment: str, policy: str, measure: str, published: float | None = None
    ) -> Figure:
        why = _WHY_QUEUES
        if measure == "deviation":
            why = _WHY_BUFFERS if policy.startswith("thr") else _WHY_ONE_RUN
        setting = "equal" if experiment == "options" else experiment
        name = f"{setting}, {_short(policy)}: {measure.replace('_', ' ')}"
        found = self.estimate(experiment, policy, measure)
        return figure(STUDY, name, published, found, unit=_UNITS[measure], explanation=why)


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    count = _QUICK_SEEDS if quick else _SEEDS
    seeds = [(seed * _SEEDS + n) % MAX_SEED for n in range(count)]
    jobs = [(name, each) for name in EXPERIMENTS for each in seeds]
    runs = _Runs()
    for (name, _), outcomes in zip(jobs, run_all(run_experiment, jobs, progress), strict=True):
        for outcome in outcomes:
            runs.outcomes[name, outcome.name].append(outcome)
    return Findings(
        STUDY,
        "Chim and Yeung, Traffic Distribution over Equal-Cost-Multi-Paths",
        _METHOD.format(seeds=count),
        (*_published(runs), *_orderings(runs), *_trends(runs), *_ours(runs)),
        (_shares_chart(runs, "equal", 6), _goodput_chart(runs), _shares_chart(runs, "unequal", 8)),
    )


def _published(runs: _Runs) -> list[Figure]:
    values = [
        (experiment, policy, measure, value)
        for experiment, table in _TABLES.items()
        for policy, row in table.items()
        for measure, value in zip(_UNITS, row, strict=False)
    ]
    values += [(experiment, "thr", "deviation", value) for experiment, value in _TABLE_2.items()]
    values += [
        ("options", policy, measure, value)
        for policy, row in _TABLE_3.items()
        for measure, value in zip(_UNITS, row, strict=False)
    ]
    return [_in_its_role(runs.figure(*value), *value[:3]) for value in values]


def _in_its_role(found: Figure, experiment: str, policy: str, measure: str) -> Figure:
    if policy == "direct":
        return found.unscored("repeat")
    even_by_construction = (policy, measure) == ("packet", "deviation")
    chose_the_background = (experiment, policy, measure) == ("equal", "table", "out_of_order")
    return found.unscored("calibration") if even_by_construction or chose_the_background else found


def _orderings(runs: _Runs) -> list[Figure]:
    claims = {}
    for experiment, table in _TABLES.items():
        policies = ("packet", "thr", *(policy for policy in _HASHING if policy in table))
        for measure, words in (("deviation", "most even"), ("delay", "delay least")):
            packet, thr, *others = runs.means(experiment, policies, measure)
            claims[f"{experiment}: packet and thr {words}"] = packet < thr < min(others)
        packet, thr, *others = runs.means(experiment, policies, "out_of_order")
        claims[f"{experiment}: packet and thr disorder most"] = packet > thr > max(others)
    single, thr, *others = runs.means("equal", ("single", "thr", *_HASHING), "goodput")
    claims["thr's goodput is within 5% of hashing's"] = all(abs(thr / o - 1) < 0.05 for o in others)
    # The split traffic is six times what one path can carry, so this cannot fail.
    more = claim(STUDY, "splitting delivers more than one path", min(thr, *others) > single)
    scored = [claim(STUDY, name, holds, _WHY_ONE_RUN) for name, holds in claims.items()]
    return [*scored, more.unscored("calibration")]


def _trends(runs: _Runs) -> list[Figure]:
    def by_beta(measure: str) -> list[float]:
        return runs.means("equal", ["thr"], measure) + runs.means("options", [*_TABLE_3], measure)

    by_interval = [runs.estimate(name, "thr", "deviation").mean for name in ("equal", *_TABLE_2)]
    hashing = min(runs.means("equal", _HASHING, "deviation"))
    claims = {
        "deviation rises with T": _rising(by_interval),
        "thr at T of 1 s is more even than hashing": by_interval[-1] < hashing,
        "deviation rises with beta": _rising(by_beta("deviation")),
        "out of order falls with beta": _rising(by_beta("out_of_order")[::-1]),
    }
    return [claim(STUDY, name, holds, _WHY_ONE_RUN) for name, holds in claims.items()]


def _ours(runs: _Runs) -> list[Figure]:
    """What the paper has no figures for."""
    figures = [runs.figure("options", "thr:gamma=1", "deviation")]
    for experiment in _TABLES:
        figures += [runs.figure(experiment, policy, "reordered") for policy in ("packet", "thr")]
        figures.append(runs.figure(experiment, "thr", "goodput"))
        figures += [
            runs.figure(experiment, policy, measure)
            for policy in ("flowlet", STEADY)
            for measure in _UNITS
        ]
    figures += [runs.figure("light", "table", measure) for measure in ("out_of_order", "delay")]
    return figures + [
        runs.figure("light", policy, measure)
        for policy in ("thr", STEADY)
        for measure in ("deviation", "reordered")
    ]


def _rising(values: Sequence[float]) -> bool:
    return all(a < b for a, b in pairwise(values))


def _short(policy: str) -> str:
    return "steady" if policy == STEADY else policy


def _shares_chart(runs: _Runs, experiment: str, number: int) -> Chart:
    policies = [policy for policy in EXPERIMENTS[experiment].policies if policy != "single"]
    shares = np.array([runs.outcomes[experiment, policy][0].shares for policy in policies])
    names = [_short(policy) for policy in policies]
    return Chart(
        f"Each path's share with {experiment} splitting (Fig. {number})",
        Axis("policy"),
        Axis("share of the split bytes", percent=True),
        [Series(f"path {path}", names, column) for path, column in enumerate(shares.T)],
        "stacked bars",
        "One seed, as in the paper: a mean over seeds would hide the hashing's errors.",
    )


def _goodput_chart(runs: _Runs) -> Chart:
    policies = EXPERIMENTS["equal"].policies
    series = []
    for name, measure in (("split flows", "goodput"), ("whole network", "network_goodput")):
        means, errors = np.array([runs.estimate("equal", p, measure) for p in policies]).T / 1e6
        series.append(Series(name, [_short(policy) for policy in policies], means, errors))
    return Chart("Goodput (Fig. 7)", Axis("policy"), Axis("goodput (Mbit/s)"), series, "bars")
