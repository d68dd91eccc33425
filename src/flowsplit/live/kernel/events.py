"""Netlink notifications, which only say that it is time to look at the kernel again."""

import errno
import socket
from collections.abc import Callable

from flowsplit.live.kernel.netlink import NETLINK_NETFILTER, attribute, messages

_NFTABLES_GROUP = 1 << 6
# RTNLGRP_LINK; addresses, routes and rules for IPv4 and for IPv6; IPv4's settings, for rp_filter;
# and next hops.
_ROUTING_GROUPS = sum(1 << (group - 1) for group in (1, 5, 7, 8, 9, 11, 19, 24, 32))
_ELEMENT_MESSAGES = (0xA0C, 0xA0E)  # NFT_MSG_NEWSETELEM, NFT_MSG_DELSETELEM
_ROUTE_MESSAGES = (24, 25)  # RTM_NEWROUTE, RTM_DELROUTE


class ChangeWatch:
    def __init__(self, protocol: int, groups: int, matters: Callable[[bytes], bool]) -> None:
        self._matters = matters
        self.overflowed = False  # messages have been lost; whoever deals with that clears it
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol)
        self.socket.setblocking(False)
        self.socket.bind((0, groups))

    def changed(self) -> bool:
        """Whether anything that matters has happened since the last call."""
        changed = False
        while True:
            try:
                data = self.socket.recv(1 << 16)
            except BlockingIOError:
                return changed
            except OSError as error:
                if error.errno != errno.ENOBUFS:
                    raise
                self.overflowed = True
            else:
                changed = changed or self._matters(data)


def watch_routing() -> ChangeWatch:
    """Reports links, their settings, rules and default routes, but not BGP's churn."""

    def matters(data: bytes) -> bool:  # a route's second byte is its prefix length
        return any(kind not in _ROUTE_MESSAGES or body[1] == 0 for kind, body in messages(data))

    return ChangeWatch(socket.NETLINK_ROUTE, _ROUTING_GROUPS, matters)


def watch_table(table: str) -> ChangeWatch:
    """Reports any change to the nftables table of this name."""
    named = attribute(1, table)  # every kind of object has its table first

    def matters(data: bytes) -> bool:  # dnsmasq is meant to fill the domains' sets
        changes = ((kind, body) for kind, body in messages(data) if named in body)
        return named in data and any(
            k not in _ELEMENT_MESSAGES or b"domain_" not in body for k, body in changes
        )

    return ChangeWatch(NETLINK_NETFILTER, _NFTABLES_GROUP, matters)
