"""The page of `flowsplit compare`."""

from collections.abc import Callable

from flowsplit.compare.advice import POOLED, Advice, PolicyScore
from flowsplit.compare.comparison import Comparison
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.verdicts import Direction
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_size, show_time
from flowsplit.inputs.traffic.model import columns_used
from flowsplit.live.config.snippet import config_lines
from flowsplit.report.comparison_charts import opening_charts, share_charts
from flowsplit.report.page import Page, Section, Table, Text
from flowsplit.report.verdict import MODES, assumptions, conclusion, points

_MOST_ROWS = 8  # so that the verdict and the table fit on one screen
_FLOOR = "whole flows"

_Column = tuple[str, Callable[[SplitOutcome], str]]


def page(result: Comparison, everything: bool = False) -> Page:
    """A report always has `everything`; this decides what a terminal shows."""
    main = result.directions[0]
    shown = _short_list(result)
    whole = [
        _ranking(result, direction, advice, advice.standings, everything, brief=False)
        for direction in result.directions
        for advice in direction.advice
        if advice is not result.advice
    ]
    rows = result.advice.standings if everything else shown
    sections: list[Section] = [
        *opening_charts(result),
        _ranking(result, main, result.advice, tuple(rows), True, brief=not everything),
    ]
    if notes := assumptions(result):
        sections.append(Text("Assumed", [f"- {note}" for note in notes]))
    if result.advice.verdict != "none tried":
        sections.append(_config(result))
    sections += [*whole, *share_charts(result), _shares(result, everything), _details(result)]
    if result.top_flows:
        sections.append(_top_flows(result))
    title = "How each policy splits this traffic"
    return Page(title, _subject(result), conclusion(result), sections, conclusion_first=True)


def _short_list(result: Comparison) -> list[PolicyScore]:
    """Today's, the recommended and the limit; then the best of those that had all their trials."""
    advice = result.advice
    room = _MOST_ROWS - bool(_floor(result.directions[0], advice))
    marked = (advice.today, advice.policy, POOLED)
    tried = (*marked, *advice.candidates, "table")
    rows = [s for s in advice.standings if s.name in tried or len(advice.standings) <= room]
    chosen = sorted(rows, key=lambda standing: standing.name not in marked)[:room]
    return sorted(chosen, key=lambda standing: standing.score)


def _floor(direction: Direction, advice: Advice) -> float | None:
    return direction.floor if advice.measure == "inaccuracy" else None


def _ranking(
    result: Comparison,
    direction: Direction,
    advice: Advice,
    standings: tuple[PolicyScore, ...],
    on_terminal: bool,
    brief: bool,
) -> Table:
    timed = advice.measure == "completion"
    today = advice.standing(advice.today).score
    show = show_time if timed else points
    cut = not brief and any(s.streams_cut for s in standings)

    def against_today(score: float) -> str:
        return f"{round(score / today - 1, 2) + 0:+,.0%}" if today and score != today else ""

    rows = [
        (
            s.name,
            _mark(advice, s.name),
            show(s.score),
            *([show_time(s.completion_p95 or 0)] if timed else []),
            against_today(s.score),
            *([show_percent(s.streams_cut or 0, 1)] if cut else []),
            f"{s.reassignments:,.0f}",
            f"{s.trials:,}",
        )
        for s in standings
    ]
    if floor := _floor(direction, advice):
        row = (_FLOOR, "limit", points(floor), against_today(floor), "", "")
        rows.insert(sum(s.score < floor for s in standings), row)
    measures = ("mean", "95% within") if timed else ("share error",)
    way = "" if direction.name == "all" else f", {direction.name}"
    caption = (
        "pooled is one link as fast as all together. "
        if timed
        else "Share error: how far a path's share is from its target, on average. "
    )
    if timed and not _pooled_is_limit(advice):
        caption += "Here separate paths beat it, by keeping transfers apart from other traffic. "
    if cut:
        caption += "Streams cut: the part of their bytes that found no room. "
    caption += "Moves: how often a running flow changed path."
    return Table(
        f"{'Time for a transfer' if timed else 'Evenness'} {MODES[advice.mode]}{way}",
        ("policy", "", *measures, "vs today", *["streams cut"] * cut, "moves", "trials"),
        rows,
        caption + " --all shows the rest." * brief if advice is result.advice else "",
        text_columns=2,
        highlight=[row[0] for row in rows].index(advice.policy),
        html_only=not on_terminal,
    )


def _mark(advice: Advice, name: str) -> str:
    if name == advice.policy and advice.verdict != "none tried":
        return "today, keep" if name == advice.today else "recommended"
    if name == advice.today or (name, advice.mode) == ("random", "nat"):
        return "today"
    return "limit" * _pooled_is_limit(advice) if name == POOLED else "tie" * (name in advice.ties)


def _pooled_is_limit(advice: Advice) -> bool:
    return advice.standings[0].score >= 0.99 * advice.standing(POOLED).score


def _config(result: Comparison) -> Text:
    settings = result.settings
    advice = result.advice
    lines = config_lines(
        advice.policy,
        settings.paths,
        None
        if advice.policy.partition(":")[0] in ("random", "round-robin", "quickest")
        else settings.bins,
        settings.interval,
        settings.seed,
        settings.fields,
        advice.mode,
        [None if line.upload == line.capacity else line.upload for line in settings.lines],
    )
    title = f"Config for `flowsplit run` {MODES[advice.mode]}"
    if len(result.directions[0].advice) > 1:
        title += f" (or give --mode {result.directions[0].advice[1].mode})"
    return Text(title, ["# Fill in your interfaces and gateways.", *lines], True)


def _subject(result: Comparison) -> str:
    source = result.input
    settings = result.settings
    kind = "synthetic" if source.synthetic else source.format
    name = source.name.capitalize() if source.synthetic and source.packets else source.name
    packets = f"{counted(source.packets, 'packet')}, " if source.packets else ""
    reasons = ", ".join(f"{count:,} {why}" for why, count in source.skipped_by_reason.items())
    paths = settings.paths
    if len(set(paths.weights)) == 1 and not paths.have_capacity:
        split = counted(len(paths), "equal path" if len(paths) > 1 else "path")
    else:
        show = show_rate if paths.have_capacity else show_number
        split = "paths of " + " : ".join(map(show, paths.weights))
    return (
        f"{name} ({kind}): {packets}{counted(source.flows, 'flow')}, "
        f"{show_size(source.bytes)} in {show_time(source.seconds)} of traffic. "
        + columns_used(source.columns)
        + (f"Skipped: {reasons}. " if source.skipped else "")
        + f"Split over {split} by {settings.hash} into {counted(settings.bins, 'bin')}, "
        f"measured every {show_time(settings.interval)}."
    )


def _columns(result: Comparison) -> dict[str, _Column]:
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
        "overflow": not result.settings.paths.have_capacity,
        "reordered": all(outcome.reordered is None for outcome in result.policies),
    }
    return {key: column for key, column in columns.items() if not absent.get(key)}


def _table(
    result: Comparison, columns: list[_Column], title: str, caption: str, wide: bool
) -> Table:
    ranked = sorted(result.policies, key=lambda outcome: outcome.inaccuracy)
    rows = [[cell(outcome) for _, cell in columns] for outcome in ranked]
    return Table(title, [header for header, _ in columns], rows, caption, html_only=wide)


def _brief_columns(result: Comparison) -> dict[str, _Column]:
    """Seven columns fit in 80 characters; those that the user asked for displace the others."""
    columns = _columns(result)
    for key in ("peak rate", "p95", "rate", "deviation"):
        if len(columns) > 7:
            del columns[key]
    return columns


def _shares(result: Comparison, everything: bool) -> Table:
    columns = _brief_columns(result)
    caption = (
        "Inaccuracy: the mean gap between a path's share and its target, over time. "
        + ("Deviation: the gaps summed, for the run as a whole. " if "deviation" in columns else "")
        + "Peak: the capacity needed, against a perfect split. "
        + f"Both directions together, with {counted(result.settings.trials, 'seed')}."
    )
    return _table(
        result, list(columns.values()), "Shares of all the traffic", caption, not everything
    )


def _details(result: Comparison) -> Table:
    def share(path: int) -> Callable[[SplitOutcome], str]:
        return lambda outcome: show_percent(outcome.shares[path], 1)

    shown = _brief_columns(result).keys() - {"name"}
    columns = [column for key, column in _columns(result).items() if key not in shown]
    columns += [(name, share(path)) for path, name in enumerate(result.settings.paths.names)]
    return _table(result, columns, "Peaks, and each path's share of all bytes", "", True)


def _top_flows(result: Comparison) -> Table:
    rows = [
        (f.flow, show_size(f.bytes), show_percent(f.share, 1), show_time(f.oversize_seconds))
        for f in result.top_flows
    ]
    caption = "A flow is too large to place while it alone is more than any path's share."
    return Table(
        "Largest flows", ("flow", "bytes", "share", "too large for"), rows, caption, html_only=True
    )
