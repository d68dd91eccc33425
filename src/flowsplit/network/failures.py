"""Single failures: one interface or router goes down, and the scheme routes what is left."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, no_progress
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.exits import entering_elsewhere, parting_exits
from flowsplit.network.scheme import Scheme
from flowsplit.network.shortest import Ecmp, Shortest, reachable

_ROUNDING = 1e-9  # of the whole demand


@dataclass(frozen=True)
class Failure:
    source: str
    target: str  # empty if the router `source` fails
    max_utilisation: float
    unreachable: float  # bit/s that the failure leaves without a path
    label: str = ""  # for people: with routers' names, and what tells it from parallel links
    busiest: str = ""  # the label of the link that has `max_utilisation`
    overflow: float = 0.0  # bit/s beyond that link's capacity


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
    return _worst_first(list(_rerouted(topology, demand, chosen, progress)))


def router_failures(
    topology: Topology, demand: Floats, routers: Ints, *, reroute: bool
) -> list[Failure]:
    """The result under ECMP of each router's failure, the worst first.

    A router's own traffic does not count as cut off, unless it is the only exit.
    """
    chosen = [np.flatnonzero((topology.source == r) | (topology.target == r)) for r in routers]
    outcomes = (_fail(Ecmp(), topology, demand, links, 0) for links in chosen)
    failures = []
    for router, failure in zip(
        routers.tolist(),
        _rerouted(topology, demand, chosen, no_progress) if reroute else outcomes,
        strict=True,
    ):
        own = demand[:, router].sum() + demand[router].sum()
        if router in topology.exits:  # what it brings in has gone to another, or is truly lost
            own = demand[:, router].sum() + demand[router, -1] if topology.exit_links else 0.0
        lost = failure.unreachable - own
        failures.append(
            replace(
                failure,
                source=topology.nodes[router],
                target="",
                unreachable=float(lost) if lost > _ROUNDING * demand.sum() else 0.0,
                label=topology.node_label(router),
            )
        )
    return _worst_first(failures)


def _rerouted(
    topology: Topology, demand: Floats, chosen: list[Ints], progress: Progress
) -> Iterator[Failure]:
    from flowsplit.network.weights.loads import EcmpLoads, LoadCase

    loads = EcmpLoads(topology, [LoadCase(demand)])
    parting = parting_exits(topology, chosen)
    for number, links in enumerate(chosen):
        if number in parting:
            yield _fail(Ecmp(), topology, demand, links, 0)
        else:
            load, stranded = loads.without(links)
            use = topology.channels.of_fuller(load[0])
            yield _described(topology, links, use, float(stranded[0]))
        progress((number + 1) / len(chosen))


def outage_label(topology: Topology, links: Ints) -> str:
    first = int(links[0])
    interface = topology.interface(first)
    if not interface.shared:
        return topology.link_label(first, "-")
    router = topology.node_label(int(topology.source[first]))
    return f"{router}'s interface {interface.name or interface.address or interface.network}"


def _fail(scheme: Scheme, topology: Topology, demand: Floats, links: Ints, seed: int) -> Failure:
    left = topology.without(links)
    demand = entering_elsewhere(left, demand[None])[0]
    routable = np.where(reachable(left), demand, 0.0)
    use = np.zeros(len(topology.source))
    if routable.any():
        up = np.delete(np.arange(len(use)), links)
        use[up] = left.utilisation(scheme.route(left, routable, seed).load)
    return _described(topology, links, use, float((demand - routable).sum()))


def _described(topology: Topology, links: Ints, use: Floats, stranded: float) -> Failure:
    use[links] = 0
    busiest = int(use.argmax())
    return Failure(
        *topology.ends(int(links[0])),
        max_utilisation=float(use[busiest]),
        unreachable=stranded,
        label=outage_label(topology, links),
        busiest=topology.link_label(busiest) if use.any() else "",
        overflow=float(max(use[busiest] - 1, 0) * topology.capacity[busiest]),
    )


def _worst_first(failures: list[Failure]) -> list[Failure]:
    return sorted(failures, key=lambda failure: -failure.max_utilisation)
