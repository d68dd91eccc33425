"""Packets that are built by hand, for raw sockets."""

import socket
import struct

from flowsplit.linux.values import Endpoints

_HOPS = 64
_TCP_HEADER = struct.Struct("!HHIIBBHHH")
_ACK = 0x10


def checksum(packet: bytes) -> int:
    """The Internet checksum (RFC 1071). Its sum of 16-bit words is the data modulo 65,535."""
    return -int.from_bytes(packet) % 0xFFFF


def bare_acknowledgement(ends: Endpoints, sequence: int) -> bytes:
    """A TCP segment without data, in its IP packet."""
    addresses = ends.source.packed + ends.destination.packed
    size = _TCP_HEADER.size
    fields = (ends.source_port, ends.port, sequence, 0, size // 4 << 4, _ACK, 0)
    # The pseudo-headers of the two IP versions have the same sum.
    summed = addresses + struct.pack("!HH", socket.IPPROTO_TCP, size)
    segment = _TCP_HEADER.pack(*fields, checksum(summed + _TCP_HEADER.pack(*fields, 0, 0)), 0)
    if ends.source.version == 6:
        header = struct.pack("!IHBB", 6 << 28, size, socket.IPPROTO_TCP, _HOPS)
    else:  # the kernel fills in its length and checksum
        header = struct.pack("!B7xBB2x", 0x45, _HOPS, socket.IPPROTO_TCP)
    return header + addresses + segment
