"""Traffic for the Internet, which leaves a network by whichever exit is nearest.

A change of cost, or a failure, can make another exit the nearest. So the Internet is one more node,
and each exit has a link to it whose cost is that exit's external metric. Those links come last,
never fill, and keep their costs.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.inputs.ospf.gaps import some_of
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.graph import Areas, LinkInterface, Topology
from flowsplit.network.shortest import reachable, routing_matrix

INTERNET = "internet"

_BOUNDLESS = 1e9  # times the fastest link


def with_exits(topology: Topology, names: Sequence[str]) -> Topology:
    """The topology with these routers, and no others, as equally good exits, and with a warning
    where a change of exit cannot be foreseen. The one name `none` means no exits, and no name
    leaves those that it has."""
    if routers := [name.strip() for group in names for name in group.split(",")]:
        with located("", "exits"):
            exits = {} if routers == ["none"] else {topology.index(name): 1.0 for name in routers}
        topology = replace(topology, exits=exits, possible_exits=())
    areas = topology.areas
    if len(topology.possible_exits) > 1:
        warning = (
            f"{_names(topology, topology.possible_exits)} announce routes from outside OSPF, which"
            " the dump lacks. If several lead to the Internet, a new cost or a failure can move"
            " traffic from one to another. Before you change anything, add the output of"
            " 'show ip ospf database external', or give --exits."
        )
    elif areas and len(topology.exits) > 1 and not _are_on_backbone(topology, areas):
        warning = (
            f"Of the exits {_names(topology, topology.exits)}, some are off the backbone, so"
            " traffic that changes its exit is not foreseen. Work on one --area, and name its"
            " --exits."
        )
    else:
        return topology
    return replace(topology, exits={}, warnings=(warning, *topology.warnings))


def describe_exits(topology: Topology) -> list[str]:
    """Sentences on how traffic for the Internet is routed, if there is a choice."""
    if len(topology.exits) < 2:
        return []
    sentences = [
        f"Traffic for the Internet takes the best of the exits {_names(topology, topology.exits)}."
        f" Unless the demands name '{INTERNET}', that is all which goes to a router's present exit."
        " What an exit sends into the network comes in at another if that exit is cut off."
    ]
    leaves_itself = to_own_exit(with_internet(topology)).diagonal()
    if spares := [router for router in topology.exits if not leaves_itself[router]]:
        sentences.append(
            "By their metrics, these exits are spares, and are taken to pass traffic on to a"
            f" better one: {_names(topology, spares)}. If one prefers its own line, keep routes"
            " off it."
        )
    return sentences


def _names(topology: Topology, routers: Iterable[int]) -> str:
    return some_of(map(topology.node_label, routers))


def _are_on_backbone(topology: Topology, areas: Areas) -> bool:
    return set(topology.exits) <= set(topology.source[areas.of_link == 0].tolist())


def with_internet(topology: Topology) -> Topology:
    """The topology with that node and those links, if it has several exits."""
    if len(topology.exits) < 2:
        return topology
    exits = np.array(list(topology.exits))
    count = len(exits)
    assumed = topology.capacity_assumed
    areas = topology.areas
    if areas:  # the Internet is one more area, and the exits are its border routers
        outside = areas.of_link.max() + 1
        border = np.append(areas.border, False)
        border[exits] = True
        of_link = np.append(areas.of_link, np.full(count, outside))
        areas = areas._replace(of_link=of_link, home=np.append(areas.home, outside), border=border)
    return replace(
        topology,
        nodes=(*topology.nodes, INTERNET),
        source=np.append(topology.source, exits),
        target=np.append(topology.target, np.full(count, len(topology.nodes))),
        capacity=np.append(topology.capacity, np.full(count, _BOUNDLESS * topology.capacity.max())),
        weight=np.append(topology.weight, list(topology.exits.values())),
        delay=np.append(topology.delay, np.zeros(count)),
        interfaces=topology.interfaces and (*topology.interfaces, *[LinkInterface()] * count),
        areas=areas,
        exit_links=count,
        capacity_assumed=None if assumed is None else np.pad(assumed, (0, count)),
        demand=None,
        measured=None,
    )


def without_internet(network: Topology) -> Topology:
    """The routers' own links again."""
    if not network.exit_links:
        return network
    own = network.only(np.arange(len(network.source)) < network.own_links)
    areas = own.areas and own.areas._replace(home=own.areas.home[:-1], border=own.areas.border[:-1])
    return replace(own, nodes=own.nodes[:-1], areas=areas)


def exit_shares(network: Topology) -> Floats:
    """The part of each router's Internet traffic (row) that leaves at each router (column).
    `network` is from `with_internet`."""
    routers = len(network.nodes) - 1
    crossing = routing_matrix(network, np.array([routers]))[network.own_links :].toarray()
    shares = np.zeros((routers, routers))
    shares[:, network.source[network.own_links :]] = crossing[:, :routers].T
    return shares


def to_own_exit(network: Topology) -> Bools:
    """Whether the router of each column is a nearest exit of the router of each row."""
    return exit_shares(network) > 0


def bound_for_internet(network: Topology, matrices: Floats) -> Floats:
    """Demands between routers, with what goes to a router's nearest exit going on outside."""
    outbound = np.where(to_own_exit(network), matrices, 0.0)
    widened = np.pad(matrices - outbound, ((0, 0), (0, 1), (0, 1)))
    widened[:, :-1, -1] = outbound.sum(axis=2)
    return widened


def ending_at_exits(network: Topology, matrices: Floats) -> Floats:
    """The reverse of that: demands between routers, for a scheme that keeps today's exits."""
    between: Floats = matrices[:, :-1, :-1] + matrices[:, :-1, -1:] * exit_shares(network)
    routers = np.arange(between.shape[1])
    between[:, routers, routers] = 0
    return between


def entering_elsewhere(network: Topology, matrices: Floats) -> Floats:
    """The demands after a failure. What came from the Internet by an exit that can no longer bring
    it comes by the exit that its target now uses, as replies do behind NAT and mostly under BGP."""
    if not network.exit_links:
        return matrices
    exits = np.array(list(network.exits))
    has_line = np.isin(exits, network.source[network.own_links :])
    can_bring = reachable(network)[exits, :-1] & has_line[:, None]
    if can_bring.all():
        return matrices
    shares = exit_shares(network)
    displaced = np.where(~can_bring & shares.any(axis=1), matrices[:, exits, :-1], 0.0)
    moved = matrices.copy()
    moved[:, exits, :-1] -= displaced
    moved[:, :-1, :-1] += displaced.sum(axis=1, keepdims=True) * shares.T
    routers = np.arange(len(shares))
    moved[:, routers, routers] = 0
    return moved


def parting_exits(network: Topology, outages: Sequence[Ints]) -> list[int]:
    """The places among `outages` of those that cut one exit off from another."""
    if not network.exit_links:
        return []
    exits = np.array(list(network.exits))
    pairs = np.add.outer(np.arange(len(exits)) * len(network.nodes), exits).ravel()
    on_a_route = routing_matrix(network, exits)[:, pairs].sum(axis=1) > 0

    def joined(topology: Topology) -> int:
        return int(reachable(topology)[np.ix_(exits, exits)].sum())

    whole = joined(network)
    suspects = (n for n, links in enumerate(outages) if on_a_route[links].any())
    return [n for n in suspects if joined(network.without(outages[n])) < whole]
