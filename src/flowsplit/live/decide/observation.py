"""What goes into a decision."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from flowsplit.core.arrays import Floats, Ints
from flowsplit.linux.values import (
    Address,
    Counted,
    Device,
    Network,
    NextHop,
    RoutingEntry,
    TrackedConnection,
)
from flowsplit.live.config.values import Target
from flowsplit.relay.control import ProxyReport


class Survey(NamedTuple):
    """The router's interfaces and routes."""

    devices: Mapping[str, Device]
    routes: Sequence[NextHop]  # default routes, and others that cover much of the internet
    versions: tuple[int, ...] = (4, 6)  # of IP, that the kernel has
    main_prefixes: Sequence[Network] = ()  # where the main table has routes to


class ProbeKey(NamedTuple):
    """Names a series of probes by the path and IP version that it is to judge."""

    slot: int
    version: int
    # Its usual targets; or for a cross probe, far ends by this path, and by another; or the
    # one target that is probed often while a shaped path is busy.
    role: Literal["usual", "suspect", "control", "shaping"] = "usual"


class Answer(NamedTuple):
    series: ProbeKey
    target: Target
    number: int  # of the round of probes, from 1
    time: float
    round_trip: float
    good: bool = True  # or else it says that something is wrong
    outward: float | None = None  # seconds on the way out, plus what the far clock is ahead


class FarEnd(NamedTuple):
    """A service that the LAN has tried to reach."""

    address: Address
    protocol: int
    port: int


class RecentFarEnds(NamedTuple):
    """Each the newest first."""

    answered: Sequence[FarEnd]
    tried: Sequence[FarEnd]


class BinCounts(NamedTuple):
    """One direction's counters since the table was installed."""

    path_bytes: Floats
    bin_bytes: Floats
    bin_packets: Floats


class BusyConnections(NamedTuple):
    """The counters of busy connections, for a policy that places them: see `Observer`."""

    buckets: Ints
    sizes: Floats
    idle: Floats
    placed: Mapping[int, int]  # by series: connections since the table was installed


class MeterReading(NamedTuple):
    """An interface's own counters, for a quota."""

    identity: str  # changes whenever they start again
    total: int  # bytes in both directions
    today: datetime.date  # as the router's clock has it, which may be wrong


class TunnelAnswer(NamedTuple):
    tunnel: int
    sent: float
    size: int  # of its IP packet
    time: float


class TunnelCounts(NamedTuple):
    """The counters of the tunnels' table, since that was installed."""

    counters: Mapping[str, Counted]
    bin_bytes: Floats  # received, and sent
    bin_packets: Floats
    calls: int  # that have sent in the last few seconds


class QueueCounts(NamedTuple):
    """The counters of one of a shaped path's two queues."""

    offered: Counted  # what has come to it, since our table was installed
    sent: int  # bytes, since the queue was made
    # Inbound, the bytes among those offered that were not TCP, and that passed the queue by.
    datagrams: int = 0
    spared: int = 0


class PathQueues(NamedTuple):
    owners: str  # the kind of a queue that someone has set up on the path's own interface, if any
    ours: Sequence[QueueCounts]  # in and out; none unless all is in place


class Applied(NamedTuple):
    """What came of the last decision."""

    table_renewed: bool = False  # it was installed anew, and its counters with it
    routes_intact: bool = True  # none had to be put back
    refused: frozenset[RoutingEntry] = frozenset()
    filled_sets: frozenset[str] = frozenset()  # the domains' that have gained addresses
    proxy_reports: Sequence[ProxyReport] = ()
    tunnel_trouble: str = ""  # why they cannot be set up
    shapers: Mapping[int, str] = {}  # by slot: the kind of queue that is in place


@dataclass(slots=True)
class Observation:
    """What has been found out since the last decision. None means that nobody has looked."""

    now: float  # by a clock that never steps, and that starts again only at a boot
    applied: Applied = field(default_factory=Applied)
    survey: Survey | None = None
    drained: frozenset[str] | None = None  # paths' names
    answers: Sequence[Answer] = ()
    far_ends: Mapping[int, RecentFarEnds] | None = None  # by IP version
    counters: Mapping[str, Counted] | None = None  # every named one in our table
    bins: Mapping[str, BinCounts] | None = None  # by direction
    busy: BusyConnections | None = None
    meters: Mapping[str, MeterReading] | None = None  # by interface
    lost: Sequence[TrackedConnection] = ()  # that the kernel has ended by itself
    table_unreadable: bool = False
    tunnel_answers: Sequence[TunnelAnswer] = ()
    tunnel_counts: TunnelCounts | None = None
    tunnels_unreadable: bool = False
    queues: Mapping[int, PathQueues] | None = None  # of shaped paths, by slot
    stopping: bool = False

    @property
    def has_readings(self) -> bool:
        """Whether it has anything, beside answers and a survey, that may change a path's use."""
        readings = (self.drained, self.far_ends, self.counters, self.meters)
        return any(reading is not None for reading in readings)
