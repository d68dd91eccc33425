"""The page of `flowsplit compare`."""

from collections.abc import Callable
from dataclasses import replace

from flowsplit.compare.advice import POOLED, Advice, PolicyScore
from flowsplit.compare.comparison import Comparison
from flowsplit.compare.outcome import SplitOutcome
from flowsplit.compare.verdicts import Direction
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_size, show_time
from flowsplit.inputs.traffic.model import columns_used
from flowsplit.live.config.snippet import config_lines
from flowsplit.report.comparison_charts import opening_charts, share_charts
from flowsplit.report.page import Page, Section, Table, Text, listed_notes, tabulate
from flowsplit.report.policies import describe
from flowsplit.report.verdict import MODES, assumptions, conclusion, points

_MOST_ROWS = 6  # the few that matter, which can be taken in at a glance
_FLOOR = "best possible"

# A pooled path within this part of the best is not beaten: the rest is rounding and luck.
_UNBEATEN = 0.01

_Column = tuple[str, Callable[[SplitOutcome], str]]


def page(result: Comparison, everything: bool = False) -> Page:
    """The page. A report has every table, most folded; a terminal has them with `everything`."""
    main = result.directions[0]
    leading = _ranking(main, result.advice, _short_list(result), result.too_short is None)
    caption = _caption(result.advice)
    if not everything and len(leading.rows) < len(result.advice.standings):
        caption += " The full tables (--all) have every policy."
    sections: list[Section] = [replace(leading, caption=caption), *opening_charts(result)]
    sections += listed_notes("Assumed", assumptions(result))
    if result.advice.verdict != "none tried" and not result.too_short:
        sections.append(_config(result))
    if result.advice.measure == "inaccuracy":
        sections += share_charts(result)

    others = [
        _full_ranking(direction, advice, result.too_short is None, described=not everything)
        for direction in result.directions
        for advice in direction.advice
    ]
    if everything:  # a terminal has no room for the phrases beside all the figures
        others.append(_legend(result))
    sections += [replace(table, folded=True, html_only=not everything) for table in others]
    shares = [_shares(result, everything), _details(result)]
    if result.top_flows:
        shares.append(_top_flows(result))
    sections += [replace(table, folded=True) for table in shares]
    return Page(
        "How each policy splits this traffic",
        _subject(result),
        conclusion(result),
        sections,
        conclusion_first=True,
        warnings=[warning for warning in result.warnings if warning != result.too_short],
    )


def _short_list(result: Comparison) -> list[PolicyScore]:
    """The rows to show: today's, the recommended, the pooled, and the best that were fully
    tried."""
    advice = result.advice
    room = _MOST_ROWS - 1 if _floor(result.directions[0], advice) else _MOST_ROWS
    needed = (advice.today, advice.policy, POOLED)
    tried = (*needed, *advice.candidates, "table")
    rows = [s for s in advice.standings if s.name in tried or len(advice.standings) <= room]
    chosen = sorted(rows, key=lambda standing: standing.name not in needed)[:room]
    return sorted(chosen, key=lambda standing: standing.score)


def _floor(direction: Direction, advice: Advice) -> float | None:
    return direction.floor if advice.measure == "inaccuracy" else None


def _against_today(advice: Advice, score: float) -> str:
    today = advice.standing(advice.today).score
    if not today or score == today:
        return ""
    return f"{round(score / today - 1, 2) + 0:+,.0%}"  # adding zero rids it of a minus zero


def _title(direction: Direction, advice: Advice) -> str:
    measure = "Time for a transfer" if advice.measure == "completion" else "Evenness"
    way = "" if direction.name == "all" else f", {direction.name}"
    return f"{measure} {MODES[advice.mode]}{way}"


def _ranking(
    direction: Direction, advice: Advice, scores: list[PolicyScore], is_judged: bool
) -> Table:
    """The few policies that matter, each with what it is."""
    is_timed = advice.measure == "completion"
    rows = []
    for one in scores:
        figures = [points(one.score), f"{one.reassignments:,.0f}"]
        if is_timed:
            figures = [show_time(one.score), show_time(one.completion_p95 or 0)]
        mark = _mark(advice, one.name, is_judged)
        rows.append(
            [one.name, describe(one.name), mark, *figures, _against_today(advice, one.score)]
        )
    if floor := _floor(direction, advice):
        row = [
            _FLOOR,
            "without splitting flows",
            "",
            points(floor),
            "",
            _against_today(advice, floor),
        ]
        rows.insert(sum(one.score < floor for one in scores), row)
    measures = ("mean", "95% within") if is_timed else ("share error", "moves")
    return Table(
        _title(direction, advice),
        ("policy", "what it is", "", *measures, "vs today"),
        rows,
        text_columns=3,
        highlight=[row[0] for row in rows].index(advice.policy) if is_judged else None,
    )


def _legend(result: Comparison) -> Table:
    rows = [(outcome.name, describe(outcome.name)) for outcome in result.policies]
    return Table("What each policy is", ("policy", "what it is"), rows, text_columns=2)


def _full_ranking(direction: Direction, advice: Advice, is_judged: bool, described: bool) -> Table:
    columns: dict[str, Callable[[PolicyScore], str]] = {
        "policy": lambda one: one.name,
        "what it is": lambda one: describe(one.name),
        "": lambda one: _mark(advice, one.name, is_judged),
    }
    if not described:
        del columns["what it is"]
    caption = "Moves: how often a running flow changed path. Trials: runs with other hash seeds."
    if advice.measure == "completion":
        columns["mean"] = lambda one: show_time(one.score)
        columns["95% within"] = lambda one: show_time(one.completion_p95 or 0)
    else:
        columns["share error"] = lambda one: points(one.score)
    columns["vs today"] = lambda one: _against_today(advice, one.score)
    if any(one.streams_cut for one in advice.standings):
        columns["streams lose"] = lambda one: show_percent(one.streams_cut or 0, 1)
        caption += " Streams lose: the part of calls' and video's data that full paths would drop."
    columns["moves"] = lambda one: f"{one.reassignments:,.0f}"
    columns["trials"] = lambda one: f"{one.trials:,}"
    title = f"{_title(direction, advice)}: every policy"
    return tabulate(title, advice.standings, columns, caption, text_columns=3 if described else 2)


def _caption(advice: Advice) -> str:
    if advice.measure == "inaccuracy":
        return (
            "Share error: how far a path's share of the traffic is from its target, on average. "
            "Moves: how often a running flow changed path."
        )
    caption = "pooled is an imaginary path as fast as all together, for comparison."
    if advice.standings[0].score < (1 - _UNBEATEN) * advice.standing(POOLED).score:
        caption += " Separate paths can beat it, by keeping transfers out of each other's queues."
    return caption


def _mark(advice: Advice, name: str, is_judged: bool) -> str:
    is_advised = is_judged and advice.verdict != "none tried"
    if name == advice.today:
        return "today, keep" if is_advised and name == advice.policy else "today"
    if is_advised and name == advice.policy:
        return "recommended"
    return "tie" if is_advised and name in advice.ties else ""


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
        + f"Split over {split}. Policies that hash use {settings.hash} and "
        f"{counted(settings.bins, 'bin')}, and decide every {show_time(settings.interval)}."
    )


def _columns(result: Comparison) -> dict[str, _Column]:
    columns: dict[str, _Column] = {
        "name": ("policy", lambda o: o.name),
        "mean": ("share error", lambda o: show_percent(o.inaccuracy)),
        "spread": ("over seeds", lambda o: f"{100 * o.inaccuracy_min:.1f}-{o.inaccuracy_max:.1%}"),
        "p95": ("95th pct", lambda o: show_percent(o.inaccuracy_p95, 1)),
        "deviation": ("deviation", lambda o: show_percent(o.deviation, 1)),
        "peak": ("peak", lambda o: f"{o.peak:.2f}x"),
        "peak rate": ("busiest path", lambda o: show_rate(o.peak_rate)),
        "overflow": ("overflow", lambda o: show_percent(o.overflow)),
        "changes": ("moves", lambda o: f"{o.reassignments:,.0f}"),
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
    """The seven columns that fit in 80 characters, preferring those that the user asked for."""
    columns = _columns(result)
    for key in ("peak rate", "p95", "rate", "deviation"):
        if len(columns) > 7:
            del columns[key]
    return columns


def _shares(result: Comparison, everything: bool) -> Table:
    columns = _brief_columns(result)
    caption = (
        "Share error: the mean gap between a path's share and its target, over time. "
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
