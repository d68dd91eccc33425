"""Interfaces, routes and connections as plain values, for code that must not touch the kernel."""

import ipaddress
from typing import NamedTuple, TypeAlias

from flowsplit.core.errors import InputError, within

Address: TypeAlias = ipaddress.IPv4Address | ipaddress.IPv6Address
Network: TypeAlias = ipaddress.IPv4Network | ipaddress.IPv6Network

MAIN = 254  # the main routing table
MAIN_PRIORITY = 32766  # of the rule that leads to it
FALLBACK_METRIC = 4096  # of a blackhole: above IPv4's default of 0 and IPv6's of 1,024
RESERVED_TABLES = range(253, 256)  # default, main and local
PROTOCOL = 177  # tags our routes and rules; a number that no routing daemon has claimed
# The kinds of interface whose outer packet is routed by the inner one's mark.
ENCAPSULATING = frozenset(
    ("vxlan", "geneve", "gre", "gretap", "ip6gre", "ip6gretap", "ipip", "sit", "ip6tnl")
)


class MarkField(NamedTuple):
    """The bits of a packet's mark in which one program keeps a number."""

    mask: int

    @property
    def step(self) -> int:
        """The mark for the number one."""
        return self.mask & -self.mask

    @property
    def largest(self) -> int:
        return self.mask // self.step

    def check(self, example: int) -> None:
        """Refuse a config's `mark_mask` that cannot hold a number."""
        within("mark_mask", self.mask, 3, 0xFFFFFFFF)
        has_gaps = self.largest & (self.largest + 1)
        if has_gaps or self.mask.bit_count() < 2:
            fix = f"Give two or more adjacent bits, such as {example:#x}."
            raise InputError(f"mark_mask is {self.mask:#x}", fix=fix)


class InterfaceAddress(NamedTuple):
    address: Address
    network: Network  # that it is on; on a point-to-point link, the peer's
    peer: Address | None = None
    usable: bool = True  # it is global, and no longer being checked for duplicates
    leased: bool = False  # it has a lifetime, as from DHCP or a router advertisement


class Device(NamedTuple):
    """A network interface."""

    name: str
    ifindex: int
    up: bool = True
    carrier: bool = True
    point_to_point: bool = False  # it needs no gateway
    mtu: int = 1500
    kind: str = ""  # such as "vxlan" or "ppp"; empty for hardware
    far_end: Address | None = None  # of a tunnel
    addresses: tuple[InterfaceAddress, ...] = ()
    strict_filter: bool = False  # rp_filter drops what arrives against the routes
    filter_by_mark: bool = False  # src_valid_mark: that filter heeds a packet's mark

    def usable_addresses(self, version: int) -> tuple[Address, ...]:
        usable = (entry.address for entry in self.addresses if entry.usable)
        return tuple(address for address in usable if address.version == version)


class Qdisc(NamedTuple):
    """One of an interface's queues."""

    kind: str
    bytes: int = 0  # that it has sent


class NextHop(NamedTuple):
    """One next hop of a route in the kernel. A blackhole has one, without an interface."""

    to: Network
    interface: str
    gateway: Address | None
    table: int = MAIN
    metric: int = 0
    protocol: int = 0


class Route(NamedTuple):
    """A default route. One without an interface is a blackhole, for when the table has no other."""

    version: int
    table: int
    interface: str
    gateway: Address | None
    protocol: int = PROTOCOL
    mtu: int = 0  # if less than the interface's
    encapsulated: bool = False  # the interface is a tunnel, and the gateway is its far end

    def command(self, add: bool) -> str:
        """The arguments with which `ip` would do the same."""
        words = [f"-{self.version} route {'replace' if add else 'delete'}"]
        words.append("default" if self.interface else "blackhole default")
        if self.encapsulated:
            words.append(f"encap ip dst {self.gateway}")
        if self.gateway and self.gateway.version != self.version:  # as in BGP unnumbered
            words.append(f"via inet6 {self.gateway}")
        elif self.gateway:
            words.append(f"via {self.gateway}")
        words.append(f"dev {self.interface}" if self.interface else f"metric {FALLBACK_METRIC}")
        if add and self.gateway:
            words.append("onlink")
        if add and self.mtu:
            words.append(f"mtu {self.mtu}")
        return " ".join([*words, f"table {self.table} protocol {self.protocol}"])


class RoutingRule(NamedTuple):
    version: int
    priority: int
    table: int
    to: Network | None = None
    mark: int = 0
    mask: int = 0
    iif: str = ""
    oif: str = ""
    suppress: int | None = None  # routes with a prefix of up to this length do not count
    source: Network | None = None
    protocol: int = PROTOCOL

    def command(self, add: bool) -> str:
        """The arguments with which `ip` would do the same."""
        words = (
            f"-{self.version} rule {'add' if add else 'delete'} priority {self.priority}",
            f"from {self.source}" if self.source else "",
            f"to {self.to}" if self.to else "",
            f"fwmark {self.mark:#x}/{self.mask:#x}" if self.mask else "",
            f"iif {self.iif}" if self.iif else "",
            f"oif {self.oif}" if self.oif else "",
            f"lookup {'main' if self.table == MAIN else self.table}",
            "" if self.suppress is None else f"suppress_prefixlength {self.suppress}",
            f"protocol {self.protocol}",
        )
        return " ".join(filter(None, words))


RoutingEntry: TypeAlias = Route | RoutingRule


class MptcpEndpoint(NamedTuple):
    """An address from which MPTCP opens subflows."""

    id: int
    address: Address
    ifindex: int
    flags: int = 2  # MPTCP_PM_ADDR_FLAG_*; this one has it open subflows


class Counted(NamedTuple):
    """The value of an nftables counter."""

    bytes: int
    packets: int


class Endpoints(NamedTuple):
    """One direction of a connection."""

    source: Address
    source_port: int
    destination: Address
    port: int


class ConnectionProgress(NamedTuple):
    """What conntrack has seen of a TCP connection."""

    answered: bool  # its server has accepted it, and neither end has reset it
    half_open: bool  # and its client has not yet acknowledged that
    ended: bool
    sent: int  # bytes from its client, with their headers
    received: int


class TrackedConnection(NamedTuple):
    protocol: int
    original: Endpoints
    reply: Endpoints
    mark: int = 0
    answered: bool = True
    source_translated: bool = False
    destination_translated: bool = False
    identity: bytes = b""  # by which the kernel finds it again
