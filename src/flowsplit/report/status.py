"""The page of `flowsplit status`."""

import time
from collections.abc import Iterator

from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.live.status.query import FlowRoute, RouterStatus
from flowsplit.live.status.state import PathState
from flowsplit.report.page import Page, Section, Table, Text

_MOVES_SHOWN = 5


def page(result: RouterStatus) -> Page:
    subject = (
        f"{'Running' if result.running else 'Stopped'}: {result.mode} mode, policy {result.policy},"
        f" {counted(result.bins, 'bin')}, every {show_time(result.interval)}, seed {result.seed}."
    )
    headers = ("path", "state", "IP", "target", "share", "out", "in", "bins", "probe")
    rows = [_row(path) for path in result.paths]
    sections: list[Section] = [Table("", headers, rows, text_columns=3)]
    moves = [
        f"{time.strftime('%H:%M:%S', time.localtime(move.time))} {counted(move.count, 'bin')}"
        f" from {move.source} to {move.destination}: {move.reason}"
        for move in result.moves[-_MOVES_SHOWN:]
    ]
    if moves and not result.flow:
        sections.append(Text("Latest moves", moves))
    return Page("Router status", subject, list(_conclusion(result)), sections)


def _row(path: PathState) -> tuple[str, ...]:
    trips = [link.round_trip for link in path.links if link.round_trip is not None]
    return (
        path.name,
        path.state,
        "+".join(str(link.version) for link in path.links if link.up) or "-",
        show_percent(path.target, 1),
        show_percent(path.share, 1),
        show_rate(path.sent),
        show_rate(path.received),
        f"{path.bins:,}",
        show_time(min(trips)) if trips else "-",
    )


def _conclusion(result: RouterStatus) -> Iterator[str]:
    traffic = "Outbound" if result.direction == "sent" else "Inbound"
    if all(path.state == "down" for path in result.paths):
        yield "Every path is down: traffic follows the main table."
    elif result.inaccuracy is None:
        yield f"There was no {traffic.lower()} traffic in the last interval."
    else:
        yield f"{traffic} inaccuracy was {show_percent(result.inaccuracy)} in the last interval."
    for path in result.paths:
        faults = [link for link in path.links if not link.up]
        # A version that the path never had is no news, unless it has nothing else.
        faults = [link for link in faults if link.gateway] or faults * (path.state == "down")
        if len({link.reason for link in faults}) == 1 and path.state == "down":
            yield f"{path.name} is down: {faults[0].reason}."
        else:
            yield from (f"{path.name} is down for IPv{f.version}: {f.reason}." for f in faults)
    if result.flow:
        yield _flow(result, result.flow)


def _flow(result: RouterStatus, route: FlowRoute) -> str:
    way = f"takes {route.path}" if route.path else "follows the main table"
    text = f"{route.flow} is in bin {route.bin} and {way}: {route.reason}."
    if result.mode != "routed":
        text += " If it is open already, it keeps the path that it started on."
    if result.sticky:
        text += f" So does a pair of addresses seen within {show_time(result.sticky)}."
    return text
