"""Netlink notifications, used only as doorbells: whoever hears one looks for itself."""

import errno
import socket
import struct
from collections.abc import Callable, Iterator

_NETLINK_NETFILTER = 12
_NFTABLES_GROUP = 1 << 6
# RTNLGRP_LINK, then addresses, routes and rules for IPv4 and for IPv6.
_ROUTING_GROUPS = sum(1 << (group - 1) for group in (1, 5, 7, 8, 9, 11, 19))
_ROUTE_MESSAGES = (24, 25)  # RTM_NEWROUTE, RTM_DELROUTE
_HEADER = struct.Struct("=IH10x")


class Doorbell:
    def __init__(self, protocol: int, groups: int, matters: Callable[[bytes], bool]) -> None:
        self._matters = matters
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setblocking(False)
        self.socket.bind((0, groups))

    def rang(self) -> bool:
        """Whether anything that matters has happened since the last call."""
        rang = False
        while True:
            try:
                data = self.socket.recv(1 << 16)
            except BlockingIOError:
                return rang
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                rang = True  # messages were lost
            else:
                rang = rang or self._matters(data)


def routing_bell() -> Doorbell:
    """Rings for links, addresses, rules and default routes, but not for BGP's churn."""

    def matters(data: bytes) -> bool:
        return any(kind not in _ROUTE_MESSAGES or body[1] == 0 for kind, body in _messages(data))

    return Doorbell(socket.NETLINK_ROUTE, _ROUTING_GROUPS, matters)


def table_bell(table: str) -> Doorbell:
    """Rings for any change to the nftables table of this name."""
    attribute = struct.pack("=HH", 4 + len(table) + 1, 1) + table.encode() + b"\0"
    return Doorbell(_NETLINK_NETFILTER, _NFTABLES_GROUP, lambda data: attribute in data)


def _messages(data: bytes) -> Iterator[tuple[int, bytes]]:
    at = 0
    while at + _HEADER.size < len(data):
        length, kind = _HEADER.unpack_from(data, at)
        yield kind, data[at + _HEADER.size : at + length]
        at += max((length + 3) & ~3, _HEADER.size)
