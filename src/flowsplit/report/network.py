"""The page of `flowsplit network`."""

import math
from collections.abc import Sequence

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.network.registry import scheme_kind
from flowsplit.network.results import LinkLoad, NetworkResult, SchemeResult
from flowsplit.network.scheme import FULL
from flowsplit.report.networkmap import drawing
from flowsplit.report.page import Page, Section, Table, Text

_BUSIEST_ON_TERMINAL = 6
_BUSIEST_IN_REPORT = 200
_SCHEMES_ON_TERMINAL = 6
_MAP_CAPTION = (
    "Each half of a line is the direction that leaves the node at its end. Thicker lines have "
    "more capacity."
)


def page(result: NetworkResult) -> Page:
    loads = {s.name: np.array([link.load for link in s.links]) for s in result.schemes}
    panels = {name: (result.topology, load) for name, load in loads.items()}
    sections: list[Section] = [
        _summary(result),
        *drawing("Where the load is", panels, _MAP_CAPTION),
        *_busiest(result),
        *_failures(result),
        *_tcp(result),
        *_timeline(result),
    ]
    if result.assumptions:
        sections.append(Text("Assumed", [f"- {note}" for note in result.assumptions]))
    if result.skipped:
        sections.append(Text("Not done", [f"- {note}" for note in result.skipped]))
    return Page("Network load", _subject(result), _conclusion(result), sections)


def _subject(result: NetworkResult) -> str:
    given = result.input
    series = f" at the peak of {given.snapshots:,} snapshots" if given.snapshots > 1 else ""
    return (
        f"{given.credit or given.topology}: {counted(given.nodes, 'node')}, "
        f"{counted(given.links, 'directed link')}. "
        f"Demands: {given.demands}, {show_rate(given.total_demand)} in all{series}."
    )


def _conclusion(result: NetworkResult) -> list[str]:
    first, *others = result.schemes
    link = max(first.links, key=lambda found: found.utilisation)
    over = sum(found.utilisation > FULL for found in first.links)
    opening = (
        f"Under {first.name} the busiest link is {_arrow(link)}, at {_percent(link.utilisation)}"
    )
    opening += f", with {counted(over, 'link')} overloaded." if over else "."
    if first.carries is not None:
        opening += f" The network fills at a total demand of {show_rate(first.carries)}."
    best = next((s.carries for s in result.schemes if s.name.startswith("optimal")), None)
    comparison = " ".join(_compared(scheme, first, best) for scheme in others)
    paragraphs = [opening, comparison, *map(_settling, result.schemes), _cut(result)]
    return [paragraph for paragraph in paragraphs if paragraph]


def _compared(scheme: SchemeResult, first: SchemeResult, best: float | None) -> str:
    if scheme.carries is None or first.carries is None:
        return f"Under {scheme.name} the busiest link is at {_percent(scheme.max_utilisation)}."
    gain = scheme.carries / first.carries - 1
    change = (
        f"{abs(gain):.0%} {'more' if gain > 0 else 'less'}" if abs(gain) >= 0.005 else "the same"
    )
    if scheme.name.startswith("optimal"):
        return f"No routing can carry more than {show_rate(scheme.carries)}."
    share = f", which is {scheme.carries / best:.0%} of the optimum" if best else ""
    least = "at least " * (_is_bisected(scheme) and gain >= 0.005)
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
    failures = [failure for scheme in result.schemes for failure in scheme.failures]
    worst = max(failures, key=lambda failure: failure.unreachable, default=None)
    if not (worst and worst.unreachable):
        return ""
    return (
        f"Losing {worst.source}-{worst.target} leaves {show_rate(worst.unreachable)} without any "
        "path, whatever the scheme."
    )


def _summary(result: NetworkResult) -> Table:
    headers = ("scheme", "max use", "headroom", "carries", "stretch", "unused links")
    rows = [
        (
            scheme.name,
            _percent(scheme.max_utilisation),
            "-" if scheme.headroom is None else f"{round(scheme.headroom, 3) + 0:+,.1%}",
            "-" if scheme.carries is None else show_rate(scheme.carries),
            f"{scheme.stretch:.3f}",
            f"{scheme.unused_links:,}",
        )
        for scheme in result.schemes
    ]
    caption = (
        "Max use is the busiest link's utilisation. Headroom is how far the demand can grow until "
        "a link fills, and carries is the total then. Stretch is the traffic's hops relative to "
        "shortest paths."
    )
    if any(map(_is_bisected, result.schemes)):
        caption += " For dmlb, headroom is a lower bound, which dmlb:probes=8 narrows."
    alarms = _overloaded([[scheme.max_utilisation] for scheme in result.schemes], 1)
    return Table("Schemes", headers, rows, caption, alarms=alarms)


def _overloaded(use: Sequence[Sequence[float]] | Floats, first: int) -> set[tuple[int, int]]:
    """The cells to colour in a table that has these utilisations from its `first` column on."""
    return {(row, first + column) for row, column in np.argwhere(np.array(use) > FULL).tolist()}


def _busiest(result: NetworkResult) -> list[Table]:
    use = np.array([[link.utilisation for link in scheme.links] for scheme in result.schemes]).T
    links = result.schemes[0].links
    headers = ("link", "capacity", *(scheme.name for scheme in result.schemes))
    order = np.argsort(-use.max(axis=1), kind="stable")[:_BUSIEST_IN_REPORT]
    rows = [(_arrow(links[n]), show_rate(links[n].capacity), *map(_percent, use[n])) for n in order]
    first, further = (_overloaded(use[part], 2) for part in np.split(order, [_BUSIEST_ON_TERMINAL]))
    wide = len(result.schemes) > _SCHEMES_ON_TERMINAL
    tables = [
        Table("Busiest links", headers, rows[:_BUSIEST_ON_TERMINAL], html_only=wide, alarms=first)
    ]
    if rest := rows[_BUSIEST_ON_TERMINAL:]:
        caption = "--json lists every link." if len(rows) < len(links) else ""
        tables.append(
            Table("Further links", headers, rest, caption, html_only=True, alarms=further)
        )
    return tables


def _failures(result: NetworkResult) -> list[Table]:
    rows = [
        (s.name, f"{worst.source}-{worst.target}", _percent(worst.max_utilisation))
        for s in result.schemes
        for worst in s.failures[:1]
    ]
    headers = ("scheme", "failed link", "max use")
    alarms = _overloaded([[s.failures[0].max_utilisation] for s in result.schemes if s.failures], 2)
    return (
        [Table("Worst single failure", headers, rows, text_columns=2, alarms=alarms)]
        if rows
        else []
    )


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


def _arrow(link: LinkLoad) -> str:
    return f"{link.source} > {link.target}"


def _percent(utilisation: float) -> str:
    return (
        f"{utilisation:,.1%}"
        if utilisation >= 0.001 or not utilisation
        else f"{utilisation * 100:.2g}%"
    )
