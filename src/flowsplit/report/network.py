"""The page of `flowsplit network`."""

import math
from collections.abc import Sequence

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.network.registry import scheme_kind
from flowsplit.network.results import NetworkResult, SchemeResult
from flowsplit.network.scheme import FULL
from flowsplit.report.networkcosts import advice, cost_sections, unmeasured_inputs
from flowsplit.report.networkmap import drawing, loads_of, show_utilisation
from flowsplit.report.networkquestions import answer_sections, answers, worst_failures
from flowsplit.report.page import Columns, Page, Table, listed_notes, long_table, tabulate

_BUSIEST_ON_TERMINAL = 6
_BUSIEST_IN_REPORT = 200
_SCHEMES_ON_TERMINAL = 6
_NOTICEABLE = 1.0001  # less is a solver's rounding
_WELL_EXPLAINED = 0.05  # counters that are polled at slightly different times differ by this much


def page(result: NetworkResult) -> Page:
    """The page, which opens with the answers to any questions, and then the costs to change."""
    tuned = [(scheme, scheme.costs) for scheme in result.schemes if scheme.costs]
    sections = answer_sections(result)
    for scheme, plan in tuned:
        sections += cost_sections(result, scheme, plan)
    sections.append(_summary(result))
    panels = {s.name: (result.topology, loads_of(s)) for s in result.schemes if not s.costs}
    if panels and not (result.what_if and list(panels) == ["ecmp"]):  # which is drawn already
        sections += drawing("Where the load is", panels)
    sections += [*_busiest(result), *_failures(result), *worst_failures(result)]
    sections += [*_tcp(result), *_timeline(result)]
    if result.warnings:  # a terminal has had them on standard error
        rows = [(warning,) for warning in result.warnings]
        sections.append(Table("Warnings", ("about the input",), rows, html_only=True))
    sections += listed_notes("Assumed", result.assumptions)
    sections += listed_notes("Not done", result.skipped)

    if tuned:
        conclusion = [text for scheme, plan in tuned for text in advice(result, scheme, plan)]
        conclusion += [_bound(result), *unmeasured_inputs(result, tuned[0][1]), _estimate(result)]
    elif answers(result) and len(result.schemes) == 1:
        conclusion = [_estimate(result)]
    else:
        conclusion = [*_comparison(result), _estimate(result)]
    paragraphs = [paragraph for paragraph in (*answers(result), *conclusion) if paragraph]
    title = "Link costs" if tuned else "Network load"
    is_answer = bool(tuned or answers(result))
    return Page(title, _subject(result), paragraphs, sections, conclusion_first=is_answer)


def _subject(result: NetworkResult) -> str:
    given = result.input
    series = f" at the peak of {given.snapshots:,} snapshots" if given.snapshots > 1 else ""
    return (
        f"{given.credit or given.topology}: {counted(given.nodes, 'node')}, "
        f"{counted(given.links, 'directed link')}. "
        f"Demands: {given.demands}, {show_rate(given.total_demand)} in all{series}."
    )


def _comparison(result: NetworkResult) -> list[str]:
    first, *others = result.schemes
    busiest = result.topology.link_label(int(np.argmax([k.utilisation for k in first.links])))
    over = sum(found.utilisation > FULL for found in first.links)
    use = show_utilisation(first.max_utilisation)
    opening = f"Under {first.name} the busiest link is {busiest}, at {use}"
    opening += f", with {counted(over, 'link')} overloaded." if over else "."
    if first.carries is not None:
        opening += f" The network fills at a total demand of {show_rate(first.carries)}."
    best = next((s.carries for s in result.schemes if s.name.startswith("optimal")), None)
    comparison = " ".join(_compared(scheme, first, best) for scheme in others)
    return [opening, comparison, *map(_settling, result.schemes), _cut(result)]


def _bound(result: NetworkResult) -> str:
    best = next((s for s in result.schemes if scheme_kind(s.name) == "optimal"), None)
    if best is None:
        return ""
    return (
        f"No routing at all gets the busiest link below {show_utilisation(best.max_utilisation)}."
    )


def _estimate(result: NetworkResult) -> str:
    fit = result.input.load_fit
    if fit is None:
        return ""
    text = (
        f"The demands are estimated from {counted(fit.counters, 'measured load')}, and explain "
        f"{max(1 - fit.error, 0):.1%} of them."
    )
    if fit.unmeasured:
        text += f" Another {fit.unmeasured:,} are not measured."
    if abs(fit.worst_estimated - fit.worst_measured) > _WELL_EXPLAINED * max(
        fit.worst_measured, fit.worst_estimated
    ):
        text += (
            f" The largest miss is {fit.worst_link}: {show_rate(fit.worst_estimated)} against "
            f"{show_rate(fit.worst_measured)} measured."
        )
    if fit.error > _WELL_EXPLAINED:
        return f"{text} Check that the loads are from the time of these costs, and in one unit."
    return f"{text} Other demands would give the same loads, so the real figures will differ."


def _compared(scheme: SchemeResult, first: SchemeResult, best: float | None) -> str:
    if scheme.carries is None or first.carries is None:
        use = show_utilisation(scheme.max_utilisation)
        return f"Under {scheme.name} the busiest link is at {use}."
    gain = scheme.carries / first.carries - 1
    change = (
        f"{abs(gain):.0%} {'more' if gain > 0 else 'less'}" if abs(gain) >= 0.005 else "the same"
    )
    if scheme.name.startswith("optimal"):
        return f"No routing can carry more than {show_rate(scheme.carries)}."
    share = f", which is {scheme.carries / best:.0%} of the optimum" if best else ""
    least = "at least " if _is_bisected(scheme) and gain >= 0.005 else ""
    return f"With {scheme.name} it carries {least}{change}{share}."


def _is_bisected(scheme: SchemeResult) -> bool:
    return scheme_kind(scheme.name) == "dmlb" and scheme.carries is not None


def _settling(scheme: SchemeResult) -> str:
    time = scheme.details.get("settling_time")
    if not time:
        return ""
    if math.isinf(time):
        return f"{scheme.name} was still moving bins when its time ran out."
    return f"{scheme.name} settles after {show_time(time)}."


def _cut(result: NetworkResult) -> str:
    failures = result.schemes[0].failures
    worst = max(failures, key=lambda failure: failure.unreachable, default=None)
    if not (worst and worst.unreachable):
        return ""
    return f"Losing {worst.label} leaves {show_rate(worst.unreachable)} without any path."


def _summary(result: NetworkResult) -> Table:
    columns: Columns[SchemeResult] = {
        "scheme": lambda s: s.name,
        "max use": lambda s: show_utilisation(s.max_utilisation),
        "headroom": lambda s: "-" if s.headroom is None else f"{round(s.headroom, 3) + 0:+,.1%}",
        "carries": lambda s: "-" if s.carries is None else show_rate(s.carries),
        "stretch": lambda s: f"{s.stretch:.3f}",
        "unused links": lambda s: f"{s.unused_links:,}",
    }
    caption = (
        "Max use is the busiest link's utilisation. Headroom is how far the demand can grow until "
        "a link fills, and carries is the total then. Stretch is the traffic's hops relative to "
        "shortest paths."
    )
    if any(map(_is_bisected, result.schemes)):
        caption += " For dmlb, headroom is a lower bound, which dmlb:probes=8 narrows."
    alarms = _overloaded([[scheme.max_utilisation] for scheme in result.schemes], 1)
    return tabulate("Schemes", result.schemes, columns, caption, alarms=alarms)


def _overloaded(use: Sequence[Sequence[float]] | Floats, first: int) -> set[tuple[int, int]]:
    """The cells to colour in a table that has these utilisations from its `first` column on."""
    return {(row, first + column) for row, column in np.argwhere(np.array(use) > FULL).tolist()}


def _busiest(result: NetworkResult) -> list[Table]:
    topology = result.topology
    plans = [scheme.costs for scheme in result.schemes if scheme.costs and scheme.costs.changes]
    loads = {"before": plans[0].load_before} if plans else {}
    loads |= {scheme.name: loads_of(scheme) for scheme in result.schemes}
    use = np.array([topology.utilisation(load) for load in loads.values()]).T
    headers = ("link", "capacity", *loads)
    order = np.argsort(-use.max(axis=1), kind="stable")[:_BUSIEST_IN_REPORT]
    rows = [
        (topology.link_label(n), show_rate(topology.capacity[n]), *map(show_utilisation, use[n]))
        for n in order.tolist()
    ]
    table = Table(
        "Busiest links",
        headers,
        rows,
        html_only=len(loads) > _SCHEMES_ON_TERMINAL,
        alarms=_overloaded(use[order], 2),
    )
    return long_table(table, _BUSIEST_ON_TERMINAL, "Further links")


def _failures(result: NetworkResult) -> list[Table]:
    tried = [scheme for scheme in result.schemes if scheme.failures]
    if not tried:
        return []
    rows = []
    peaks = []
    for scheme in tried:
        worst = scheme.failures[0]
        is_worse = worst.max_utilisation > scheme.max_utilisation * _NOTICEABLE
        peaks.append([worst.max_utilisation if is_worse else scheme.max_utilisation])
        failed = worst.label if is_worse else "none raises it"
        rows.append((scheme.name, failed, show_utilisation(peaks[-1][0])))
    headers = ("scheme", "failed link", "max use")
    caption = "In each scheme's worst snapshot." if result.input.snapshots > 1 else ""
    alarms = _overloaded(peaks, 2)
    return [Table("Worst single failure", headers, rows, caption, text_columns=2, alarms=alarms)]


def _tcp(result: NetworkResult) -> list[Table]:
    rows = [
        (
            scheme.name,
            show_percent(tcp.loss, 3),
            show_rate(tcp.goodput),
            show_rate(tcp.session_goodput),
            f"{tcp.fairness:.3f}",
            show_time(tcp.round_trip),
        )
        for scheme in result.schemes
        if (tcp := scheme.tcp)
    ]
    headers = ("scheme", "loss", "goodput", "per download", "fairness", "round trip")
    caption = "Over the second half of the run. Fairness is Jain's index of the downloads' rates."
    return [Table("TCP users", headers, rows, caption)] if rows else []


def _timeline(result: NetworkResult) -> list[Chart]:
    series = [
        Series(scheme.name, *np.array(scheme.timeline).T)
        for scheme in result.schemes
        if scheme.timeline
    ]
    title = "Over the series of demands" if result.input.snapshots > 1 else "How it adapts"
    axes = Axis("time (s)"), Axis("maximum utilisation", percent=True)
    caption = "" if len(series) != 1 else f"Under {series[0].name}."
    return [Chart(title, *axes, series, caption=caption)] if series else []
