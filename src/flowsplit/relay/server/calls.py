"""A router's calls: a UDP socket for each of its callers, whichever paths their datagrams take."""

import asyncio
import os
import socket
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from flowsplit.linux.netlink import FAMILIES
from flowsplit.relay.carrier import Outbox
from flowsplit.relay.frames import LONGEST_DATAGRAM, CallDatagram, Destination, Duplicates
from flowsplit.relay.tally import Tally

_MOST_CALLERS = 1024  # of one router; each takes a socket
_MOST_FAR_ENDS = 64  # of one caller; ICE tries a few dozen
_IDLE = 300.0  # seconds, as RFC 4787 recommends for a NAT
_AT_ONCE = 64  # datagrams that are read before other work gets its turn


@dataclass
class _Caller:
    channel: socket.socket
    active: float = 0.0
    far_ends: dict[Destination, None] = field(default_factory=dict)  # only these may answer


class RelayedCalls:
    def __init__(self, may_reach: Callable[[Destination], bool], tally: Tally) -> None:
        self.ways_back: set[Outbox] = set()
        self._may_reach = may_reach
        self._tally = tally
        self._callers: dict[tuple[int, int], _Caller] = {}  # by number and IP version
        self._duplicates = Duplicates()
        self._number = int.from_bytes(os.urandom(7))

    def __len__(self) -> int:
        return len(self._callers)

    def send(self, datagram: CallDatagram) -> None:
        if not self._duplicates.is_new(datagram.number):
            return
        far_end = datagram.far_end
        key = (datagram.caller, far_end.address.version)
        caller = self._callers.get(key)
        with suppress(OSError):
            if not caller or far_end not in caller.far_ends:
                if not self._may_reach(far_end):
                    return
                caller = caller or self._add(key)
                if len(caller.far_ends) >= _MOST_FAR_ENDS:
                    del caller.far_ends[next(iter(caller.far_ends))]
                caller.far_ends[far_end] = None
            caller.active = time.monotonic()
            self._tally.add(written=caller.channel.sendto(datagram.payload, far_end.for_socket))

    def expire(self, idle: float = _IDLE) -> None:
        for key, caller in list(self._callers.items()):
            if time.monotonic() - caller.active >= idle:
                self._remove(key)

    def _add(self, key: tuple[int, int]) -> _Caller:
        if len(self._callers) >= _MOST_CALLERS:
            self._remove(min(self._callers, key=lambda other: self._callers[other].active))
        channel = socket.socket(FAMILIES[key[1]], socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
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
                    for outbox in self.ways_back:
                        outbox.put(frame)
