"""A router's calls: a UDP socket for each of its callers, whichever paths their datagrams take."""

import asyncio
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from flowsplit.linux.netlink import FAMILIES
from flowsplit.relay.frames import LONGEST_DATAGRAM, CallDatagram, Destination, Duplicates, Kind
from flowsplit.relay.outbox import Outbox, Pace, post
from flowsplit.relay.tally import Tally

_MOST_CALLERS = 1024  # of one router; each takes a socket
_MOST_FAR_ENDS = 64  # of one caller; ICE tries a few dozen
_IDLE = 300.0  # seconds, as RFC 4787 recommends for a NAT
_AT_ONCE = 64  # datagrams that are read before other work gets its turn
_BUFFER = 1 << 20  # bytes, for a keyframe's burst; the kernel may allow less
_RECEIVE_ERRORS = {4: (socket.IPPROTO_IP, 11), 6: (socket.IPPROTO_IPV6, 25)}  # IP*_RECVERR


@dataclass
class _Caller:
    channel: socket.socket
    active: float = 0.0
    far_ends: dict[Destination, None] = field(default_factory=dict)  # only these may answer
    pace: Pace = field(default_factory=Pace)


class RelayedCalls:
    def __init__(self, may_reach: Callable[[Destination], bool], tally: Tally) -> None:
        self._ways_back: list[Outbox] = []
        self._may_reach = may_reach
        self._tally = tally
        self._callers: dict[tuple[int, int], _Caller] = {}  # by number and IP version
        self._duplicates = Duplicates()
        self._number = int.from_bytes(os.urandom(7))

    def __len__(self) -> int:
        return len(self._callers)

    def answer_by(self, outbox: Outbox, wanted: bool) -> None:
        """Have answers go back by this path, or no longer."""
        if wanted and outbox not in self._ways_back:
            self._ways_back.append(outbox)
        elif not wanted and outbox in self._ways_back:
            self._ways_back.remove(outbox)

    def send(self, datagram: CallDatagram) -> None:
        if not self._duplicates.is_new(datagram.number):
            return
        try:
            self._send(datagram)
        except BlockingIOError:  # the relay's own link is full
            pass
        except OSError:
            self._report(datagram.caller, datagram.far_end)

    def expire(self, idle: float = _IDLE) -> None:
        for key, caller in list(self._callers.items()):
            if time.monotonic() - caller.active >= idle:
                self._remove(key)

    def _send(self, datagram: CallDatagram) -> None:
        far_end = datagram.far_end
        key = (datagram.caller, far_end.address.version)
        caller = self._callers.get(key)
        if not caller or far_end not in caller.far_ends:
            if not self._may_reach(far_end):
                raise PermissionError
            caller = caller or self._add(key)
            if len(caller.far_ends) >= _MOST_FAR_ENDS:
                del caller.far_ends[next(iter(caller.far_ends))]
            caller.far_ends[far_end] = None
        caller.active = time.monotonic()
        try:
            sent = caller.channel.sendto(datagram.payload, far_end.for_socket)
        except OSError:  # which may be an ICMP error for an earlier datagram, to any far end
            sent = caller.channel.sendto(datagram.payload, far_end.for_socket)
        self._tally.add(written=sent)

    def _add(self, key: tuple[int, int]) -> _Caller:
        if len(self._callers) >= _MOST_CALLERS:
            self._remove(min(self._callers, key=lambda other: self._callers[other].active))
        channel = socket.socket(FAMILIES[key[1]], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        channel.setsockopt(*_RECEIVE_ERRORS[key[1]], 1)
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        caller = self._callers[key] = _Caller(channel)
        asyncio.get_running_loop().add_reader(channel, self._read, key[0], caller)
        return caller

    def _remove(self, key: tuple[int, int]) -> None:
        channel = self._callers.pop(key).channel
        asyncio.get_running_loop().remove_reader(channel)
        channel.close()

    def _read(self, number: int, caller: _Caller) -> None:
        with suppress(OSError):
            for _ in range(_AT_ONCE):
                payload, sender = caller.channel.recvfrom(LONGEST_DATAGRAM + 1)
                far_end = Destination.of(sender)
                if far_end in caller.far_ends and len(payload) <= LONGEST_DATAGRAM:
                    caller.active = time.monotonic()
                    self._tally.add(read=len(payload))
                    self._number += 1
                    frame = CallDatagram(self._number, number, far_end, payload).frame()
                    post(frame, self._ways_back, caller.pace)
        with suppress(OSError):
            for _ in range(_AT_ONCE):
                *_, sender = caller.channel.recvmsg(0, 0, socket.MSG_ERRQUEUE)
                if sender and (far_end := Destination.of(sender)) in caller.far_ends:
                    self._report(number, far_end)

    def _report(self, number: int, far_end: Destination) -> None:
        """Tell the router that a datagram has not got through, so that it may try directly."""
        self._number += 1
        frame = CallDatagram(self._number, number, far_end, b"").frame(Kind.UNDELIVERED)
        for outbox in self._ways_back:
            if outbox.version > 1:
                outbox.put(frame)
