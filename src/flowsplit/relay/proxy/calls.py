"""UDP that the gate has diverted to the proxy. Each datagram goes to the relay by two paths."""

import asyncio
import ipaddress
import os
import socket
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from flowsplit.linux import conntrack, netlink
from flowsplit.linux.values import Endpoints
from flowsplit.relay.frames import LONGEST_DATAGRAM, CallDatagram, Destination, Duplicates, Frame

_MOST_CALLS = 1024  # as many as the relay keeps for one router
_IDLE = 180.0  # seconds: longer than conntrack remembers a flow, so that it decides
# A flow that has carried more than this many bit/s for a second is no call. One stream of video in
# a meeting takes about 2 Mbit/s, and each bit is sent twice.
_HEAVY = 2e6
# Seconds without an answer after which a flow goes directly. The relay may be unable to reach its
# far end, and passes on neither a refusal nor an answer to another port.
_UNANSWERED = 1.5
_PACKET_INFO = {4: (socket.IPPROTO_IP, 8), 6: (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO)}
_AT_ONCE = 64  # datagrams that are read before other work gets its turn


@dataclass
class _Call:
    caller: int
    far_end: Destination
    channel: socket.socket
    sender: Any  # as the socket sees the LAN host
    ancillary: list[tuple[int, int, bytes]]  # which names the address that it was redirected to
    active: float
    checked: float  # when conntrack last said where it leads
    began: float
    is_held: bool  # to the relay, by a rule or by `sticky`
    is_answered: bool = False
    carried: int = 0  # bytes since the last `tend`


class ProxiedCalls:
    def __init__(self, send: Callable[[Frame], None]) -> None:
        self._send = send
        self._kernel = netlink.Netlink(netlink.NETFILTER)
        self._by_sender: dict[Any, _Call] = {}
        self._by_far_end: dict[tuple[int, Destination], _Call] = {}
        self.held: deque[Destination] = deque(
            maxlen=_AT_ONCE
        )  # senders, until their first datagram
        self._duplicates = Duplicates()
        # At random, so that the relay takes nothing for the last proxy's.
        self._number = int.from_bytes(os.urandom(7))
        self._salt = os.urandom(8)
        self._tended = time.monotonic()

    def __len__(self) -> int:
        return len(self._by_sender)

    @property
    def is_full(self) -> bool:
        return len(self) >= _MOST_CALLS

    def listen(self, channel: socket.socket, version: int) -> None:
        channel.setsockopt(*_PACKET_INFO[version], 1)
        asyncio.get_running_loop().add_reader(channel, self._read, channel)

    def deliver(self, datagram: CallDatagram) -> None:
        call = self._by_far_end.get((datagram.caller, datagram.far_end))
        if call and self._duplicates.is_new(datagram.number):
            self._count(call, datagram.payload)
            call.is_answered = True
            with suppress(OSError):
                call.channel.sendmsg([datagram.payload], call.ancillary, 0, call.sender)

    def tend(self) -> list[Destination]:
        """Forget idle calls. Returns the services that are to be reached directly."""
        now = time.monotonic()
        if (seconds := now - self._tended) < 1:
            return []
        self._tended = now
        heavy = []
        answering = {call.far_end for call in self._by_sender.values() if call.is_answered}
        for call in list(self._by_sender.values()):
            is_unanswered = call.far_end not in answering and now - call.began > _UNANSWERED
            leaves = not call.is_held and (is_unanswered or 8 * call.carried / seconds > _HEAVY)
            call.carried = 0
            if leaves:
                heavy.append(call.far_end)
            if leaves or now - call.active > _IDLE:
                self._forget(call)
        return heavy

    def _read(self, channel: socket.socket) -> None:
        with suppress(OSError):
            for _ in range(_AT_ONCE):
                payload, ancillary, flags, sender = channel.recvmsg(LONGEST_DATAGRAM, 64)
                call = self._by_sender.get(sender)
                # The host may since have used the same port for another far end.
                if not call or time.monotonic() - call.checked > 1:
                    call = self._look_up(channel, sender, ancillary)
                if call and not flags & socket.MSG_TRUNC:
                    self._count(call, payload)
                    self._number += 1
                    self._send(
                        CallDatagram(self._number, call.caller, call.far_end, payload).frame()
                    )

    def _look_up(
        self, channel: socket.socket, sender: Any, ancillary: list[tuple[int, int, bytes]]
    ) -> _Call | None:
        """The call of a datagram from `sender`, or None if it was sent to the proxy itself."""
        host = Destination.of(sender)
        info = ancillary[0][2]  # in_pktinfo or in6_pktinfo
        own = ipaddress.ip_address(info[8:12] if host.address.version == 4 else info[:16])
        reply = Endpoints(own, channel.getsockname()[1], *host)
        entry = conntrack.find(self._kernel, socket.IPPROTO_UDP, reply, reply=True)
        if not entry or not entry.destination_translated:
            return None
        ends = entry.original
        far_end = Destination(ends.destination, ends.port)
        now = time.monotonic()
        if (known := self._by_sender.get(sender)) and known.far_end == far_end:
            known.checked = now
            return known
        if known:
            self._forget(known)
        if self.is_full:
            self._forget(min(self._by_sender.values(), key=lambda call: call.active))
        # One port at the relay for each socket of a host, as STUN expects.
        caller = hash((self._salt, ends.source.packed, ends.source_port)) & 0xFFFFFFFF
        call = _Call(caller, far_end, channel, sender, ancillary, now, now, now, host in self.held)
        self._by_sender[sender] = call
        self._by_far_end[caller, far_end] = call
        return call

    def _count(self, call: _Call, payload: bytes) -> None:
        call.active = time.monotonic()
        call.carried += len(payload)

    def _forget(self, call: _Call) -> None:
        del self._by_sender[call.sender]
        if self._by_far_end.get((call.caller, call.far_end)) is call:
            del self._by_far_end[call.caller, call.far_end]
