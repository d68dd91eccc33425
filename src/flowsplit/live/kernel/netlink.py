"""The framing of netlink messages and attributes (netlink(7)), and requests to netfilter.

Written by hand because libraries decode every field of every counter and conntrack entry. That
would be most of the daemon's work, and time in which it could not probe or fail over.
"""

import os
import socket
import struct
from collections.abc import Iterator

NETLINK_NETFILTER = 12
NESTED = 1 << 15

_MESSAGE = struct.Struct("=IHH8x")  # length, type, flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_TYPE_BITS = (1 << 14) - 1
_REQUEST, _ACKNOWLEDGE, _DUMP = 0x1, 0x4, 0x300  # NLM_F_*
_ENDINGS = (2, 3)  # NLMSG_ERROR, which also acknowledges, and NLMSG_DONE
_PATIENCE = 30.0


def netfilter_socket() -> socket.socket:
    channel = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, NETLINK_NETFILTER)
    channel.settimeout(_PATIENCE)
    return channel


def ask(channel: socket.socket, kind: int, family: int, body: bytes, *, dump: bool) -> list[bytes]:
    """Make one request of netfilter, and return each reply's attributes. Raises OSError."""
    # With version 0 in place of 1, conntrack would flush all families.
    header = struct.pack("BBxx", family, 1)
    flags = _REQUEST | (_DUMP if dump else _ACKNOWLEDGE)
    channel.send(_MESSAGE.pack(_MESSAGE.size + len(header + body), kind, flags) + header + body)
    replies = []
    while True:
        for reply_kind, reply in messages(channel.recv(1 << 16)):
            if reply_kind not in _ENDINGS:
                replies.append(reply[len(header) :])
            elif code := -struct.unpack_from("i", reply)[0]:
                raise OSError(code, os.strerror(code))
            else:
                return replies


def attribute(kind: int, value: bytes | str) -> bytes:
    data = value.encode() + b"\0" if isinstance(value, str) else value
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data + bytes(-len(data) % 4)


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and body of each message in a datagram."""
    return ((kind, data[span]) for kind, span in _split(data, slice(0, len(data)), _MESSAGE))


def attributes(data: bytes) -> dict[int, bytes]:
    return {kind: data[span] for kind, span in _split(data, slice(0, len(data)), _ATTRIBUTE)}


def locate(data: bytes, *kinds: int) -> slice:
    """Where the value is of the first attribute of `kinds[0]`, of `kinds[1]` in that, and so on."""
    span = slice(0, len(data))
    for wanted in kinds:
        span = next(
            (s for kind, s in _split(data, span, _ATTRIBUTE) if kind == wanted), slice(0, 0)
        )
    return span


def _split(data: bytes, span: slice, header: struct.Struct) -> Iterator[tuple[int, slice]]:
    at = span.start
    while at + header.size <= span.stop:
        length, kind = header.unpack_from(data, at)[:2]
        yield kind & _TYPE_BITS, slice(at + header.size, at + length)
        at += max(length + -length % 4, header.size)
