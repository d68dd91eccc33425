"""The framing of netlink messages and attributes (netlink(7)).

Written by hand because the daemon cannot probe or fail over while it walks conntrack entries, and
libraries decode every field of each. Here a tuple stays a string of bytes.
"""

import struct
from collections.abc import Iterator

NETLINK_NETFILTER = 12
NESTED = 1 << 15

_MESSAGE = struct.Struct("=IHH8x")  # length, type, flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_TYPE_BITS = (1 << 14) - 1


def message(kind: int, flags: int, body: bytes) -> bytes:
    return _MESSAGE.pack(_MESSAGE.size + len(body), kind, flags) + body


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and body of each message in a datagram."""
    return _split(data, _MESSAGE)


def attributes(data: bytes) -> dict[int, bytes]:
    return {kind & _TYPE_BITS: value for kind, value in _split(data, _ATTRIBUTE)}


def _split(data: bytes, header: struct.Struct) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + header.size <= len(data):
        length, kind = header.unpack_from(data, at)[:2]
        yield kind, data[at + header.size : at + length]
        at += max(length + -length % 4, header.size)
