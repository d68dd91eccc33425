"""What goes into a decision, and what comes out. Router IDs and addresses are 32-bit numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.core.arrays import Floats, Ints
from flowsplit.network.dmlb.settings import DmlbSettings


@lru_cache(4096)
def dotted_quad(number: int) -> str:
    return ".".join(map(str, number.to_bytes(4)))


@dataclass(frozen=True)
class AgentSettings:
    dmlb: DmlbSettings
    key: bytes = field(repr=False)
    port: int
    capacities: Mapping[str, float]  # bit/s, by interface
    watch_only: bool
    closed_interfaces: frozenset[str] = frozenset()  # which no detour may use


class LinkName(NamedTuple):
    """One direction of a link, as every router finds it in the link-state database."""

    router: int
    address: int  # of that router's interface, which tells parallel links apart
    neighbour: int

    def __str__(self) -> str:
        return f"{dotted_quad(self.router)}>{dotted_quad(self.neighbour)}"


class Port(NamedTuple):
    """This router's end of a link."""

    interface: str
    ifindex: int
    gateway: int  # the neighbour's address there


class DestinationName(NamedTuple):
    """Traffic that leaves the OSPF area at one router.

    The prefixes which that router alone announces are one destination. As an `exit` it is another:
    for a default route, a BGP next hop, a forwarding address, or a prefix that others announce too.
    """

    router: int
    exit: bool = False


class Barrier(IntEnum):
    """Why no detour may pass through a router, or around it. The numbers are those on the wire."""

    NONE = 0
    ROUTING_RULE = 1  # one that may apply to any packet
    FIREWALL = 2  # one that may drop or translate packets in transit
    # Of packets on their way to a neighbour. No detour starts there either: the next router would
    # find them in other bins, and masquerading would give them another address.
    SOURCE_NAT = 3
    # A rule or firewall that tells OSPF's interfaces apart. No detour starts or ends there either.
    INTERFACE_RULE = 4
    INTERFACE_FIREWALL = 5

    @property
    def is_firewall(self) -> bool:
        return self in (Barrier.FIREWALL, Barrier.SOURCE_NAT, Barrier.INTERFACE_FIREWALL)

    @property
    def bars_start(self) -> bool:
        return self is Barrier.SOURCE_NAT or self.bars_end

    @property
    def bars_end(self) -> bool:
        return self in (Barrier.INTERFACE_RULE, Barrier.INTERFACE_FIREWALL)


class RouterPolicy(NamedTuple):
    """How a router departs from OSPF, as far as the others must know it."""

    barrier: Barrier = Barrier.NONE
    exits: frozenset[int] = frozenset()  # the routers at which its BGP routes leave
    destinations: AddressSet = NOWHERE  # that it routes by rules or routes of its own
    sources: AddressSet = NOWHERE  # likewise


class RulePlace(NamedTuple):
    """How the agent's routing rules fit among the operator's."""

    after: int = 0  # the priority of the operator's last
    main: int = 32766  # that of the rule for the main table
    marks: tuple[tuple[int, int], ...] = ()  # value and mask of those that our bits would confuse
    is_too_early: bool = False  # one of the agent's now comes before one of the operator's


@dataclass(frozen=True)
class OspfArea:
    """The network as this router has it, from FRR and from its kernel."""

    router: int
    costs: Mapping[LinkName, int]
    ports: Mapping[LinkName, Port]  # of the links that leave this router or come into it
    speeds: Mapping[str, float]  # bit/s, of those interfaces that have one
    mtus: Mapping[str, int]  # bytes, by interface
    addresses: Mapping[int, int]  # at which each other router's agent would listen
    router_addresses: AddressSet = NOWHERE  # of all routers, as far as OSPF tells
    own_addresses: tuple[int, ...] = ()
    # What the main table sends to each destination. This router's own prefixes are those that it
    # announces, and as an exit it has all that leaves the area here.
    ranges: Mapping[DestinationName, AddressSet] = field(default_factory=dict)
    ranges_complete: bool = True  # of a large BGP table, only what is `wanted` is worked out
    unrouted_sources: AddressSet = NOWHERE  # whose packets its loose `rp_filter` would drop
    policy: RouterPolicy = field(default_factory=RouterPolicy)
    barrier_cause: str = ""  # the rule or table, in words
    rule_place: RulePlace = field(default_factory=RulePlace)


class SlotTraffic(NamedTuple):
    """What the kernel has counted: a row for each slot, way in and way out.

    A slot is a destination's number times the number of bins, plus the bin.
    """

    slot: Ints
    arrived_by: Ints  # an interface's index
    left_by: Ints
    rate: Floats  # bit/s
    # Some addresses that belong to no destination, each with the interface that it left by.
    unplaced: Sequence[tuple[int, int]] = ()


class WantedRoutes(NamedTuple):
    """The addresses for which the agent would like to know the exit, of a large BGP table."""

    busy: AddressSet = NOWHERE  # on a full link
    offered: AddressSet = NOWHERE  # in advertisements


class InheritedDetour(NamedTuple):
    """One that an earlier agent on this router had ordered."""

    destination: DestinationName
    port: Port
    routers: tuple[int, ...]  # this one first
    bins: list[int]
    relieves: tuple[int, int]  # the routers at the link's ends
    since: float


class Predecessor(NamedTuple):
    """An earlier agent whose orders are still in the kernel."""

    ports: Mapping[DestinationName, Mapping[int, Port]]  # by which each bin leaves
    detours: Sequence[InheritedDetour]


@dataclass(frozen=True)
class AgentObservation:
    now: float  # by a clock that never steps
    wall: float  # seconds since 1970, as kept by NTP
    area: OspfArea | None  # None while the router cannot be read, or cannot carry detours
    down: frozenset[str] = frozenset()  # interfaces, which the kernel knows of before ospfd
    datagrams: Sequence[bytes] = ()
    sent_bytes: Mapping[str, int] | None = None  # by interface; only if `Needs.sent_bytes`
    traffic: SlotTraffic | None = None  # only if `Needs.traffic`
    predecessor: Predecessor | None = None


class Needs(NamedTuple):
    """What the next observation must hold. Reading the traffic is costly, and often needless."""

    sent_bytes: bool
    new_interval: bool  # the kernel should start counting anew
    traffic: bool


class Admission(NamedTuple):
    """Which of a slot's packets obey an order. Routers' own and control packets never start to."""

    skipped_destinations: AddressSet = NOWHERE
    skipped_sources: AddressSet = NOWHERE
    least_ttl: int = 0
    # Whatever comes in by the interface of this index is on the detour already, and must go on.
    upstream: int | None = None


class SlotEntry(NamedTuple):
    """Send a slot's packets out by `port` until a time; with `blocks`, drop those that come in."""

    port: Port
    until: float
    blocks: bool = False
    admission: Admission = Admission()
    routers: tuple[int, ...] = ()  # on the order's path, for `status`


@dataclass(frozen=True)
class DesiredForwarding:
    """A packet obeys the first of its slot's entries that admits it and has not run out. Without
    one it goes by OSPF."""

    ranges: Mapping[int, AddressSet] = field(default_factory=dict)  # by destination's number
    entries: Mapping[int, tuple[SlotEntry, ...]] = field(default_factory=dict)  # by slot
    count_one_in: int = 1  # packets, chosen at random
    router_addresses: AddressSet = NOWHERE
    rule_place: RulePlace = field(default_factory=RulePlace)


class OutgoingDatagram(NamedTuple):
    address: int
    data: bytes
    ifindex: int = 0  # of the interface that it must leave by, if any


class AgentDecision(NamedTuple):
    """The `datagrams` make promises, so they may be sent only once `forwarding` is in place."""

    forwarding: DesiredForwarding
    datagrams: list[OutgoingDatagram]
