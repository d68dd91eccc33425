"""The page of `flowsplit compare`."""

from collections.abc import Callable

from flowsplit.compare.comparison import Comparison
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.core.units import (
    counted,
    show_number,
    show_percent,
    show_rate,
    show_size,
    show_time,
)
from flowsplit.inputs.traffic.model import columns_used
from flowsplit.live.config.snippet import config_lines
from flowsplit.report.comparison_charts import charts
from flowsplit.report.page import Page, Section, Table, Text

_FEW_INTERVALS = 10
_NO_FLOOR = 0.02  # of the static inaccuracy

_Column = tuple[str, Callable[[SplitOutcome], str]]


def page(result: Comparison) -> Page:
    sections: list[Section] = [_summary(result), *charts(result), _details(result)]
    if result.top_flows:
        sections.append(_top_flows(result))
    if result.recommendation.verdict != "none tried":
        settings = result.settings
        lines = config_lines(
            result.recommendation.policy,
            settings.paths,
            settings.bins,
            settings.interval,
            settings.seed,
            settings.fields,
        )
        sections.append(
            Text("Config for `flowsplit run`: fill in your interfaces and gateways", lines, True)
        )
    conclusion = [_diagnosis(result), _advice(result), *_flowlets(result)]
    return Page("How each policy splits this traffic", _subject(result), conclusion, sections)


def _subject(result: Comparison) -> str:
    source, settings = result.input, result.settings
    kind = "synthetic" if source.synthetic else source.format
    packets = f"{counted(source.packets, 'packet')}, " if source.packets else ""
    reasons = ", ".join(f"{count:,} {why}" for why, count in source.skipped_by_reason.items())
    paths = settings.paths
    if len(set(paths.weights)) == 1 and not paths.have_capacity:
        split = counted(len(paths), "equal path" if len(paths) > 1 else "path")
    else:
        show = show_rate if paths.have_capacity else show_number
        split = "paths of " + " : ".join(map(show, paths.weights))
    return (
        f"{source.name} ({kind}): {packets}{counted(source.flows, 'flow')}, "
        f"{show_size(source.bytes)} in {show_time(source.seconds)} of traffic. "
        + columns_used(source.columns)
        + (f"Skipped: {reasons}. " if source.skipped else "")
        + f"Split over {split} by {settings.hash} into {counted(settings.bins, 'bin')}, "
        f"measured every {show_time(settings.interval)}"
        + (f"; mean of {settings.trials} seeds." if settings.trials > 1 else ".")
    )


def _diagnosis(result: Comparison) -> str:
    static = result.recommendation.static_inaccuracy
    text = f"With static hashing a path's share is on average {_points(static)} off its target."
    if result.floor is None or result.recommendation.verdict == "already even":
        return text
    if result.floor < _NO_FLOOR * static:
        return f"{text} The cause is not flows too large to place, but how they happen to hash."
    if result.oversize_flows:
        largest = max(result.top_flows, key=lambda flow: flow.oversize_seconds)
        example = f", for example {largest.flow} for {show_time(largest.oversize_seconds)}"
        text += (
            " At times one flow alone is more than any path's share "
            f"({counted(result.oversize_flows, 'such flow')}"
            f"{example if largest.oversize_seconds else ''})."
        )
    return f"{text} No policy that keeps flows whole can get below {_points(result.floor)}."


def _advice(result: Comparison) -> str:
    advice = result.recommendation
    best = next((o for o in result.policies if o.name == advice.most_accurate), None)
    rival = ""
    if best and best.name != advice.policy:
        rival = (
            f" The most accurate that a Linux router can run, {best.name}, reaches "
            f"{_points(best.inaccuracy)} {_cost(best)}."
        )
    if advice.verdict == "move":
        chosen = next(o for o in result.policies if o.name == advice.policy)
        gain = f"It cuts that to {_points(chosen.inaccuracy)} {_cost(chosen)}."
        if best and rival and best.reassignments < chosen.reassignments:
            rival += " In so close a case steady is preferred, as it alone allows for NAT."
        return f"Recommendation: {advice.policy}. {gain}{rival}"
    if advice.verdict == "already even":
        return "Recommendation: table. Static hashing already splits this traffic evenly."
    if advice.verdict == "none tried":
        return "No policy that moves bins was compared. Add --policy steady to see what it gains."
    return f"Recommendation: stay with static hashing (table). {_why_not(result)}{rival}"


def _why_not(result: Comparison) -> str:
    if result.input.seconds <= _FEW_INTERVALS * result.settings.interval:
        return "Moving bins buys little in so few intervals: try a shorter --interval."
    if result.floor is None:
        return "Moving bins buys little here."
    if result.floor > result.recommendation.static_inaccuracy / 2:
        return "Moving bins buys little here: most of the error is flows too large to place."
    return "Moving bins buys little here: the load is so bursty that it shifts again at once."


def _flowlets(result: Comparison) -> list[str]:
    """Where bins cannot help, switches that split flows at their pauses still may."""
    advice = result.recommendation
    return [
        f"Equipment that switches flowlets would reach {_points(o.inaccuracy)} {_cost(o)}."
        for o in result.policies
        if o.name.startswith("flowlet")
        and advice.verdict == "little gain"
        and o.inaccuracy < advice.static_inaccuracy / 2
    ][:1]


def _points(fraction: float) -> str:
    return show_percent(fraction, 1 if fraction >= 0.01 else 2)


def _cost(outcome: SplitOutcome) -> str:
    if not outcome.reassignments:
        return "without moving an active flow"
    text = (
        f"with {counted(round(outcome.reassignments), 'path change')} "
        f"(one per {show_time(1 / outcome.reassignment_rate)} of a flow's activity)"
    )
    if outcome.reordered is not None:
        text += f", which reorder {show_percent(outcome.reordered, 3)} of packets"
    return text


def _columns(result: Comparison) -> dict[str, _Column]:
    first = result.policies[0]
    columns: dict[str, _Column] = {
        "name": ("policy", lambda o: o.name),
        "mean": ("inaccuracy", lambda o: show_percent(o.inaccuracy)),
        "spread": ("over seeds", lambda o: f"{100 * o.inaccuracy_min:.1f}-{o.inaccuracy_max:.1%}"),
        "p95": ("95th pct", lambda o: show_percent(o.inaccuracy_p95, 1)),
        "deviation": ("deviation", lambda o: show_percent(o.deviation, 1)),
        "peak": ("peak", lambda o: f"{o.peak:.2f}x"),
        "peak rate": ("busiest path", lambda o: show_rate(o.peak_rate)),
        "overflow": ("overflow", lambda o: show_percent(o.overflow)),
        "changes": ("path changes", lambda o: f"{o.reassignments:,.0f}"),
        "rate": ("per flow per s", lambda o: f"{o.reassignment_rate:.4f}"),
        "reordered": ("reordered", lambda o: show_percent(o.reordered, 3)),
    }
    absent = {
        "spread": result.settings.trials == 1,
        "overflow": first.overflow is None,
        "reordered": first.reordered is None,
    }
    return {key: column for key, column in columns.items() if not absent.get(key)}


def _table(
    result: Comparison, columns: list[_Column], title: str, caption: str, wide: bool
) -> Table:
    names = [outcome.name for outcome in result.policies]
    recommended = result.recommendation.policy
    return Table(
        title,
        [header for header, _ in columns],
        [[cell(outcome) for _, cell in columns] for outcome in result.policies],
        caption,
        highlight=names.index(recommended) if recommended in names else None,
        html_only=wide,
    )


def _brief_columns(result: Comparison) -> dict[str, _Column]:
    """Seven columns fit in 80 characters; those that the user asked for displace the others."""
    columns = _columns(result)
    for key in ("peak rate", "p95", "rate", "deviation"):
        if len(columns) > 7:
            del columns[key]
    return columns


def _summary(result: Comparison) -> Table:
    columns = _brief_columns(result)
    caption = (
        "Inaccuracy: the mean gap between a path's share and its target, over time. "
        + ("Deviation: the gaps summed, for the run as a whole. " if "deviation" in columns else "")
        + "Peak: the capacity needed, against a perfect split."
    )
    return _table(result, list(columns.values()), "Policies", caption, wide=False)


def _details(result: Comparison) -> Table:
    def share(path: int) -> Callable[[SplitOutcome], str]:
        return lambda outcome: show_percent(outcome.shares[path], 1)

    shown = _brief_columns(result).keys() - {"name"}
    columns = [column for key, column in _columns(result).items() if key not in shown]
    columns += [(name, share(path)) for path, name in enumerate(result.settings.paths.names)]
    return _table(result, columns, "Peaks, and each path's share of all bytes", "", wide=True)


def _top_flows(result: Comparison) -> Table:
    rows = [
        (f.flow, show_size(f.bytes), show_percent(f.share, 1), show_time(f.oversize_seconds))
        for f in result.top_flows
    ]
    caption = "A flow is too large to place while it alone is more than any path's share."
    return Table(
        "Largest flows", ("flow", "bytes", "share", "too large for"), rows, caption, html_only=True
    )
