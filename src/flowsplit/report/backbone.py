"""The page of `flowsplit lab --topology`."""

import math
from collections import Counter
from collections.abc import Iterator

from flowsplit.core.charts import Axis, Chart, Series
from flowsplit.core.units import counted, show_number, show_percent, show_rate, show_size, show_time
from flowsplit.lab.backbone.result import BackboneLab, BackboneRun, BackboneSettings
from flowsplit.lab.backbone.traffic import DOWNLOAD_SIZE
from flowsplit.report.page import Columns, Page, Section, Table, Text, tabulate

_LINKS_DRAWN = 8  # more lines than that cannot be told apart
_IDLE = 0.15  # of the busiest link's utilisation: less is only TCP's acknowledgements
_FAULTS = {"cut": "{} is cut", "kill": "{}'s agent is killed", "pause": "{}'s agent is paused"}
_SECONDS = Axis("time (s)")


def page(result: BackboneLab) -> Page:
    runs = result.runs
    columns: Columns[BackboneRun] = {
        "scheme": lambda run: run.name,
        "arrived": lambda run: show_percent(run.delivered, 1),
        "mean": lambda run: show_number(run.completion_mean * 1e3),
        "95%": lambda run: show_number(run.completion_p95 * 1e3),
        "broken": lambda run: f"{run.broken:,}",
        "TTL": lambda run: f"{run.ttl_expired:,}",
        "busiest": lambda run: show_percent(run.max_utilisation, 0),
        "predicted": lambda run: show_percent(run.predicted_utilisation, 0),
    }
    caption = (
        f"Mean and 95% are the times of {show_size(DOWNLOAD_SIZE)} downloads, in ms. Broken counts"
        " connections, and TTL the packets whose TTL ran out. Busiest is the fullest link, and"
        " predicted what the simulator expects to be offered to the fullest."
    )
    sections: list[Section] = [
        tabulate("", runs, columns, caption),
        _arrivals(result),
        *(_loads(run) for run in runs),
        _every_link(result),
    ]
    if result.assumptions:
        sections.append(Text("Assumptions", result.assumptions))
    return Page("Backbone lab", _subject(result.experiment), list(_conclusion(result)), sections)


def _subject(settings: BackboneSettings) -> str:
    scaled = ""
    if settings.scale < 1:
        scaled = f", with all rates divided by {show_number(1 / settings.scale)}"
    elif settings.scale > 1:
        scaled = f", with all rates times {show_number(settings.scale)}"
    faults = "".join(
        f" {_FAULTS[fault.kind].format(fault.subject)} at {show_time(fault.time)}."
        for fault in settings.faults
    )
    return (
        f"{settings.topology} on {counted(settings.routers, 'FRR router')}{scaled}:"
        f" {show_rate(settings.total_demand)} of TCP, measured for {show_time(settings.duration)}"
        f" after {show_time(settings.warmup)}.{faults}"
    )


def _conclusion(result: BackboneLab) -> Iterator[str]:
    names = {"ecmp": "OSPF alone"}
    parts = [f"{run.delivered:.0%} under {names.get(run.name, run.name)}" for run in result.runs]
    yield f"Of the offered traffic, this much arrived: {', '.join(parts)}."
    for run in result.runs:
        if run.detoured_bins is None:
            continue
        text = f"{run.name} ended with {counted(run.detoured_bins, 'bin')} on detours."
        if run.detours_gone_after == math.inf:
            text += " Some were still there long after the traffic had stopped."
        elif run.detours_gone_after is not None and run.detoured_bins:
            text += f" The last had gone {run.detours_gone_after:.0f} s after the traffic."
        yield text


def _arrivals(result: BackboneLab) -> Chart:
    series = [Series(run.name, range(1, len(run.history) + 1), run.history) for run in result.runs]
    caption = f"The first {show_time(result.experiment.warmup)} are the warmup."
    arrived = Axis("of the offered traffic", percent=True)
    return Chart("What arrived, second by second", _SECONDS, arrived, series, caption=caption)


def _loads(run: BackboneRun) -> Chart:
    named = zip(_link_names(run), run.links, strict=True)
    busiest = sorted(named, key=lambda pair: -max(pair[1].history))[:_LINKS_DRAWN]
    series = [
        Series(name, range(1, len(link.history) + 1), link.history)
        for name, link in busiest
        if max(link.history) >= _IDLE * max(busiest[0][1].history)
    ]
    utilisation = Axis("utilisation", percent=True)
    return Chart(f"The busiest links under {run.name}", _SECONDS, utilisation, series)


def _every_link(result: BackboneLab) -> Table:
    runs = result.runs
    headers = ["link", "capacity", *(word for run in runs for word in (run.name, "predicted"))]
    rows = []
    for number, name in enumerate(_link_names(runs[0])):
        row = [name, show_rate(runs[0].links[number].capacity)]
        for link in (run.links[number] for run in runs):
            row += [show_percent(link.utilisation, 0), show_percent(link.predicted, 0)]
        rows.append(row)
    caption = "Utilisation while it was measured. The prediction leaves out TCP's acknowledgements."
    return Table("Every link", headers, rows, caption, html_only=True)


def _link_names(run: BackboneRun) -> list[str]:
    """The links' names, with parallel ones numbered."""
    seen: Counter[str] = Counter()
    names = []
    for link in run.links:
        name = f"{link.source}>{link.target}"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
    return names
