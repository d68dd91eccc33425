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
from flowsplit.network.tcp.population import Users, control_for, simulate_users
from flowsplit.papers.figures import Figure, Findings, claim, figure

STUDY = "dmlb"
PAPER = "Randriamasy, Fournié and Hong, Distributed adaptive multi-criteria load balancing"

_PUBLISHED = "dmlb:recruit=false"
_LABELS = {"shortest": "shortest paths", _PUBLISHED: "DMLB", "dmlb": "DMLB, recruiting"}
_WITH_OPTIMUM = _LABELS | {"optimal": "the optimum"}
# FR comes nearest to the paper's figure for shortest paths; the others show how much that matters.
_HOT_SPOTS = ("FR", "DE", "UK", "CH", "IT", "SE")
# The range of the paper's Fig. 2, in finer steps where a scheme starts to lose packets.
_DEMANDS = (10, 26, 28, 29, 30, 32, 35, 38, 40, 43, 46, 48, 50, 53, 65, 85)  # Gbit/s
_QUICK_DEMANDS = (28, 30, 35, 43, 48)
_EVEN_DEMANDS = (2, 2.5, 3, 3.5, 4, 5, 6, 8)  # with as many users at every node
_PROBES = 6  # halvings, which find what DMLB carries to about 1%
_SURGE = 43  # Gbit/s: the most that the paper's DMLB absorbs
_GAIN = 0.53  # over shortest paths
_CALM = 15  # Gbit/s of gravity, which leaves every link under `back`
# The paper takes its terminals' transmission errors as the acceptable loss, and gives no value.
_ACCEPTABLE_LOSS = 1e-3
_WHY_SCENARIO = "The hot spot and the links' first loads are unknown"
_WHY_EVEN = "Evenly spread users fill the smallest links"
_METHOD = (
    "GEANT with weights inverse to capacity and users in proportion to attached capacity, half of "
    "whom download from the hot spot (FR unless named). A network absorbs the demand at which TCP "
    "users lose 0.1% of a run of {duration:,.0f} s, in the core or to a change of route, "
    "interpolated between runs; it carries the steady demand that overloads no link. Even users "
    "is the paper read literally: as many at every node. Recruiting is our addition, and no "
    "verdict uses it. One run for each point."
)


class _TcpJob(NamedTuple):
    scheme: str
    gigabits: float
    duration: float
    seed: int
    even: bool = False  # as many users at every node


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
        *(_TcpJob(s, g, duration, seed, even=True) for g in _EVEN_DEMANDS for s in labels[:2]),
        _SurgeJob(seed),
    ]
    done = dict(zip(jobs, run_all(_work, jobs, progress), strict=True))
    curves = {s: [done[_TcpJob(s, g, duration, seed)] for g in demands] for s in labels}
    even = [[done[_TcpJob(s, g, duration, seed, True)] for g in _EVEN_DEMANDS] for s in labels[:2]]
    carried = {job[:2]: value for job, value in done.items() if isinstance(job, _CarryJob)}
    surge = done[_SurgeJob(seed)]
    figures = (
        *_absorbed_figures(demands, curves),
        *_even_figures(*(_absorbed(_EVEN_DEMANDS, _losses(curve)) for curve in even)),
        *_surge_figures(*(curves[scheme][demands.index(_SURGE)] for scheme in labels[:2])),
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
    demand = _even_demand(job.gigabits) if job.even else _demand("hotspot:FR", job.gigabits)
    return simulate_users(geant, demand, control, Users(duration=job.duration), job.seed)


def _demand(model: str, gigabits: float) -> Floats:
    matrix: Floats = make_demands(model, read_topology()).matrices[0]
    return matrix * (gigabits * 1e9 / float(matrix.sum()))


def _even_demand(gigabits: float) -> Floats:
    """Half of each node's users download from FR, and the others from any node alike."""
    geant = read_topology()
    matrix = np.ones((len(geant.nodes),) * 2)
    matrix[geant.index("FR")] += len(matrix)
    np.fill_diagonal(matrix, 0)
    return matrix * (gigabits * 1e9 / float(matrix.sum()))


def _surge(seed: int) -> _Surge:
    """The surge for 1,000 s, then calm for as long."""
    geant = read_topology()
    settings = Dmlb(recruit=False)
    network = LoadedDomain(geant, settings, seed)
    peaks = []
    moving = []
    steps = round(settings.duration / settings.interval)
    for demand in (_demand("hotspot:FR", _SURGE), _demand("gravity", _CALM)):
        network.offer(demand)
        for _ in range(steps):
            peaks.append(peak(geant, network.load))
            moving.append(network.step())
    return _Surge(peaks, not any(moving[steps // 2 : steps]), network.domain.deviated() == 0)


def _losses(curve: Sequence[Experience]) -> list[float]:
    """Each point's loss as Fig. 2 counts it. At the worst, an overtaken packet is lost."""
    return [point.run_loss + point.overtaken for point in curve]


def _absorbed(demands: Sequence[float], losses: Sequence[float]) -> float:
    """The demand at which loss first passes the acceptable level."""
    over = next((n for n, loss in enumerate(losses) if loss > _ACCEPTABLE_LOSS), None)
    if not over:
        return math.nan
    around = slice(over - 1, over + 1)
    return float(np.interp(_ACCEPTABLE_LOSS, losses[around], demands[around])) * 1e9


def _rate(name: str, published: float | None, rate: float, why: str = "") -> Figure:
    return figure(STUDY, name, published, rate, unit="bit/s", explanation=why)


def _absorbed_figures(demands: Sequence[int], curves: dict[str, list[Experience]]) -> list[Figure]:
    """The demands absorbed. The scenario was fitted to shortest paths', so the gain is scored."""
    single, adaptive, *more = (_absorbed(demands, _losses(curve)) for curve in curves.values())
    settled = _absorbed(demands, [point.loss for point in curves[_PUBLISHED]])
    return [
        _rate("absorbed by shortest paths", 28e9, single).unscored("calibration"),
        figure(STUDY, "gain", _GAIN, adaptive / single - 1, explanation=_WHY_SCENARIO),
        _rate("absorbed by DMLB", 43e9, adaptive).unscored("repeat"),
        _rate("absorbed by DMLB once settled", 43e9, settled).unscored("alternative"),
        *(_rate(f"absorbed by {_LABELS['dmlb']}", None, rate) for rate in more),
    ]


def _even_figures(single: float, adaptive: float) -> list[Figure]:
    return [
        _rate("even users: absorbed by shortest paths", 28e9, single, _WHY_EVEN),
        figure(STUDY, "even users: gain", _GAIN, adaptive / single - 1).unscored("alternative"),
    ]


def _surge_figures(before: Experience, after: Experience) -> list[Figure]:
    at = f"at {_SURGE} Gbit/s"
    return [
        figure(STUDY, f"lost in the core {at}, shortest paths", None, before.run_loss),
        figure(STUDY, f"lost in the core {at}, DMLB", None, after.run_loss),
        figure(STUDY, f"overtaken {at}, DMLB", None, after.overtaken),
        claim(STUDY, "changes of route lose little", after.overtaken < _ACCEPTABLE_LOSS / 10),
        claim(STUDY, f"more goodput {at}", after.goodput > before.goodput),
        claim(STUDY, f"fairer {at}", after.fairness > before.fairness),
        claim(STUDY, f"shorter round trip {at}", after.round_trip < before.round_trip),
    ]


def _carried_figures(spot: str, carried: dict[Any, float]) -> list[Figure]:
    return [
        _rate(f"{spot}: carried by {label}", None, carried[scheme, spot])
        for scheme, label in _WITH_OPTIMUM.items()
    ]


def _tcp_charts(demands: Sequence[int], curves: dict[str, list[Experience]]) -> list[Chart]:
    def chart(title: str, axis: Axis, measure: str, scale: float = 1, *more: Series) -> Chart:
        series = [
            Series(_LABELS[scheme], demands, [getattr(point, measure) * scale for point in curve])
            for scheme, curve in curves.items()
        ]
        return Chart(title, Axis("demand (Gbit/s)"), axis, [*series, *more], "marked lines")

    ends = (demands[0], demands[-1])
    terminals = Series("terminals, as assumed", ends, [_ACCEPTABLE_LOSS] * 2, reference=True)
    overtaken = Series("DMLB, overtaken", demands, [p.overtaken for p in curves[_PUBLISHED]])
    lost = Axis("packets lost", percent=True)
    return [
        chart("Fig. 2: loss in the core", lost, "run_loss", 1, overtaken, terminals),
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
        [Series(_LABELS[_PUBLISHED], times, surge.peaks)],
        caption=f"{_SURGE} Gbit/s with the hot spot, then {_CALM} Gbit/s without it.",
    )


def _spots_chart(spots: Sequence[str], carried: dict[Any, float]) -> Chart:
    series = [
        Series(label, spots, [carried[scheme, spot] / 1e9 for spot in spots])
        for scheme, label in _WITH_OPTIMUM.items()
    ]
    return Chart("Each hot spot", Axis("hot spot"), Axis("carried (Gbit/s)"), series, "bars")
