"""Routes and routing rules: reading them, changing them, and hearing of changes.

The numbers are those of linux/rtnetlink.h, fib_rules.h and nexthop.h.
"""

import errno
import ipaddress
import itertools
import socket
import struct
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from flowsplit.linux import netlink
from flowsplit.linux.netlink import FAMILIES, attribute, attributes, number
from flowsplit.linux.system import KernelError, ip_versions
from flowsplit.linux.values import (
    FALLBACK_METRIC,
    Address,
    Endpoints,
    Network,
    NextHop,
    Route,
    RoutingEntry,
    RoutingRule,
)

# RTM_*
_NEW_ROUTE = 24
_DELETE_ROUTE = 25
_GET_ROUTES = 26
_NEW_RULE = 32
_DELETE_RULE = 33
_GET_RULES = 34
_GET_NEXT_HOPS = 106

# rtmsg and fib_rule_hdr alike: family, prefix lengths of destination and source, TOS, table,
# protocol, scope, type or action, flags.
_HEADER = struct.Struct("=BBBBBBBBI")
_MULTIPATH_HOP = struct.Struct("=HBBi")  # rtnexthop: length, flags, weight, interface
_OBJECT_HEADER_SIZE = 8  # nhmsg
_GROUP_MEMBER = struct.Struct("=I4x")  # nexthop_grp

_UNICAST = 1  # RTN_UNICAST, and for a rule FR_ACT_TO_TBL
_BLACKHOLE = 6
_ON_LINK = 4  # RTNH_F_ONLINK
_NAME_THE_TABLE = 0x1000  # RTM_F_LOOKUP_TABLE
_LINK_SCOPE = 253
_ANY_SCOPE = 255
_MTU = 2  # RTAX_MTU
_UNSET = 0xFFFFFFFF
_IN_IP = struct.pack("H", 2)  # LWTUNNEL_ENCAP_IP
_FAR_END = 2  # LWTUNNEL_IP_DST

_ROUTES_IN_A_PART = 2000
_HEARD_AT_ONCE = 2000  # notifications, in about 10 ms; BGP can send them without end


class _Rta:
    DESTINATION = 1
    SOURCE = 2
    ARRIVES_BY = 3
    INTERFACE = 4
    GATEWAY = 5
    METRIC = 6
    METRICS = 8
    MULTIPATH = 9
    TABLE = 15
    VIA = 18
    ENCAPSULATION_KIND = 21
    ENCAPSULATION = 22
    PROTOCOL = 27
    SOURCE_PORT = 28
    PORT = 29
    OBJECT = 30


class _Fra:
    DESTINATION = 1
    SOURCE = 2
    IIF = 3
    PRIORITY = 6
    MARK = 10
    SUPPRESS = 14
    TABLE = 15
    MASK = 16
    OIF = 17
    PROTOCOL = 21


class _Nha:
    ID = 1
    GROUP = 2
    INTERFACE = 5
    GATEWAY = 6


# RTNLGRP_LINK; addresses, routes and rules for IPv4 and for IPv6; IPv4's settings, for rp_filter;
# and next hops.
_GROUPS = (1, 5, 7, 8, 9, 11, 19, 24, 32)


class RoutingWatch(netlink.Subscription):
    """Hears of interfaces, addresses, rules, and routes with prefixes up to the `longest`."""

    def __init__(self, longest: int) -> None:
        super().__init__(netlink.ROUTE, *_GROUPS)
        self._longest = longest

    def changed(self) -> bool:
        """Whether anything that matters may have happened since the last call."""
        changed = False
        for datagram in itertools.islice(self.datagrams(), _HEARD_AT_ONCE):
            changed = changed or any(
                kind not in (_NEW_ROUTE, _DELETE_ROUTE) or body[1] <= self._longest
                for kind, body in netlink.messages(datagram)
            )
        changed = changed or self.overflowed
        self.overflowed = False
        return changed


def read_routes(longest: int = 128, table: int = 0, protocol: int = 0) -> list[NextHop]:
    """The next hops of routes with prefixes up to the `longest`, in one `table` or in all, and
    from one `protocol` or from any."""
    return [hop for hops in scan_routes(longest, table, protocol) for hop in hops]


def scan_routes(longest: int, table: int = 0, protocol: int = 0) -> Iterator[list[NextHop]]:
    """What `read_routes` returns, in parts that each take a few milliseconds to find.

    Longer prefixes are passed over undecoded, since BGP may have put a million there.
    """
    names = dict(socket.if_nameindex())
    only = attribute(_Rta.TABLE, table) if table else b""
    for version in ip_versions():
        replies = _dump(_GET_ROUTES, _header(version, protocol=protocol) + only)
        while part := list(itertools.islice(replies, _ROUTES_IN_A_PART)):
            short = (reply for reply in part if reply[1] <= longest)
            yield [hop for reply in short for hop in _next_hops(version, reply, names)]


def read_prefixes(table: int, most: int) -> list[Network]:
    """Where the routes of a `table` lead: the first `most` of each IP version."""
    prefixes = []
    for version in ip_versions():
        replies = _dump(_GET_ROUTES, _header(version) + attribute(_Rta.TABLE, table))
        for reply in itertools.islice(replies, most):
            _, length, *_, kind, _ = _HEADER.unpack_from(reply)
            if kind == _UNICAST:
                packed = netlink.nested(reply[_HEADER.size :], _Rta.DESTINATION)
                prefixes.append(_network(version, packed, length))
    return prefixes


def interface_towards(address: Address) -> str:
    """The interface by which this machine's own packets reach `address`; empty if none does."""
    request = _header(address.version, address.max_prefixlen)
    request += attribute(_Rta.DESTINATION, address.packed)
    with suppress(OSError), netlink.Netlink(netlink.ROUTE) as kernel:
        reply = kernel.ask(_GET_ROUTES, request)[0]
        return socket.if_indextoname(number(netlink.nested(reply[_HEADER.size :], _Rta.INTERFACE)))
    return ""


def forwarding_route(packet: Endpoints, protocol: int) -> NextHop | None:
    """The route that an IPv4 packet would be forwarded by, if it came from where its source lies.
    None if it would be dropped."""
    request = _header(4, 32, 32, flags=_NAME_THE_TABLE)
    request += attribute(_Rta.DESTINATION, packet.destination.packed)
    request += attribute(_Rta.SOURCE, packet.source.packed)
    if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        request += attribute(_Rta.PROTOCOL, bytes([protocol]))
        request += attribute(_Rta.SOURCE_PORT, packet.source_port.to_bytes(2))
        request += attribute(_Rta.PORT, packet.port.to_bytes(2))
    with suppress(OSError), netlink.Netlink(netlink.ROUTE) as kernel:
        if (arrives_by := interface_towards(packet.source)) != "lo":
            request += attribute(_Rta.ARRIVES_BY, socket.if_nametoindex(arrives_by))
        return _next_hops(4, kernel.ask(_GET_ROUTES, request)[0], dict(socket.if_nameindex()))[0]
    return None


def read_rules() -> list[RoutingRule]:
    return [
        _rule(version, reply)
        for version in ip_versions()
        for reply in _dump(_GET_RULES, _header(version))
    ]


def change(entry: RoutingEntry, *, add: bool) -> None:
    """Do what `ip` would do with `entry.command(add)`."""
    try:
        kind, body, flags = (
            _route_request(entry, add) if isinstance(entry, Route) else _rule_request(entry, add)
        )
        with netlink.Netlink(netlink.ROUTE) as kernel:
            kernel.ask(kind, body, netlink.ACKNOWLEDGE | flags)
    except OSError as error:
        if add or error.errno not in (errno.ENOENT, errno.ESRCH):  # or else it has gone already
            reason = error.strerror or error
            raise KernelError(f"`ip {entry.command(add)}` failed: {reason}") from None


def missing(wanted: Iterable[RoutingEntry], present: Iterable[RoutingEntry]) -> list[RoutingEntry]:
    there = set(present)
    return [entry for entry in wanted if entry not in there]


def synchronise(
    wanted: Sequence[RoutingEntry], present: Sequence[RoutingEntry], *, prune: bool = True
) -> dict[RoutingEntry, KernelError]:
    """Add what is `wanted`, and with `prune` delete the rest of what is `present`.

    Makes every change that the kernel accepts, and returns those that it refused.
    """
    absent = missing(wanted, present)
    replaced = {(entry.version, entry.table) for entry in wanted if isinstance(entry, Route)}
    surplus = [
        entry
        for entry in missing(reversed(present), wanted)
        if isinstance(entry, RoutingRule) or (entry.version, entry.table) not in replaced
    ]
    # The kernel takes a new rule without `to` for a duplicate of one that has it.
    in_the_way = [
        e for e in surplus if isinstance(e, RoutingRule) and e._replace(to=None) in absent
    ]
    refused = {}
    for entry in (*in_the_way, *absent, *(missing(surplus, in_the_way) if prune else ())):
        try:
            change(entry, add=entry in absent)
        except KernelError as error:
            refused[entry] = error
    return refused


def _header(
    version: int,
    length: int = 0,
    source_length: int = 0,
    protocol: int = 0,
    scope: int = 0,
    kind: int = 0,
    flags: int = 0,
) -> bytes:
    return _HEADER.pack(
        FAMILIES[version], length, source_length, 0, 0, protocol, scope, kind, flags
    )


def _dump(kind: int, request: bytes) -> Iterator[bytes]:
    try:
        with netlink.Netlink(netlink.ROUTE) as kernel:
            yield from kernel.replies(kind, request, netlink.DUMP)
    except FileNotFoundError:  # the table has never had a route
        return
    except OSError as error:
        raise KernelError(f"cannot list the routes: {error.strerror}") from None


def _network(version: int, packed: bytes | None, length: int) -> Network:
    address = packed or bytes(4 if version == 4 else 16)
    return ipaddress.ip_network((address, length), strict=False)


def _next_hops(version: int, reply: bytes, names: Mapping[int, str]) -> list[NextHop]:
    _, length, _, _, _, protocol, _, kind, _ = _HEADER.unpack_from(reply)
    found = attributes(reply[_HEADER.size :])
    to = _network(version, found.get(_Rta.DESTINATION), length)
    table = number(found[_Rta.TABLE])
    metric = number(found.get(_Rta.METRIC, b""))
    ways = list(route_ways(found)) if kind == _UNICAST else [(0, None)]
    return [NextHop(to, names.get(index, ""), via, table, metric, protocol) for index, via in ways]


def route_ways(route: Mapping[int, bytes]) -> Iterator[tuple[int, Address | None]]:
    """The interface and gateway of each next hop, from a route's attributes."""
    if _Rta.INTERFACE in route:
        yield number(route[_Rta.INTERFACE]), _gateway(route)
    elif rest := route.get(_Rta.MULTIPATH):
        while rest:
            size, _, _, index = _MULTIPATH_HOP.unpack_from(rest)
            yield index, _gateway(attributes(rest[_MULTIPATH_HOP.size : size]))
            rest = rest[size:]
    elif _Rta.OBJECT in route:  # with nexthop_compat_mode off, a route gives only this number
        yield from _object_ways(number(route[_Rta.OBJECT]))


def _gateway(found: Mapping[int, bytes]) -> Address | None:
    packed = found.get(_Rta.GATEWAY) or found.get(_Rta.VIA, b"")[2:]  # after its family
    return ipaddress.ip_address(packed) if packed else None


def _object_ways(wanted: int) -> Iterator[tuple[int, Address | None]]:
    replies = _dump(_GET_NEXT_HOPS, bytes(_OBJECT_HEADER_SIZE))
    listed = (attributes(reply[_OBJECT_HEADER_SIZE:]) for reply in replies)
    objects = {number(found[_Nha.ID]): found for found in listed}
    group = objects.get(wanted, {}).get(_Nha.GROUP, b"")
    for (member,) in list(_GROUP_MEMBER.iter_unpack(group)) or [(wanted,)]:
        if _Nha.INTERFACE in (found := objects.get(member, {})):
            packed = found.get(_Nha.GATEWAY)
            yield number(found[_Nha.INTERFACE]), ipaddress.ip_address(packed) if packed else None


def _rule(version: int, reply: bytes) -> RoutingRule:
    _, length, source_length, *_ = _HEADER.unpack_from(reply)
    found = attributes(reply[_HEADER.size :])
    suppress = number(found[_Fra.SUPPRESS]) if _Fra.SUPPRESS in found else _UNSET
    return RoutingRule(
        version=version,
        priority=number(found.get(_Fra.PRIORITY, b"")),
        table=number(found.get(_Fra.TABLE, b"")),
        to=_network(version, found[_Fra.DESTINATION], length) if length else None,
        mark=number(found.get(_Fra.MARK, b"")),
        mask=number(found.get(_Fra.MASK, b"")),
        iif=netlink.text(found.get(_Fra.IIF, b"")),
        oif=netlink.text(found.get(_Fra.OIF, b"")),
        suppress=None if suppress == _UNSET else suppress,
        source=_network(version, found[_Fra.SOURCE], source_length) if source_length else None,
        protocol=found.get(_Fra.PROTOCOL, b"\0")[0],
    )


def _route_request(route: Route, add: bool) -> tuple[int, bytes, int]:
    gateway = route.gateway
    body = attribute(_Rta.TABLE, route.table)
    if not route.interface:
        header = _header(route.version, protocol=route.protocol, kind=_BLACKHOLE)
        body = header + body + attribute(_Rta.METRIC, FALLBACK_METRIC)
        return (
            (_NEW_ROUTE, body, netlink.CREATE | netlink.REPLACE)
            if add
            else (_DELETE_ROUTE, body, 0)
        )
    body += attribute(_Rta.INTERFACE, socket.if_nametoindex(route.interface))
    if gateway and gateway.version == route.version:
        body += attribute(_Rta.GATEWAY, gateway.packed)
    elif gateway:
        body += attribute(_Rta.VIA, struct.pack("H", FAMILIES[gateway.version]) + gateway.packed)
    if gateway and route.encapsulated:
        body += attribute(_Rta.ENCAPSULATION_KIND, _IN_IP)
        body += attribute(_Rta.ENCAPSULATION | netlink.NESTED, attribute(_FAR_END, gateway.packed))
    if not add:
        header = _header(route.version, protocol=route.protocol, scope=_ANY_SCOPE)
        return _DELETE_ROUTE, header + body, 0
    if route.mtu:
        body += attribute(_Rta.METRICS | netlink.NESTED, attribute(_MTU, route.mtu))
    header = _header(
        route.version,
        protocol=route.protocol,
        scope=_LINK_SCOPE if route.version == 4 and not gateway else 0,
        kind=_UNICAST,
        flags=_ON_LINK if gateway else 0,
    )
    return _NEW_ROUTE, header + body, netlink.CREATE | netlink.REPLACE


def _rule_request(rule: RoutingRule, add: bool) -> tuple[int, bytes, int]:
    values: dict[int, bytes | str | int | None] = {
        _Fra.PRIORITY: rule.priority,
        _Fra.TABLE: rule.table,
        _Fra.PROTOCOL: bytes([rule.protocol]),
        _Fra.DESTINATION: rule.to.network_address.packed if rule.to else None,
        _Fra.SOURCE: rule.source.network_address.packed if rule.source else None,
        _Fra.MARK: rule.mark if rule.mask else None,
        _Fra.MASK: rule.mask or None,
        _Fra.IIF: rule.iif or None,
        _Fra.OIF: rule.oif or None,
        _Fra.SUPPRESS: rule.suppress,
    }
    length, source_length = (side.prefixlen if side else 0 for side in (rule.to, rule.source))
    body = _header(rule.version, length, source_length, kind=_UNICAST)
    body += b"".join(attribute(kind, value) for kind, value in values.items() if value is not None)
    if add:
        return _NEW_RULE, body, netlink.CREATE | netlink.EXCLUSIVE
    return _DELETE_RULE, body, 0
