"""Where the uplinks and the hosts are in the site's own network, and what lies between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.sparse import csgraph

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError
from flowsplit.core.paths import Paths
from flowsplit.core.specs import listed
from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.traffic.prefixes import matches, parse_prefixes

MAX_COSTS = 50_000_000  # hosts times paths

# `KEY=NODE` or `NODE` items, listed or separated by commas; or a mapping of keys to nodes.
Placements: TypeAlias = str | Sequence[str] | Mapping[str, str]


@dataclass(frozen=True, eq=False)
class MultihomedSite:
    topology: Topology
    egress: Ints  # each uplink's node
    access: Ints  # each host's node

    def costs(self, weight: Floats) -> Floats:
        """The IGP cost from each uplink (column) to each host (row), for these link weights."""
        graph = self.topology.adjacency(weight)
        distances = np.ascontiguousarray(csgraph.dijkstra(graph, indices=self.egress).T)
        costs: Floats = distances.take(self.access, axis=0)
        return costs


def check_costs(hosts: int, paths: Paths) -> None:
    if hosts * len(paths) > MAX_COSTS:
        raise InputError(
            f"hosts times paths is more than {MAX_COSTS:,}",
            fix="Take fewer of either or, with a traffic file, leave out the topology.",
        )


def check_placements(
    topology: Topology, paths: Paths, egress: Placements, access: Placements
) -> None:
    """Refuse what `lay_out` would, as far as that can be told before the hosts are known."""
    with located("", "egress"):
        _place_uplinks(topology, paths, _pairs(egress), [])
    with located("", "access"):
        for prefix, node in _pairs(access):
            parse_prefixes(prefix or ())
            topology.index(node)


def lay_out(
    topology: Topology,
    paths: Paths,
    hosts: Records,
    egress: Placements,
    access: Placements,
    rng: np.random.Generator,
) -> tuple[MultihomedSite, list[str]]:
    """The site, and what had to be assumed. Every uplink must reach every host."""
    check_costs(len(hosts), paths)
    notes: list[str] = []
    exits = _place_uplinks(topology, paths, _pairs(egress), notes)
    site = MultihomedSite(
        topology, exits, _place_hosts(topology, hosts, _pairs(access), exits, rng, notes)
    )
    for host, path in np.argwhere(np.isinf(site.costs(topology.weight)))[:1]:
        start = topology.nodes[exits[path]]
        end = topology.nodes[site.access[host]]
        raise InputError(
            f"no links lead from {start}, where {paths.names[path]} enters, to the hosts at {end}",
            file=topology.name,
            fix="Add the missing link, or place them with --egress and --access.",
        )
    return site, notes


def _pairs(placements: Placements) -> list[tuple[str, str]]:
    if isinstance(placements, Mapping):
        return list(placements.items())
    parts = (item.rpartition("=") for text in listed(placements) for item in text.split(","))
    return [(key.strip(), node.strip()) for key, _, node in parts]


def _place_uplinks(
    topology: Topology, paths: Paths, pairs: list[tuple[str, str]], notes: list[str]
) -> Ints:
    """Each uplink's node: as given, or that of its name, or the best-connected free one."""
    nodes: dict[int, int] = {}
    for position, (name, node) in enumerate(pairs):
        path = paths.index(name) if name else position
        if path in nodes or path >= len(paths):
            raise InputError(
                f"one node too many, {node}", place="egress", fix="Give each uplink one node."
            )
        nodes[path] = topology.index(node)
    for path, name in enumerate(paths.names):
        if path not in nodes and (namesake := topology.find(name)) is not None:
            nodes[path] = namesake
    degrees = np.bincount(topology.source, minlength=len(topology.nodes))
    ranked = np.argsort(-degrees, kind="stable").tolist()
    free = [node for node in ranked if node not in nodes.values()] or ranked
    guessed = [path for path in range(len(paths)) if path not in nodes]
    nodes |= {path: free[n % len(free)] for n, path in enumerate(guessed)}
    if guessed:
        places = ", ".join(f"{paths.names[p]} at {topology.nodes[nodes[p]]}" for p in guessed)
        notes.append(f"Assumed that uplinks enter at well-connected nodes: {places} (--egress).")
    return np.array([nodes[path] for path in range(len(paths))])


def _place_hosts(
    topology: Topology,
    hosts: Records,
    pairs: list[tuple[str, str]],
    exits: Ints,
    rng: np.random.Generator,
    notes: list[str],
) -> Ints:
    """Each host's node, by the longest prefix; or at random among those given without one."""
    nodes = np.full(len(hosts), -1)
    rules = [(parse_prefixes(key)[0], topology.index(node)) for key, node in pairs if key]
    for prefix, node in sorted(rules, key=lambda rule: rule[0].prefixlen):
        nodes[matches(hosts, [prefix], "dst")] = node
    rest = np.flatnonzero(nodes < 0)
    pool = [topology.index(node) for key, node in pairs if not key]
    if len(rest) and not pool:
        everywhere = range(len(topology.nodes))
        pool = sorted({*everywhere} - {*exits.tolist()}) or list(everywhere)
        spread = f"{counted(len(rest), 'host')} at random over {counted(len(pool), 'node')}"
        notes.append(f"Spread {spread} (--access).")
    nodes[rest] = rng.choice(pool, len(rest))
    return nodes
