"""What each path's interface has to offer: carrier, addresses and a gateway."""

import ipaddress
from collections.abc import Iterator, Mapping
from enum import StrEnum
from typing import NamedTuple, TypeAlias

from flowsplit.linux.values import MAIN, PROTOCOL, Address, Device, Network, NextHop, Route
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed
from flowsplit.live.config.values import Target
from flowsplit.live.decide.observation import Survey


class Fault(StrEnum):
    """Why a path cannot carry traffic, whatever its probes say. `status` shows the values."""

    NONE = ""
    NO_INTERFACE = "no such interface"
    INTERFACE_DOWN = "interface down"
    NO_CARRIER = "no carrier"
    NO_GATEWAY = "no gateway"
    NO_ADDRESS = "no address"
    FILTERED = "strict rp_filter"
    ROUTE_REFUSED = "its route was refused"
    UNANSWERED = "its connections go unanswered"


class Uplink(NamedTuple):
    """One IP version of one path."""

    ifindex: int = 0  # zero if there is no such interface
    gateway: Address | None = None  # None on a point-to-point link
    probes: tuple[Target, ...] = ()
    routable: bool = False  # its table can hold a route
    fault: Fault = Fault.NONE
    addresses: tuple[Address, ...] = ()  # the interface's global ones
    attached: tuple[Network, ...] = ()  # the networks that it is on
    borrowed: Address | None = None  # without any: the router's own address among `sources`
    mtu: int = 0
    far_end: Address | None = None  # if it is a tunnel
    main: bool = False  # the main table's default route leads here
    main_interfaces: tuple[str, ...] = ()  # all that the main table's default route leads to

    @property
    def networks(self) -> tuple[Network, ...]:
        return tuple(ipaddress.ip_network(address) for address in self.addresses)


Links: TypeAlias = Mapping[tuple[int, int], Uplink]  # by slot and IP version


def default_hops(survey: Survey, version: int) -> list[NextHop]:
    """The next hops of other programs' default routes in all tables, best first."""
    hops = [
        hop
        for hop in survey.routes
        if (hop.to.version, hop.to.prefixlen) == (version, 0)
        and hop.interface
        and hop.protocol != PROTOCOL
    ]
    return sorted(hops, key=lambda hop: (hop.table != MAIN, hop.metric))


def main_hops(survey: Survey, version: int) -> list[NextHop]:
    """The default next hops that the main table uses."""
    main = [hop for hop in default_hops(survey, version) if hop.table == MAIN]
    return [hop for hop in main if hop.metric == main[0].metric]


def find_links(plan: Plan, survey: Survey) -> dict[tuple[int, int], Uplink]:
    links = {}
    for path in plan.paths:
        for version in VERSIONS:
            exits = tuple(hop.interface for hop in main_hops(survey, version))
            link = _link(plan, path, version, survey)
            links[path.slot, version] = link._replace(main_interfaces=exits)
    return links


def route_of(path: PlannedPath, version: int, link: Uplink) -> Route:
    """The default route in the path's own table."""
    return Route(version, path.table, path.interface, link.gateway)


def _link(plan: Plan, path: PlannedPath, version: int, survey: Survey) -> Uplink:
    if (device := survey.devices.get(path.interface)) is None:
        return Uplink(fault=Fault.NO_INTERFACE)
    if not device.up:
        return Uplink(device.ifindex, fault=Fault.INTERFACE_DOWN)
    own = device.usable_addresses(version)
    gateways = list(_gateways(path, version, survey))
    if not gateways and device.point_to_point and own:
        gateways = [None]
    link = Uplink(
        ifindex=device.ifindex,
        addresses=own,
        attached=tuple(a.network for a in device.addresses if a.address.version == version),
        mtu=device.mtu,
        far_end=device.far_end,
        main=any(
            hop.interface == path.interface and (not path.shared or hop.gateway in gateways)
            for hop in main_hops(survey, version)
        ),
    )
    delegated = collapsed(path.config.delegated, version)
    if not gateways:
        return link._replace(fault=Fault.NO_GATEWAY if device.carrier else Fault.NO_CARRIER)
    imagined = not device.ifindex  # by a dry run, which knows no address for it
    if plan.translates and not (own or delegated or imagined):
        return link._replace(fault=Fault.NO_ADDRESS if device.carrier else Fault.NO_CARRIER)
    held = (a for other in survey.devices.values() for a in other.usable_addresses(version))
    borrowed = None if own else next((a for a in held if any(a in n for n in delegated)), None)
    link = link._replace(gateway=gateways[0], routable=True, borrowed=borrowed)
    link = link._replace(probes=_probes(path, version, device, link))
    if not device.carrier:
        return link._replace(fault=Fault.NO_CARRIER)
    if version == 4 and plan.mode.drops_replies(device):  # the gateway's own answers would pass
        return link._replace(fault=Fault.FILTERED)
    return link


def _gateways(path: PlannedPath, version: int, survey: Survey) -> Iterator[Address | None]:
    """The configured gateway, then those that DHCP, PPP or router advertisements installed."""
    yield from (address for address in path.config.gateway if address.version == version)
    if not path.shared:
        hops = default_hops(survey, version)
        yield from (hop.gateway for hop in hops if hop.interface == path.interface)


def _probes(path: PlannedPath, version: int, device: Device, link: Uplink) -> tuple[Target, ...]:
    if path.config.probe == ():
        return ()
    named = [target for target in path.config.probe or () if target.address.version == version]
    if collapsed(path.config.delegated, version) and not (link.addresses or link.borrowed):
        # No source address would pass this provider.
        named = [target for target in named if target.address.is_link_local]
    peers = [a.peer for a in device.addresses if a.peer and a.peer.version == version]
    nearest = [link.gateway] if link.gateway else peers[:1]
    return tuple(named or (Target("ping", address) for address in nearest))
