"""The page of `flowsplit status`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple

from flowsplit.core.units import counted, show_percent, show_rate, show_size, show_time
from flowsplit.live.config.modes import MODES
from flowsplit.live.saved.state import BondState, Dropouts, PathState
from flowsplit.live.status.query import FlowRoute, RouterStatus
from flowsplit.report.events import event_sections, show_moment
from flowsplit.report.page import Page, Section, Table, Text
from flowsplit.service.events import Event

_MOVES_SHOWN = 5


def page(result: RouterStatus) -> Page:
    standing = "Stalled" if result.stale else "Running"
    subject = (
        f"{standing if result.running else 'Stopped'}: {result.mode} mode, policy {result.policy}"
    )
    if not result.placing:
        subject += f", {counted(result.bins, 'bin')}, every {show_time(result.interval)}"
        subject += f", seed {result.seed}"
    bins = [] if result.placing else ["bins"]
    headers = (
        "path",
        "state" if result.running else "was",
        "IP",
        "target",
        "share",
        "out",
        "in",
        *bins,
        "probe",
    )
    rows = [_row(path, result) for path in result.paths]
    sections: list[Section] = [Table("", headers, rows, text_columns=3), _quality(result.paths)]
    if not result.stale and any(path.shaper for path in result.paths):
        sections.append(_shapers(result.paths))
    if result.since is not None or not result.flow:
        events = [Event(*astuple(event)) for event in result.events]
        sections += event_sections(events, result.since)
    moves = [
        f"{show_moment(move.time)} {counted(move.count, 'bin')}"
        f" from {move.source} to {move.destination}: {move.reason}"
        for move in result.moves[-_MOVES_SHOWN:]
    ]
    if moves and not result.flow:
        sections.append(Text("Latest moves", moves))
    return Page("Router status", f"{subject}.", list(_conclusion(result)), sections)


def _row(path: PathState, result: RouterStatus) -> tuple[str, ...]:
    trips = [link.round_trip for link in path.links if link.round_trip is not None]
    return (
        path.name,
        "unknown" if result.running and result.stale else path.state,
        "+".join(str(link.version) for link in path.links if link.up) or "-",
        show_percent(path.target, 1),
        show_percent(path.share, 1),
        show_rate(path.sent),
        show_rate(path.received),
        *([] if result.placing else [f"{path.bins:,}"]),
        show_time(min(trips)) if trips else "-",
    )


def _quality(paths: Sequence[PathState]) -> Table:
    def cell(value: float | None, show: Callable[[float], str]) -> str:
        return "-" if value is None else show(value)

    def worst(figure: str, show: Callable[[float], str]) -> list[str]:
        known = ([v for k in path.links if (v := getattr(k, figure)) is not None] for path in paths)
        return [cell(max(values, default=None), show) for values in known]

    columns = {
        "path": [path.name for path in paths],
        "loss": worst("loss", "{:.0%}".format),
        "delay": worst("delay", show_time),
        "jitter": worst("jitter", show_time),
    }
    caption = "Loss, delay and jitter are the probes', in the worse IP version."
    if any(path.busy_sending is not None for path in paths):
        columns |= {
            "max in": [cell(path.capacity, show_rate) for path in paths],
            "max out": [cell(path.upload, show_rate) for path in paths],
            "busy in": [cell(path.busy_receiving, "{:,.1f}".format) for path in paths],
            "out": [cell(path.busy_sending, "{:,.1f}".format) for path in paths],
        }
        caption += (
            " Max is the capacity as learnt so far. Busy connections take all that they can get,"
            " and a light one counts as a fraction."
        )
    return Table("", list(columns), list(zip(*columns.values(), strict=True)), caption)


def _shapers(paths: Sequence[PathState]) -> Table:
    def limit(rate: float | None) -> str:
        return "none" if rate is None else show_rate(rate)

    rows = [
        (
            path.name,
            shaper.queue,
            shaper.probe or "-",
            limit(shaper.download),
            limit(shaper.upload),
            "-" if shaper.loaded_delay is None else f"+{show_time(shaper.loaded_delay)}",
        )
        for path in paths
        if (shaper := path.shaper)
    ]
    caption = (
        "A shaper's limits follow its line. The delay is what a round trip took longer when the"
        " line was last full."
    )
    headers = ("path", "shaper", "follows", "limit in", "limit out", "delay under load")
    return Table("", headers, rows, caption, text_columns=3)


def _conclusion(result: RouterStatus) -> Iterator[str]:
    traffic = "Outbound" if result.direction == "sent" else "Inbound"
    if result.stale:
        yield "Nobody is watching the paths, so traffic may be going to a dead one."
    elif all(path.state == "down" for path in result.paths):
        yield "Every path is down: traffic follows the main table."
    elif result.placing:
        used = [path.name for path in result.paths if any(link.active for link in path.links)]
        yield f"New connections go to {', '.join(used)}."
    elif result.inaccuracy is None:
        yield f"There was no {traffic.lower()} traffic in the last interval."
    else:
        yield f"{traffic} inaccuracy was {show_percent(result.inaccuracy)} in the last interval."
    for path in result.paths:
        faults = [link for link in path.links if not link.up]
        # A version that the path never had is no news, unless it has nothing else.
        if path.state != "down" or any(link.gateway for link in faults):
            faults = [link for link in faults if link.gateway]
        if len({link.reason for link in faults}) == 1 and path.state == "down":
            yield f"{path.name} is down: {faults[0].reason}."
        else:
            yield from (f"{path.name} is down for IPv{f.version}: {f.reason}." for f in faults)
        if path.quota:
            spent = f"{show_size(path.quota_used or 0)} of its {show_size(path.quota)}"
            yield f"{path.name} has used {spent} this month."
        if path.drained:
            yield f"{path.name} is drained, until `flowsplit drain {path.name} --undo`."
        if complaint := next((link.reason for link in path.links if link.degraded), ""):
            yield f"{path.name} is degraded: {complaint}."
    if result.relay and not result.stale:
        yield _relay(result.relay, result.paths)
        yield _tunnels(result.relay)
    if result.since and result.dropouts and result.dropouts.count:
        yield _dropouts(result.dropouts)
    if result.flow:
        yield _flow(result, result.flow)


def _relay(relay: BondState, paths: Sequence[PathState]) -> str:
    if relay.state == "down":
        return f"The relay at {relay.address} is not in use: {relay.reason}."
    parts = [f"{p.name} {show_rate(p.bonded)}" for p in paths if p.bonded is not None]
    text = (
        f"The relay at {relay.address} carries {counted(relay.connections, 'connection')} and"
        f" {counted(relay.calls, 'call')}: {', '.join(parts)}."
    )
    if relay.detour and relay.detour > 0:
        text += f" It adds {show_time(relay.detour)} to a round trip."
    if relay.bonded_rate and relay.direct_rate:
        text += (
            f" New connections go directly, since transfers have got {show_rate(relay.direct_rate)}"
            f" that way and {show_rate(relay.bonded_rate)} by the relay."
        )
    elif relay.bottleneck:
        rate = show_rate(relay.bottleneck)
        text += f" New connections go directly, since all paths together get only {rate} from it."
    elif relay.state == "ready":
        text += " Just now a new connection is quicker without it."
    if relay.slow_paths:
        text += f" Too slow to add to the bond: {', '.join(relay.slow_paths)}."
    if relay.unreachable:
        text += f" Reached directly, since the relay cannot: {', '.join(relay.unreachable)}."
    return text


def _tunnels(relay: BondState) -> str:
    if relay.tunnel_reason:
        return f"Tunnels are not in use: {relay.tunnel_reason}."
    parts = [
        f"{tunnel.path} {show_rate(tunnel.rate) if tunnel.state == 'carrying' else tunnel.state}"
        for tunnel in relay.tunnels
    ]
    return f"Tunnels: {', '.join(parts)}. Calls go {'twice' if relay.calls_twice else 'once'}."


def _dropouts(dropouts: Dropouts) -> str:
    text = (
        f"In that time: {counted(dropouts.count, 'dropout')}, {dropouts.hidden:,} hidden from calls"
    )
    if dropouts.backup_bytes:
        text += f", {show_size(dropouts.backup_bytes)} of the backup used"
    return f"{text}."


def _flow(result: RouterStatus, route: FlowRoute) -> str:
    way = f"takes {route.path}" if route.path else "follows the main table"
    way = f"takes one of {', '.join(route.among)}" if route.among else way
    way = "is refused" if route.refused else way
    place = "" if result.placing or route.rule else f"is in bin {route.bin} and "
    text = f"{route.flow} {place}{way}: {route.reason}."
    if route.rule and route.rule not in route.reason:
        text += f" It matches {route.rule}, which now leaves the choice to the policy."
    if route.unless:
        text += f" But it may first match {'; or '.join(route.unless[:3])}."
    if MODES[result.mode].pins:
        text += " If it is open already, it keeps the path that it started on."
    if result.sticky:
        text += f" So does a pair of addresses seen within {show_time(result.sticky)}."
    return text
