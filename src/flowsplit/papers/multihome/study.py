"""Sairam and Barua: central and distributed control of a multihomed site's inbound traffic."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.core.statistics import estimate
from flowsplit.papers.figures import Figure, Findings, Unit, claim, figure, tolerance
from flowsplit.papers.multihome.runs import (
    CLUSTERED,
    FEW_HOSTS,
    FIRST,
    GREEDY,
    POLICIES,
    SECOND,
    TIMED_POLICIES,
    Balance,
    Design,
    PolicyCourses,
    balance,
    moved_over_rank,
    round_trips,
)

STUDY = "multihome"

_FIRST_DEVIATION = {"table": 0.3067, GREEDY: 0.0603, "distributed": 0.0380}
_FIRST_REASSIGNED = {GREEDY: 0.0448, "distributed": 0.0472}
_TABLE_I = {"table": 990.88, GREEDY: 918.20, "distributed": 911.02}
_SECOND_DEVIATION = {"table": 0.1451, GREEDY: 0.0864, "distributed": 0.0953}
_TABLE, _GREEDY, _DISTRIBUTED, _HYBRID, _NEAREST = range(5)

_WHY_OVERSHOOT = "What greedy leaves depends on the size of the busiest hosts"
_WHY_HOSTS = "How many hosts move depends on how unequal they are"
_WHY_TIMES = "The load on the busiest path is a guess"
_WHY_SUBSTITUTE = "The trace and its topology are not public"
_METHOD = (
    "{count} draws of each site and its traffic, {timed} of them also in the "
    "packet simulator; 95% intervals. table is no control. Experiment 1 takes sites where that "
    "is near the paper's 30.67%. Experiment 2 (2*) runs on synthetic substitute traffic. A "
    "deviation is that of a period's traffic under the assignment made before it; in the rows "
    "marked after moves, under the one made after it. greedy:fit=false is the paper's rule."
)

_Job = tuple[Any, Design, tuple[int, int]]


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    count, timed = (6, 3) if quick else (24, 8)
    jobs: list[_Job] = [(round_trips, FIRST, (seed, n)) for n in range(timed)]
    designs = (FIRST, FEW_HOSTS, SECOND, CLUSTERED)
    jobs += [(balance, design, (seed, n)) for design in designs for n in range(count)]
    jobs += [(moved_over_rank, FIRST, (seed, n)) for n in range(count)]
    results = run_all(_do, jobs, progress)
    times = np.array(results[:timed])
    rest = results[timed:]
    first, few, second, clustered = (_stacked(rest[n * count :][:count]) for n in range(4))
    floors = [result.floor for result in rest[:count]]
    ratio = estimate(rest[-count:])
    theorem = figure(STUDY, "Theorem 3.1: traffic moved / rank", 1.0, ratio).unscored("calibration")
    experiments = (*_first(first, floors), *_timing(times), *_few_hosts(few), *_second(second))
    return Findings(
        STUDY,
        "Sairam and Barua, Distributed Route Control Schemes to Load Balance Incoming Traffic",
        _METHOD.format(count=count, timed=timed),
        (theorem, *experiments, *_clustered(clustered)),
        _charts(first, second, clustered),
    )


def _do(job: _Job) -> Any:
    experiment, design, seed = job
    return experiment(design, seed)


def _stacked(results: Sequence[Balance]) -> PolicyCourses:
    """The replications' measures together, indexed [replication, policy, period]."""
    return PolicyCourses(*map(np.array, zip(*(result.trace for result in results), strict=True)))


def _ours(name: str, samples: Sequence[float] | Floats, unit: Unit = "fraction") -> Figure:
    return figure(STUDY, name, None, estimate(samples), unit=unit)


def _per_policy(
    title: str, values: Floats, published: dict[str, float], why: str, shown: Sequence[str]
) -> list[Figure]:
    return [
        figure(
            STUDY,
            f"{title}, {name}",
            published.get(name),
            estimate(values[:, POLICIES.index(name)].mean(axis=1)),
            explanation=why,
        )
        for name in shown
    ]


def _below(trace: Floats, lower: int, higher: int) -> bool:
    """Whether one policy's mean is below another's, beyond the interval of the difference."""
    gap = estimate((trace[:, higher] - trace[:, lower]).mean(axis=1))
    return gap.mean > gap.half_width


def _means(values: Floats) -> tuple[float, float]:
    """The overall means of the central and of the distributed scheme."""
    return float(values[:, _GREEDY].mean()), float(values[:, _DISTRIBUTED].mean())


def _is_as_even(deviations: Floats) -> bool:
    central, distributed = _means(deviations)
    return distributed - central <= tolerance(central)


def _first(trace: PolicyCourses, floors: Sequence[float]) -> list[Figure]:
    """Experiment 1. It is scored after the moves, a reading chosen for the published 3.80%."""
    shown = (*TIMED_POLICIES, "greedy", "hybrid", "steady")
    start, *unseen = _per_policy("1: deviation", trace.deviation, _FIRST_DEVIATION, "", shown)
    greedy, distributed = _after_moves("1", trace, _FIRST_DEVIATION)
    central, own = _means(trace.reassigned)
    as_many = abs(own - central) <= tolerance(central)
    as_even = "1: distributed is as even as greedy"
    return [
        start.unscored("calibration"),
        greedy,
        distributed.unscored("calibration"),
        *_alternatives(unseen),
        _ours("1: deviation, fixed with hindsight", floors),
        *_per_policy("1: reassigned", trace.reassigned, _FIRST_REASSIGNED, _WHY_HOSTS, shown[1:]),
        claim(STUDY, f"{as_even} after moves", _is_as_even(trace.corrected), _WHY_OVERSHOOT),
        *_alternatives([claim(STUDY, as_even, _is_as_even(trace.deviation))]),
        claim(STUDY, "1: distributed moves as many hosts as greedy", as_many, _WHY_HOSTS),
    ]


def _few_hosts(trace: PolicyCourses) -> list[Figure]:
    """Experiment 1 with 25 equal hosts, which were chosen with greedy's figures in view."""
    both = TIMED_POLICIES[1:]
    pairs = (
        _after_moves("25 hosts", trace, _FIRST_DEVIATION),
        _per_policy("25 hosts: reassigned", trace.reassigned, _FIRST_REASSIGNED, "", both),
    )
    return [
        found
        for greedy, distributed in pairs
        for found in (greedy.unscored("calibration"), distributed.unscored("alternative"))
    ]


def _after_moves(
    experiment: str, trace: PolicyCourses, published: dict[str, float]
) -> list[Figure]:
    """The deviations of each period's traffic under the assignment that was made for it."""
    title = f"{experiment}: deviation after moves"
    return _per_policy(title, trace.corrected, published, _WHY_OVERSHOOT, TIMED_POLICIES[1:])


def _alternatives(figures: Sequence[Figure]) -> list[Figure]:
    return [each.unscored("alternative") if each.role == "scored" else each for each in figures]


def _timing(times: Floats) -> list[Figure]:
    """The gains in time. `times` is indexed [replication, policy, exchange or packet]."""
    gains = 1 - times / times[:, :1]
    figures = []
    for n, name in enumerate(TIMED_POLICIES[1:], 1):
        published = 1 - _TABLE_I[name] / _TABLE_I["table"]
        gain = estimate(gains[:, n, 0])
        title = f"1: gain in response time, {name}"
        figures.append(figure(STUDY, title, published, gain, explanation=_WHY_TIMES))
        figures.append(_ours(f"1: gain in packet RTT, {name}", gains[:, n, 1]))
    central, distributed = _means(gains[..., 0])
    as_much = central - distributed <= tolerance(central)
    name = "1: distributed gains as much time as greedy"
    return [*figures, claim(STUDY, name, as_much, _WHY_TIMES)]


def _second(trace: PolicyCourses) -> list[Figure]:
    """Experiment 2. It is scored before the moves, since the paper says that all three schemes
    have the same deviation in its first period."""
    helps = all(_below(trace.deviation, policy, _TABLE) for policy in (_GREEDY, _DISTRIBUTED))
    calmer = _below(trace.reassigned, _DISTRIBUTED, _GREEDY)
    moved = estimate(trace.reassigned[:, _DISTRIBUTED].mean(axis=1))
    name = "2*: reassigned"
    ours = ("greedy", "steady")
    shown = (*TIMED_POLICIES, *ours)
    return [
        *_per_policy("2*: deviation", trace.deviation, _SECOND_DEVIATION, _WHY_SUBSTITUTE, shown),
        *_alternatives(_after_moves("2*", trace, _SECOND_DEVIATION)),
        *_per_policy(name, trace.reassigned, {GREEDY: 0.02}, _WHY_HOSTS, (GREEDY, *ours)),
        figure(
            STUDY, f"{name}, distributed", 0.01, moved, explanation=_WHY_HOSTS, upper_bound=True
        ),
        claim(STUDY, "2*: both schemes lower the deviation", helps),
        claim(STUDY, "2*: distributed moves fewer hosts than greedy", calmer, _WHY_HOSTS),
    ]


def _clustered(trace: PolicyCourses) -> list[Figure]:
    shown = ("nearest", "hybrid", "distributed")
    costs = trace.cost.mean(axis=2)
    spreads = _below(trace.deviation, _HYBRID, _NEAREST)
    return [
        *_per_policy("clustered: deviation", trace.deviation, {}, "", shown),
        *(_ours(f"clustered: cost, {n}", costs[:, POLICIES.index(n)], "number") for n in shown),
        claim(STUDY, "hybrid spreads clustered hosts better", spreads),
    ]


def _charts(
    first: PolicyCourses, second: PolicyCourses, clustered: PolicyCourses
) -> tuple[Chart, ...]:
    """The charts of the draw with the median start, since a mean would hide the noise."""
    draw = np.argsort(first.deviation[:, _TABLE].mean(axis=1))[len(first.deviation) // 2]
    loads = [
        _chart(
            f"Experiment 1: the uplinks under {name} (Fig. 2{letter})",
            "utilisation",
            {f"uplink {n}": load for n, load in enumerate(first.utilisation[draw, p].T, 1)},
        )
        for p, (name, letter) in enumerate(zip(TIMED_POLICIES, "abc", strict=True))
    ]

    def of(values: Floats, *policies: int) -> dict[str, Floats]:
        return {POLICIES[policy]: values[draw, policy] for policy in policies}

    both = (_GREEDY, _DISTRIBUTED)
    substitute = "Experiment 2 on substitute traffic"
    early = of(first.reassigned[..., :25], *both)
    crowd = of(clustered.deviation[..., :25], _NEAREST, _HYBRID, _DISTRIBUTED)
    return (
        *loads,
        replace(_chart("Experiment 1: moves (Fig. 3)", "hosts reassigned", early), kind="bars"),
        _chart(f"{substitute} (Fig. 4a)", "deviation", of(second.deviation, _TABLE, *both)),
        _chart(f"{substitute} (Fig. 4b)", "hosts reassigned", of(second.reassigned, *both)),
        _chart("Every host at one node", "deviation", crowd),
    )


def _chart(title: str, measure: str, lines: dict[str, Floats]) -> Chart:
    series = [Series(name, np.arange(1.0, len(y) + 1), y) for name, y in lines.items()]
    return Chart(title, Axis("period"), Axis(measure, percent=True), series)
