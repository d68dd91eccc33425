"""One level of an IS-IS router's link-state database. Its routers are named by their hostnames."""

from pathlib import Path

from flowsplit.core.units import counted
from flowsplit.inputs.isis import printout
from flowsplit.inputs.isis.conversion import as_database, attached_routes, default_routes, node_name
from flowsplit.inputs.isis.levels import IsisLevel, Nodes, read_level
from flowsplit.inputs.isis.packets import MAX_NARROW_METRIC, MAX_WIDE_METRIC, MetricStyle
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.ospf.terminal import as_printed
from flowsplit.inputs.topology.draft import Draft
from flowsplit.inputs.topology.formats.ospf import from_database

# Added to each link out of an overloaded router. Traffic that starts there pays it whichever way
# it goes, and transit avoids it. It is above any metric, and leaves the real one readable.
NO_TRANSIT = 100_000_000


def recognises(text: str) -> bool:
    return printout.recognises(as_printed(text))


def read(text: str, path: Path, area: str | int | None = None, process: str | None = None) -> Draft:
    """The level that `area` names, of the instance that `process` names."""
    level = read_level(as_printed(text), None if area is None else str(area), process)
    is_both = _metrics(level.nodes) == _metrics(level.other)
    database = as_database(level, "level-1-2" if is_both else f"level-{level.number}")
    routes = default_routes(level.nodes) or (default_routes(level.other) if is_both else [])
    is_by_attached_bit = level.number == 1 and not routes
    for route in attached_routes(level.nodes) if is_by_attached_bit else routes:
        database.add(route)

    draft = from_database(database, None, _missing_pseudonodes(level.nodes))
    if is_by_attached_bit and draft.exits:
        routers = some_of(draft.exits)
        draft.note("links", f"Traffic leaves the area at the nearest attached router: {routers}.")
    if level.other and not is_both:
        _tell_of_other_level(draft, level, was_chosen=area is not None)
    _add_addresses(draft, level.nodes)
    _set_max_cost(draft, level.nodes)
    _keep_transit_off_overloaded(draft, level.nodes)
    return draft


def _metrics(nodes: Nodes) -> list[tuple[str, str, int]]:
    """Each router's entries. A shared network goes by its routers, as each level names it anew."""
    entries = []
    for (system, pseudonode), node in nodes.items():
        for entry in [] if pseudonode else node.neighbours:
            shared = nodes.get((entry.system, entry.pseudonode)) if entry.pseudonode else None
            ends = sorted(end.system for end in shared.neighbours) if shared else [entry.system]
            entries.append((system, " ".join(ends), entry.metric))
    return sorted(entries)


def _missing_pseudonodes(nodes: Nodes) -> list[str]:
    named = ((to.system, to.pseudonode) for node in nodes.values() for to in node.neighbours)
    missing = {node_name(key): None for key in named if key[1] and key not in nodes}
    if not missing:
        return []
    return [
        f"The dump lacks the LSP of {counted(len(missing), 'shared network')}: {some_of(missing)}. "
        "Routers that name the same one are taken to be neighbours."
    ]


def _tell_of_other_level(draft: Draft, level: IsisLevel, was_chosen: bool) -> None:
    other = 3 - level.number
    text = f"Only level {level.number} is taken. For level {other}, give --area {other}."
    if was_chosen:
        draft.note("links", text)
    else:
        draft.warnings.append(text)
    pairs = {entry[:2] for entry in _metrics(level.other)}
    if twice := [system for system, ends, _ in _metrics(level.nodes) if (system, ends) in pairs]:
        draft.warnings.append(
            f"Some links of {some_of(twice)} are in both levels. Their counters include traffic "
            f"that follows level {other}, which a metric of level {level.number} does not move."
        )


def _add_addresses(draft: Draft, nodes: Nodes) -> None:
    """Let a router's own addresses stand for it, even where others pass them on from level 1."""
    for (system, _), node in nodes.items():
        if system in draft.nodes:
            addresses = (address for lsp in node.fragments for address in lsp.addresses)
            draft.prefixes |= {f"{address}/32": system for address in addresses}


def _set_max_cost(draft: Draft, nodes: Nodes) -> None:
    """A router that sends both styles, as Junos does by default, holds both to the narrow limit."""
    routers = (node for (_, pseudonode), node in nodes.items() if not pseudonode)
    entries = [entry for node in routers for lsp in node.fragments for entry in lsp.neighbours]
    styles = {entry.style for entry in entries}
    is_wide = MetricStyle.WIDE in styles or any(e.metric > MAX_NARROW_METRIC for e in entries)
    draft.max_cost = MAX_WIDE_METRIC
    if MetricStyle.NARROW in styles or not is_wide:
        draft.max_cost = MAX_NARROW_METRIC
        text = f"Metrics stay within {MAX_NARROW_METRIC}, as not all routers show wide ones alone."
        draft.note("weight", text)
    if unused := [entry.system for entry in entries if entry.metric > MAX_WIDE_METRIC]:
        draft.note("links", f"Left out the links of the greatest metric, to {some_of(unused)}.")


def _keep_transit_off_overloaded(draft: Draft, nodes: Nodes) -> None:
    flags = {system: nodes[system, 0].first.is_overloaded for system in draft.nodes}
    if None in flags.values():
        draft.warnings.append(
            "The dump does not show which routers are overloaded or attached. "
            "Save 'show isis database extensive' instead."
        )
    if overloaded := [system for system, is_overloaded in flags.items() if is_overloaded]:
        draft.links = [
            link._replace(weight=link.weight + NO_TRANSIT) if flags[link.source] else link
            for link in draft.links
        ]
        draft.note(
            "links",
            f"The overload bit keeps transit off {some_of(overloaded)}. For that, the links from "
            f"there weigh {NO_TRANSIT:,} more than their metrics, and are never changed.",
        )
