"""What an earlier agent on this router has left in the kernel, so that no flow need move.

Its table stays until its orders have run out, since the routers upstream count on them. Meanwhile
they renew them with the new agent, which orders its predecessor's own detours anew.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple

from flowsplit.agent.apply import ruleset
from flowsplit.agent.apply.routing import installed_routing
from flowsplit.agent.config import AgentNumbers
from flowsplit.agent.decide.values import (
    AgentSettings,
    DestinationName,
    InheritedDetour,
    OspfArea,
    Port,
    Predecessor,
)
from flowsplit.agent.observe.prefixes import address_number
from flowsplit.agent.state import AgentStatus
from flowsplit.linux.netlink import Netlink, attribute
from flowsplit.linux.nftread import NftTable
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Route, RoutingRule

_LAYER = re.compile(rf"{ruleset.LAYER}(\d+)to(\d+)")
_OUTLET = re.compile(r"via(\d+)$")


class Inheritance(NamedTuple):
    table: str
    outlets: dict[Port, int]
    predecessor: Predecessor


def tables_with_orders(kernel: Netlink) -> list[str]:
    return [name for name in ruleset.TABLES if holds_orders(kernel, name)]


def holds_orders(kernel: Netlink, name: str) -> bool:
    """The kernel does not list an element that has run out."""
    table = NftTable(kernel, name, ruleset.FAMILY)
    with suppress(KernelError):
        return any(table.keys(map_) for map_ in table.contents().sets if _LAYER.match(map_))
    return False


def read_inheritance(
    kernel: Netlink,
    saved: AgentStatus,
    settings: AgentSettings,
    numbers: AgentNumbers,
    area: OspfArea,
) -> Inheritance | None:
    """None if there is nothing to take over, or if the settings have changed too much for that."""
    names = tables_with_orders(kernel)
    outlets = _outlets(numbers, area)
    if len(names) != 1 or not outlets or saved.bins != settings.dmlb.bins:
        return None
    table = NftTable(kernel, names[0], ruleset.FAMILY)
    destinations = _destinations(table, area)
    by_number = {outlet: port for port, outlet in outlets.items()}
    ports: dict[DestinationName, dict[int, Port]] = defaultdict(dict)
    layers = [found for name in table.contents().sets if (found := _LAYER.match(name))]
    for layer in sorted(layers, key=lambda found: -int(found[1])):  # so that the first layer wins
        for slot, chain in table.verdicts(layer[0]):
            outlet = _OUTLET.search(chain)
            destination = destinations.get(int(layer[2]))
            if not outlet or int(outlet[1]) not in by_number or not destination:
                return None
            ports[destination][slot % saved.bins] = by_number[int(outlet[1])]
    detours = list(_own_detours(saved, ports, area))
    return Inheritance(table.name, outlets, Predecessor(dict(ports), detours))


def _outlets(numbers: AgentNumbers, area: OspfArea) -> dict[Port, int]:
    """The number of each port's outlet. Empty unless they all follow the same `numbers`."""
    ports = {(port.interface, port.gateway): port for port in area.ports.values()}
    outlets = {}
    for entry in installed_routing():
        outlet = entry.table - numbers.first_table + 1
        if isinstance(entry, RoutingRule) and entry.mark != outlet * numbers.mark_step:
            return {}
        if isinstance(entry, Route):
            next_hop = (entry.interface, int(entry.gateway or 0))
            if next_hop in ports:
                outlets[ports[next_hop]] = outlet
    return outlets


def _destinations(table: NftTable, area: OspfArea) -> dict[int, DestinationName]:
    """The destination that each of the predecessor's numbers stood for, by one of its addresses."""
    ordered = {int(found[2]) for name in table.contents().sets if (found := _LAYER.match(name))}
    others = {name: found for name, found in area.ranges.items() if name.router != area.router}
    destinations: dict[int, DestinationName] = {}
    for key, chain in table.verdicts(ruleset.STEERING):
        number = int(chain.removeprefix("steer") or -1)  # the end of a range has no chain
        if number in ordered and number not in destinations:
            address = int.from_bytes(attribute(0, key)[4:])  # it was in network byte order
            for name in (name for name, found in others.items() if address in found):
                destinations[number] = name
    return destinations


def _own_detours(
    saved: AgentStatus, ports: Mapping[DestinationName, Mapping[int, Port]], area: OspfArea
) -> Iterator[InheritedDetour]:
    """The saved state has the paths. The first agents saved only how many bins each had, so if
    two of their paths start with the same link, those bins are shared out anew."""
    neighbours = {
        port: name.neighbour for name, port in area.ports.items() if name.router == area.router
    }
    unclaimed = {destination: dict(its_ports) for destination, its_ports in ports.items()}
    starts = Counter((detour.destination, detour.path[:2]) for detour in saved.detours)
    for detour in saved.detours:
        routers = tuple(map(address_number, detour.path))
        if routers[0] != area.router or saved.watch_only:
            continue
        destination = DestinationName(routers[-1], detour.to_exit)
        free = unclaimed.get(destination, {})
        bins = [bin_ for bin_, port in free.items() if neighbours.get(port) == routers[1]]
        if detour.bin_numbers:
            bins = [bin_ for bin_ in bins if bin_ in detour.bin_numbers]
        elif starts[detour.destination, detour.path[:2]] > 1:
            bins = bins[: detour.bins]
        near, far = map(address_number, detour.relieves.split(">"))
        by_port = defaultdict(list)
        for bin_ in bins:
            by_port[free.pop(bin_)].append(bin_)
        for port, its_bins in by_port.items():
            yield InheritedDetour(destination, port, routers, its_bins, (near, far), detour.since)
