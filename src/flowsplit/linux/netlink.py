"""The framing of netlink messages and attributes (netlink(7)), and requests to the kernel.

Written by hand because libraries decode every field of every counter, route and conntrack entry.
That would be most of a daemon's work, and time in which it could not probe or fail over.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import Self

ROUTE = 0  # NETLINK_ROUTE
NETFILTER = 12  # NETLINK_NETFILTER
NESTED = 1 << 15
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

# Flags of a request: NLM_F_*.
ACKNOWLEDGE = 0x4
DUMP = 0x300
REPLACE = 0x100
EXCLUSIVE = 0x200
CREATE = 0x400

_REQUEST = 0x1
_MESSAGE = struct.Struct("=IHH8x")  # length, type, flags
_ATTRIBUTE = struct.Struct("=HH")  # length, type
_TYPE_BITS = (1 << 14) - 1
_ERROR = 2  # NLMSG_ERROR, which also acknowledges
_DONE = 3
_SOL_NETLINK = 270
_OPTIONS = (10, 11, 12)  # NETLINK_CAP_ACK, _EXT_ACK and _GET_STRICT_CHK: reasons, and filters
_REASON = 1  # NLMSGERR_ATTR_MSG
_GENERIC = 16  # NETLINK_GENERIC, and also GENL_ID_CTRL
# CTRL_CMD_* and CTRL_ATTR_*
_GET_FAMILY = 3
_FAMILY_ID = 1
_FAMILY_NAME = 2
_LARGEST_DATAGRAM = 1 << 16  # bytes; a dump comes in pieces of at most half that


class Netlink:
    """Asks the kernel. It answers within the call that asks, so nothing here waits."""

    def __init__(self, protocol: int) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self._socket.setblocking(False)
        for option in _OPTIONS:
            self._socket.setsockopt(_SOL_NETLINK, option, 1)

    @classmethod
    def over(cls, opened: socket.socket) -> Self:
        """One that uses a socket from elsewhere, such as another namespace."""
        netlink = cls.__new__(cls)
        netlink._socket = opened
        return netlink

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._socket.close()

    def replies(self, kind: int, body: bytes, flags: int) -> Iterator[bytes]:
        """Make one request, and yield each reply. Take them all. Raises OSError."""
        self._socket.send(_MESSAGE.pack(_MESSAGE.size + len(body), kind, _REQUEST | flags) + body)
        while True:
            for reply_kind, reply in messages(self._socket.recv(_LARGEST_DATAGRAM)):
                if reply_kind in (_ERROR, _DONE):
                    _raise_any_error(reply_kind, reply)
                    return
                yield reply

    def ask(self, kind: int, body: bytes, flags: int = ACKNOWLEDGE) -> list[bytes]:
        return list(self.replies(kind, body, flags))

    def ask_netfilter(self, kind: int, family: int, body: bytes, flags: int) -> list[bytes]:
        """The attributes of each reply."""
        # With version 0 in place of 1, conntrack would flush all families.
        header = struct.pack("BBxx", family, 1)
        return [reply[len(header) :] for reply in self.replies(kind, header + body, flags)]


def ask_generic(family: str, command: int, body: bytes, flags: int) -> list[bytes]:
    """The attributes of each reply from a family of generic netlink. Raises OSError."""

    def header(command: int) -> bytes:
        return struct.pack("BBxx", command, 1)

    with Netlink(_GENERIC) as kernel:
        found = kernel.ask(_GENERIC, header(_GET_FAMILY) + attribute(_FAMILY_NAME, family))
        (kind,) = struct.unpack("H", nested(found[0][4:], _FAMILY_ID))
        return [reply[4:] for reply in kernel.ask(kind, header(command) + body, flags)]


def _raise_any_error(kind: int, reply: bytes) -> None:
    if code := -struct.unpack_from("i", reply)[0]:
        rest = reply[4 + _MESSAGE.size :] if kind == _ERROR else reply[4:]
        raise OSError(code, text(attributes(rest).get(_REASON, b"")) or os.strerror(code))


class Subscription:
    """The kernel's notifications to some multicast groups, which are numbered from one."""

    def __init__(self, protocol: int, *groups: int) -> None:
        self.overflowed = False  # messages have been lost; whoever deals with that clears it
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setblocking(False)
        self.socket.bind((0, sum(1 << (group - 1) for group in groups)))

    def datagrams(self) -> Iterator[bytes]:
        """The datagrams that have come since the last call."""
        with suppress(BlockingIOError):
            while True:
                try:
                    yield self.socket.recv(_LARGEST_DATAGRAM)
                except OSError as error:
                    if error.errno != errno.ENOBUFS:
                        raise
                    self.overflowed = True

    def close(self) -> None:
        self.socket.close()


def attribute(kind: int, value: bytes | str | int) -> bytes:
    """A number takes four bytes, in the machine's own order."""
    if isinstance(value, str):
        value = value.encode() + b"\0"
    elif isinstance(value, int):
        value = struct.pack("I", value)
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def text(value: bytes) -> str:
    return value.partition(b"\0")[0].decode(errors="replace")


def number(value: bytes) -> int:
    """A number in the machine's byte order, as routing has it. Netfilter's are big-endian."""
    return int(struct.unpack("I", value.ljust(4, b"\0")[:4])[0])


def messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    """The type and body of each message in a datagram."""
    return ((kind, data[span]) for kind, span in _split(data, slice(0, len(data)), _MESSAGE))


def attribute_list(data: bytes) -> Iterator[tuple[int, bytes]]:
    return ((kind, data[span]) for kind, span in _split(data, slice(0, len(data)), _ATTRIBUTE))


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(attribute_list(data))


def locate(data: bytes, *kinds: int) -> slice:
    """Where the value is of the first attribute of `kinds[0]`, of `kinds[1]` in that, and so on."""
    span = slice(0, len(data))
    for wanted in kinds:
        found = (inner for kind, inner in _split(data, span, _ATTRIBUTE) if kind == wanted)
        span = next(found, slice(0, 0))
    return span


def nested(data: bytes, *kinds: int) -> bytes:
    """The value that `locate` finds; empty if there is none."""
    return data[locate(data, *kinds)]


def _split(data: bytes, span: slice, header: struct.Struct) -> Iterator[tuple[int, slice]]:
    at = span.start
    while at + header.size <= span.stop:
        length, kind = header.unpack_from(data, at)[:2]
        yield kind & _TYPE_BITS, slice(at + header.size, at + length)
        at += max(length + -length % 4, header.size)
