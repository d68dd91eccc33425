"""Zhou, Chen, Zhou and Zhang: unused links and traffic ratios in 432 scenarios."""

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.core.statistics import estimate
from flowsplit.papers.esb.scenarios import BANDS, SCHEDULERS, TOPOLOGIES, Measures, run_topology
from flowsplit.papers.figures import Figure, Findings, Tolerance, claim, figure

STUDY = "esb"

_FALL_IN_UNUSED = {"rr": 0.824, "esb": 0.820}
_FALL_IN_EXTREMES = {"rr": 0.237, "esb": 0.313}
_TABLE_3 = {  # in the order of SCHEDULERS
    "randloose": (0.244, 0.177, 0.161),
    "randtight": (0.253, 0.176, 0.134),
    "powloose": (0.365, 0.279, 0.257),
    "powtight": (0.271, 0.234, 0.231),
}
_FALL, _RATIO = Tolerance(absolute=0.10), Tolerance(absolute=0.05)
_REPLICATIONS, _QUICK_REPLICATIONS = 6, 2
_ESB, _RR = SCHEDULERS.index("esb"), SCHEDULERS.index("rr")

_WHY_TABLE_3 = (
    "The sum is relative to the busiest link, so it depends on who sends to whom and when, "
    "which the paper does not give. In power-law networks the links that detours bring into "
    "use land in the lowest band and raise the sum; the paper notes this for powtight."
)
_WHY_NO_LEAD = (
    "Every source has the same mean rate, so counting streams, as round robin does, tells a "
    "router as much as measuring them. ESB gains where links differ in capacity."
)
_METHOD = (
    "All 432 scenarios, {replications} times over with new topologies and traffic; 95% intervals. "
    "Loads are those offered to each duplex link in 30 s, without loss. Extremes are the share of "
    "traffic on links below 10% or above 90% of the busiest (Table 3). A fall agrees within 10 "
    "points, and a share within 5."
)


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    count = _QUICK_REPLICATIONS if quick else _REPLICATIONS
    jobs = [(name, seed, replication) for replication in range(count) for name in TOPOLOGIES]
    by_measure = (
        np.array(runs) for runs in zip(*run_all(run_topology, jobs, progress), strict=True)
    )
    # Each measure is now indexed [replication, topology, scenario, scheduler].
    found = Measures(*(m.reshape(count, len(TOPOLOGIES), *m.shape[1:]) for m in by_measure))
    curves = found.traffic_ratio.mean(axis=2)
    return Findings(
        STUDY,
        "Zhou, Chen, Zhou and Zhang, Achieving Load Balance by Separating IP Address Spaces",
        _METHOD.format(replications=count),
        (*_unused(found.unused), *_extremes(curves[..., 0] + curves[..., -1]), *_prices(found)),
        (_unused_chart(found.unused), *_ratio_charts(curves)),
    )


def _unused(unused: Floats) -> list[Figure]:
    overall, each = unused.mean(axis=(1, 2)), unused.mean(axis=(0, 2))
    falls = 1 - overall / overall[:, :1]
    figures = [
        figure(STUDY, f"fall in unused links, {name}", published, estimate(fall), _FALL)
        for (name, published), fall in zip(_FALL_IN_UNUSED.items(), falls.T[1:], strict=True)
    ]
    best = list(TOPOLOGIES)[(each[:, _ESB] / each[:, 0]).argmin()]
    return [*figures, claim(STUDY, "unused links fall most in randtight", best == "randtight")]


def _extremes(sums: Floats) -> list[Figure]:
    """`sums` is indexed [replication, topology, scheduler]."""
    falls = (1 - sums / sums[..., :1]).mean(axis=1)
    values = [
        (f"fall in extremes, {name}", published, falls[:, SCHEDULERS.index(name)], _FALL)
        for name, published in _FALL_IN_EXTREMES.items()
    ]
    values += [
        (f"extremes, {topology}, {name}", _TABLE_3[topology][n], sums[:, place, n], _RATIO)
        for place, topology in enumerate(TOPOLOGIES)
        for n, name in enumerate(SCHEDULERS)
    ]
    figures = [
        figure(STUDY, name, published, estimate(samples), tolerance, explanation=_WHY_TABLE_3)
        for name, published, samples, tolerance in values
    ]
    leads = [estimate(lead) for lead in (sums[..., _RR] - sums[..., _ESB]).T]
    ahead = all(lead.mean > lead.half_width for lead in leads)
    return [*figures, claim(STUDY, "esb beats rr in every topology", ahead, _WHY_NO_LEAD)]


def _prices(found: Measures) -> list[Figure]:
    """What the detours cost, which the paper does not report."""
    return [
        figure(
            STUDY,
            f"{what}, {topology}, esb / shortest",
            None,
            estimate((loads[:, place, :, _ESB] / loads[:, place, :, 0]).mean(axis=1)),
            Tolerance(),
            unit="number",
        )
        for what, loads in (("total load", found.carried), ("busiest link", found.peak))
        for place, topology in enumerate(TOPOLOGIES)
    ]


def _unused_chart(unused: Floats) -> Chart:
    means = unused.mean(axis=0).reshape(-1, len(SCHEDULERS))
    numbers = np.arange(1.0, len(means) + 1)
    return Chart(
        "Unused links in each scenario (Fig. 4)",
        Axis("scenario"),
        Axis("links without traffic", percent=True),
        [Series(name, numbers, means[:, n]) for n, name in enumerate(SCHEDULERS)],
        caption=f"36 scenarios each of {', '.join(TOPOLOGIES)}: half with 100 hosts, then 500.",
    )


def _ratio_charts(curves: Floats) -> list[Chart]:
    """`curves` is indexed [replication, topology, scheduler, band]."""
    middles = (np.arange(BANDS) + 0.5) / BANDS
    return [
        Chart(
            f"Traffic ratio in {topology} (Fig. {5 + place})",
            Axis("a link's load over the busiest link's", percent=True),
            Axis("share of all traffic", percent=True),
            [
                Series(name, middles, curves[:, place, n].mean(axis=0))
                for n, name in enumerate(SCHEDULERS)
            ],
            "marked lines",
        )
        for place, topology in enumerate(TOPOLOGIES)
    ]
