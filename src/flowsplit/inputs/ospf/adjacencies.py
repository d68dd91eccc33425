"""Which routers are neighbours, by the rule of RFC 2328, 16.1: both sides must say so."""

from collections import defaultdict
from ipaddress import IPv4Address, IPv4Network
from typing import NamedTuple

from flowsplit.inputs.ospf.database import (
    LinkStateDatabase,
    LinkType,
    NetworkLsa,
    RouterLink,
    RouterLsa,
    prefix_of,
)

_INDEXES = IPv4Network("0.0.0.0/8")  # no interface has an address here: RFC 1122, 3.2.1.3


class Adjacency(NamedTuple):
    """One direction of a link. On a shared network, each router has one to each of the others."""

    router: str
    neighbour: str
    cost: int
    address: str  # of the router's interface. 0.0.0.N is the index of an unnumbered one.
    neighbour_address: str  # the next hop. Either is empty if the database does not have it.
    area: str
    network: str = ""  # the prefix of the shared network; empty on a point-to-point link
    neighbour_cost: int | None = None  # of the way back; None if no link back is left for this one


class Attachment(NamedTuple):
    """A prefix that a router reaches without another router."""

    router: str
    prefix: str
    cost: int
    area: str


def adjacencies(database: LinkStateDatabase) -> list[Adjacency]:
    """In the order of the database. Virtual links carry no packets themselves and are left out."""
    routers = {(lsa.area, lsa.router): lsa for lsa in database.routers()}
    members = _members(database)
    found: list[Adjacency] = []
    for lsa in routers.values():
        for neighbour in dict.fromkeys(link.id for link in _point_to_point(lsa)):
            if (lsa.area, neighbour) in routers:
                found += _between(lsa, routers[lsa.area, neighbour])
        for link, network in _joined_networks(lsa, members):
            found += [
                _adjacency(lsa, link, other, back)._replace(network=network.prefix)
                for other, back in members[lsa.area, link.id].interfaces
                if other != lsa.router
            ]
    return found


def attachments(database: LinkStateDatabase) -> list[Attachment]:
    """Every router's stub prefixes and shared networks."""
    members = _members(database)
    found = []
    for lsa in database.routers():
        for link in lsa.links:
            if link.type is LinkType.STUB:
                prefix = prefix_of(link.id, link.data)
                found.append(Attachment(lsa.router, prefix, link.cost, lsa.area))
        for link, network in _joined_networks(lsa, members):
            found.append(Attachment(lsa.router, network.prefix, link.cost, lsa.area))
    return found


class _SharedNetwork(NamedTuple):
    lsa: NetworkLsa
    interfaces: list[tuple[str, RouterLink]]  # of the routers that it lists, and that list it


def _members(database: LinkStateDatabase) -> dict[tuple[str, str], _SharedNetwork]:
    """By area and ID."""
    claims = defaultdict(list)
    for lsa in database.routers():
        for link in lsa.links:
            if link.type is LinkType.TRANSIT:
                claims[lsa.area, link.id].append((lsa.router, link))
    members: dict[tuple[str, str], _SharedNetwork] = {}
    for network in database.networks():
        key = (network.area, network.id)
        interfaces = [(router, link) for router, link in claims[key] if router in network.attached]
        # A designated router that changes its ID leaves a stale LSA, which fewer routers confirm.
        if key not in members or len(interfaces) > len(members[key].interfaces):
            members[key] = _SharedNetwork(network, interfaces)
    return members


def _joined_networks(
    lsa: RouterLsa, members: dict[tuple[str, str], _SharedNetwork]
) -> list[tuple[RouterLink, NetworkLsa]]:
    joined = []
    for link in lsa.links:
        shared = members.get((lsa.area, link.id)) if link.type is LinkType.TRANSIT else None
        if shared and lsa.router in shared.lsa.attached:
            joined.append((link, shared.lsa))
    return joined


def _point_to_point(lsa: RouterLsa) -> list[RouterLink]:
    return [link for link in lsa.links if link.type is LinkType.POINT_TO_POINT]


def _between(lsa: RouterLsa, other: RouterLsa) -> list[Adjacency]:
    """OSPF uses all of one router's links to another if there is any link back."""
    there = [link for link in _point_to_point(lsa) if link.id == other.router]
    back = [link for link in _point_to_point(other) if link.id == lsa.router]
    if not back or lsa.router == other.router:
        return []
    partners = _partners(there, back)
    return [_adjacency(lsa, link, other.router, partners.get(at)) for at, link in enumerate(there)]


def _adjacency(
    lsa: RouterLsa, link: RouterLink, neighbour: str, back: RouterLink | None
) -> Adjacency:
    one_way = Adjacency(lsa.router, neighbour, link.cost, link.data, "", lsa.area)
    if back is None:
        return one_way
    return one_way._replace(neighbour_address=back.data, neighbour_cost=back.cost)


def _partners(there: list[RouterLink], back: list[RouterLink]) -> dict[int, RouterLink]:
    """The link `back` for each one `there`. The database does not say which parallel links are
    the two ends of one wire, but the ends share a subnet, so their addresses are the nearest."""
    pairs = sorted(
        (_gap(near.data, far.data), abs(near.cost - far.cost), near_at, far_at)
        for near_at, near in enumerate(there)
        for far_at, far in enumerate(back)
    )
    partners: dict[int, RouterLink] = {}
    taken = set()
    for _, _, near_at, far_at in pairs:
        if near_at not in partners and far_at not in taken:
            partners[near_at] = back[far_at]
            taken.add(far_at)
    return partners


def _gap(address: str, other: str) -> int:
    """How many of their last bits two addresses do not share."""
    if not (is_numbered(address) and is_numbered(other)):
        return IPv4Address(0).max_prefixlen
    return (int(IPv4Address(address)) ^ int(IPv4Address(other))).bit_length()


def is_numbered(address: str) -> bool:
    """False for the interface index that an unnumbered link has in place of an address."""
    return bool(address) and IPv4Address(address) not in _INDEXES
