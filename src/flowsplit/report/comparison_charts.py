"""The charts in the report of `flowsplit compare`."""

from flowsplit.compare.advice import POOLED, PolicyScore
from flowsplit.compare.comparison import Comparison
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.transfers.trials import SIZES, OfferedLoad
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import show_size
from flowsplit.report.page import Page
from flowsplit.report.policies import in_words

_MOST_PATHS = 14  # more lines than this cannot be told apart
_MOST_CURVES = 7  # as many as there are colours


def page(result: Comparison) -> Page:
    """The report's charts alone. The JSON needs no more, and the rest is slow to import."""
    is_timed = result.advice.measure == "completion"
    return Page("", "", [], opening_charts(result) if is_timed else share_charts(result))


def opening_charts(result: Comparison) -> list[Chart]:
    """Each path's load before and after, and then the waits."""
    advice = result.advice
    usage = result.directions[0].usage
    if usage is None or advice.measure != "completion":
        return []
    after = (
        advice.policy
        if advice.verdict == "move"
        else next((s.name for s in advice.standings if s.name in advice.candidates), advice.today)
    )
    names = list(dict.fromkeys((advice.today, after)))
    drawn = [_loads(result, usage, advice.standing(name)) for name in names]
    classes = [_size_class(size) for size in usage.sizes]
    series = [
        Series(name, classes, advice.standing(name).completion_by_size) for name in (*names, POOLED)
    ]
    times = [time for one in series for time in one.y]
    log = 0 < 100 * min(times) < max(times)
    axes = Axis("size of the transfer"), Axis("mean time (s)", log=log)
    return [*drawn, Chart("Completion time by size", *axes, series, "marked lines")]


def _loads(result: Comparison, usage: OfferedLoad, standing: PolicyScore) -> Chart:
    names = result.settings.paths.names[:_MOST_PATHS]
    series = []
    rates = () if standing.rates is None else standing.rates
    for name, rate, capacity in zip(names, rates, usage.capacities, strict=False):
        series.append(Series(name, usage.times, rate / 1e6))
        series.append(Series(name, usage.times, capacity / 1e6, reference=True))
    when = "Before" if standing.name == result.advice.today else "After"
    return Chart(
        f"{when}: each path under {in_words(standing.name)}",
        Axis("time (s)"),
        Axis("Mbit/s"),
        series,
        caption="A dashed line is the capacity of the path of its colour.",
    )


def _size_class(start: float) -> str:
    above = [size for size in SIZES if size > start]
    return f"to {show_size(above[0])}" if above else "larger"


def share_charts(result: Comparison) -> list[Chart]:
    advice = result.recommendation
    telling = (
        "table",
        advice.policy,
        advice.most_accurate,
        "steady",
        "sbd+/adbr",
        "flowlet",
        "ovs",
    )
    replayed = [outcome for outcome in result.policies if len(outcome.timeline.times)]
    ranked = sorted(replayed, key=lambda o: (*telling, o.name).index(o.name))[:_MOST_CURVES]
    if not ranked:
        return []
    drawn = [_shares_over_time(result, outcome) for outcome in ranked[:2]]
    drawn += [_trade_off(result, ranked), _distribution(ranked)]
    if result.floor is None:
        drawn += [_share_histogram(result, outcome) for outcome in ranked[:2]]
    return drawn


def _trade_off(result: Comparison, outcomes: list[SplitOutcome]) -> Chart:
    rates = [outcome.reassignment_rate for outcome in outcomes if outcome.reassignment_rate] or [1]
    edge = min(rates) / 10  # where policies without any are drawn, since the axis has no zero
    series = [Series(o.name, [o.reassignment_rate or edge], [o.inaccuracy]) for o in outcomes]
    if result.floor:
        floor = [result.floor] * 2
        series.append(Series("best possible", [edge, max(rates)], floor, reference=True))
    return Chart(
        "Share error against moves",
        Axis("moves per flow per second", log=True),
        Axis("share error", percent=True),
        series,
        "marked lines",
        "Lower and further left is better. Policies that change no path stand at the left edge.",
    )


def _distribution(outcomes: list[SplitOutcome]) -> Chart:
    return Chart(
        "How often the split is worse than a given share error",
        Axis("share error", percent=True),
        Axis("fraction of the time", percent=True),
        [Series(outcome.name, *outcome.histograms.exceedance()) for outcome in outcomes],
    )


def _shares_over_time(result: Comparison, outcome: SplitOutcome) -> Chart:
    paths = result.settings.paths
    times = outcome.timeline.times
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
