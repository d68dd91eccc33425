"""Figs. 2 to 8 of the `bins` study, drawn from our runs."""

from collections.abc import Iterable, Iterator, Mapping

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.papers.bins.experiments import (
    HOMOGENEOUS,
    OURS,
    BinsExperiment,
    Measured,
    four_paths,
    two_paths,
)
from flowsplit.policies.registry import REASSIGNMENTS

_Results = Mapping[BinsExperiment, Measured]

_INTERVALS = (0.1, 1, 10, 100)
_TIMED = ("sbd+/adbr", "mbd-/adbr")
_SHARE = "share of the traffic"
_TIME = "fraction of the time"


def charts(results: _Results) -> Iterator[Chart]:
    loads = [two_paths(erlangs=erlangs) for erlangs in (100, 1000, 10_000)]
    tables = [two_paths("sbd-/adbr", bins) for bins in (10, 50, 100, 500, 1000)]
    yield _first_share("Fig. 2: equal and unequal flow rates", results, [HOMOGENEOUS, two_paths()])
    yield _first_share("Fig. 3: the offered load", results, loads)
    yield _first_share("Fig. 4: the number of bins", results, [two_paths(), *tables])
    for letter, family in zip("ab", ("sbd", "mbd"), strict=True):
        members = [four_paths(name) for name in REASSIGNMENTS if name.startswith(family)]
        yield _exceedance(f"Fig. 5{letter}: the {family} policies", results, members)
    shown = ("sbd-/adbr", "sbd+/adbr", "sbd+/rdbr", "mbd-/adbr")
    for letter, policy in zip("abcd", shown, strict=True):
        yield _all_shares(f"Fig. 6{letter}: shares under {policy}", results[four_paths(policy)])
    for letter, policy in zip("ab", _TIMED, strict=True):
        timed = [four_paths(policy, interval) for interval in _INTERVALS]
        yield _exceedance(f"Fig. 7{letter}: the interval under {policy}", results, timed)
    yield _reassignment_rates(results)
    yield _trade_off(results)


def _first_share(title: str, results: _Results, experiments: Iterable[BinsExperiment]) -> Chart:
    series = []
    for experiment in experiments:
        histograms = results[experiment].histograms
        series.append(
            Series(experiment.name, histograms.share_values, histograms.shares[0].cumsum())
        )
    x = Axis(f"first path's {_SHARE}", percent=True)
    y = Axis(f"{_TIME} at or below", percent=True)
    return Chart(title, x, y, series)


def _exceedance(title: str, results: _Results, experiments: Iterable[BinsExperiment]) -> Chart:
    series = [Series(e.name, *results[e].histograms.exceedance()) for e in experiments]
    x = Axis("inaccuracy", percent=True)
    y = Axis(f"{_TIME} above", percent=True)
    return Chart(title, x, y, series)


def _all_shares(title: str, measured: Measured) -> Chart:
    rows = measured.histograms.shares[:, :61]
    shares = measured.histograms.share_values[:61]
    series = [Series(f"target {path}0%", shares, row) for path, row in enumerate(rows, 1)]
    return Chart(title, Axis(_SHARE, percent=True), Axis(_TIME, percent=True), series)


def _reassignment_rates(results: _Results) -> Chart:
    series = []
    for policy in _TIMED:
        rates = [results[four_paths(policy, interval)].reassignment_rate for interval in _INTERVALS]
        means, half_widths = zip(*rates, strict=True)
        series.append(Series(policy, _INTERVALS, means, half_widths))
    x = Axis("interval (s)", log=True)
    y = Axis("reassignments per flow per second", log=True)
    return Chart("Fig. 8: the interval and reassignments", x, y, series, "marked lines")


def _trade_off(results: _Results) -> Chart:
    series = [
        Series(e.name, [results[e].reassignment_rate.mean], [results[e].inaccuracy.mean])
        for e in (*map(four_paths, REASSIGNMENTS), *OURS)
    ]
    x = Axis("reassignments per flow per second")
    y = Axis("inaccuracy", percent=True)
    return Chart("The eight policies and steady", x, y, series, "points", "Not in the paper.")
