"""Chim and Yeung: balance, order, delay and goodput of five ways to split TCP over eight paths."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import MAX_SEED
from flowsplit.core.measures import shares
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress, no_progress
from flowsplit.core.statistics import Estimate, estimate
from flowsplit.packetsim.model import PathModel, Setup
from flowsplit.packetsim.outcome import TcpOutcome, run_policy
from flowsplit.packetsim.scenario import DS3, default_delays, make_workload, steady_for
from flowsplit.packetsim.simulation import DEFAULT_BACKGROUND, DEFAULT_LOAD
from flowsplit.packetsim.tcp import parse_tcp
from flowsplit.packetsim.workload import parse_sizes
from flowsplit.papers.figures import Figure, Findings, Unit, claim, figure
from flowsplit.policies.registry import make_policy

STEADY = steady_for(default_delays(8).tolist())

_BUFFER = 220  # packets
_DURATION = 30.0
_WARMUP = 10.0
_BINS = 1024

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
    "Eight paths with delays of 20 to 40 ms, which merge in pairs before the receiver. "
    "Reno, 30 s of which the last 20 are measured, "
    "{seeds} seeds; 95% intervals. Split traffic and background each offer 78% of the paths; "
    "in the rows marked light the background offers 20%. direct and table coincide, as our table "
    f"deals its bins in turn. A claim holds if the means bear it out. steady is {STEADY}."
)


class ThrExperiment(NamedTuple):
    """The policies of one experiment, and its settings."""

    policies: tuple[str, ...]
    rates: tuple[float, ...] = (1,) * 8  # in DS3s
    targets: tuple[float, ...] = (1,) * 8
    # The part of a DS3 on each path. The paper's two subnets are alike, so the background is as
    # heavy as the split traffic.
    background: float = DEFAULT_LOAD
    interval: float = 0.08
    # The paper has four routers, 11 to 14, between its eight paths and the receiver. That each
    # serves two neighbouring paths fits its unequal split, which changes the rates in such pairs.
    merging: int = 2


_SHARED = ("packet", "table", "fast-switching", "thr", "flowlet", STEADY)
_UNMERGED = "without routers 11-14"
EXPERIMENTS = {
    "equal": ThrExperiment(("direct", *_SHARED, "single")),
    "unequal": ThrExperiment(_SHARED, (2, 2, 1, 1, 1, 1, 0.5, 0.5), (2, 2, 1, 1, 1, 1, 0, 0)),
    "light": ThrExperiment(("table", "thr", STEADY), background=DEFAULT_BACKGROUND),
    "options": ThrExperiment(("thr:beta=300", "thr:beta=500", "thr:gamma=1")),
    "T 0.5 s": ThrExperiment(("thr",), interval=0.5),
    "T 1 s": ThrExperiment(("thr",), interval=1.0),
    _UNMERGED: ThrExperiment(("table", "thr"), merging=1),
}


def run_experiment(job: tuple[str, int]) -> tuple[TcpOutcome, ...]:
    name, seed = job
    experiment = EXPERIMENTS[name]
    rates = DS3 * np.array(experiment.rates, float)
    targets = shares(np.array(experiment.targets, float))
    delays = default_delays(len(rates))
    setup = Setup(
        links=[PathModel(*path, _BUFFER) for path in zip(rates, delays, strict=True)],
        targets=targets,
        tcp=parse_tcp("reno"),
        duration=_DURATION,
        warmup=_WARMUP,
        bins=_BINS,
        interval=experiment.interval,
        seed=seed,
        hasher=Hasher("crc32", "4-tuple", seed),
        merging=experiment.merging,
    )
    offered = DEFAULT_LOAD * float(rates[targets > 0].sum())
    background = experiment.background * DS3 / rates
    workload = make_workload("mix", setup, parse_sizes("mix"), offered, background)
    return tuple(
        run_policy(policy, make_policy(policy), setup, workload, None, no_progress)
        for policy in experiment.policies
    )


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
        runs = [getattr(outcome, measure) for outcome in self.outcomes[experiment, policy]]
        found = figure(
            STUDY, name, published, estimate(runs), unit=_UNITS[measure], explanation=why
        )
        return found.beside_runs(runs)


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
    unmerged = [
        runs.figure(_UNMERGED, policy, measure, value).unscored("alternative")
        for policy in EXPERIMENTS[_UNMERGED].policies
        for measure, value in zip(_UNITS, _TABLES["equal"][policy], strict=False)
    ]
    return [*(_in_its_role(runs.figure(*value), *value[:3]) for value in values), *unmerged]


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
    disorder = (runs.estimate(experiment, "thr", "out_of_order").mean for experiment in _TABLES)
    claims["thr leaves under 2% of packets out of order"] = max(disorder) < 0.02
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
    split = np.array([runs.outcomes[experiment, policy][0].shares for policy in policies])
    names = [_short(policy) for policy in policies]
    return Chart(
        f"Each path's share with {experiment} splitting (Fig. {number})",
        Axis("policy"),
        Axis("share of the split bytes", percent=True),
        [Series(f"path {path}", names, column) for path, column in enumerate(split.T)],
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
