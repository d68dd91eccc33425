"""What becomes of each TCP connection whose SYN waits at the gate.

The client is answered only once the relay has reached the server, unless that server answered a
moment ago. Until then the connection can still go directly, and does so at any sign of trouble.
The client then learns from the server itself whether its port is closed or its address dead.
"""

import asyncio
import errno
import math
import socket
import time
from contextlib import suppress
from dataclasses import dataclass

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.values import Endpoints
from flowsplit.relay.carrier import Carrier, keep_alive, reset, start_task
from flowsplit.relay.control import FREE, ONLY
from flowsplit.relay.frames import RESET_END, Destination, Frame, FrameError, Kind, time_to_open
from flowsplit.relay.proxy.bond import RelayBond
from flowsplit.relay.proxy.chooser import WATCHED_FOR, WatchedTransfer
from flowsplit.relay.proxy.detour import time_handshake
from flowsplit.relay.proxy.gate import Gate, OfferedPacket, own_address_towards
from flowsplit.relay.splice import Splice

# Seconds that the relay may take to connect, beyond its own round trip: enough for a server on the
# other side of the world, and less than the second after which a client sends its SYN again.
_CONNECT_PATIENCE = 0.5
_LAST_RESORT_PATIENCE = 30.0  # the same, for a connection that may go no other way
_CARRIER_PATIENCE = 0.4  # seconds for a carrier to be opened: what is left of that second
_LISTENER_PATIENCE = 0.1  # seconds for the router's own kernel to answer a SYN
_LISTENER_TRUSTED = 0.5  # seconds for which that is then not tried again
_CLIENT_PATIENCE = 10.0  # seconds for the client to finish its handshake, if three packets are lost
# Seconds after which a client that has not acknowledged the listener's answer, though that was sent
# twice, is taken not to have had it. It sends its third SYN after 3.
_ANSWER_PATIENCE = 2.5
# The relay answers a server's keepalives, so the proxy must find out if the client has gone. In
# seconds: a laptop may sleep for as long as Linux's own keepalive would let it.
_PROBE_CLIENT_EVERY = 300
_CLIENT_GONE_AFTER = 7800.0
_SYN_SENT = 2  # TCP_SYN_SENT
_VERDICT_AFTER = 1.5  # seconds for a server to answer directly, if one SYN is lost
_MOST_WATCHED = 128  # direct connections whose bytes are read, which takes 10 ms for them all
_PAYLOAD = 1448 / 1500  # of the bytes that conntrack counts
_PROBE_EVERY = 0.2  # seconds between measurements of the detour, at least


@dataclass
class _DirectConnection:
    """A connection that was sent directly, and is watched for what it achieves."""

    ends: Endpoints
    transfer: WatchedTransfer
    relay_failed: bool  # and it is not yet known whether going directly works


class Connections:
    """`port` is where the listeners are. Nothing listens on `closed_port`."""

    def __init__(self, gate: Gate, port: int, closed_port: int) -> None:
        self._gate = gate
        self._port = port
        self._closed_port = closed_port
        self._waiting: set[Endpoints] = set()  # at the gate
        self._awaited: dict[Destination, asyncio.Future[socket.socket]] = {}  # by client
        self._direct: list[_DirectConnection] = []
        self._listener_heard = -math.inf
        self._probes: set[asyncio.Task[None]] = set()
        self._probed = -math.inf

    def consider(self, bond: RelayBond, offer: OfferedPacket, has_room: bool) -> None:
        """Choose the way of a connection."""
        if offer.ends in self._waiting:  # its client has sent the SYN again
            return
        now = time.monotonic()
        service = offer.destination
        may_try = has_room and (offer.terms == ONLY or bond.chooser.can_reach(now, service))
        if offer.terms == FREE:
            may_try = may_try and bond.chooser.is_quicker(now, service)
        carrier = bond.pool.take() if may_try else None
        if carrier or (may_try and offer.terms != FREE):
            self._waiting.add(offer.ends)
            start_task(bond.connections, self._bond(bond, offer, carrier))
        else:
            self._let_go(bond, offer, relay_failed=False)

    def accept(self, client: socket.socket, sender: Destination) -> None:
        """Take a connection from a listener. One that the gate has not diverted is reset."""
        client.setblocking(False)
        awaited = self._awaited.pop(sender, None)
        if awaited and not awaited.done():
            awaited.set_result(client)
        else:
            reset(client)

    def tend(self, bond: RelayBond) -> None:
        """Read what the direct connections have achieved. Call it a few times a second."""
        now = time.monotonic()
        for direct in self._direct:
            transfer = direct.transfer
            progress = self._gate.progress(direct.ends)
            if progress:
                transfer.tally.read = round(progress.sent * _PAYLOAD)
                transfer.tally.written = round(progress.received * _PAYLOAD)
            transfer.ended = not progress or progress.ended or now - transfer.began > WATCHED_FOR
            # One that was refused has no entry, and shows nothing against the relay.
            if direct.relay_failed and progress:
                self._find_fault(bond, direct, progress.answered)
        self._direct = [direct for direct in self._direct if not direct.transfer.ended]
        bond.chooser.tend(now)

    def _find_fault(self, bond: RelayBond, direct: _DirectConnection, is_answered: bool) -> None:
        """Remember a service that the relay has failed to reach, if the bond itself was sound."""
        now = time.monotonic()
        is_overdue = now - direct.transfer.began > _VERDICT_AFTER
        was_sound = bond.has_answered_since(direct.transfer.began)
        if was_sound and (is_answered or is_overdue):
            service = Destination(direct.ends.destination, direct.ends.port)
            bond.chooser.note_unreachable(now, service, is_answered)
        direct.relay_failed = not (is_overdue or (was_sound and is_answered))

    def _let_go(self, bond: RelayBond, offer: OfferedPacket, relay_failed: bool) -> None:
        """Send a connection directly, or refuse it if it may not go so."""
        self._waiting.discard(offer.ends)
        if offer.terms == ONLY:
            with suppress(OSError):
                self._gate.divert(offer, self._closed_port)
                self._gate.deliver(offer)
            return
        if not self._gate.progress(offer.ends):  # or else its second SYN has gone ahead
            self._gate.send_directly(offer)
        if len(self._direct) >= _MOST_WATCHED:  # the one that has moved least says least
            least = min(self._direct, key=lambda direct: max(direct.transfer.moved))
            least.transfer.ended = True
            self._direct.remove(least)
        transfer = bond.chooser.begin(time.monotonic(), offer.ends.destination, bonded=False)
        self._direct.append(_DirectConnection(offer.ends, transfer, relay_failed))

    async def _bond(self, bond: RelayBond, offer: OfferedPacket, carrier: Carrier | None) -> None:
        generation = bond.pool.generation
        is_free = False
        try:
            with suppress(OSError):  # the client has been reset, or is let go below
                patience = _LAST_RESORT_PATIENCE if offer.terms == ONLY else _CARRIER_PATIENCE
                carrier = carrier or await bond.pool.wait_for_one(patience)
                is_free = await self._carry(bond, offer, carrier)
        finally:
            if offer.ends in self._waiting:
                self._let_go(bond, offer, relay_failed=False)
            if carrier and is_free:
                bond.pool.give_back(carrier, generation)
            elif carrier:
                carrier.close()

    async def _carry(self, bond: RelayBond, offer: OfferedPacket, carrier: Carrier) -> bool:
        """Returns whether the carrier is free again."""
        if not await self._is_listener_heard(offer):
            return True
        service = offer.destination
        is_known = bond.is_prompt and bond.chooser.has_just_answered(time.monotonic(), service)
        await carrier.send(Frame(Kind.OPEN, service.pack()))
        has_opened = False

        def on_opened(took: float) -> None:
            nonlocal has_opened
            has_opened = True
            bond.chooser.note_answer(time.monotonic(), service)
            if offer.terms == FREE:  # any other may have reason to hide the router's address
                self._measure_detour(bond, service, took)

        if not is_known:
            answer = await self._await_answer(bond, offer, carrier)
            if not answer or answer.kind != Kind.OPENED:
                self._let_go(bond, offer, relay_failed=True)
                if answer:
                    await carrier.send(RESET_END)
                return bool(answer)
            on_opened(time_to_open(answer.body))
        client = await self._answer_client(offer)
        transfer = bond.chooser.begin(time.monotonic(), service.address, bonded=True)
        try:
            await Splice(client, carrier, transfer.tally, on_opened).run()
        finally:
            transfer.ended = True
            self._gate.forget_if_reset(offer)
            if not has_opened:
                bond.chooser.note_failure(service)
        return True

    async def _is_listener_heard(self, offer: OfferedPacket) -> bool:
        """Whether the router's input chain lets a connection reach the listener by the loopback.
        Finding that out later would leave the server with a connection that is reset at once."""
        if time.monotonic() - self._listener_heard < _LISTENER_TRUSTED:
            return True
        own = own_address_towards(offer.ends.source)
        kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
        with socket.socket(FAMILIES[own.version], kind) as trial:
            trial.connect_ex((str(own), self._port))
            if _is_calling(trial):
                await asyncio.sleep(_LISTENER_PATIENCE)
            # The listener resets a connection that it does not expect, and so has heard it.
            error = trial.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if _is_calling(trial) or error not in (0, errno.ECONNRESET):
                self._gate.obstructions += 1
                return False
        self._listener_heard = time.monotonic()
        return True

    async def _await_answer(
        self, bond: RelayBond, offer: OfferedPacket, carrier: Carrier
    ) -> Frame | None:
        """The relay's OPENED or END. None if it has taken too long, or has closed the carrier."""
        path = bond.first_path()
        patience = _CONNECT_PATIENCE + (path.latest_round_trip if path else 0.0)
        with suppress(OSError):
            async with asyncio.timeout(_LAST_RESORT_PATIENCE if offer.terms == ONLY else patience):
                answer = await carrier.receive()
            if answer.kind not in (Kind.OPENED, Kind.END):
                raise FrameError("a frame is out of place")
            return answer
        return None

    async def _answer_client(self, offer: OfferedPacket) -> socket.socket:
        """Lead the client to the listener, and return its connection. Raises OSError."""
        sender = self._gate.divert(offer, self._port)
        arrival: asyncio.Future[socket.socket] = asyncio.Future()
        self._awaited[sender] = arrival
        try:
            self._gate.deliver(offer)
            if await self._is_obstructed(offer, arrival):
                self._gate.obstructions += 1
                self._gate.forget(offer)
                raise ConnectionRefusedError
            self._gate.obstructions = 0
            self._waiting.discard(offer.ends)
            client = await asyncio.wait_for(arrival, _CLIENT_PATIENCE)
            keep_alive(client, _PROBE_CLIENT_EVERY, _CLIENT_GONE_AFTER)
            return client
        finally:
            if self._awaited.get(sender) is arrival:
                del self._awaited[sender]

    async def _is_obstructed(
        self, offer: OfferedPacket, arrival: asyncio.Future[socket.socket]
    ) -> bool:
        """Whether a client's SYN does not reach the listener, or the answers do not reach it."""
        await asyncio.wait([arrival], timeout=_LISTENER_PATIENCE)
        progress = None if arrival.done() else self._gate.progress(offer.ends)
        if progress and not (progress.answered or progress.ended):
            return True
        if progress:
            await asyncio.wait([arrival], timeout=_ANSWER_PATIENCE)
        progress = None if arrival.done() else self._gate.progress(offer.ends)
        return bool(progress and progress.half_open)

    def _measure_detour(self, bond: RelayBond, service: Destination, took: float) -> None:
        """Compare the relay's way to a server, whose last leg `took` so long, with the direct."""
        now = time.monotonic()
        path = bond.first_path()
        is_due = now - self._probed > _PROBE_EVERY
        if not (path and is_due and bond.chooser.wants_detour(now, service.address)):
            return
        self._probed = now
        relayed = (path.round_trip or 0.0) + took

        async def compare() -> None:
            with suppress(OSError):
                direct = await time_handshake(service, path.path)
                bond.chooser.note_round_trips(time.monotonic(), service.address, direct, relayed)

        start_task(self._probes, compare())


def _is_calling(channel: socket.socket) -> bool:
    """Whether a socket has sent its SYN, and has had no answer."""
    return channel.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1)[0] == _SYN_SENT
