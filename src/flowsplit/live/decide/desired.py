"""What comes out of a decision."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from flowsplit.core.arrays import Ints
from flowsplit.linux.values import Address, MptcpEndpoint, Network, RoutingEntry, TrackedConnection
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.values import Target
from flowsplit.live.decide.health.uplinks import Links
from flowsplit.live.decide.observation import ProbeKey
from flowsplit.relay.control import BondPath, Member, ProxyReport
from flowsplit.relay.tunnels import TunnelProbe, TunnelTerms, TunnelUse
from flowsplit.service.warnings import DaemonWarning

# For IPv4 and for IPv6: the paths, by index, that a rule's new flows are to take.
Choice: TypeAlias = tuple[tuple[int, ...], ...]


class Forwarding(NamedTuple):
    """With the plan and the bins, all that our nftables tables follow from."""

    links: Links
    active: tuple[tuple[bool, ...], ...]  # per path and IP version: the policy may use it
    choices: tuple[Choice, ...] = ()  # for each of the plan's preferences
    closed: tuple[int, ...] = ()  # paths that have spent their quota, and may carry nothing more
    delay_spread: float = 0.0  # seconds by which the paths' round trips differ
    domain_sets: tuple[tuple[str, ...], ...] = ()  # for each rule: those that it matches
    tunnels: tuple[str, ...] = ()  # interfaces whose outer packets would inherit our mark
    kept: tuple[Network, ...] = ()  # by the main table, so that flows to them take no turn


class PathAssignment(NamedTuple):
    """The path of a connection that is yet to come."""

    series: int
    number: int  # of the connection in its series, from zero
    slot: int


class Ending(NamedTuple):
    """Connections of one path and IP version that are to start again."""

    version: int
    mark: int
    which: Literal["all", "datagrams", "unanswered"]
    spared: frozenset[int] = frozenset()  # preferences, by index, whose connections stay


class PathEvent(NamedTuple):
    """A path has become what `state` says."""

    path: str
    state: str
    reason: str


@dataclass(frozen=True)
class Move:
    """Bins that went from one path to another for one reason."""

    time: float  # in the state file, seconds since the epoch
    source: str
    destination: str
    count: int
    bins: tuple[int, ...]  # the busiest few
    rate: float  # what they carried
    reason: str
    routine: bool  # no flow changed path: the bins were idle, or their connections are pinned


class Bond(NamedTuple):
    """How the relay is to be used."""

    paths: tuple[BondPath, ...]  # that the proxy may use
    endpoints: Mapping[MptcpEndpoint, int]  # each with the times that its path has come back
    # Paths, by index:
    members: tuple[int, ...]  # that are in the bond
    barred: tuple[int, ...]  # that may carry no subflow
    translated: tuple[int, ...]  # whose subflows have a borrowed address
    capacities: tuple[Member, ...]  # of the members
    works: bool  # for what it carries already
    trouble: str  # why it is given nothing new, if so
    # The IP versions in which it is offered:
    available: tuple[int, ...]  # what a rule, `sticky` or its `allow` holds to it
    wanted: tuple[int, ...]  # any TCP connection
    calls: tuple[int, ...]
    # For people:
    report: ProxyReport  # the proxy's latest
    rates: tuple[float, ...]  # bit/s to and from the relay, for each of the plan's paths
    slow: tuple[int, ...]  # paths that stay out, since they cost more than they add
    clashing: tuple[int, ...]  # paths that stay out, since another has their address


# Which of the tunnels' flows are to be ended. An unproven one has not passed the owner's firewall.
TunnelsEnding: TypeAlias = Literal["all", "datagrams", "unproven"]


class DesiredTunnels(NamedTuple):
    """How the tunnels are to be used."""

    terms: TunnelTerms
    use: TunnelUse | None  # None until one has answered
    bins: tuple[int, ...]  # each one's tunnel
    twice: bool  # calls take the twin
    offered: tuple[int, ...]  # the IP versions in which they take new flows
    takes_calls: bool
    takes_sessions: bool
    takes_vpns: bool
    takes_quic: bool
    # Of this pass alone.
    ending: TunnelsEnding | None
    new_ports: Sequence[int]  # the tunnels that are to send from another port


class ShapedLink(NamedTuple):
    """All that a shaped path's rules follow from."""

    slot: int
    interface: str
    ifindex: int
    mtu: int
    nearby: tuple[Network, ...]  # networks on this side of the modem
    probed: tuple[Address, ...]


class ShapedPath(NamedTuple):
    link: ShapedLink
    rates: tuple[float, ...]  # bit/s, in and out; infinity is no limit
    round_trip: float  # seconds on the empty line, or zero if that is not known


class Dropout(NamedTuple):
    """A path in use has delivered nothing for a moment."""

    path: str
    seconds: float
    hidden: bool  # from calls, since another tunnel delivered
    backup_bytes: int  # that paths of a higher tier carried meanwhile


class ProbeWay(NamedTuple):
    """How probes leave by one path, whatever the routing tables would prefer."""

    interface: str
    ifindex: int
    mark: int
    source: Address | None


class ProbeSeries(NamedTuple):
    way: ProbeWay
    targets: tuple[Target, ...]
    rounds: int  # that should have been sent by now


class Requests(NamedTuple):
    """What is to be observed next, beside what always is."""

    wake: float  # when to decide again at the latest
    probes: Mapping[ProbeKey, ProbeSeries]
    prompt_answers: bool  # an answer may bring a path up; otherwise it can wait for the next pass
    far_ends: bool  # read those that the LAN has lately tried to reach
    survey_often: bool  # something is amiss whose end the kernel will not announce
    busy_at: float  # when to read the busy connections
    series: Sequence[int]  # whose counts to read with them
    tunnel_probes: Sequence[TunnelProbe] = ()  # to be sent now
    queues_at: float = math.inf  # when to read the shaped paths' queues


@dataclass(slots=True)
class DesiredState:
    # How the kernel should be. A part that has not changed is the same object as before.
    plan: Plan
    routing: tuple[RoutingEntry, ...]
    forwarding: Forwarding
    bins: Ints  # per bin: the index of its path
    bond: Bond | None
    tunnels: DesiredTunnels | None
    drop_tunnels: bool  # if there are to be none; or else the relay has yet to say
    shaping: Sequence[ShapedPath]

    # What should be done once, after that and in this order.
    assignments: Sequence[PathAssignment]
    let_strays_pass: bool
    endings: Sequence[Ending]
    resets: Sequence[TrackedConnection]  # already gone, though their LAN hosts do not know it
    end_calls: bool  # all those that go by the relay
    events: Sequence[PathEvent]

    requests: Requests

    warnings: Sequence[DaemonWarning]
