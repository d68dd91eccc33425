"""Martin, Menth and Hemmkepler's study of hash-based balancing, in the flow simulator."""

from collections.abc import Iterator

from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.core.statistics import Estimate
from flowsplit.papers.bins.charts import charts
from flowsplit.papers.bins.experiments import (
    EXPERIMENTS,
    OURS,
    PRECISION,
    BinsExperiment,
    Measured,
    four_paths,
    measure,
    two_paths,
)
from flowsplit.papers.figures import Figure, Findings, claim, figure

_STUDY = "bins"
_ROUGHLY = 1.25  # the paper's "similar" and "about the same": within this factor

_WHY_HEAVIEST = "The heaviest path can be read in two ways"
_WHY_START = "The published run may include its start"
_WHY_INTERVAL = "Less imbalance builds up in a shorter interval"
_CAUSES = {four_paths("sbd+/adbr", 0.1): _WHY_HEAVIEST, four_paths("sbd+/adbr", 100): _WHY_START}
_QUICK = "A quick run is too short to tell"
# This figure settled whether a bin freed under sbd may return to its path.
_CALIBRATED = two_paths("sbd-/adbr")

_Results = dict[BinsExperiment, Measured]


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    experiments = sorted([*EXPERIMENTS, *OURS], key=lambda e: -e.effort)
    measured = run_all(measure, [(experiment, quick, seed) for experiment in experiments], progress)
    results = dict(zip(experiments, measured, strict=True))
    length = "four short runs" if quick else f"runs added until within {PRECISION:.0%} of the mean"
    return Findings(
        _STUDY,
        "Martin, Menth and Hemmkepler, Accuracy and Dynamics of Hash-Based Load Balancing "
        "Algorithms for Multipath Internet Routing",
        "Inaccuracy unless stated. Poisson flows of 90 s, 100 Erlang, 100 bins, CRC-16, a 1 s "
        f"interval, and paths at 1:2:3:4 unless stated. 99% intervals, {length}.",
        (*_inaccuracies(results), *_reassignments(results), *_claims(results), *_ours(results)),
        tuple(charts(results)),
    )


def _inaccuracies(results: _Results) -> Iterator[Figure]:
    for experiment, published in EXPERIMENTS.items():
        ours = results[experiment].inaccuracy
        cause = _CAUSES.get(experiment, _QUICK if ours.half_width > PRECISION * ours.mean else "")
        found = figure(_STUDY, experiment.name, published, ours, explanation=cause)
        yield found.unscored("calibration") if experiment == _CALIBRATED else found
    again = results[four_paths("mbd-/adbr")].inaccuracy
    yield figure(_STUDY, "mbd-/adbr, as given beside Fig. 7", 0.0081, again).unscored("repeat")


def _reassignments(results: _Results) -> Iterator[Figure]:
    """The reassignment figures. They settled whether a bin freed under mbd may return."""
    rate = results[four_paths("mbd-/adbr")].reassignment_rate
    name = "mbd-/adbr, reassignments"
    in_a_life = Estimate(*(90 * value for value in rate))
    each_second = figure(_STUDY, f"{name} per flow per second", 0.04, rate, unit="number")
    yield each_second.unscored("calibration")
    yield figure(_STUDY, f"{name} in a flow's life", 3.6, in_a_life, unit="number").unscored(
        "repeat"
    )


def _claims(results: _Results) -> Iterator[Figure]:
    def error(experiment: BinsExperiment) -> float:
        return results[experiment].inaccuracy.mean

    def rate(policy: str, interval: float) -> float:
        return results[four_paths(policy, interval)].reassignment_rate.mean

    def similar(one: float, other: float) -> bool:
        return max(one, other) <= _ROUGHLY * min(one, other)

    yield claim(
        _STUDY,
        "10 bins under sbd-/adbr are worse than static",
        error(two_paths("sbd-/adbr", bins=10)) > error(two_paths()),
    )
    for policy in ("sbd+/adbr", "mbd-/adbr"):
        slow = rate(policy, 100)
        fast = rate(policy, 10)
        yield claim(
            _STUDY,
            f"{policy} reassigns ten times as often at 10 s as at 100 s",
            similar(fast, 10 * slow),
            _WHY_INTERVAL,
        )
    calm = four_paths("sbd+/adbr")
    slow_but_thorough = four_paths("mbd-/adbr", 10)
    yield claim(
        _STUDY,
        "mbd-/adbr at 10 s is like sbd+/adbr at 1 s, on both counts",
        similar(error(calm), error(slow_but_thorough))
        and similar(rate("sbd+/adbr", 1), rate("mbd-/adbr", 10)),
    )


def _ours(results: _Results) -> Iterator[Figure]:
    for experiment in OURS:
        measured = results[experiment]
        yield figure(_STUDY, experiment.name, None, measured.inaccuracy)
        name = f"{experiment.name}, reassignments"
        yield figure(_STUDY, name, None, measured.reassignment_rate, unit="number")
