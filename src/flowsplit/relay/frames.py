"""What the two ends say to each other inside TLS. Nothing here does I/O.

A *carrier* is one TLS connection from the router. The relay opens each with HELLO. There are three
kinds:

- Over MPTCP, for one TCP connection at a time. The router sends OPEN, and the relay answers OPENED
  once it has connected. Each end then sends DATA, FIN when its side has no more to send, and END as
  its last frame. After an END each way the carrier is free for the next connection. DATA without a
  body is a heartbeat, and may come at any time.
- Over plain TCP, one for each path: PING, PONG and DATAGRAM, and HELLO again if that has changed.
  The relay sends UNDELIVERED if it could not send a DATAGRAM, or an ICMP error has come back.
  It sends TUNNELS, with their terms and keys, at the start and when they change.
- Over plain TCP, for a trial of a path's rate. The router sends DATA, which is dropped, and then
  BURST with a size. The relay answers with that much DATA, and a BURST.

Version 1 has only the kinds up to DATAGRAM. There a carrier is free after a FIN each way, closing
it stands for a reset, and a heartbeat may come only between OPEN and FIN.
"""

import ipaddress
import json
import struct
from collections.abc import Iterator
from dataclasses import asdict
from enum import IntEnum
from typing import Any, NamedTuple, Self

from flowsplit.linux.values import Address, Network
from flowsplit.relay.tunnels import TunnelTerms

# The versions by their names in ALPN, by which the ends agree on the first that both have.
PROTOCOLS = {"flowsplit/2": 2, "flowsplit/1": 1}

_HEADER = struct.Struct("!BH")  # kind, length
LONGEST_BODY = (1 << 14) - _HEADER.size  # a frame fills at most one TLS record
_DESTINATION = struct.Struct("!16sH")  # IPv4 as ::ffff:a.b.c.d
_DATAGRAM = struct.Struct("!QI")
_INSTANCE = struct.Struct("!Q")
_PREFIX = struct.Struct("!B16sB")  # IP version, address, length
_BURST = struct.Struct("!I")
_LARGEST_BURST = 1 << 20  # bytes
_OPENED = struct.Struct("!d")
_PING = struct.Struct("!d?")
_PONG = struct.Struct("!d???")
LONGEST_DATAGRAM = LONGEST_BODY - _DATAGRAM.size - _DESTINATION.size


class FrameError(ConnectionError):
    """The other end has broken the protocol."""


class Kind(IntEnum):
    OPEN = 1
    OPENED = 2
    DATA = 3
    FIN = 4
    PING = 5
    PONG = 6
    DATAGRAM = 7
    HELLO = 8
    END = 9
    BURST = 10
    URGENT = 11  # DATA of one byte that was sent out of band
    UNDELIVERED = 12  # has the body of a DATAGRAM, without a payload
    TUNNELS = 13


class Frame(NamedTuple):
    kind: Kind
    body: bytes = b""

    def pack(self) -> bytes:
        return _HEADER.pack(self.kind, len(self.body)) + self.body


HEARTBEAT = Frame(Kind.DATA)
CLEAN_END = Frame(Kind.END)  # the sender has sent a FIN, and has passed one on
RESET_END = Frame(Kind.END, b"\1")  # its connection was reset, or could not be made


class FrameReader:
    """Cuts a stream of bytes into frames. It holds less than two."""

    def __init__(self) -> None:
        self._pending = b""

    def feed(self, data: bytes) -> None:
        self._pending += data

    def take(self) -> Frame | None:
        if len(self._pending) < _HEADER.size:
            return None
        kind, length = _HEADER.unpack_from(self._pending)
        if not Kind.OPEN <= kind <= Kind.TUNNELS or length > LONGEST_BODY:
            raise FrameError("not a frame")
        end = _HEADER.size + length
        if len(self._pending) < end:
            return None
        frame = Frame(Kind(kind), self._pending[_HEADER.size : end])
        self._pending = self._pending[end:]
        return frame


class Destination(NamedTuple):
    address: Address
    port: int

    def pack(self) -> bytes:
        return _DESTINATION.pack((bytes(10) + b"\xff\xff" + self.address.packed)[-16:], self.port)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        packed, port = _unpack(_DESTINATION, body)
        address = ipaddress.IPv6Address(packed)
        return cls(address.ipv4_mapped or address, port)

    @classmethod
    def of(cls, socket_address: tuple[str, int]) -> Self:
        return cls(ipaddress.ip_address(socket_address[0].partition("%")[0]), socket_address[1])

    def __str__(self) -> str:
        return f"{self.address} port {self.port}"

    @property
    def for_socket(self) -> tuple[str, int]:
        return str(self.address), self.port


class Hello(NamedTuple):
    """What a router needs to know of the relay."""

    instance: int  # chosen at its start: another means that it has lost all earlier connections
    allowed: tuple[Network, ...]  # the prefixes in its `allow`

    def frame(self) -> Frame:
        prefixes = b"".join(
            _PREFIX.pack(prefix.version, prefix.network_address.packed, prefix.prefixlen)
            for prefix in self.allowed
        )
        return Frame(Kind.HELLO, _INSTANCE.pack(self.instance) + prefixes)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        (instance,) = _unpack(_INSTANCE, body[: _INSTANCE.size])
        try:
            allowed = tuple(
                ipaddress.ip_network((packed[:4] if version == 4 else packed, length))
                for version, packed, length in _PREFIX.iter_unpack(body[_INSTANCE.size :])
            )
        except (ValueError, struct.error):
            raise FrameError("a frame has a damaged prefix") from None
        return cls(instance, allowed)


def tunnel_offer(terms: TunnelTerms, keys: dict[int, str]) -> Frame:
    """The frame with a router's terms, and the private key of each of its tunnels."""
    return Frame(Kind.TUNNELS, json.dumps({"terms": asdict(terms), "keys": keys}).encode())


def read_tunnel_offer(body: bytes) -> tuple[TunnelTerms, dict[int, str]]:
    try:
        fields = json.loads(body)
        keys = {int(tunnel): bytes.fromhex(key).hex() for tunnel, key in fields["keys"].items()}
        return TunnelTerms.from_fields(fields["terms"]), keys
    except (ValueError, LookupError, TypeError, AttributeError):
        raise FrameError("a frame has damaged terms") from None


def opened(seconds: float) -> Frame:
    """The frame that says that the relay has connected, and how long that took."""
    return Frame(Kind.OPENED, _OPENED.pack(seconds))


def time_to_open(body: bytes) -> float:
    return float(_unpack(_OPENED, body)[0])


def burst(size: int) -> Frame:
    """The frame that asks for this many bytes."""
    return Frame(Kind.BURST, _BURST.pack(size))


def burst_size(body: bytes) -> int:
    return min(int(_unpack(_BURST, body)[0]), _LARGEST_BURST)


def filler(size: int) -> Iterator[Frame]:
    """Frames with this many bytes that mean nothing."""
    for start in range(0, size, LONGEST_BODY):
        yield Frame(Kind.DATA, bytes(min(size - start, LONGEST_BODY)))


class CallDatagram(NamedTuple):
    number: int  # its copies on other paths have the same
    caller: int  # stands for one socket of a LAN host
    far_end: Destination
    payload: bytes

    def frame(self, kind: Kind = Kind.DATAGRAM) -> Frame:
        head = _DATAGRAM.pack(self.number, self.caller) + self.far_end.pack()
        return Frame(kind, head + self.payload)

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        start = _DATAGRAM.size + _DESTINATION.size
        number, caller = _unpack(_DATAGRAM, body[: _DATAGRAM.size])
        return cls(number, caller, Destination.unpack(body[_DATAGRAM.size : start]), body[start:])


class Ping(NamedTuple):
    sent: float  # by the router's clock
    carries_calls: bool  # so the relay should send them this way too

    def frame(self) -> Frame:
        return Frame(Kind.PING, _PING.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        return cls(*_unpack(_PING, body))


class Pong(NamedTuple):
    sent: float  # as in the ping
    full: bool  # it should be given no more connections
    has_ipv4: bool
    has_ipv6: bool

    def frame(self) -> Frame:
        return Frame(Kind.PONG, _PONG.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Self:
        return cls(*_unpack(_PONG, body))


class Duplicates:
    """The numbers of recent datagrams, by which a second copy is recognised."""

    _KEPT = 8192  # a few seconds of many calls; a path that lags more is given up

    def __init__(self) -> None:
        self._seen: dict[int, None] = {}

    def is_new(self, number: int) -> bool:
        if number in self._seen:
            return False
        self._seen[number] = None
        if len(self._seen) > self._KEPT:
            del self._seen[next(iter(self._seen))]
        return True


def _unpack(layout: struct.Struct, body: bytes) -> tuple[Any, ...]:
    if len(body) != layout.size:
        raise FrameError("a frame has the wrong length")
    return layout.unpack(body)
