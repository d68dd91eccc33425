"""Zhou, Chen, Zhou and Zhang: unused links and traffic ratios in 432 scenarios."""

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.parallel import run_all
from flowsplit.core.results import Progress
from flowsplit.core.statistics import estimate
from flowsplit.papers.esb.scenarios import (
    BANDS,
    SCHEDULERS,
    TOPOLOGIES,
    VARIANTS,
    Measures,
    run_topology,
)
from flowsplit.papers.figures import Figure, Findings, claim, figure

STUDY = "esb"

_FALL_IN_UNUSED = {"rr": 0.824, "esb": 0.820}
_FALL_IN_EXTREMES = {"rr": 0.237, "esb": 0.313}
_TABLE_3 = {  # in the order of SCHEDULERS
    "randloose": (0.244, 0.177, 0.161),
    "randtight": (0.253, 0.176, 0.134),
    "powloose": (0.365, 0.279, 0.257),
    "powtight": (0.271, 0.234, 0.231),
}
_REPLICATIONS = 4  # of all 432 scenarios, each time on new random networks
_QUICK_REPLICATIONS = 2  # the fewest that give a confidence interval
_ESB = SCHEDULERS.index("esb")
_RR = SCHEDULERS.index("rr")
_PUBLISHED = SCHEDULERS[:3]

_WHY_TABLE_3 = "Who sends to whom, and when, is a guess"
_WHY_NO_LEAD = "A router sees only its own hosts' traffic"
_METHOD = (
    "All 432 scenarios, {replications} times over with new topologies and traffic; 95% intervals. "
    "Loads are what arrives at each duplex link in 30 s; full links drop some. Extremes are the "
    "share of traffic on links below 10% or above 90% of the busiest (Table 3). A lead is rr's "
    "figure less esb's, so esb wins where it is positive. esb:transit=true is our addition, "
    "and no verdict uses it."
)


def run(quick: bool, seed: int, progress: Progress) -> Findings:
    count = _QUICK_REPLICATIONS if quick else _REPLICATIONS
    variants = list(VARIANTS)[: 1 if quick else None]
    jobs = [(v, name, seed, n) for v in variants for n in range(count) for name in TOPOLOGIES]
    columns = map(np.array, zip(*run_all(run_topology, jobs, progress), strict=True))
    shaped = [c.reshape(len(variants), count, len(TOPOLOGIES), *c.shape[1:]) for c in columns]
    # Each measure is now indexed [replication, topology, scenario, scheduler].
    each = {name: Measures(*(c[n] for c in shaped)) for n, name in enumerate(variants)}
    found = each[variants[0]]
    figures = (
        *_unused(found.unused),
        *_extremes(_sums(found.traffic_ratio), _sums(found.delivered_ratio)),
        *(lead for name, measures in each.items() for lead in _leads(name, measures)),
        *_prices(found),
    )
    return Findings(
        STUDY,
        "Zhou, Chen, Zhou and Zhang, Achieving Load Balance by Separating IP Address Spaces",
        _METHOD.format(replications=count),
        figures,
        (_unused_chart(found.unused), *_ratio_charts(found.traffic_ratio.mean(axis=2))),
    )


def _unused(unused: Floats) -> list[Figure]:
    overall = unused.mean(axis=(1, 2))
    each = unused.mean(axis=(0, 2))
    falls = 1 - overall / overall[:, :1]
    figures = [
        figure(STUDY, f"fall in unused links, {name}", published, estimate(fall))
        for (name, published), fall in zip(_FALL_IN_UNUSED.items(), falls.T[1:3], strict=True)
    ]
    best = list(TOPOLOGIES)[(each[:, _ESB] / each[:, 0]).argmin()]
    return [*figures, claim(STUDY, "unused links fall most in randtight", best == "randtight")]


def _sums(ratios: Floats) -> Floats:
    """Table 3's extremes, indexed [replication, topology, scheduler]."""
    sums: Floats = (ratios[..., 0] + ratios[..., -1]).mean(axis=2)
    return sums


def _extremes(sums: Floats, delivered: Floats) -> list[Figure]:
    """Table 3's figures and their falls. Loads count what arrives at a link; counting what it has
    `delivered` is the other reading."""
    figures = [
        figure(
            STUDY,
            f"extremes, {topology}, {name}",
            _TABLE_3[topology][n],
            estimate(sums[:, place, n]),
            explanation=_WHY_TABLE_3,
        )
        for place, topology in enumerate(TOPOLOGIES)
        for n, name in enumerate(_PUBLISHED)
    ]
    figures += _falls("fall in extremes", sums)
    figures += [
        fall.unscored("alternative") for fall in _falls("fall in extremes as delivered", delivered)
    ]
    return [
        *figures,
        claim(STUDY, "esb beats shortest in every topology", _always_behind(sums, 0), _WHY_TABLE_3),
        claim(STUDY, "esb beats rr in every topology", _always_behind(sums, _RR), _WHY_NO_LEAD),
    ]


def _always_behind(sums: Floats, scheduler: int) -> bool:
    """Whether a scheduler has more extremes than `esb` in each topology, beyond the interval."""
    leads = map(estimate, (sums[..., scheduler] - sums[..., _ESB]).T)
    return all(lead.mean > lead.half_width for lead in leads)


def _falls(title: str, sums: Floats) -> list[Figure]:
    falls = (1 - sums / sums[..., :1]).mean(axis=1)
    return [
        figure(
            STUDY,
            f"{title}, {name}",
            published,
            estimate(falls[:, SCHEDULERS.index(name)]),
            explanation=_WHY_TABLE_3,
        )
        for name, published in _FALL_IN_EXTREMES.items()
    ]


def _leads(variant: str, found: Measures) -> list[Figure]:
    """How far each kind of `esb` is ahead of `rr` on the same traffic, over all topologies."""
    measures = {"extremes": _sums(found.traffic_ratio), "loss": found.lost.mean(axis=2)}
    leads = {
        f"{name}, {SCHEDULERS[scheduler]}": (values[..., _RR] - values[..., scheduler]).mean(axis=1)
        for scheduler in range(_ESB, len(SCHEDULERS))
        for name, values in measures.items()
    }
    return [
        figure(STUDY, f"{variant}: lead in {name}", None, estimate(lead))
        for name, lead in leads.items()
    ]


def _prices(found: Measures) -> list[Figure]:
    """What the detours cost, which the paper does not report."""
    losses = [
        figure(STUDY, f"loss, {topology}, {name}", None, estimate(lost))
        for place, topology in enumerate(TOPOLOGIES)
        for name, lost in zip(SCHEDULERS, found.lost[:, place].mean(axis=1).T, strict=True)
    ]
    return losses + [
        figure(
            STUDY,
            f"{what}, {topology}, esb / shortest",
            None,
            estimate((loads[:, place, :, _ESB] / loads[:, place, :, 0]).mean(axis=1)),
            unit="number",
        )
        for what, loads in (("total load", found.offered), ("busiest link", found.peak))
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
    """Figs. 5 to 8. `curves` is indexed [replication, topology, scheduler, band]."""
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
