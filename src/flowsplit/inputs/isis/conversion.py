"""A level of IS-IS as OSPF's database of one area.

A router's LSP becomes a router LSA, a pseudonode's a network LSA, and a default route an external
LSA of type 1, since its metric adds to the path's.
"""

from collections import defaultdict

from flowsplit.inputs.isis.levels import IsisLevel, IsisNode, NodeId, Nodes
from flowsplit.inputs.isis.packets import MAX_WIDE_METRIC, IsisNeighbour
from flowsplit.inputs.ospf.database import (
    DEFAULT_ROUTE,
    MAX_AGE,
    ExternalLsa,
    LinkStateDatabase,
    LinkType,
    NetworkLsa,
    RouterLink,
    RouterLsa,
)
from flowsplit.inputs.ospf.subnets import likeliest


def as_database(level: IsisLevel, area: str) -> LinkStateDatabase:
    """The level's routers and shared networks, in an area of this name."""
    database = LinkStateDatabase(process=level.instance, protocol="IS-IS")
    members = defaultdict(list)
    for (system, pseudonode), node in level.nodes.items():
        if pseudonode:
            continue
        usable = [entry for entry in node.neighbours if entry.metric <= MAX_WIDE_METRIC]
        links = (*map(_link, usable), *(_stub(*entry) for entry in node.prefixes))
        database.add(RouterLsa(area, system, links, MAX_AGE if node.first.is_purged else 0))
        for entry in usable:
            if entry.pseudonode:
                members[entry.system, entry.pseudonode].append((node, entry))

    taken: set[str] = set()
    for key in sorted(members, key=lambda key: -len(members[key])):
        attached = [node.first.system for node, _ in members[key]]
        if pseudonode_lsp := level.nodes.get(key):
            if pseudonode_lsp.first.is_purged:
                continue
            attached = [entry.system for entry in pseudonode_lsp.neighbours]
        prefix = _subnet(members[key], taken) or node_name(key)
        taken.add(prefix)
        database.add(NetworkLsa(area, key[0], node_name(key), prefix, tuple(attached)))
    return database


def node_name(key: NodeId) -> str:
    system, pseudonode = key
    return f"{system}.{pseudonode:02x}" if pseudonode else system


def default_routes(nodes: Nodes) -> list[ExternalLsa]:
    return [
        ExternalLsa(system, prefix, 1, metric)
        for (system, _), node in nodes.items()
        for prefix, metric in node.prefixes
        if prefix == DEFAULT_ROUTE and not node.first.is_purged
    ]


def attached_routes(nodes: Nodes) -> list[ExternalLsa]:
    """The default routes that level 1 derives from the attached bit: ISO 10589, 7.2.9.1."""
    return [
        ExternalLsa(lsp.system, DEFAULT_ROUTE, 1, 0)
        for lsp in (node.first for node in nodes.values())
        if lsp.is_first and lsp.is_attached and not lsp.is_overloaded
    ]


def _link(neighbour: IsisNeighbour) -> RouterLink:
    kind = LinkType.TRANSIT if neighbour.pseudonode else LinkType.POINT_TO_POINT
    name = node_name((neighbour.system, neighbour.pseudonode))
    return RouterLink(kind, name, neighbour.address, neighbour.metric)


def _stub(prefix: str, metric: int) -> RouterLink:
    address, length = prefix.split("/")
    return RouterLink(LinkType.STUB, address, length, metric)


def _subnet(members: list[tuple[IsisNode, IsisNeighbour]], taken: set[str]) -> str:
    """The prefix that all routers on a shared network announce at their metric to it; or ""."""
    if len(members) == 1:
        return ""
    announced = [
        {prefix for prefix, metric in node.prefixes if metric == entry.metric}
        for node, entry in members
    ]
    address = max(entry.address for _, entry in members)
    # Two routers may have wires between them too, whose subnets are the smaller.
    (one, to_network), (other, _), *more = members
    wires = [
        entry
        for entry in one.neighbours
        if (entry.system, entry.pseudonode) == (other.first.system, 0)
        and entry.metric == to_network.metric
    ]
    count = 1 if address or more else 1 + len(wires)
    return likeliest(set.intersection(*announced) - taken, address, count)[-1]
