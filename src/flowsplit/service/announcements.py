"""What border routers and hosts say to each other, in signed datagrams over IPv4.

A border broadcasts an announcement on each of its LANs. A host that hears no broadcasts sends a
query, and gets the same by unicast. A datagram's sender is its source address, so a copy that is
sent from elsewhere is refused. These are the bodies, and their fields' sizes in bytes:

    announcement   version  state  tunnel  border  period  load  available  MAC  count  addresses
                      1       1      1       4       4      8        8       6     1    4 each
    query          version  wants tunnel
                      1        1

A later release may add fields at the end, and keep the version.
"""

import socket
import struct
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from ipaddress import IPv4Address
from typing import Any, NamedTuple, Self

from flowsplit.core.errors import InputError
from flowsplit.service.datagrams import MAX_DATAGRAM, DatagramSigner, Discard

ANNOUNCEMENT_PORT = 7472  # at which hosts listen
QUERY_PORT = 7473  # and borders
# An empty datagram to this port of a border says that its sender chooses for itself. Nothing
# listens there: the kernel of a border that chooses for phones notes it.
NOTICE_PORT = 7475
NOTICE_EVERY = 5.0  # seconds
BEAT = 0.5  # seconds between announcements: four fit into the silence that means a dead border

TO_HOSTS = 0  # as a datagram's receiver
TO_BORDERS = 1
TERMS = zlib.crc32(b"flowsplit borders")  # so that the agents' key may serve here too

_VERSION = 1
_ANNOUNCEMENT = struct.Struct("!BB?IIQQ6sB")
_QUERY = struct.Struct("!B?")
_IP_PKTINFO = 8
_PACKET_INFO = struct.Struct("=i4s4s")  # in_pktinfo: interface, local address, destination
_HEARD_AT_ONCE = 256  # datagrams, so that a flood cannot hold a daemon's loop


class LineState(IntEnum):
    """Hosts use the borders whose state comes first."""

    UP = 0
    BACKUP = 1  # only a path of a later tier works
    SPENT = 2
    DRAINED = 3
    DOWN = 4  # never used


class BorderAnnouncement(NamedTuple):
    state: LineState
    by_tunnel: bool  # it answers a query that came through the tunnel, which so works
    border: int  # the same at all its addresses
    period: int  # changes when the load has been measured anew; zero until the first time
    load: int  # inbound bit/s in that period
    available: int  # inbound bit/s; zero if neither stated nor learnt
    mac: bytes = bytes(6)  # of the interface that it was broadcast on
    addresses: tuple[IPv4Address, ...] = ()  # its own, on its lines

    def pack(self) -> bytes:
        *fields, addresses = self
        head = _ANNOUNCEMENT.pack(_VERSION, *fields, len(addresses))
        return head + b"".join(address.packed for address in addresses)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        state, *rest, count = _fields(_ANNOUNCEMENT, body)
        starts = range(_ANNOUNCEMENT.size, _ANNOUNCEMENT.size + 4 * count, 4)
        addresses = tuple(IPv4Address(body[start : start + 4]) for start in starts)
        return cls(LineState(state), *rest)._replace(addresses=addresses)


class BorderQuery(NamedTuple):
    wants_tunnel: bool

    def pack(self) -> bytes:
        return _QUERY.pack(_VERSION, *self)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        return cls(*_fields(_QUERY, body))


class Arrival(NamedTuple):
    """A datagram that has come. It has either a `body` or a reason to `discard` it."""

    source: IPv4Address
    port: int
    local: IPv4Address  # the address to answer from
    ifindex: int
    body: bytes
    discard: Discard | None


class SiteChannel:
    """A socket whose datagrams are signed with the site's key."""

    def __init__(self, port: int, key: bytes) -> None:
        self.signer = DatagramSigner(key, TERMS, time.time())
        self.socket = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        self.socket.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        try:
            self.socket.bind(("", port))
        except OSError as error:
            self.socket.close()
            cause = f"cannot listen on UDP port {port}: {error.strerror}"
            raise InputError(cause, fix="Stop the program that has it.") from None

    def send(
        self, body: bytes, source: IPv4Address, to: tuple[str, int], receiver: int, ifindex: int = 0
    ) -> None:
        """One that cannot be sent is like one that is lost."""
        datagram = self.signer.sign(int(source), receiver, time.time(), body)
        info = _PACKET_INFO.pack(ifindex, source.packed, bytes(4))
        with suppress(OSError):
            self.socket.sendmsg([datagram], [(socket.IPPROTO_IP, _IP_PKTINFO, info)], 0, to)

    def arrivals(self, receiver: int) -> Iterator[Arrival]:
        for _ in range(_HEARD_AT_ONCE):
            try:
                datagram, notes, _, (address, port) = self.socket.recvmsg(MAX_DATAGRAM + 1, 64)
            except OSError:
                return
            ifindex, local, _ = _PACKET_INFO.unpack(notes[0][2])
            source = IPv4Address(socket.inet_aton(address))
            # Checked first, or a copy that came sooner would make the real one a replay.
            if datagram[1:5] == source.packed:
                body, _, discard = self.signer.verify(receiver, time.time(), datagram)
                yield Arrival(source, port, IPv4Address(local), ifindex, body, discard)


def _fields(layout: struct.Struct, body: bytes) -> tuple[Any, ...]:
    """Those after the version. Raises ValueError if the body is short, or of another version."""
    if len(body) < layout.size or body[0] != _VERSION:
        raise ValueError("unknown format")
    return layout.unpack_from(body)[1:]
