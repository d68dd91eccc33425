"""A topology with the capacities, loads and names of a table of interfaces."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.units import counted
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.channels import NO_CHANNEL
from flowsplit.inputs.topology.draft import fill_capacities
from flowsplit.inputs.topology.graph import LinkInterface, MeasuredLoads, Note, Topology
from flowsplit.inputs.topology.monitoring.matching import RowMatcher, UnmatchedRow
from flowsplit.inputs.topology.monitoring.table import InterfaceRow, read_interfaces

# A counter may pass its link's speed a little, since polls are not timed exactly.
_IMPOSSIBLE_UTILISATION = 1.1

_Matched: TypeAlias = list[tuple[InterfaceRow, list[int]]]
# By link, and by whether it is what that link's interface sent or received.
_Readings: TypeAlias = dict[tuple[int, str], float]


def described(topology: Topology, path: Path, fallback: float | None) -> Topology:
    """The topology with what the table at `path` adds. `fallback` is for missing capacities."""
    with located(str(path)):
        rows, remarks = read_interfaces(path)
        matcher = RowMatcher(topology, rows)
        matched, unmatched = _match(matcher, rows)
        if not (matched or matcher.hostnames):
            fix = "Identify each link by its interface's address, or by its two routers."
            raise InputError(f"no row matches a link ({some_of(unmatched[:1])})", fix=fix)

        notes = [*topology.notes, *(Note("links", remark) for remark in remarks)]
        given = _capacities(topology, matched)
        topology = replace(
            matcher.topology,
            capacity=fill_capacities(given, fallback, notes),
            capacity_assumed=np.isnan(given) & (fallback is None),
            interfaces=_named_interfaces(matcher, matched),
        )
        snapshots, repeats = _snapshots(topology, matched)

    if others := len(rows) - len(matched) - len(unmatched):
        text = f"{path.name} has {counted(others, 'row')} about no link between routers."
        notes.append(Note("links", f"{text} Only the routers' names are taken from those."))
    if matcher.by_order:
        text = (
            "Parallel links are matched to their rows by order. Addresses or costs tell them apart."
        )
        notes.append(Note("links", text))
    measured = _measured(topology, snapshots, path.name) if snapshots else None
    problems = {
        f"left out {counted(len(unmatched), 'row')} matching no link": unmatched,
        "left out loads that an earlier row gave already": repeats,
        "left out names that clash with earlier ones": matcher.name_clashes,
        "check the units, as the load is above the capacity": _overfull(topology, measured),
    }
    warnings = [
        f"{path.name}: {what}: {some_of(which)}." for what, which in problems.items() if which
    ]
    return replace(
        topology, notes=tuple(notes), warnings=(*topology.warnings, *warnings), measured=measured
    )


def _match(matcher: RowMatcher, rows: list[InterfaceRow]) -> tuple[_Matched, list[str]]:
    matched = []
    unmatched = []
    for row in rows:
        try:
            if links := matcher.links(row):
                matched.append((row, links))
        except UnmatchedRow as reason:
            unmatched.append(f"line {row.line} ({reason})")
    return matched, unmatched


def _capacities(topology: Topology, matched: _Matched) -> Floats:
    """Each link's capacity: its interface's speed, the far end's, the topology's, or NaN."""
    sending = topology.channels.sending
    speeds = np.full(len(sending), np.nan)
    for row, links in matched:
        if row.capacity:
            speeds[sending[links[0]]] = row.capacity
    far_speeds = np.full(len(sending), np.nan)
    np.fmax.at(far_speeds, sending, speeds[sending[topology.reverse]])
    stated = np.where(np.isnan(speeds), far_speeds, speeds)[sending]
    assumed = topology.capacity_assumed
    own = topology.capacity if assumed is None else np.where(assumed, np.nan, topology.capacity)
    return np.where(np.isnan(stated), own, stated)


def _named_interfaces(matcher: RowMatcher, matched: _Matched) -> tuple[LinkInterface, ...]:
    topology = matcher.topology
    sending = topology.channels.sending.tolist()
    names = {}
    for row, (link, *others) in matched:
        if name := matcher.interface_name(row):
            names[sending[link]] = name
        if row.neighbour_interface and not others and topology.reverse[link] != link:
            names.setdefault(sending[topology.reverse[link]], row.neighbour_interface)
    if not names:
        return topology.interfaces
    interfaces = map(topology.interface, range(len(sending)))
    return tuple(
        interface._replace(name=names.get(number, interface.name))
        for number, interface in zip(sending, interfaces, strict=True)
    )


def _snapshots(topology: Topology, matched: _Matched) -> tuple[dict[float, _Readings], list[str]]:
    """The readings by time, and the lines that repeat one.

    Routers are polled seconds apart, so a snapshot lasts until some counter is read again.
    """
    by_time: dict[float | None, _Readings] = defaultdict(dict)
    repeats = []
    for row, (link, *_) in matched:
        for way, rate, share in (
            ("sent", row.sent, row.sent_share),
            ("received", row.received, row.received_share),
        ):
            if rate is None and share is not None:
                rate = share * topology.capacity[link]
            if rate is not None and by_time[row.time].setdefault((link, way), rate) != rate:
                repeats.append(f"line {row.line}")
    if None in by_time and len(by_time) > 1:
        raise InputError("some loads have a time and some have none", fix="Give all one, or none.")

    snapshots: dict[float, _Readings] = {}
    current: _Readings = {}
    for time in sorted(by_time, key=lambda time: time or 0):
        if not snapshots or current.keys() & by_time[time].keys():
            current = snapshots[time or 0] = {}
        current |= by_time[time]
    return snapshots, repeats


def _measured(topology: Topology, snapshots: dict[float, _Readings], name: str) -> MeasuredLoads:
    rates = np.array([_channel_rates(topology, readings) for readings in snapshots.values()])
    return MeasuredLoads(name, rates, tuple(time - min(snapshots) for time in snapshots))


def _channel_rates(topology: Topology, readings: _Readings) -> Floats:
    """Each channel's load, as its sender counted it, or else as its neighbour did."""
    channels = topology.channels
    counted_by: dict[str, dict[int, set[float]]] = {
        "received": defaultdict(set),
        "sent": defaultdict(set),
    }
    for (link, way), rate in readings.items():
        back = topology.reverse[link]
        if way == "sent":
            counted_by[way][channels.sending[link]].add(rate)
        elif channels.receiving[back] != NO_CHANNEL:
            counted_by[way][channels.receiving[back]].add(rate)
        elif back != link and not topology.interface(back).shared:
            counted_by[way][channels.sending[back]].add(rate)
    rates = np.full(len(channels.capacity), np.nan)
    for by_channel in counted_by.values():
        for channel, distinct in by_channel.items():
            # A shared interface may have a row for each neighbour: with its part, or all the same.
            rates[channel] = sum(distinct)
    return rates


def _overfull(topology: Topology, measured: MeasuredLoads | None) -> list[str]:
    if measured is None:
        return []
    channels = topology.channels
    over = np.fmax.reduce(measured.rates) > _IMPOSSIBLE_UTILISATION * channels.capacity
    return [topology.link_label(link) for link in np.flatnonzero(over[channels.sending]).tolist()]
