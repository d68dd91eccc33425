"""Single failures: one interface goes down, and the scheme routes what still has a path."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, no_progress
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import Scheme, peak
from flowsplit.network.shortest import Shortest, reachable


@dataclass(frozen=True)
class Failure:
    source: str
    target: str
    max_utilisation: float
    unreachable: float  # bit/s that the failure leaves without a path
    label: str = ""  # for people: with routers' names, and what tells it from parallel links


def parse_failures(choice: str | int) -> int | None:
    """How many of the busiest links to fail; None to decide by the network's size."""
    text = str(choice).strip().lower()
    if text.isdecimal() and len(text) < 10:
        return int(text)
    if text not in ("auto", "all", "none"):
        raise InputError(f"failures is {choice!r}", fix="Give auto, all, none or a number.")
    return {"auto": None, "all": 1 << 30, "none": 0}[text]


def outages(topology: Topology) -> list[Ints]:
    """The links that each single failure takes: both directions of all those on one interface."""
    by_interface = defaultdict(list)
    for link, interface in enumerate(topology.channels.sending[: topology.own_links].tolist()):
        by_interface[interface].append(link)
    distinct: dict[frozenset[int], list[int]] = {}
    for links in by_interface.values():
        both_ways = list(dict.fromkeys([*links, *topology.reverse[links].tolist()]))
        distinct.setdefault(frozenset(both_ways), both_ways)
    return [np.array(links) for links in distinct.values()]


def busiest_outages(topology: Topology, load: Floats) -> list[Ints]:
    return sorted(outages(topology), key=lambda links: -load[links].sum())


def try_failures(
    scheme: Scheme,
    topology: Topology,
    demand: Floats,
    chosen: list[Ints],
    seed: int,
    progress: Progress = no_progress,
) -> list[Failure]:
    """The result of each of the `chosen` outages, the worst first."""
    failures = []
    for links in chosen:
        failures.append(_fail(scheme, topology, demand, links, seed))
        progress(len(failures) / len(chosen))
    return _worst_first(failures)


def screen_failures(
    scheme: Scheme,
    topology: Topology,
    demand: Floats,
    chosen: list[Ints],
    seed: int,
    progress: Progress = no_progress,
) -> list[Failure]:
    """`try_failures` for a slow scheme that starts from shortest paths and improves on them.

    A failure is not run if shortest paths already do better under it than the worst so far.
    """
    starts = [_fail(Shortest(), topology, demand, links, seed).max_utilisation for links in chosen]
    failures: list[Failure] = []
    for start, links in sorted(zip(starts, chosen, strict=True), key=lambda pair: -pair[0]):
        if any(failure.max_utilisation >= start for failure in failures):
            break
        failures.append(_fail(scheme, topology, demand, links, seed))
        progress(len(failures) / len(chosen))
    return _worst_first(failures)


def reroute_failures(
    topology: Topology, demand: Floats, chosen: list[Ints], progress: Progress = no_progress
) -> list[Failure]:
    """`try_failures` for ECMP with whole-number weights. Only the routes that change are redone."""
    from flowsplit.network.weights.loads import EcmpLoads, LoadCase

    loads = EcmpLoads(topology, [LoadCase(demand)])
    failures = []
    for links in chosen:
        worst, stranded = loads.without(links)
        failures.append(_described(topology, links, float(worst[0]), float(stranded[0])))
        progress(len(failures) / len(chosen))
    return _worst_first(failures)


def outage_label(topology: Topology, links: Ints) -> str:
    first = int(links[0])
    interface = topology.interface(first)
    if not interface.shared:
        return topology.link_label(first, "-")
    router = topology.node_label(int(topology.source[first]))
    return f"{router}'s interface {interface.name or interface.address or interface.network}"


def _fail(scheme: Scheme, topology: Topology, demand: Floats, links: Ints, seed: int) -> Failure:
    left = topology.without(links)
    routable = np.where(reachable(left), demand, 0.0)
    worst = peak(left, scheme.route(left, routable, seed).load) if routable.any() else 0.0
    return _described(topology, links, worst, float((demand - routable).sum()))


def _described(topology: Topology, links: Ints, worst: float, stranded: float) -> Failure:
    return Failure(*topology.ends(int(links[0])), worst, stranded, outage_label(topology, links))


def _worst_first(failures: list[Failure]) -> list[Failure]:
    return sorted(failures, key=lambda failure: -failure.max_utilisation)
