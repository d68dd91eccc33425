"""Which way traffic goes from one router to another."""

from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Topology, plain_weight
from flowsplit.inputs.topology.naming import two_routers
from flowsplit.network.exits import INTERNET
from flowsplit.network.shortest import next_hops, routing_matrix


@dataclass(frozen=True)
class RouteLink:
    source: str
    target: str
    label: str
    weight: float
    share: float  # the part of the route's traffic that takes it
    utilisation: float | None  # by all traffic, at its peak; None for a line to the Internet


@dataclass(frozen=True)
class TracedRoute:
    """The links that ECMP uses from `source` to `target`, in the order in which it meets them."""

    source: str
    target: str
    names: tuple[str, ...]  # of the routers on it, for people: the ends alone if there is no way
    cost: float | None  # None if there is no way. That to the Internet ends at the exit.
    links: tuple[RouteLink, ...]


def route_ends(topology: Topology, name: str) -> tuple[int, int]:
    """The two routers in `A-B`. The second may be the Internet."""
    if name.strip().lower().endswith(INTERNET) and topology.find(INTERNET) is None:
        if not topology.exits:
            raise InputError("no exit to the Internet is known", fix="Name them with --exits.")
        name = name.strip()[: -len(INTERNET)] + topology.nodes[min(topology.exits)]
    with located("", "route"):
        source, target = two_routers(topology, name)
    if topology.exit_links and source == len(topology.nodes) - 1:
        raise InputError("traffic from the Internet comes by an exit", fix="Name that router.")
    return source, target


def trace(topology: Topology, source: int, target: int, loads: Floats) -> TracedRoute:
    """`loads` are by snapshot (row) and link."""
    shares = routing_matrix(topology, np.array([target]))[:, [source]].toarray().ravel()
    (hops,) = next_hops(topology, np.array([target]))
    used = np.flatnonzero(shares)
    used = used[np.argsort(-hops.rank[0, topology.source[used]], kind="stable")]
    use = np.max([topology.utilisation(load) for load in loads], axis=0)
    links = tuple(
        RouteLink(
            *topology.ends(link),
            label=topology.link_label(link),
            weight=plain_weight(topology.weight[link]),
            share=float(shares[link]),
            utilisation=float(use[link]) if link < topology.own_links else None,
        )
        for link in used.tolist()
    )
    routers = dict.fromkeys([source, *topology.source[used].tolist(), target])
    own = slice(topology.own_links)
    cost = plain_weight(round(shares[own] @ topology.weight[own], 9))
    return TracedRoute(
        source=topology.nodes[source],
        target=topology.nodes[target],
        names=tuple(map(topology.node_label, routers)),
        cost=cost if links or source == target else None,
        links=links,
    )
