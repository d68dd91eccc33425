"""The routers of one level of one instance, from a printout that may hold several."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from flowsplit.core.errors import InputError, unknown
from flowsplit.inputs.isis.names import unify_names
from flowsplit.inputs.isis.packets import IsisNeighbour, Lsp, LspListing
from flowsplit.inputs.isis.printout import read_printout
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.ospf.processes import chosen_process

COMMANDS = (
    "'show isis database detail' (on Junos 'extensive' for 'detail', and on Huawei "
    "'display isis lsdb verbose')"
)

NodeId: TypeAlias = tuple[str, int]  # a system, and the number of its pseudonode or 0


@dataclass
class IsisNode:
    """A router or a pseudonode, with all its fragments."""

    fragments: list[Lsp] = field(default_factory=list)

    @property
    def first(self) -> Lsp:
        return self.fragments[0]

    @property
    def neighbours(self) -> list[IsisNeighbour]:
        """Each in only the best style that the node lists it in. An entry whose details overflow
        is repeated, which shows if it has an address or is of a shared network."""
        by_node: dict[NodeId, list[IsisNeighbour]] = defaultdict(list)
        for lsp in self.fragments:
            for neighbour in lsp.neighbours:
                entries = by_node[neighbour.system, neighbour.pseudonode]
                if neighbour not in entries or not (neighbour.address or neighbour.pseudonode):
                    entries.append(neighbour)
        return [
            neighbour
            for entries in by_node.values()
            for neighbour in entries
            if neighbour.style == max(entry.style for entry in entries)
        ]

    @property
    def prefixes(self) -> list[tuple[str, int]]:
        return list(dict.fromkeys(entry for lsp in self.fragments for entry in lsp.prefixes))


Nodes: TypeAlias = dict[NodeId, IsisNode]


class IsisLevel(NamedTuple):
    instance: str
    number: int
    nodes: Nodes
    other: Nodes  # those of the other level


def read_level(printed: str, area: str | None, process: str | None) -> IsisLevel:
    """The level that `area` names: 1, 2, or an area's address for its level 1.

    Without one it is level 2, unless level 1 has all its routers: routes of level 1 come first.
    """
    printout = read_printout(printed)
    instances = defaultdict(list)
    for listing in printout.listings:
        if any(lsp.neighbours for lsp in listing.lsps):
            instances[listing.instance].append(listing)
    if not instances and re.search(r"\bMT\b.*\b(?:IS|ipv6-unicast)\b|IS \(MT-IPv6", printed):
        cause = "this IS-IS database has links for IPv6 alone, and only IPv4's are read"
        raise InputError(cause, fix="Give the network as a table of links and their metrics.")
    if not instances:
        fix = f"Save the output of {COMMANDS} as plain text."
        raise InputError("no links can be read from this IS-IS database", fix=fix)
    sizes = {name: _count_routers(listings) for name, listings in instances.items()}
    instance = chosen_process(sizes, process, "IS-IS instances")
    unify_names(instances[instance], printout.hostnames)
    levels = {number: _nodes(instances[instance], number) for number in (1, 2)}

    choices = {str(number): number for number, nodes in levels.items() if nodes}
    choices |= dict.fromkeys(_areas(levels[1]), 1)
    if area is None:
        is_one_area = len(_areas(levels[1])) <= 1
        has_all = is_one_area and _routers(levels[1]) >= _routers(levels[2])
        number = 1 if has_all or not levels[2] else 2
    else:
        area = area.strip().lower().removeprefix("level").removeprefix("l").lstrip("- ")
        if area not in choices:
            raise unknown("level or area", area, choices)
        number = choices[area]
    nodes = _one_area(levels[1], area) if number == 1 else levels[2]
    return IsisLevel(instance, number, nodes, levels[3 - number])


def _count_routers(listings: list[LspListing]) -> int:
    lsps = (lsp for listing in listings for lsp in listing.lsps)
    return len({lsp.hostname or lsp.system for lsp in lsps if lsp.is_first})


def _routers(nodes: Nodes) -> set[str]:
    return {system for (system, _), node in nodes.items() if node.neighbours}


def _nodes(listings: list[LspListing], level: int) -> Nodes:
    """From the newest copy of each LSP. A node without fragment 0 is not used: ISO 10589, 7.2.5."""
    lsps = [lsp for listing in listings if listing.level == level for lsp in listing.lsps]
    newest = {(lsp.system, lsp.pseudonode, lsp.fragment): lsp for lsp in lsps}
    for lsp in lsps:
        key = (lsp.system, lsp.pseudonode, lsp.fragment)
        newest[key] = max(newest[key], lsp, key=_recency)
    nodes = {
        (lsp.system, lsp.pseudonode): IsisNode([lsp]) for lsp in newest.values() if not lsp.fragment
    }
    for lsp in newest.values():
        if lsp.fragment and not lsp.is_purged and (lsp.system, lsp.pseudonode) in nodes:
            nodes[lsp.system, lsp.pseudonode].fragments.append(lsp)
    return nodes


def _recency(lsp: Lsp) -> tuple[int, bool, int]:
    """Of two printouts of the same LSP, the fuller one is kept."""
    return lsp.sequence, lsp.is_purged, len(lsp.neighbours) + len(lsp.prefixes)


def _areas(nodes: Nodes) -> dict[str, set[str]]:
    """The routers of each area, by its least address. A router with two addresses joins them."""
    areas: list[tuple[set[str], set[str]]] = []
    for (system, _), node in nodes.items():
        addresses = set(node.first.areas)
        routers = {system}
        for joined in [area for area in areas if area[0] & addresses]:
            areas.remove(joined)
            addresses |= joined[0]
            routers |= joined[1]
        if addresses:
            areas.append((addresses, routers))
    return {min(addresses): routers for addresses, routers in areas}


def _one_area(nodes: Nodes, area: str | None) -> Nodes:
    areas = _areas(nodes)
    if len(areas) <= 1:
        return nodes
    if area not in areas:
        raise InputError(
            f"this holds level 1 of {len(areas)} areas, which are separate networks",
            fix=f"Choose one with --area: {some_of(sorted(areas))}.",
        )
    return {key: node for key, node in nodes.items() if key[0] in areas[area]}
