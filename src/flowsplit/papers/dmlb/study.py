"""Randriamasy, Fournié and Hong: how much more of a local surge GEANT absorbs with DMLB."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.inputs.topology.demands import make_demands
from flowsplit.inputs.topology.reader import read_topology
from flowsplit.network.dmlb.scheme import Dmlb, LoadedDomain
from flowsplit.network.registry import make_scheme
from flowsplit.network.results import Experience
from flowsplit.network.scheme import growth_of, peak
from flowsplit.network.tcp.control import control_for
from flowsplit.network.tcp.population import Users, simulate_users
from flowsplit.papers.figures import Figure, Findings, Tolerance, claim, figure

STUDY = "dmlb"
PAPER = "Randriamasy, Fournié and Hong, Distributed adaptive multi-criteria load balancing"

_PUBLISHED = "dmlb:recruit=false"
_LABELS = {"shortest": "shortest paths", _PUBLISHED: "DMLB", "dmlb": "DMLB, recruiting"}
_WITH_OPTIMUM = _LABELS | {"optimal": "the optimum"}
_HOT_SPOTS = ("FR", "DE", "UK", "CH", "IT", "SE")
_DEMANDS = (10, 26, 28, 29, 30, 35, 43, 46, 48, 50, 53, 56, 65, 85)  # Gbit/s
_QUICK_DEMANDS = (28, 30, 43, 48, 53)
_PROBES = 6  # halvings, which find what DMLB carries to about 1%
_SURGE = 43  # Gbit/s: the most that the paper's DMLB absorbs
_CALM = 15  # Gbit/s of gravity, which leaves every link under `back`
# The paper takes its terminals' transmission errors as the acceptable loss, and gives no value.
_ACCEPTABLE_LOSS = 1e-3
_TOLERANCE = Tolerance(relative=0.1)
_WHY_MORE = (
    "Ours absorbs more. The paper names neither the hot spot nor its users' spread, and ours "
    "shifts a bin only where it expects room for it."
)
_METHOD = (
    "GEANT with weights inverse to capacity and users in proportion to attached capacity, half of "
    "whom download from the hot spot (FR unless named). A network absorbs the demand at which TCP "
    "users lose 0.1% in the core, interpolated between runs of {duration:,.0f} s; it carries the "
    "steady demand that overloads no link. Recruiting is our addition, and the default elsewhere. "
    "One run for each point; a value agrees within 10%."
)


class _TcpJob(NamedTuple):
    scheme: str
    gigabits: int
    duration: float
    seed: int


class _CarryJob(NamedTuple):
    scheme: str
    hot_spot: str
    seed: int


class _SurgeJob(NamedTuple):
    seed: int


class _Surge(NamedTuple):
    peaks: list[float]  # maximum utilisation at each step
    settled: bool
    returned: bool


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    demands, duration = (_QUICK_DEMANDS, 300.0) if quick else (_DEMANDS, 1000.0)
    labels = list(_LABELS)[: 2 if quick else None]
    spots = _HOT_SPOTS[: 1 if quick else None]
    jobs: list[_TcpJob | _CarryJob | _SurgeJob] = [
        *(_CarryJob(scheme, spot, seed) for spot in spots for scheme in _WITH_OPTIMUM),
        *(_TcpJob(scheme, g, duration, seed) for g in reversed(demands) for scheme in labels),
        _SurgeJob(seed),
    ]
    done = dict(zip(jobs, run_all(_work, jobs, progress), strict=True))
    curves = {s: [done[_TcpJob(s, g, duration, seed)] for g in demands] for s in labels}
    carried = {job[:2]: value for job, value in done.items() if isinstance(job, _CarryJob)}
    surge = done[_SurgeJob(seed)]
    figures = (
        *_tcp_figures(demands, curves),
        claim(STUDY, "settles under a constant surge", surge.settled),
        claim(STUDY, "returns to single paths afterwards", surge.returned),
        *(found for spot in spots for found in _carried_figures(spot, carried)),
    )
    charts = (*_tcp_charts(demands, curves), _surge_chart(surge), _spots_chart(spots, carried))
    return Findings(STUDY, PAPER, _METHOD.format(duration=duration), figures, charts)


def _work(job: _TcpJob | _CarryJob | _SurgeJob) -> Any:
    geant = read_topology()
    if isinstance(job, _SurgeJob):
        return _surge(job.seed)
    scheme = make_scheme(job.scheme)
    if isinstance(job, _CarryJob):
        scheme = replace(scheme, probes=_PROBES) if isinstance(scheme, Dmlb) else scheme
        return growth_of(scheme, geant, _demand(f"hotspot:{job.hot_spot}", 1), job.seed) * 1e9
    control = control_for(scheme, geant, job.seed)
    assert control is not None
    demand = _demand("hotspot:FR", job.gigabits)
    return simulate_users(geant, demand, control, Users(duration=job.duration), job.seed)


def _demand(model: str, gigabits: float) -> Floats:
    matrix: Floats = make_demands(model, read_topology()).matrices[0]
    return matrix * (gigabits * 1e9 / float(matrix.sum()))


def _surge(seed: int) -> _Surge:
    """The surge for 1,000 s, then calm for as long."""
    geant, settings = read_topology(), Dmlb()
    network, peaks, moving = LoadedDomain(geant, settings, seed), [], []
    steps = round(settings.duration / settings.interval)
    for demand in (_demand("hotspot:FR", _SURGE), _demand("gravity", _CALM)):
        network.offer(demand)
        for _ in range(steps):
            peaks.append(peak(geant, network.load))
            moving.append(network.step())
    return _Surge(peaks, not any(moving[steps // 2 : steps]), network.domain.deviated() == 0)


def _absorbed(demands: Sequence[int], curve: Sequence[Experience]) -> float:
    """The demand at which loss first passes the acceptable level."""
    over = next((n for n, point in enumerate(curve) if point.loss > _ACCEPTABLE_LOSS), None)
    if not over:
        return math.nan
    losses = [curve[over - 1].loss, curve[over].loss]
    return float(np.interp(_ACCEPTABLE_LOSS, losses, demands[over - 1 : over + 1])) * 1e9


def _tcp_figures(demands: Sequence[int], curves: dict[str, list[Experience]]) -> list[Figure]:
    absorbed = {scheme: _absorbed(demands, curve) for scheme, curve in curves.items()}
    gain = absorbed[_PUBLISHED] / absorbed["shortest"] - 1
    before, after = (curves[s][demands.index(_SURGE)] for s in ("shortest", _PUBLISHED))
    published = {"shortest": 28e9, _PUBLISHED: 43e9}
    return [
        *(
            figure(
                STUDY,
                f"absorbed by {_LABELS[scheme]}",
                published.get(scheme),
                rate,
                _TOLERANCE,
                unit="bit/s",
                explanation=_WHY_MORE if rate > published.get(scheme, 0) else "",
            )
            for scheme, rate in absorbed.items()
        ),
        figure(STUDY, "gain", 0.53, gain, _TOLERANCE, explanation=_WHY_MORE if gain > 0.53 else ""),
        claim(STUDY, "the gain is at least 53%", gain >= 0.53),
        claim(STUDY, "more goodput at 43 Gbit/s", after.goodput > before.goodput),
        claim(STUDY, "fairer at 43 Gbit/s", after.fairness > before.fairness),
        claim(STUDY, "shorter round trip at 43 Gbit/s", after.round_trip < before.round_trip),
    ]


def _carried_figures(spot: str, carried: dict[Any, float]) -> list[Figure]:
    return [
        figure(
            STUDY, f"{spot}: carried by {label}", None, carried[s, spot], _TOLERANCE, unit="bit/s"
        )
        for s, label in _WITH_OPTIMUM.items()
    ]


def _tcp_charts(demands: Sequence[int], curves: dict[str, list[Experience]]) -> list[Chart]:
    def chart(title: str, axis: Axis, measure: str, scale: float = 1, *more: Series) -> Chart:
        series = [
            Series(_LABELS[scheme], demands, [getattr(point, measure) * scale for point in curve])
            for scheme, curve in curves.items()
        ]
        return Chart(title, Axis("demand (Gbit/s)"), axis, [*series, *more], "marked lines")

    ends = (demands[0], demands[-1])
    acceptable = Series("acceptable loss", ends, [_ACCEPTABLE_LOSS] * 2, reference=True)
    return [
        chart(
            "Fig. 2: loss in the core", Axis("packets lost", percent=True), "loss", 1, acceptable
        ),
        chart("Goodput", Axis("goodput (Gbit/s)"), "goodput", 1e-9),
        chart("Fairness", Axis("Jain's index"), "fairness"),
        chart("Round-trip time", Axis("mean round trip (ms)"), "round_trip", 1e3),
    ]


def _surge_chart(surge: _Surge) -> Chart:
    times = [step * Dmlb.interval for step in range(len(surge.peaks))]
    return Chart(
        "A surge and its end",
        Axis("time (s)"),
        Axis("maximum utilisation", percent=True),
        [Series(_LABELS["dmlb"], times, surge.peaks)],
        caption=f"{_SURGE} Gbit/s with the hot spot, then {_CALM} Gbit/s without it.",
    )


def _spots_chart(spots: Sequence[str], carried: dict[Any, float]) -> Chart:
    series = [
        Series(label, spots, [carried[scheme, spot] / 1e9 for spot in spots])
        for scheme, label in _WITH_OPTIMUM.items()
    ]
    return Chart("Each hot spot", Axis("hot spot"), Axis("carried (Gbit/s)"), series, "bars")
