"""Procedure 1 on IPv4 bytes.

The source's router puts a shim behind the IP header, and each waypoint takes its part off:

    stage  protocol  addressed to              behind the header
    a      253       the source's neighbour    IP1 IP3 IP2 hd hs proto    21 bytes
    b      254       IP1, on the last but one  IP3 IP2 hd hs proto        17 bytes
    c      255       IP3, on the last router   hd hs proto                 9 bytes

IP2 is the near end of the link to IP3; hd, hs and proto are the host packet's own.
"""

import struct
from dataclasses import dataclass, replace
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.core.keys import TCP, UDP

# The paper takes reserved protocol numbers: these are RFC 3692's two and the last.
STAGE_A = 253
STAGE_B = 254
STAGE_C = 255
MAX_LENGTH = 0xFFFF

_HEADER = struct.Struct("!BBHHHBBHII")  # RFC 791, section 3.1
_FRAGMENT = 0x3FFF  # "more fragments", and the offset
_ENTRY = struct.Struct("!I")
_LAST_LINK = struct.Struct("!II")
_HOSTS = struct.Struct("!IIB")

OVERHEAD = _ENTRY.size + _LAST_LINK.size + _HOSTS.size


class Waypoints(NamedTuple):
    """Interface addresses. The last three are None if the first link reaches the far edge."""

    first_tail: int
    first_head: int
    entry: int | None = None  # IP1
    last_tail: int | None = None  # IP2
    last_head: int | None = None  # IP3


@dataclass(frozen=True, slots=True)
class Packet:
    """An IPv4 packet. `bytes(packet)` works out the lengths and the checksum."""

    source: int
    destination: int
    protocol: int
    payload: bytes
    ttl: int = 64
    service: int = 0
    identification: int = 0
    fragment: int = 0  # the flags and the offset
    options: bytes = b""

    def __len__(self) -> int:
        return _HEADER.size + len(self.options) + len(self.payload)

    def __bytes__(self) -> bytes:
        words = (_HEADER.size + len(self.options)) // 4
        front = (0x40 | words, self.service, len(self), self.identification, self.fragment)
        front_and_ttl = (*front, self.ttl, self.protocol)
        ends = (self.source, self.destination)
        check = checksum(_HEADER.pack(*front_and_ttl, 0, *ends) + self.options)
        return _HEADER.pack(*front_and_ttl, check, *ends) + self.options + self.payload

    @property
    def stream(self) -> tuple[int, int, int, bytes]:
        """What its stream is known by. Fragments go without ports, so as to stay together."""
        ported = self.protocol in (TCP, UDP) and not self.fragment & _FRAGMENT
        return self.source, self.destination, self.protocol, self.payload[:4] if ported else b""


def checksum(data: bytes) -> int:
    """The Internet checksum (RFC 1071); zero over data that holds a right one."""
    total: int = sum(struct.unpack(f"!{(len(data) + 1) // 2}H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total & 0xFFFF) + (total >> 16)
    return total ^ 0xFFFF


def parse(data: bytes) -> Packet:
    """The packet in `data`, checked as RFC 1812 (section 5.2.2) has a router check it."""
    if len(data) < _HEADER.size:
        raise _malformed(f"{len(data)} bytes are too few for a header")
    first, service, length, identification, fragment, ttl, protocol, _, source, destination = (
        _HEADER.unpack_from(data)
    )
    version = first >> 4
    header = 4 * (first & 0xF)
    if version != 4:
        raise _malformed(f"its version is {version}")
    if length != len(data):
        raise _malformed(f"its header says {length} bytes, but it has {len(data)}")
    if not _HEADER.size <= header <= length:
        raise _malformed(f"its header length is {header} bytes")
    if checksum(data[:header]):
        raise _malformed("its header checksum is wrong")
    options = data[_HEADER.size : header]
    payload = data[header:]
    return Packet(
        source, destination, protocol, payload, ttl, service, identification, fragment, options
    )


def check_fits(packet: Packet, mtu: int) -> None:
    """Refuse a host's packet that would be over `mtu` bytes with the shim."""
    if len(packet) + OVERHEAD > mtu:
        raise InputError(
            f"a packet of {len(packet):,} bytes and ESB's {OVERHEAD} exceed the MTU of {mtu:,}",
            fix=f"Send at most {mtu - OVERHEAD:,} bytes.",
        )


def encapsulate(packet: Packet, via: Waypoints) -> Packet:
    """The host's packet as it leaves the source's router."""
    shim = _HOSTS.pack(packet.destination, packet.source, packet.protocol)
    stage = STAGE_C
    if via.entry is not None:
        shim = _ENTRY.pack(via.entry) + _LAST_LINK.pack(via.last_head, via.last_tail) + shim
        stage = STAGE_A
    return replace(
        packet,
        source=via.first_tail,
        destination=via.first_head,
        protocol=stage,
        payload=shim + packet.payload,
    )


def advance(packet: Packet) -> Packet:
    """The packet after the waypoint that it is addressed to.

    After stage a, the router still has to put in its outgoing interface as the source.
    """
    if packet.protocol == STAGE_A:
        (entry,), rest = _take(_ENTRY, packet)
        return replace(packet, destination=entry, protocol=STAGE_B, payload=rest)
    if packet.protocol == STAGE_B:
        (head, tail), rest = _take(_LAST_LINK, packet)
        return replace(packet, source=tail, destination=head, protocol=STAGE_C, payload=rest)
    if packet.protocol == STAGE_C:
        (to, sender, protocol), rest = _take(_HOSTS, packet)
        return replace(packet, source=sender, destination=to, protocol=protocol, payload=rest)
    raise _malformed(f"it is addressed to a router, but protocol {packet.protocol} is no stage")


def _take(part: struct.Struct, packet: Packet) -> tuple[tuple[int, ...], bytes]:
    if len(packet.payload) < part.size:
        raise _malformed("its list of waypoints is cut short")
    return part.unpack_from(packet.payload), packet.payload[part.size :]


def _malformed(cause: str) -> InputError:
    return InputError(
        f"malformed packet: {cause}", fix="Send one whole IPv4 packet, without a link header."
    )
