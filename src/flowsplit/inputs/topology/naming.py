"""Links and routers as people name them in options."""

import re
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import Topology


class Named(NamedTuple):
    """What a name stands for: a link, an interface or a router."""

    links: list[int]  # those that leave the router which is named first
    label: str
    is_router: bool = False
    parallel: tuple[int, ...] = ()  # other links, which the name fits as well

    def both_ways(self, topology: Topology) -> Bools:
        """Whether each link of the topology is one of these, or comes the other way."""
        if not self.is_router:
            return np.isin(topology.circuits, topology.circuits[self.links])
        router = topology.source[self.links[0]]
        attached: Bools = (topology.source == router) | (topology.target == router)
        return attached


def find_named(topology: Topology, name: str, usable: Bools | None = None) -> Named:
    """`A-B`, `A-B (INTERFACE)`, an interface's address or a router, among the `usable` links.

    Of parallel links, `A-B` is the first.
    """
    name = name.strip()
    links = np.arange(len(topology.source))
    candidates: list[int] = (links if usable is None else links[usable]).tolist()
    at_address = [n for n in candidates if name and topology.interface(n).address == name]
    router = None if _known_cuts(topology, name) else topology.find(name)
    if at_address and name not in topology.nodes:
        return Named(at_address, topology.link_label(at_address[0], "-"))
    if router is not None:
        if leaving := [n for n in candidates if topology.source[n] == router]:
            return Named(leaving, topology.node_label(router), is_router=True)
        raise InputError(f"{name} has no working link", fix="Leave it out.")
    between = [n for n in _links_between(topology, name) if n in candidates]
    if not between:
        raise InputError(f"there is no working link {name}", fix="Name two neighbours.")
    return Named(between[:1], topology.link_label(between[0], "-"), parallel=tuple(between[1:]))


def two_routers(topology: Topology, name: str) -> tuple[int, int]:
    """The two nodes in `A-B` or `A,B`."""
    cuts = _known_cuts(topology, name) or _cuts(name)
    if not cuts:
        topology.index(name)  # which refuses a mistyped router, with a guess
    if len(cuts) != 1:
        raise InputError(f"cannot tell which link {name!r} is", fix="Write its ends as A-B or A,B.")
    return topology.index(cuts[0][0]), topology.index(cuts[0][1])


def _links_between(topology: Topology, name: str) -> list[int]:
    marked = re.fullmatch(r"(.+?) *\((.+)\)", name)
    if marked and any(")" in known for known in (*topology.nodes, *topology.hostnames.values())):
        marked = None  # the brackets may belong to a router's name
    a, b = two_routers(topology, marked[1] if marked else name)
    forward = np.flatnonzero((topology.source == a) & (topology.target == b))
    backward = np.flatnonzero((topology.source == b) & (topology.target == a))
    between: list[int] = (forward if len(forward) else backward).tolist()
    if not marked:
        return between
    return [n for n in between if topology.link_label(n).endswith(f"({marked[2]})")]


def _cuts(name: str) -> list[tuple[str, str]]:
    """Each way to read `name` as two, since routers' names may hold hyphens."""
    return [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer("[-,]", name)]


def _known_cuts(topology: Topology, name: str) -> list[tuple[str, str]]:
    return [cut for cut in _cuts(name) if None not in map(topology.find, cut)]
