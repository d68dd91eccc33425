"""Keeps the agent's picture of OSPF fresh, without ever making its loop wait for vtysh."""

import math
import socket
import threading
from collections.abc import Sequence

from flowsplit.agent.decide.values import OspfArea
from flowsplit.agent.observe.ospf import read_area
from flowsplit.core.errors import InputError
from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import RoutingWatch

# Nearly every change in OSPF changes a route, and the kernel tells of that at once. This slow poll
# is for the rest: a run of vtysh costs 60 ms, so it takes 0.2% of a core.
_POLL = 30.0
# Read again this long after a change: it may have been a sign of OSPF's work that had only begun.
_SETTLE = 2.0
# Seconds between readings at least, since one change comes as many events.
_LEAST_GAP = 0.25


class OspfWatcher:
    """`area` is None while there is `trouble`. Wait on `sockets`, then call `update`."""

    def __init__(self, vtysh: Sequence[str], now: float) -> None:
        self.vtysh = vtysh
        self._routing = RoutingWatch(longest=32)
        self.area: OspfArea | None = read_area(vtysh)
        self.trouble = ""
        self.down = _down_interfaces()
        self._done, self._notifier = socket.socketpair()
        self._done.setblocking(False)
        self.sockets = (self._routing.socket, self._done)
        self._reader: threading.Thread | None = None
        self._outcome: OspfArea | Exception | None = None
        self._last_read = now
        self._last_change = -math.inf

    @property
    def due(self) -> float:
        """When to call `update` even if no socket is ready."""
        if self._reader:
            return math.inf
        if self._last_change >= self._last_read:
            return self._last_read + _LEAST_GAP
        if self._last_change + _SETTLE > self._last_read:
            return self._last_change + _SETTLE
        return self._last_read + (_SETTLE if self.trouble else _POLL)

    def update(self, now: float) -> bool:
        """Returns whether the kernel's interfaces, routes or rules may have changed."""
        if changed := self._routing.changed():
            self._last_change = now
            self.down = _down_interfaces()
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


def _down_interfaces() -> frozenset[str]:
    devices = read_devices().values()
    return frozenset(device.name for device in devices if not (device.up and device.carrier))
