"""The charts in the report of `flowsplit compare`."""

from flowsplit.compare.comparison import Comparison
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.core.charts import Axis, Chart, Series

_MOST_PATHS = 14  # more lines than this cannot be told apart
_MOST_CURVES = 7


def charts(result: Comparison) -> list[Chart]:
    advice = result.recommendation
    telling = ("table", advice.policy, advice.most_accurate, "steady", "sbd+/adbr", "flowlet")
    ranked = sorted(result.policies, key=lambda o: (*telling, o.name).index(o.name))
    drawn = [_trade_off(result), _distribution(ranked[:_MOST_CURVES])]
    drawn += [_shares_over_time(result, outcome) for outcome in ranked[:2]]
    if result.floor is None:
        drawn += [_share_histogram(result, outcome) for outcome in ranked[:2]]
    return drawn


def _trade_off(result: Comparison) -> Chart:
    moving = [o for o in result.policies if o.reassignment_rate]
    rates = [outcome.reassignment_rate for outcome in moving] or [1.0]
    edge = min(rates) / 10  # where policies without any are drawn, since the axis has no zero
    series = [
        Series(o.name, [o.reassignment_rate or edge], [o.inaccuracy]) for o in result.policies
    ]
    if result.floor:
        floor = [result.floor] * 2
        series.append(Series("floor for whole flows", [edge, max(rates)], floor, reference=True))
    return Chart(
        "Accuracy against path changes",
        Axis("path changes per flow per second", log=True),
        Axis("inaccuracy", percent=True),
        series,
        "marked lines",
        "Lower and further left is better. Policies that change no path stand at the left edge.",
    )


def _distribution(outcomes: list[SplitOutcome]) -> Chart:
    return Chart(
        "How often the split is worse than a given inaccuracy",
        Axis("inaccuracy", percent=True),
        Axis("fraction of the time", percent=True),
        [Series(outcome.name, *outcome.histograms.exceedance()) for outcome in outcomes],
    )


def _shares_over_time(result: Comparison, outcome: SplitOutcome) -> Chart:
    paths, times = result.settings.paths, outcome.timeline.times
    shown = paths.names[:_MOST_PATHS]
    series = [Series(name, times, outcome.timeline.shares[:, p]) for p, name in enumerate(shown)]
    for target in sorted(set(paths.targets[:_MOST_PATHS].tolist())):
        ends = times[[0, -1]] if len(times) else times
        series.append(Series(f"target {target:.1%}", ends, [target] * len(ends), reference=True))
    return Chart(
        f"Shares over time: {outcome.name}",
        Axis("time (s)"),
        Axis("share of the traffic", percent=True),
        series,
    )


def _share_histogram(result: Comparison, outcome: SplitOutcome) -> Chart:
    histograms = outcome.histograms
    shares = histograms.share_values
    names = result.settings.paths.names[:_MOST_PATHS]
    return Chart(
        f"Distribution of each path's share: {outcome.name}",
        Axis("share of the traffic", percent=True),
        Axis("fraction of the time", percent=True),
        [Series(name, shares, row) for name, row in zip(names, histograms.shares, strict=False)],
    )
