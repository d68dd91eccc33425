"""UDP that the gate has diverted to the proxy. Each datagram goes to the relay by two paths.

A flow that leaves the relay changes its address, which many programs do not survive. So it leaves
only if it does not get through. What the proxy learns of a service counts for its later flows.
"""

import asyncio
import ipaddress
import math
import os
import socket
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from flowsplit.linux import conntrack, netlink
from flowsplit.linux.values import Endpoints
from flowsplit.relay.control import FREE, ONLY
from flowsplit.relay.frames import LONGEST_DATAGRAM, CallDatagram, Destination, Duplicates, Kind
from flowsplit.relay.outbox import Outbox, Pace, post
from flowsplit.relay.proxy.gate import Gate, OfferedPacket
from flowsplit.relay.proxy.recent import remember
from flowsplit.relay.proxy.signatures import is_bulk

_MOST_CALLS = 1024  # as many as the relay keeps for one router
_IDLE = 180.0  # seconds: longer than conntrack remembers a flow, so that it decides
_DIRECT_FOR = 3600.0  # seconds for which a heavy or unreached service is then called directly
_MOST_DIRECT = 4096  # such services that are remembered
# Seconds without an answer after which a flow goes directly. A firewall may silently keep the relay
# from its far end, and the relay does not pass on an answer from another port.
_UNANSWERED = 1.5
# The same for a socket that has had answers from elsewhere. It may have told a peer of the relay's
# address, and be waiting for that peer to open its own NAT.
_PUNCHING = 15.0
_STREAMING = 15  # datagrams in that time, which are no retries of a question but a one-way stream
_PACKET_INFO = {4: (socket.IPPROTO_IP, 8), 6: (socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO)}
_AT_ONCE = 64  # datagrams that are read before other work gets its turn
_BUFFER = 2 << 20  # bytes, for the bursts of all hosts' calls; the kernel may allow less


@dataclass
class _Call:
    caller: int
    ends: Endpoints
    channel: socket.socket
    sender: Any  # as the socket sees the LAN host
    ancillary: list[tuple[int, int, bytes]]  # which names the address that it was redirected to
    first: OfferedPacket | None  # None if an earlier proxy has diverted it
    began: float
    active: float
    checked: float  # when conntrack last said where it leads
    sent: int = 0  # datagrams
    is_answered: bool = False
    up: Pace = field(default_factory=Pace)
    down: Pace = field(default_factory=Pace)

    @property
    def far_end(self) -> Destination:
        return Destination(self.ends.destination, self.ends.port)

    @property
    def is_held(self) -> bool:
        """Whether a rule, `sticky` or `allow` holds it to the relay."""
        return bool(self.first and self.first.terms != FREE)


class ProxiedCalls:
    """`port` is that of its sockets. `ways_out` gives the outboxes of the paths for calls."""

    def __init__(self, gate: Gate, port: int, ways_out: Callable[[], Sequence[Outbox]]) -> None:
        self._gate = gate
        self._port = port
        self._ways_out = ways_out
        self._kernel = netlink.Netlink(netlink.NETFILTER)
        self._by_sender: dict[Any, _Call] = {}
        self._by_far_end: dict[tuple[int, Destination], _Call] = {}
        self._diverted: dict[Endpoints, OfferedPacket] = {}  # until each reaches a socket
        self._direct: dict[Destination, float] = {}  # services, and until when
        self._duplicates = Duplicates()
        # At random, so that the relay takes nothing for the last proxy's.
        self._number = int.from_bytes(os.urandom(7))
        self._salt = os.urandom(8)

    def __len__(self) -> int:
        return len(self._by_sender)

    def listen(self, channel: socket.socket, version: int) -> None:
        channel.setsockopt(*_PACKET_INFO[version], 1)
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        asyncio.get_running_loop().add_reader(channel, self._read, channel)

    def consider(self, offer: OfferedPacket) -> None:
        """Choose the way of a flow. More of its datagrams may have reached the gate before the
        first was dealt with, and they follow that."""
        if self._takes(offer):
            with suppress(OSError):
                self._gate.divert(offer, self._port)
                remember(self._diverted, offer.ends, offer, _MOST_CALLS)
        if self._gate.is_diverted(offer):
            self._gate.deliver(offer)
        elif offer.terms != ONLY:
            self._gate.send_directly(offer)

    def hear(self, kind: Kind, datagram: CallDatagram) -> None:
        """Take a DATAGRAM or an UNDELIVERED from the relay."""
        call = self._by_far_end.get((datagram.caller, datagram.far_end))
        if not (call and self._duplicates.is_new(datagram.number)):
            return
        if kind == Kind.DATAGRAM:
            self._deliver(call, datagram.payload)
        elif not (call.is_held or call.caller in self._answered_callers()):
            self._leave(call)
            if call.first:  # nobody has had it, so its sender need not try again
                self._gate.send_directly(call.first)

    def tend(self) -> None:
        """Let go of calls that are idle or unanswered. Call it a few times a second."""
        now = time.monotonic()
        calls = list(self._by_sender.values())
        services = {call.far_end for call in calls if call.is_answered}
        hosts = {service.address for service in services}
        callers = self._answered_callers()
        for call in calls:
            if call.up.is_heavy or call.down.is_heavy:
                self._avoid(call.far_end)
            is_one_way = call.sent >= _STREAMING and call.far_end.address in hosts
            stays = call.is_held or is_one_way or call.far_end in services
            patience = _PUNCHING if call.caller in callers else _UNANSWERED
            if now - call.active > _IDLE:
                self._forget(call)
            elif not stays and now - call.began > patience:
                self._leave(call)

    def _answered_callers(self) -> set[int]:
        return {call.caller for call in self._by_sender.values() if call.is_answered}

    def _takes(self, offer: OfferedPacket) -> bool:
        if offer.terms == FREE:
            is_avoided = time.monotonic() < self._direct.get(offer.destination, -math.inf)
            if is_avoided or is_bulk(offer.datagram):
                return False
        return offer.terms == ONLY or len(self) < _MOST_CALLS

    def _deliver(self, call: _Call, payload: bytes) -> None:
        call.active = time.monotonic()
        call.is_answered = True
        call.down.count(len(payload))
        try:
            call.channel.sendmsg([payload], call.ancillary, 0, call.sender)
        except PermissionError:  # the router's output chain has dropped it
            self._gate.obstructions += 1
        except OSError:
            pass

    def _read(self, channel: socket.socket) -> None:
        with suppress(OSError):
            for _ in range(_AT_ONCE):
                payload, ancillary, flags, sender = channel.recvmsg(LONGEST_DATAGRAM, 64)
                call = self._by_sender.get(sender)
                # The host may since have used the same port for another far end.
                if not call or time.monotonic() - call.checked > 1:
                    call = self._look_up(channel, sender, ancillary)
                if call and not flags & socket.MSG_TRUNC:
                    self._send(call, payload)
                elif call and not call.is_held:  # no frame can hold it
                    self._leave(call)

    def _send(self, call: _Call, payload: bytes) -> None:
        call.active = time.monotonic()
        call.sent += 1
        self._number += 1
        datagram = CallDatagram(self._number, call.caller, call.far_end, payload)
        post(datagram.frame(), self._ways_out(), call.up)

    def _look_up(
        self, channel: socket.socket, sender: Any, ancillary: list[tuple[int, int, bytes]]
    ) -> _Call | None:
        """The call of a datagram from `sender`, or None if it was sent to the proxy itself."""
        host = Destination.of(sender)
        info = ancillary[0][2]  # in_pktinfo or in6_pktinfo
        own = ipaddress.ip_address(info[8:12] if host.address.version == 4 else info[:16])
        reply = Endpoints(own, self._port, *host)
        entry = conntrack.find(self._kernel, socket.IPPROTO_UDP, reply, reply=True)
        if not entry or not entry.destination_translated:
            return None
        ends = entry.original
        now = time.monotonic()
        first = self._diverted.pop(ends, None)
        if (known := self._by_sender.get(sender)) and known.ends == ends:
            known.checked = now
            return known
        if known:
            self._forget(known)
        if len(self) >= _MOST_CALLS:
            self._forget(min(self._by_sender.values(), key=lambda call: call.active))
        # One port at the relay for each socket of a host, as STUN expects.
        caller = hash((self._salt, ends.source.packed, ends.source_port)) & 0xFFFFFFFF
        call = _Call(caller, ends, channel, sender, ancillary, first, now, now, now)
        self._by_sender[sender] = call
        self._by_far_end[caller, call.far_end] = call
        return call

    def _avoid(self, service: Destination) -> None:
        remember(self._direct, service, time.monotonic() + _DIRECT_FOR, _MOST_DIRECT)

    def _leave(self, call: _Call) -> None:
        """Have the call's next datagram come to the gate again, and go directly from there."""
        self._avoid(call.far_end)
        self._forget(call)
        conntrack.forget(self._kernel, socket.IPPROTO_UDP, call.ends)

    def _forget(self, call: _Call) -> None:
        del self._by_sender[call.sender]
        if self._by_far_end.get((call.caller, call.far_end)) is call:
            del self._by_far_end[call.caller, call.far_end]
