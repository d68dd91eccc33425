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
from flowsplit.papers.figures import Figure, Findings, Tolerance, claim, figure

_STUDY = "bins"
_INACCURACY = Tolerance(absolute=0.002, relative=0.05)
_RATE = Tolerance(relative=0.05)
_ROUGHLY = 1.25  # the paper's "similar" and "about the same": within this factor

_EXPLANATIONS = {
    four_paths("sbd+/adbr", 0.1): (
        'If "heaviest loaded" is taken relative to the target we get 2.4%, but then 2.9% at 1 s, '
        "so no one reading gives both published values."
    ),
    four_paths("sbd+/adbr", 10): "The gap is small, and of the same sign as at 0.1 s and 100 s.",
    four_paths("sbd+/adbr", 100): (
        "The published value is worse than a static table (8.4%). At one bin per 100 s a table "
        "takes hours to settle, so it may include the start from an unweighted one."
    ),
}
_QUICK = "A quick run is too short to tell; its interval includes agreement."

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
        f"interval, and paths at 1:2:3:4 unless stated. 99% intervals, {length}. Agreement is "
        "within 0.2 points or 5%.",
        (*_inaccuracies(results), *_reassignments(results), *_claims(results), *_ours(results)),
        tuple(charts(results)),
    )


def _inaccuracies(results: _Results) -> Iterator[Figure]:
    values = [(e.name, e, value) for e, value in EXPERIMENTS.items()]
    values.append(("mbd-/adbr, as given beside Fig. 7", four_paths("mbd-/adbr"), 0.0081))
    for name, experiment, published in values:
        ours = results[experiment].inaccuracy
        nearest = min(max(published, ours.mean - ours.half_width), ours.mean + ours.half_width)
        why = _EXPLANATIONS.get(experiment, "")
        if ours.half_width > PRECISION * ours.mean and _INACCURACY.allows(published, nearest):
            why = _QUICK
        yield figure(_STUDY, name, published, ours, _INACCURACY, explanation=why)


def _reassignments(results: _Results) -> Iterator[Figure]:
    rate = results[four_paths("mbd-/adbr")].reassignment_rate
    why = "The paper rounds this to one digit."
    for name, published, ours in (
        ("mbd-/adbr, reassignments per flow per second", 0.04, rate),
        ("mbd-/adbr, reassignments in a flow's life", 3.6, Estimate(*(90 * v for v in rate))),
    ):
        yield figure(_STUDY, name, published, ours, _RATE, unit="number", explanation=why)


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
        slow, fast = rate(policy, 100), rate(policy, 10)
        yield claim(
            _STUDY,
            f"{policy} reassigns ten times as often at 10 s as at 100 s",
            similar(fast, 10 * slow),
            "Less imbalance builds up in 10 s than in 100 s, so each decision moves fewer flows.",
        )
    calm, slow_but_thorough = four_paths("sbd+/adbr"), four_paths("mbd-/adbr", 10)
    yield claim(
        _STUDY,
        "mbd-/adbr at 10 s is like sbd+/adbr at 1 s, on both counts",
        similar(error(calm), error(slow_but_thorough))
        and similar(rate("sbd+/adbr", 1), rate("mbd-/adbr", 10)),
        "The inaccuracies are alike, but mbd-/adbr reassigns fewer flows.",
    )


def _ours(results: _Results) -> Iterator[Figure]:
    for experiment in OURS:
        measured = results[experiment]
        yield figure(_STUDY, experiment.name, None, measured.inaccuracy, _INACCURACY)
        name = f"{experiment.name}, reassignments"
        yield figure(_STUDY, name, None, measured.reassignment_rate, _RATE, unit="number")
