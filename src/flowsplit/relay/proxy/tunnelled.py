"""Sends a flow's first packet into a tunnel, and sees that it is answered.

After that the flow is the kernel's. One that the relay cannot get through starts again directly.
"""

import math
import socket
import time
from typing import NamedTuple

from flowsplit.linux.values import Endpoints
from flowsplit.relay.control import HELD, ONLY, TunnelOrders
from flowsplit.relay.frames import Destination
from flowsplit.relay.proxy.gate import Gate, OfferedPacket
from flowsplit.relay.proxy.recent import remember
from flowsplit.relay.proxy.signatures import BULK_PORTS, is_bulk, is_file_sharing, is_quic

# Seconds for a first answer, beyond the relay's round trip.
_PATIENCE = {
    socket.IPPROTO_TCP: 0.5,  # less than the second after which a client sends its SYN again
    socket.IPPROTO_UDP: 1.5,
}
# The same for a socket that has had answers from elsewhere. It may have told a peer of the relay's
# address, and be waiting for that peer to open its own NAT.
_PUNCHING = 15.0
_DIRECT_FOR = 600.0  # seconds for which a service that did not answer is reached directly
_MOST = 4096  # flows, services or sockets that are remembered


class _UnansweredFlow(NamedTuple):
    first: OfferedPacket
    began: float


class TunnelledFlows:
    def __init__(self, gate: Gate) -> None:
        self.orders: TunnelOrders | None = None
        self._gate = gate
        self._waiting: dict[Endpoints, _UnansweredFlow] = {}
        self._direct: dict[Destination, float] = {}  # services, and until when
        self._answered: dict[Destination, float] = {}  # services and hosts' sockets, and when

    def take(self, offer: OfferedPacket) -> bool:
        """Send the flow into a tunnel, if it belongs there. Returns whether it did."""
        orders = self.orders
        if not (orders and (pin := self._pin(orders, offer))):
            return False
        self._gate.send_directly(offer._replace(mark=offer.mark & ~self._gate.mark_mask | pin))
        if offer.protocol == socket.IPPROTO_UDP:
            self._gate.establish(offer)
        is_held = offer.terms == ONLY or (
            offer.terms == HELD and offer.protocol != socket.IPPROTO_TCP
        )
        if not is_held and offer.ends not in self._waiting:
            remember(self._waiting, offer.ends, _UnansweredFlow(offer, time.monotonic()), _MOST)
        return True

    def tend(self, round_trip: float) -> None:
        """Call it a few times a second, with the relay's longest round trip."""
        now = time.monotonic()
        heard = self.orders.heard if self.orders else 0
        for ends, (offer, began) in list(self._waiting.items()):
            caller = Destination(ends.source, ends.source_port)
            if now - began < _PATIENCE[offer.protocol] / 2:
                break
            entry = self._gate.tracked(offer)
            is_known = now - self._answered.get(offer.destination, -math.inf) < _DIRECT_FOR
            is_punching = now - self._answered.get(caller, -math.inf) < _DIRECT_FOR
            patience = _PUNCHING if is_punching else _PATIENCE[offer.protocol] + round_trip
            if entry and entry.mark & heard:
                remember(self._answered, offer.destination, now, _MOST)
                if offer.protocol == socket.IPPROTO_UDP:
                    remember(self._answered, caller, now, _MOST)
            elif entry and not (is_known and offer.protocol == socket.IPPROTO_UDP):
                if now - began < patience:
                    continue
                self._leave(offer, is_known)
            del self._waiting[ends]

    def _leave(self, offer: OfferedPacket, is_known: bool) -> None:
        if not is_known:  # or else only this packet was lost
            remember(self._direct, offer.destination, time.monotonic() + _DIRECT_FOR, _MOST)
        self._gate.forget(offer)
        if (
            offer.protocol == socket.IPPROTO_TCP
        ):  # a datagram may have arrived, and not been answered
            self._gate.send_directly(offer)

    def _pin(self, orders: TunnelOrders, offer: OfferedPacket) -> int | None:
        """The mark for the flow's connection, or None if it does not belong in a tunnel."""
        ends = offer.ends
        is_held = offer.terms in (HELD, ONLY)
        is_avoided = time.monotonic() < self._direct.get(offer.destination, -math.inf)
        if ends.source.version not in orders.versions or (is_avoided and offer.terms != ONLY):
            return None
        if offer.protocol == socket.IPPROTO_TCP:
            is_session = any(first <= ends.port <= last for first, last in orders.sessions)
            return orders.once if is_session and (is_held or orders.takes_sessions) else None
        if not is_held and (len(offer.packet) > orders.mtu or is_file_sharing(offer.datagram)):
            return None
        if ends.port in BULK_PORTS or is_bulk(offer.datagram):
            is_wanted = orders.takes_quic if is_quic(offer.datagram) else orders.takes_vpns
            return orders.once if is_held or is_wanted else None
        return orders.twice if is_held or orders.takes_calls else None
