"""What goes into a host's decision, and what comes out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from ipaddress import IPv4Address
from typing import NamedTuple

from flowsplit.linux.values import Device, NextHop
from flowsplit.service.announcements import BorderAnnouncement
from flowsplit.service.datagrams import Discard

# A forwarded packet's bin is the last ten bits of its source, so each address of a /22 has its own.
ADDRESS_BINS = 1024
OWN_BIN = 0  # this machine's own; the addresses' follow
NO_SLOT = 0  # route as if there were no daemon


class HostSurvey(NamedTuple):
    """This machine's interfaces and routes."""

    devices: Mapping[str, Device]
    defaults: Sequence[NextHop]  # of the main table's best default route for IPv4
    forwards: bool = False
    towards: Mapping[IPv4Address, str] = {}  # the interface that leads to each listed border


class Hearing(NamedTuple):
    """A datagram from a border: its announcement, or else why that was discarded."""

    address: IPv4Address
    announcement: BorderAnnouncement | None
    discard: Discard | None = None


@dataclass(slots=True)
class HostObservation:
    now: float  # by a clock that never steps, and that runs on in suspend
    survey: HostSurvey | None = None  # None if nothing has changed
    hearings: Sequence[Hearing] = ()
    costs: Mapping[IPv4Address, float] = field(default_factory=dict)  # from OSPF


class BorderWay(NamedTuple):
    """How packets reach a border."""

    slot: int
    address: IPv4Address
    interface: str  # empty for the tunnel
    aliases: tuple[str, ...] = ()  # other interfaces on its link, such as VRRP's


class HostForwarding(NamedTuple):
    """With the choices, all that the kernel's routes and rules follow from."""

    ways: tuple[BorderWay, ...] = ()
    exits: tuple[str, ...] = ()  # only what would leave by these interfaces is steered
    lan: tuple[str, ...] | None = None  # whose forwarded traffic is steered; None for all
    is_border: bool = False
    peers: tuple[bytes, ...] = ()  # the other borders' MAC addresses
    usual_works: bool = True  # as far as is known, so a border that gives no answer may be bypassed
    line_addresses: frozenset[IPv4Address] = frozenset()  # the borders' own, on their lines


class BorderEnding(NamedTuple):
    """Connections by a border that start again: unanswered ones, or all that are not TCP."""

    slot: int
    datagrams: bool
    is_own: bool = False  # the border is this machine, so they bear no mark of its slot


class HostDesired(NamedTuple):
    forwarding: HostForwarding
    choices: tuple[int, ...]  # each bin's slot
    endings: Sequence[BorderEnding]
    queries: Sequence[tuple[IPv4Address, int]]  # whom to ask, each with its tunnel's slot or none
    notices: Sequence[IPv4Address]  # borders to tell that this host chooses for itself
    events: Sequence[tuple[str, str, str]]  # subject, state and reason
    wake: float
