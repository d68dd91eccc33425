"""A topology with the capacities, loads and names that monitoring exports give its links."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.units import counted
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.topology.draft import fill_capacities
from flowsplit.inputs.topology.graph import LinkInterface, MeasuredLoads, Note, Topology
from flowsplit.inputs.topology.monitoring.exports import read_exports
from flowsplit.inputs.topology.monitoring.matching import RowMatcher, UnmatchedRow
from flowsplit.inputs.topology.monitoring.rates import IMPOSSIBLE_UTILISATION, link_rates
from flowsplit.inputs.topology.monitoring.readings import MonitoredPort
from flowsplit.inputs.topology.monitoring.snapshots import (
    measured_loads,
    with_times,
    without_repeats,
)


class _MatchedPort(NamedTuple):
    number: int
    port: MonitoredPort
    links: list[int]


def described(topology: Topology, paths: Sequence[Path], fallback: float | None) -> Topology:
    """The topology with what the files at `paths` add. `fallback` is for missing capacities."""
    readings = read_exports(paths)
    ports, loads = readings.by_port()
    matcher = RowMatcher(topology, ports)
    matched, unmatched = _match(matcher, ports)
    _check_some_match(matcher, matched, unmatched, paths)

    remarks = readings.notes
    name = _name(map(str, paths))
    if others := len(ports) - len(matched) - len(unmatched):
        text = f"{name} has {counted(others, 'row')} about no link between routers."
        remarks.append(f"{text} Only the routers' names are taken from those.")
    if matcher.by_order:
        remarks.append(
            "Parallel links are matched to their rows by order. Addresses or costs tell them apart."
        )
    warnings = _left_out(unmatched)
    if matcher.routers.name_clashes:
        clashes = some_of(matcher.routers.name_clashes)
        warnings.append(f"{name}: left out names that clash with earlier ones: {clashes}.")

    notes = [*topology.notes, *(Note("links", remark) for remark in dict.fromkeys(remarks))]
    given = _capacities(topology, matched)
    topology = replace(
        matcher.topology,
        capacity=fill_capacities(given, fallback, notes),
        capacity_assumed=np.isnan(given) & (fallback is None),
        interfaces=_named_interfaces(matcher, matched),
        notes=tuple(notes),
        warnings=(*topology.warnings, *warnings),
    )
    links = pl.DataFrame(
        [
            (number, link, topology.capacity[link], bool(np.isnan(given[link])))
            for number, _, (link, *_) in matched
        ],
        {"port": pl.Int64, "link": pl.Int64, "capacity": pl.Float64, "is_assumed": pl.Boolean},
        orient="row",
    )
    loads = loads.join(links, "port", maintain_order="left")
    return (
        _with_loads(topology, loads, tell_unmeasured=bool(unmatched)) if loads.height else topology
    )


def _name(paths: Iterable[str]) -> str:
    first, *others = dict.fromkeys(paths)
    more = f" and {counted(len(others), 'other file')}" if others else ""
    return Path(first).name + more


def _match(
    matcher: RowMatcher, ports: list[MonitoredPort]
) -> tuple[list[_MatchedPort], list[tuple[MonitoredPort, str]]]:
    """The ports that have links, and those that match none, with the reason.

    Later ones override the names and speeds of earlier ones. So a table of one's own comes last:
    it knows what a radio carries, and monitoring only the speed of the port to it.
    """
    matched = []
    unmatched = []
    for number, port in sorted(enumerate(ports), key=lambda pair: matcher.needs_tie(pair[1])):
        try:
            if links := matcher.links(port):
                matched.append(_MatchedPort(number, port, links))
        except UnmatchedRow as reason:
            unmatched.append((port, str(reason)))
    matched.sort(key=lambda one: (not matcher.needs_tie(one.port), not one.port.has_loads))
    return matched, unmatched


def _check_some_match(
    matcher: RowMatcher,
    matched: list[_MatchedPort],
    unmatched: list[tuple[MonitoredPort, str]],
    paths: Sequence[Path],
) -> None:
    untied = [(port, why) for port, why in unmatched if port.has_loads and matcher.needs_tie(port)]
    if (
        untied
        and not any(one.port.has_loads for one in matched)
        and not (matched and len(paths) == 1)
    ):
        port, reason = untied[0]
        raise InputError(
            f"no row matches a link ({reason})",
            file=port.file,
            fix="Its ports are known by device and name. Tie them to links with one more --links: "
            "a table with the columns device, interface and address.",
        )
    if not (matched or matcher.routers.hostnames):
        example = some_of(_placed(*first) for first in unmatched[:1])
        fix = "Identify each link by its interface's address, or by its two routers."
        raise InputError(f"no row matches a link ({example})", file=str(paths[0]), fix=fix)


def _placed(port: MonitoredPort, reason: str) -> str:
    return reason if port.line is None else f"line {port.line} ({reason})"


def _left_out(unmatched: list[tuple[MonitoredPort, str]]) -> list[str]:
    """A warning for each file. An export's list of all addresses is expected to have others."""
    by_file = defaultdict(list)
    for port, reason in unmatched:
        if port.line is not None or port.has_loads:
            by_file[port.file, "port" if port.line is None else "row"].append(_placed(port, reason))
    return [
        f"{Path(file).name}: left out {counted(len(which), noun)} matching no link: "
        f"{some_of(which)}."
        for (file, noun), which in by_file.items()
    ]


def _with_loads(topology: Topology, loads: pl.DataFrame, tell_unmeasured: bool) -> Topology:
    def labels(links: Iterable[int]) -> list[str]:
        return [topology.link_label(link) for link in links]

    loads, remarks = with_times(loads)
    files = loads["file"].unique(maintain_order=True)
    name = _name(files)
    found = link_rates(loads)
    if found.rates.is_empty():
        raise InputError(
            "it has running counts, but no two of one counter that give a rate",
            file=files[0],
            fix="Give two polls or more, oldest first.",
        )
    rates, repeats = without_repeats(found.rates)
    measured = measured_loads(topology, rates, name)
    if tell_unmeasured:
        unmeasured = np.isnan(measured.rates[:, topology.channels.sending]).all(axis=0)
        if links := labels(np.flatnonzero(unmeasured).tolist()):
            remarks.append(f"No port that was matched counts {some_of(links)}.")
    problems = {
        "left out loads that an earlier row gave already": [
            topology.link_label(link) if line is None else f"line {line}"
            for line, link in repeats.select("line", "link").unique(maintain_order=True).rows()
        ],
        "left out the polls at which a counter began anew": labels(found.resets),
        "left out running counts that were read only once": labels(found.counted_once),
        "32-bit counters may have wrapped unseen, so export ifHCInOctets and ifHCOutOctets": labels(
            found.too_short
        ),
        "check the units, as the load is above the capacity": _overfull(topology, measured),
    }
    warnings = [f"{name}: {what}: {some_of(which)}." for what, which in problems.items() if which]
    return replace(
        topology,
        notes=(*topology.notes, *(Note("links", remark) for remark in remarks)),
        warnings=(*topology.warnings, *warnings),
        measured=measured,
    )


def _capacities(topology: Topology, matched: list[_MatchedPort]) -> Floats:
    """Each link's capacity: its interface's speed, the far end's, the topology's, or NaN."""
    sending = topology.channels.sending
    speeds = np.full(len(sending), np.nan)
    for _, row, links in matched:
        if row.capacity:
            speeds[sending[links[0]]] = row.capacity
    far_speeds = np.full(len(sending), np.nan)
    np.fmax.at(far_speeds, sending, speeds[sending[topology.reverse]])
    stated = np.where(np.isnan(speeds), far_speeds, speeds)[sending]
    assumed = topology.capacity_assumed
    own = topology.capacity if assumed is None else np.where(assumed, np.nan, topology.capacity)
    return np.where(np.isnan(stated), own, stated)


def _named_interfaces(
    matcher: RowMatcher, matched: list[_MatchedPort]
) -> tuple[LinkInterface, ...]:
    topology = matcher.topology
    sending = topology.channels.sending.tolist()
    names = {}
    for _, row, (link, *others) in matched:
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


def _overfull(topology: Topology, measured: MeasuredLoads) -> list[str]:
    channels = topology.channels
    over = np.fmax.reduce(measured.rates) > IMPOSSIBLE_UTILISATION * channels.capacity
    return [topology.link_label(link) for link in np.flatnonzero(over[channels.sending]).tolist()]
