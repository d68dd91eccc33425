"""Runs the survey of the router in a thread, so that the agent's loop never waits for FRR or for
a large table. Only a link that goes down is noticed in the loop itself."""

import fcntl
import select
import socket
import struct
import sys
import threading
from contextlib import suppress

from flowsplit.agent.decide.values import OspfArea
from flowsplit.agent.observe.survey import RouterSurvey
from flowsplit.core.errors import InputError
from flowsplit.linux import netlink

_LINK_EVENTS = 1  # RTNLGRP_LINK
_GATHER = 0.05  # seconds for which the kernel's events gather between two looks
# After each of its system calls, the loop may wait this many seconds for the survey to give up the
# interpreter. With Python's 5 ms, a pass would take seconds while a large table is read.
_SWITCH_INTERVAL = 0.0002
_LOOK = 0.25  # seconds between looks if there are none

# netdevice(7): SIOCGIFFLAGS, its struct ifreq, and IFF_RUNNING, which means up with a carrier.
_GET_FLAGS = 0x8913
_REQUEST = struct.Struct("16sH22x")
_RUNNING = 0x40


class RouterWatcher:
    """`area` is None while there is `trouble`. Wait on `sockets`, then call `update`."""

    def __init__(self, survey: RouterSurvey) -> None:
        self.survey = survey
        self.area: OspfArea | None = survey.area()
        self.trouble = ""
        self._links = netlink.Subscription(netlink.ROUTE, _LINK_EVENTS)
        self._interfaces = _interfaces(self.area)
        self.down = _down(self._interfaces)
        self._news, self._notifier = socket.socketpair()
        self._news.setblocking(False)
        self._notifier.setblocking(False)
        self.sockets = (self._links.socket, self._news)
        self._outcome: OspfArea | Exception | None = self.area
        self._kernel_changes = survey.kernel_changes
        self._closed = threading.Event()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        threading.Thread(target=self._run, daemon=True).start()

    def update(self) -> bool:
        """Returns whether the agent's own routes or rules may have been disturbed."""
        with suppress(BlockingIOError):
            self._news.recv(4096)
        outcome = self._outcome
        if isinstance(outcome, Exception) and not isinstance(outcome, InputError):
            raise outcome
        self.trouble = str(outcome) if isinstance(outcome, InputError) else ""
        area = outcome if isinstance(outcome, OspfArea) else None
        is_new = area is not self.area
        self.area = area
        if is_new and area:
            self._interfaces = _interfaces(area)
        if list(self._links.datagrams()) or is_new:
            self.down = _down(self._interfaces)
        before = self._kernel_changes
        self._kernel_changes = self.survey.kernel_changes
        return before != self._kernel_changes

    def close(self) -> None:
        """The thread may be waiting for FRR, so it is left to end by itself."""
        self._closed.set()
        self._links.close()
        self._news.close()

    def _run(self) -> None:
        survey = self.survey
        while not self._closed.wait(_GATHER):
            select.select([survey.socket], [], [], _LOOK - _GATHER)
            before = (self._outcome, survey.kernel_changes)
            try:
                self._outcome = survey.area()
            except Exception as error:  # for the loop's own thread to deal with
                self._outcome = (
                    error.with_traceback(None) if isinstance(error, InputError) else error
                )
            if before[0] is not self._outcome or before[1] != survey.kernel_changes:
                with suppress(OSError):
                    self._notifier.send(b".")
        survey.close()
        self._notifier.close()


def _interfaces(area: OspfArea) -> set[str]:
    """Only OSPF's own are asked about: an access router may have thousands of others."""
    return {port.interface for port in area.ports.values()}


def _down(interfaces: set[str]) -> frozenset[str]:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        return frozenset(name for name in interfaces if not _is_running(any_socket, name))


def _is_running(any_socket: socket.socket, interface: str) -> bool:
    try:
        answer = fcntl.ioctl(any_socket, _GET_FLAGS, _REQUEST.pack(interface.encode(), 0))
    except OSError:  # it has been removed
        return False
    return bool(_REQUEST.unpack(answer)[1] & _RUNNING)
