"""What the daemon and its proxy tell each other, as plain values and as JSON."""

import base64
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

from flowsplit.core.errors import InputError
from flowsplit.relay.tunnels import TunnelTerms

VERSION = 2
LONGEST_MESSAGE = 1 << 17  # bytes: ample for the keys, the most paths and the relay's prefixes
CONNECTING = "connecting"  # a path's trouble until its first try has ended, which is no fault
REPORT_EVERY = 0.25  # seconds; a change of the relay's health is then at most that old

# The prefixes of the packets that nftables hands to the proxy. A flow's first packet:
FREE = "free"  # may go by the relay if that is quicker
TUNNEL = "tunnel"  # may go by a tunnel, and otherwise goes directly
HELD = "held"  # is to go by the relay if that works, as a rule, `sticky` or `allow` says
ONLY = "only"  # may go no other way
# A later packet of a bonded connection, which the router's input chain may have dropped.
COPY = "copy"

# The priorities by which nftables knows the packets that the proxy sends on. Queues read only the
# last four bits, which are those of ordinary traffic.
DIRECT_PRIORITY = 0xF60
PROXIED_PRIORITY = 0xF70


@dataclass(frozen=True)
class BondPath:
    """A path that the proxy may use."""

    slot: int
    interface: str
    address: str  # the router's own on it
    mark: int = 0  # by which a socket is routed to it


@dataclass(frozen=True)
class Member:
    """A path that is in the bond, and what it can carry in bit/s, as far as that is known."""

    slot: int
    download: float | None = None
    upload: float | None = None


@dataclass(frozen=True)
class TunnelOrders:
    """Which new flows go into the tunnels. What a rule holds to the relay always does."""

    versions: Sequence[int]  # of IP
    mtu: int
    takes_calls: bool
    takes_sessions: bool
    takes_vpns: bool
    takes_quic: bool
    sessions: Sequence[Sequence[int]]  # the first and last of each range of their TCP ports
    # Connections' marks: for a flow that is sent once, for a call, and the bit for an answered one.
    once: int
    twice: int
    heard: int


@dataclass(frozen=True)
class ProxyOrders:
    address: str  # the relay's
    port: int
    relay_certificate: str
    certificate: str
    key: str = field(repr=False)
    mark_mask: int = 0  # the bits that say a flow's path; all of them stand for the bond
    paths: tuple[BondPath, ...] = ()
    members: tuple[Member, ...] = ()
    barred: tuple[int, ...] = ()  # slots of paths on which nftables refuses MPTCP
    tunnels: TunnelOrders | None = None

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return replace(
            cls(**fields),
            paths=tuple(BondPath(**path) for path in fields["paths"]),
            members=tuple(Member(**member) for member in fields["members"]),
            barred=tuple(fields["barred"]),
            tunnels=fields["tunnels"] and TunnelOrders(**fields["tunnels"]),
        )


@dataclass(frozen=True)
class PathReport:
    slot: int
    round_trip: float | None  # to the relay, with empty queues; None if that does not answer
    strips_mptcp: bool = False
    trouble: str = ""  # why it does not answer
    queue: float = 0.0  # seconds that a ping now takes beyond `round_trip`
    reconnections: int = 0  # times that it has come back after the relay had stopped answering
    download: float | None = None  # bit/s that it has carried in a trial
    upload: float | None = None


@dataclass(frozen=True)
class Shortfall:
    """What transfers have achieved by the relay and directly, in bit/s, if the relay has lost."""

    bonded: float
    direct: float


@dataclass(frozen=True)
class ProxyReport:
    paths: tuple[PathReport, ...] = ()
    versions: tuple[int, ...] = ()  # of IP, that the relay can reach
    allowed: tuple[str, ...] = ()  # prefixes that the relay's config opens
    full: bool = False  # the relay or the proxy should be given no more
    blocked: bool = False  # connections that were handed to the proxy have not reached it
    spare: int = 0  # carriers that wait for a connection
    detour: float | None = None  # seconds that going by the relay adds to a round trip
    is_trying: bool = False  # the paths' first trial is under way
    adds_little: bool = False  # the other paths do, to the best, in both directions
    bottleneck: float | None = None  # bit/s of a link that they share, if that leaves no gain
    shortfall: Shortfall | None = None
    unreachable: tuple[str, ...] = ()  # services that answer the router, but not the relay
    connections: int = 0
    calls: int = 0
    tunnels: TunnelTerms | None = None  # None until the relay has said
    tunnel_keys: tuple[tuple[int, str], ...] = field(default=(), repr=False)  # private, by tunnel

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return replace(
            cls(**fields),
            paths=tuple(PathReport(**path) for path in fields["paths"]),
            versions=tuple(fields["versions"]),
            allowed=tuple(fields["allowed"]),
            shortfall=fields["shortfall"] and Shortfall(**fields["shortfall"]),
            unreachable=tuple(fields["unreachable"]),
            tunnels=fields["tunnels"] and TunnelTerms.from_fields(fields["tunnels"]),
            tunnel_keys=tuple((tunnel, key) for tunnel, key in fields["tunnel_keys"]),
        )


def check_base64(text: str) -> str:
    """Returns a key or a certificate from a config, if it is base64. The error never quotes it."""
    try:
        base64.b64decode(text, validate=True)
    except ValueError:
        fix = "Copy it again from `flowsplit relay --init`."
        raise InputError("this is not one line of base64", fix=fix) from None
    return text


def encode(message: ProxyOrders | ProxyReport | None) -> bytes:
    """A message as JSON. None tells a proxy of any version to end."""
    return json.dumps({"version": VERSION, "body": message and asdict(message)}).encode()


def decode(data: bytes) -> dict[str, Any] | None:
    """A message's fields. None for an order to end, and for a message of another version."""
    message = json.loads(data)
    return message["body"] if message["version"] == VERSION else None
