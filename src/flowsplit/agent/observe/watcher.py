"""Keeps the agent's picture of OSPF fresh, without ever making its loop wait for vtysh."""

import fcntl
import math
import socket
import struct
import threading
import time
from collections.abc import Sequence

from flowsplit.agent.config import ROUTE_PROTOCOL
from flowsplit.agent.decide.values import OspfArea
from flowsplit.agent.observe.ospf import read_area
from flowsplit.core.errors import InputError
from flowsplit.linux import netlink

# Nearly every change in OSPF changes a route, and the kernel tells of that at once. This slow poll
# is for the rest: a run of vtysh costs 60 ms, so it takes 0.2% of a core.
_POLL = 30.0
# Read again this long after a change: it may have been a sign of OSPF's work that had only begun.
_SETTLE = 2.0
# Seconds between readings at least, since one change comes as many events.
_LEAST_GAP = 0.25
# And this many times the last one's cost, lest a flapping link keep a large network's agents busy.
_GAP_PER_COST = 10

# linux/rtnetlink.h: the groups for links, and for IPv4's addresses, routes, rules and settings.
_GROUPS = (1, 5, 7, 8, 24)
_ROUTE_EVENTS = (24, 25)
_RULE_EVENTS = (32, 33)
_PROTOCOL_AT = 5  # in struct rtmsg

# netdevice(7): SIOCGIFFLAGS, its struct ifreq, and IFF_RUNNING, which means up with a carrier.
_GET_FLAGS = 0x8913
_REQUEST = struct.Struct("16sH22x")
_RUNNING = 0x40


class OspfWatcher:
    """`area` is None while there is `trouble`. Wait on `sockets`, then call `update`."""

    def __init__(self, vtysh: Sequence[str], now: float) -> None:
        self.vtysh = vtysh
        self._routing = netlink.Subscription(netlink.ROUTE, *_GROUPS)
        self.area: OspfArea | None = read_area(vtysh)
        self.trouble = ""
        self.down = _down_interfaces(self.area)
        self._done, self._notifier = socket.socketpair()
        self._done.setblocking(False)
        self.sockets = (self._routing.socket, self._done)
        self._reader: threading.Thread | None = None
        self._outcome: OspfArea | Exception | None = None
        self._last_read = now
        self._cost = 0.0  # of the last reading, in seconds of CPU time
        self._last_change = -math.inf

    @property
    def due(self) -> float:
        """When to call `update` even if no socket is ready."""
        if self._reader:
            return math.inf
        if self._last_change >= self._last_read:
            return self._last_read + max(_LEAST_GAP, _GAP_PER_COST * self._cost)
        if self._last_change + _SETTLE > self._last_read:
            return self._last_change + _SETTLE
        return self._last_read + (_SETTLE if self.trouble else _POLL)

    def update(self, now: float) -> bool:
        """Returns whether the kernel's interfaces, routes or rules may have changed."""
        datagrams = self._routing.datagrams()
        events = [event for datagram in datagrams for event in netlink.messages(datagram)]
        changed = bool(events) or self._routing.overflowed
        if self._routing.overflowed or any(_may_concern_ospf(*event) for event in events):
            self._routing.overflowed = False
            self._last_change = now
            self.down = _down_interfaces(self.area)
        if self._reader and self._has_read():
            self._reader = None
            self._take(self._outcome)
        if now >= self.due:
            self._last_read = math.nextafter(now, math.inf)
            self._reader = threading.Thread(target=self._read, daemon=True)
            self._reader.start()
        return changed

    def close(self) -> None:
        if self._reader:
            self._reader.join()
        self._routing.close()
        self._done.close()
        self._notifier.close()

    def _has_read(self) -> bool:
        try:
            return bool(self._done.recv(1))
        except BlockingIOError:
            return False

    def _read(self) -> None:
        try:
            self._outcome = read_area(self.vtysh)
        except Exception as error:  # for the loop's own thread to deal with
            self._outcome = error
        self._cost = time.thread_time()
        self._notifier.send(b".")

    def _take(self, outcome: OspfArea | Exception | None) -> None:
        if isinstance(outcome, InputError):
            self.area = None
            self.trouble = str(outcome)
        elif isinstance(outcome, Exception):
            raise outcome
        elif outcome != self.area:
            self.area = outcome
            self.trouble = ""
            self.down = _down_interfaces(outcome)


def _may_concern_ospf(kind: int, body: bytes) -> bool:
    """Rules do not, nor do the agent's own routes."""
    if kind in _ROUTE_EVENTS:
        return body[_PROTOCOL_AT] != ROUTE_PROTOCOL
    return kind not in _RULE_EVENTS


def _down_interfaces(area: OspfArea | None) -> frozenset[str]:
    """Only OSPF's own are asked about: an access router may have thousands of others."""
    names = {port.interface for port in area.ports.values()} if area else set()
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return frozenset(name for name in names if not _is_running(any_socket, name))


def _is_running(any_socket: socket.socket, interface: str) -> bool:
    try:
        answer = fcntl.ioctl(any_socket, _GET_FLAGS, _REQUEST.pack(interface.encode(), 0))
    except OSError:  # it has been removed
        return False
    return bool(_REQUEST.unpack(answer)[1] & _RUNNING)
