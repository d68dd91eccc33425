"""Routing schemes by name. A scheme's module is imported only when it is used."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, known_name
from flowsplit.core.specs import configure, join_spec, load, split_spec
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.own import OwnScheme
from flowsplit.network.scheme import Limited, Scheme, routing_size


class SchemeEntry(NamedTuple):
    """A scheme's class, and the `routing_size` limits that keep its work to some seconds."""

    reference: str
    failures_up_to: float  # the default limit on size times number of failures
    unasked_up_to: float = 0  # the size up to which it runs when no scheme is named
    one_area: bool = False  # its routers must know the whole network
    follows_exits: bool = False  # traffic for the Internet may take another exit than today's


SCHEMES = {
    "shortest": SchemeEntry(
        "flowsplit.network.shortest:Shortest", 3e7, math.inf, follows_exits=True
    ),
    "ecmp": SchemeEntry("flowsplit.network.shortest:Ecmp", 3e7, math.inf, follows_exits=True),
    "weights": SchemeEntry(
        "flowsplit.network.weights.scheme:TunedWeights", 3e7, follows_exits=True
    ),
    "dmlb": SchemeEntry("flowsplit.network.dmlb.scheme:Dmlb", 5e4, 30_000, one_area=True),
    "rr": SchemeEntry("flowsplit.network.esb.scheme:RoundRobinWaypoints", 5e4, one_area=True),
    "esb": SchemeEntry("flowsplit.network.esb.scheme:EdgeStreamBalance", 5e4, one_area=True),
    "segment": SchemeEntry("flowsplit.network.segments:SegmentRouting", 5e4, one_area=True),
    "optimal": SchemeEntry("flowsplit.network.optimal:Optimal", 4e5, 40_000, follows_exits=True),
}
_OWN_FAILURES_UP_TO = 5e4  # a user's scheme is taken to be as slow as the slowest of ours


def scheme_kind(spec: str) -> str:
    """The name in `NAME[:key=value,...]`, which may be a user's `module:Class`."""
    name = split_spec(spec)[0]
    module, colon, _ = name.partition(":")
    if not colon:
        return known_name("scheme", name.lower(), SCHEMES)
    if module.lower() in SCHEMES:
        raise InputError(f"cannot read {name!r}", fix=f"Write options as {module}:key=value.")
    return name


def scheme_entry(spec: str) -> SchemeEntry:
    kind = scheme_kind(spec)
    return SCHEMES.get(kind, SchemeEntry(kind, _OWN_FAILURES_UP_TO))


def scheme_name(spec: str) -> str:
    """What to call the scheme in results."""
    return join_spec(scheme_kind(spec), split_spec(spec)[1])


def make_scheme(spec: str) -> Scheme:
    kind = scheme_kind(spec)
    with located("", f"scheme {kind}"):
        options = split_spec(spec)[1]
        if kind not in SCHEMES:
            return OwnScheme(kind, options)
        scheme: Scheme = configure(load(SCHEMES[kind].reference), options)
    return scheme


def check_limits(
    schemes: Mapping[str, Scheme], topology: Topology, demands: Iterable[Floats]
) -> None:
    """Refuse a network that one of the `schemes` cannot take, before any has run."""
    widest = max(demands, key=lambda demand: routing_size(topology, demand))
    for name, scheme in schemes.items():
        with located("", f"scheme {scheme_kind(name)}"):
            if topology.areas and scheme_entry(name).one_area:
                raise InputError("it works within one OSPF area", fix="Choose one with --area.")
            if isinstance(scheme, Limited):
                scheme.check(topology, widest)
