"""Fits a topology, its demands, schemes and faults to what the lab can build."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flowsplit.agent.config import agent_scheme
from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, unknown
from flowsplit.core.specs import convert, join_spec, split_spec
from flowsplit.core.units import parse_time, show_time
from flowsplit.inputs.ospf.database import MAX_COST
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.naming import find_named
from flowsplit.lab.backbone.network import MAX_CIRCUITS, MAX_ROUTERS
from flowsplit.lab.backbone.result import BackboneFault
from flowsplit.network.registry import scheme_kind
from flowsplit.network.shortest import reachable

LAB_SCHEMES = ("ecmp", "weights", "dmlb", "esb", "rr")

# DMLB runs ten times as fast as on a real network, so that a run takes under a minute.
_INTERVAL = 1.0
_HOLD = 3  # intervals, as by default
_LEAST_COST = 100  # given to the lightest link if weights have fractions, which then round by 0.5%


def lab_scheme(spec: str) -> str:
    """The `spec` with the lab's own defaults filled in."""
    kind = scheme_kind(spec)
    if kind not in LAB_SCHEMES:
        raise unknown("scheme for the lab", kind, LAB_SCHEMES)
    options = split_spec(spec)[1]
    if kind == "esb" and convert("transit", options.get("transit", "false"), bool):
        raise InputError(
            "the lab's routers count only their own hosts' traffic", fix="Leave transit out."
        )
    if kind == "dmlb":
        with located("", "scheme dmlb"):
            interval = parse_time(options.setdefault("interval", f"{_INTERVAL:g}s"))
            options.setdefault("hold", f"{_HOLD * interval:g}s")
            options.setdefault("wait", f"{agent_scheme(join_spec(kind, options)).wait:g}s")
    return join_spec(kind, options)


def buildable(topology: Topology) -> Topology:
    """The topology with OSPF's whole costs, and without what the lab lacks: delay, and links
    that share an interface."""
    if topology.areas:
        fix = "The lab builds one: choose it with --area."
        raise InputError("it has several OSPF areas", file=topology.name, fix=fix)
    circuits = np.bincount(topology.circuits)
    if len(topology.nodes) > MAX_ROUTERS or len(circuits) > MAX_CIRCUITS:
        raise InputError(
            f"it has {len(topology.nodes):,} routers and {len(circuits):,} links",
            file=topology.name,
            fix=f"The lab builds up to {MAX_ROUTERS} routers and {MAX_CIRCUITS} links.",
        )
    for link in np.flatnonzero(circuits[topology.circuits] == 1).tolist():
        cause = "the link from {} to {} has none back".format(*topology.ends(link))
        raise InputError(cause, file=topology.name, fix="OSPF needs both directions.")
    for source, target in np.argwhere(~reachable(topology)):
        cause = f"no path joins {topology.nodes[source]} and {topology.nodes[target]}"
        raise InputError(cause, file=topology.name, fix="The lab builds one connected network.")
    no_delay = np.zeros(len(topology.delay))
    return replace(topology, weight=_costs(topology.weight), delay=no_delay, interfaces=())


def _costs(weight: Floats) -> Floats:
    if (weight == np.rint(weight)).all() and weight.max() <= MAX_COST:
        return weight
    factor = min(_LEAST_COST / weight.min(), MAX_COST / weight.max())
    costs: Floats = np.maximum(np.rint(weight * factor), 1)
    return costs


def parse_faults(
    topology: Topology, end: float, **specs: Sequence[str]
) -> tuple[BackboneFault, ...]:
    """Each keyword is a kind of fault, and each of its values `SUBJECT@TIME`. In order of time."""
    faults = []
    for kind, given in specs.items():
        for spec in given:
            with located("", f"--{kind} {spec}"):
                faults.append(_fault(topology, end, kind, spec))
    return tuple(sorted(faults, key=lambda fault: fault.time))


def _fault(topology: Topology, end: float, kind: str, spec: str) -> BackboneFault:
    subject, _, when = spec.rpartition("@")
    if not subject:
        example = "A-B" if kind == "cut" else "A"
        raise InputError("it has no time", fix=f"Write it like {example}@20s.")
    time = parse_time(when)
    if not 0 <= time < end:
        raise InputError(f"the traffic ends after {show_time(end)}", fix="Give an earlier time.")
    if kind == "cut":
        links_named(topology, subject)
    else:
        topology.index(subject)
    return BackboneFault(kind, subject, time)


def links_named(topology: Topology, name: str) -> list[int]:
    """Those that `network --fail NAME` takes down."""
    links: list[int] = np.flatnonzero(find_named(topology, name).both_ways(topology)).tolist()
    return links
