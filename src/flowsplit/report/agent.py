"""The page of `flowsplit status` for an agent."""

import time
from collections import defaultdict
from collections.abc import Iterator

from flowsplit.agent.decide.peers import PeerState
from flowsplit.agent.state import AgentFlow, AgentStatus, Detour, OwnLink
from flowsplit.core.units import counted, show_percent, show_rate, show_time
from flowsplit.report.events import event_sections
from flowsplit.report.page import Page, Section, Table, Text

_DETOURS_SHOWN = 12  # the largest; --json has all
_PEERS_SHOWN = 12
_PEER_STATES = {
    PeerState.SILENT.value: "Silent, with no agent in service, another key or a firewall between",
    PeerState.OTHER_CLOCK.value: "With a clock that disagrees",
    PeerState.OTHER_SETTINGS.value: "With other bins, interval or byte order",
    PeerState.OTHER_VERSION.value: "With another version of the messages",
    PeerState.WATCHING.value: "Only watching",
}


def page(status: AgentStatus) -> Page:
    if status.flow:
        return Page("Agent status", status.flow.flow, [_flow(status.flow)], [])
    doing = "Watching" if status.watch_only else "Running"
    subject = (
        f"{doing if status.running else 'Stopped'}: DMLB on router {status.router},"
        f" every {show_time(status.interval)}, threshold {status.threshold:.0%}."
    )
    headers = ("interface", "to", "capacity", "load", "full")
    alarms = [(row, len(headers) - 1) for row, link in enumerate(status.links) if link.critical]
    rows = [_row(link) for link in status.links]
    sections: list[Section] = [Table("", headers, rows, text_columns=2, alarms=alarms)]
    if reasons := [
        f"{link.interface}: {why.text}." for link in status.links for why in link.hindrances
    ]:
        sections.append(Text("Why a full link is not being relieved", reasons))
    if status.detours and status.running:
        largest = sorted(status.detours, key=lambda detour: -detour.bins)
        lines = [_detour(detour, status) for detour in largest[:_DETOURS_SHOWN]]
        if len(largest) > _DETOURS_SHOWN:
            lines.append(f"And {len(largest) - _DETOURS_SHOWN:,} smaller ones: see --json.")
        title = "Detours that it would add" if status.watch_only else "Detours"
        sections.append(Text(title, lines))
    if absent := list(_absent_peers(status)):
        sections.append(Text("Routers that are kept off detours", absent))
    sections += event_sections(status.events, status.since)
    return Page("Agent status", subject, list(_conclusion(status)), sections)


def _flow(flow: AgentFlow) -> str:
    if not flow.interface:
        return f"It is dropped: {flow.reason}."
    way = (
        f"on the detour {' > '.join(flow.detour)}"
        if flow.detour
        else f"as it would without the agent: {flow.reason}"
    )
    bin_ = (
        ""
        if flow.bin is None
        else f" It is in bin {flow.bin} of the traffic to {flow.destination}."
    )
    return f"It leaves by {flow.interface}, {way}.{bin_}"


def _row(link: OwnLink) -> tuple[str, ...]:
    rates = ("-" if rate is None else show_rate(rate) for rate in (link.capacity, link.load))
    return (link.interface, link.neighbour, *rates, show_percent(link.utilisation, 0))


def _detour(detour: Detour, status: AgentStatus) -> str:
    who = "this router" if detour.advertiser == status.router else detour.advertiser
    since = time.strftime("%H:%M:%S", time.localtime(detour.since))
    beyond = " and out of the area there" if detour.to_exit else ""
    now = "" if detour.utilisation is None else f" (now at {detour.utilisation:.0%})"
    return (
        f"{detour.bins} of {status.bins} bins by {' > '.join(detour.path)}{beyond}:"
        f" ordered by {who} at {since}, to relieve {detour.relieves}{now}."
    )


def _absent_peers(status: AgentStatus) -> Iterator[str]:
    routers = defaultdict(list)
    for peer in status.peers:
        routers[peer.state].append(peer.router)
    for state, meaning in _PEER_STATES.items():
        if found := routers[state]:
            more = f" and {len(found) - _PEERS_SHOWN:,} more" if len(found) > _PEERS_SHOWN else ""
            yield f"{meaning}: {', '.join(found[:_PEERS_SHOWN])}{more}."


def _conclusion(status: AgentStatus) -> Iterator[str]:
    if not status.running:
        yield "These are its last figures. Its detours have run out, or will within seconds."
        return
    active = sum(peer.state == PeerState.ACTIVE.value for peer in status.peers)
    text = f"Other routers that take part: {active:,} of {len(status.peers):,}."
    if status.watch_only:
        yield f"{text} This one changes nothing, because of watch_only."
    elif status.detours:
        yield f"{text} This one carries {counted(len(status.detours), 'detour')}."
    else:
        yield f"{text} All traffic here follows OSPF."
    if forged := status.discarded.get("key"):
        yield f"{counted(forged, 'datagram')} came without the right key."
