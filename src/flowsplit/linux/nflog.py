"""Packets that nftables' `log group` hands to a program.

The numbers are those of linux/netfilter/nfnetlink_log.h.
"""

import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute, attributes

# NFULNL_MSG_*
_PACKET = 0x400
_CONFIGURE = 0x401
# NFULA_CFG_*, and their values.
_COMMAND = 1
_BIND = b"\1"
_MODE = 2
_WHOLE_PACKETS = struct.pack("!IBx", 0xFFFF, 2)
_BATCH = 5
# NFULA_*
_MARK = 2
_PAYLOAD = 9
_PREFIX = 10

_HEADER = struct.Struct("!BBH")  # nfgenmsg: family, version, group
_SO_RCVBUFFORCE = 33
_BUFFER = 8 << 20  # bytes: the kernel charges 8 kB for each packet, however small
_LARGEST_MESSAGE = 1 << 17


class LoggedPacket(NamedTuple):
    prefix: str  # as the rule gives it
    mark: int
    packet: bytes  # from its IP header on


class PacketLog:
    """The packets of one group, which only one program can have. Raises OSError if it is taken."""

    def __init__(self, group: int) -> None:
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETFILTER)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        with suppress(PermissionError):  # in a user namespace
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER)
        settings = attribute(_COMMAND, _BIND) + attribute(_MODE, _WHOLE_PACKETS)
        settings += attribute(_BATCH, (1).to_bytes(4))
        request = _HEADER.pack(socket.AF_UNSPEC, 0, group) + settings
        netlink.Netlink.over(self.socket).ask(_CONFIGURE, request)

    def packets(self, most: int) -> Iterator[LoggedPacket]:
        """Up to `most` of those that wait. Any that found the buffer full are lost."""
        with suppress(OSError):
            for _ in range(most):
                for kind, body in netlink.messages(self.socket.recv(_LARGEST_MESSAGE)):
                    if kind == _PACKET:
                        found = attributes(body[_HEADER.size :])
                        prefix = netlink.text(found.get(_PREFIX, b""))
                        mark = int.from_bytes(found.get(_MARK, b""))
                        yield LoggedPacket(prefix, mark, found.get(_PAYLOAD, b""))
