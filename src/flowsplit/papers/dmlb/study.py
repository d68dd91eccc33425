"""Randriamasy, Fournié and Hong: how much more of a local surge GEANT absorbs with DMLB."""

import bisect
import math
from collections.abc import Callable, Sequence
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
_TEN_BINS = f"{_PUBLISHED},moves=10"  # the paper moves "typically 5 or 10" in a step
_LABELS = {"shortest": "shortest paths", _PUBLISHED: "DMLB", "dmlb": "DMLB, recruiting"}
_WITH_TEN_BINS = _LABELS | {_TEN_BINS: "DMLB, 10 bins a step"}
_WITH_OPTIMUM = _LABELS | {"optimal": "the optimum"}
# FR comes nearest to the paper's figure for shortest paths; the others show how much that matters.
_HOT_SPOTS = ("FR", "DE", "UK", "CH", "IT", "SE")
# The range of the paper's Fig. 2, in finer steps where a scheme starts to lose packets.
_DEMANDS = (10, 26, 28, 29, 30, 32, 35, 38, 40, 43, 46, 48, 50, 53, 65, 85)  # Gbit/s
_EVEN_DEMANDS = (2, 2.5, 3, 3.5, 4, 5, 6, 8)  # with as many users at every node
# The paper's, also in a quick run: DMLB loses most at the start, so short runs understate it.
_DURATION = 1000.0
_PROBES = 6  # halvings, which find what DMLB carries to about 1%
_SURGE = 43  # Gbit/s: the most that the paper's DMLB absorbs
_GAIN = 0.53  # over shortest paths
_CALM = 15  # Gbit/s of gravity, which leaves every link under `back`
# The paper takes its terminals' transmission errors as the acceptable loss, and gives no value.
_ACCEPTABLE_LOSS = 1e-3
_WHY_STEP = "The paper does not fix the bins moved in a step, nor the hot spot"
_WHY_EVEN = "Evenly spread users fill the smallest links"
_METHOD = (
    "GEANT with weights inverse to capacity and users in proportion to attached capacity, half of "
    "whom download from the hot spot (FR unless named). A network absorbs the demand at which TCP "
    "users lose 0.1% of a run of {duration:,.0f} s, in the core or to a change of route, "
    "interpolated between runs; it carries the steady demand that overloads no link. Even users "
    "is the paper read literally: as many at every node. Recruiting is our addition, and no "
    "verdict uses it. DMLB moves 5 bins in a step unless stated. One run for each point."
)


Curve = dict[float, Experience]  # by demand in Gbit/s, in rising order


class _TcpJob(NamedTuple):
    scheme: str
    seed: int
    even: bool = False  # as many users at every node
    whole: bool = False  # run every demand, and not only those that show what is absorbed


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
    pair = ("shortest", _PUBLISHED)
    spots = _HOT_SPOTS[: 1 if quick else None]
    surging = [_TcpJob(scheme, seed, whole=not quick) for scheme in (pair if quick else _LABELS)]
    surging.append(_TcpJob(_TEN_BINS, seed))
    even = [_TcpJob(scheme, seed, even=True) for scheme in pair]
    carrying = [_CarryJob(scheme, spot, seed) for spot in spots for scheme in _WITH_OPTIMUM]
    jobs: list[_TcpJob | _CarryJob | _SurgeJob] = [*surging, *even, *carrying, _SurgeJob(seed)]
    done = dict(zip(jobs, run_all(_work, jobs, progress), strict=True))
    curves = {job.scheme: done[job] for job in surging}
    carried = {job[:2]: done[job] for job in carrying}
    surge = done[_SurgeJob(seed)]
    figures = (
        *_absorbed_figures(curves),
        *_even_figures(*(_absorbed(done[job]) for job in even)),
        *_surge_figures(*(curves[scheme][_SURGE] for scheme in pair)),
        claim(STUDY, "settles under a constant surge", surge.settled),
        claim(STUDY, "returns to single paths afterwards", surge.returned),
        *(found for spot in spots for found in _carried_figures(spot, carried)),
    )
    charts = (*_tcp_charts(curves), _surge_chart(surge), _spots_chart(spots, carried))
    return Findings(STUDY, PAPER, _METHOD.format(duration=_DURATION), figures, charts)


def _work(job: _TcpJob | _CarryJob | _SurgeJob) -> Any:
    if isinstance(job, _SurgeJob):
        return _surge(job.seed)
    if isinstance(job, _TcpJob):
        return _curve(job)
    scheme = make_scheme(job.scheme)
    scheme = replace(scheme, probes=_PROBES) if isinstance(scheme, Dmlb) else scheme
    return growth_of(scheme, read_topology(), _demand(f"hotspot:{job.hot_spot}", 1), job.seed) * 1e9


def _curve(job: _TcpJob) -> Curve:
    """The users' experience at rising demands. Bisection finds the same two around the acceptable
    loss as the whole curve has, so the demand that is absorbed does not depend on the effort."""
    demands = _EVEN_DEMANDS if job.even else _DEMANDS
    points: Curve = {}

    def loss_at(gigabits: float) -> float:
        if gigabits not in points:
            points[gigabits] = _experience(job, gigabits)
        return _whole_loss(points[gigabits])

    bisect.bisect_right(demands, _ACCEPTABLE_LOSS, key=loss_at)
    for gigabits in demands:
        if job.whole or gigabits == _SURGE:
            loss_at(gigabits)
    return dict(sorted(points.items()))


def _experience(job: _TcpJob, gigabits: float) -> Experience:
    geant = read_topology()
    control = control_for(make_scheme(job.scheme), geant, job.seed)
    assert control is not None
    demand = _even_demand(gigabits) if job.even else _demand("hotspot:FR", gigabits)
    return simulate_users(geant, demand, control, Users(duration=_DURATION), job.seed)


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


def _whole_loss(point: Experience) -> float:
    """The loss as Fig. 2 counts it. At the worst, an overtaken packet is lost."""
    return point.run_loss + point.overtaken


def _absorbed(curve: Curve, loss: Callable[[Experience], float] = _whole_loss) -> float:
    """The demand at which `loss` first passes the acceptable level."""
    losses = [loss(point) for point in curve.values()]
    over = next((n for n, lost in enumerate(losses) if lost > _ACCEPTABLE_LOSS), None)
    if not over:
        return math.nan
    around = slice(over - 1, over + 1)
    return float(np.interp(_ACCEPTABLE_LOSS, losses[around], list(curve)[around])) * 1e9


def _rate(name: str, published: float | None, rate: float, why: str = "") -> Figure:
    return figure(STUDY, name, published, rate, unit="bit/s", explanation=why)


def _absorbed_figures(curves: dict[str, Curve]) -> list[Figure]:
    """The demands absorbed. The scenario was fitted to shortest paths', so the gain is scored."""
    absorbed = {scheme: _absorbed(curve) for scheme, curve in curves.items()}
    gain = {scheme: rate / absorbed["shortest"] - 1 for scheme, rate in absorbed.items()}
    figures = [
        _rate("absorbed by shortest paths", 28e9, absorbed["shortest"]).unscored("calibration"),
        figure(STUDY, "gain", _GAIN, gain[_PUBLISHED], explanation=_WHY_STEP),
        figure(STUDY, "gain, 10 bins a step", _GAIN, gain[_TEN_BINS]).unscored("alternative"),
        _rate("absorbed by DMLB", 43e9, absorbed[_PUBLISHED]).unscored("repeat"),
    ]
    if "dmlb" in curves:  # a full run, whose curves are whole
        settled = _absorbed(curves[_PUBLISHED], lambda point: point.loss)
        figures.append(
            _rate("absorbed by DMLB once settled", 43e9, settled).unscored("alternative")
        )
        figures.append(_rate(f"absorbed by {_LABELS['dmlb']}", None, absorbed["dmlb"]))
    return figures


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


def _tcp_charts(curves: dict[str, Curve]) -> list[Chart]:
    def chart(title: str, axis: Axis, measure: str, scale: float = 1, *more: Series) -> Chart:
        series = [
            Series(
                _WITH_TEN_BINS[scheme],
                list(curve),
                [getattr(point, measure) * scale for point in curve.values()],
            )
            for scheme, curve in curves.items()
        ]
        return Chart(title, Axis("demand (Gbit/s)"), axis, [*series, *more], "marked lines")

    demands = [gigabits for curve in curves.values() for gigabits in curve]
    ends = (min(demands), max(demands))
    published = curves[_PUBLISHED]
    terminals = Series("terminals, as assumed", ends, [_ACCEPTABLE_LOSS] * 2, reference=True)
    overtaken = Series(
        "DMLB, overtaken", list(published), [p.overtaken for p in published.values()]
    )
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
