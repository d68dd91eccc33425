"""What goes into a decision, and what comes out. Router IDs and addresses are 32-bit numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import NamedTuple, TypeAlias

from flowsplit.core.arrays import Floats, Ints
from flowsplit.network.dmlb.settings import DmlbSettings

AddressRanges: TypeAlias = tuple[tuple[int, int], ...]  # the first and last address of each


def dotted_quad(number: int) -> str:
    return str(IPv4Address(number))


@dataclass(frozen=True)
class AgentSettings:
    dmlb: DmlbSettings
    key: bytes = field(repr=False)
    port: int
    capacities: Mapping[str, float]  # bit/s, by interface
    watch_only: bool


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


@dataclass(frozen=True)
class OspfArea:
    """The network as this router's ospfd has it."""

    router: int
    costs: Mapping[LinkName, int]
    ports: Mapping[LinkName, Port]  # of the links that leave this router or come into it
    speeds: Mapping[str, float]  # bit/s, of those interfaces that have one
    addresses: Mapping[int, int]  # at which each other router's agent would listen
    ranges: Mapping[int, AddressRanges]  # what is routed to each router, and to it alone


class SlotTraffic(NamedTuple):
    """What the kernel has counted: a row for each slot, way in and way out.

    A slot is a destination's number times the number of bins, plus the bin.
    """

    slot: Ints
    arrived_by: Ints  # an interface's index; zero for the router's own packets
    left_by: Ints
    rate: Floats  # bit/s


@dataclass(frozen=True)
class AgentObservation:
    now: float  # by a clock that never steps
    wall: float  # seconds since 1970, as kept by NTP
    area: OspfArea | None  # None while ospfd cannot be read, or runs what the agent cannot serve
    down: frozenset[str] = frozenset()  # interfaces, which the kernel knows of before ospfd
    datagrams: Sequence[bytes] = ()
    sent_bytes: Mapping[str, int] | None = None  # by interface; only if `Needs.sent_bytes`
    traffic: SlotTraffic | None = None  # only if `Needs.traffic`


class Needs(NamedTuple):
    """What the next observation must hold. Reading the traffic is costly, and often needless."""

    sent_bytes: bool
    new_interval: bool  # the kernel should start counting anew
    traffic: bool


class SlotEntry(NamedTuple):
    """Send a slot's packets out by `port` until a time; with `blocks`, drop those that come in."""

    port: Port
    until: float
    blocks: bool


@dataclass(frozen=True)
class DesiredForwarding:
    """A packet obeys the first of its slot's entries that has not run out, or else goes by OSPF."""

    ranges: Mapping[int, AddressRanges] = field(default_factory=dict)  # by destination's number
    entries: Mapping[int, tuple[SlotEntry, ...]] = field(default_factory=dict)  # by slot
    count_one_in: int = 1  # packets, chosen at random


class OutgoingDatagram(NamedTuple):
    address: int
    data: bytes


class AgentDecision(NamedTuple):
    """The `datagrams` make promises, so they may be sent only once `forwarding` is in place."""

    forwarding: DesiredForwarding
    datagrams: list[OutgoingDatagram]
