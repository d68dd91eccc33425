"""The proxy's way to the relay by each path: whether it answers, and whether MPTCP gets through."""

import asyncio
import base64
import ipaddress
import math
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable

from flowsplit.linux.mptcp import is_multipath, mptcp_socket
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.system import KernelError
from flowsplit.relay.carrier import Carrier, Outbox, connect, together
from flowsplit.relay.control import CONNECTING, BondPath, PathReport, ProxyOrders
from flowsplit.relay.frames import CallDatagram, FrameError, Kind, Ping, Pong
from flowsplit.relay.keys import Identity, tls_context

PATIENCE = 2.5  # seconds without an answer: a full queue and one retransmission

_PING_EVERY = 0.5  # seconds, so that five in a row must go unanswered
_FIRST_RETRY = 0.5  # seconds, doubling up to the next
_LONGEST_RETRY = 4.0  # so that a path which returns is soon back in the bond
_MPTCP_CHECK_EVERY = 300.0  # seconds; a provider seldom starts or stops stripping it
_ROUND_TRIPS = 20  # of which the least counts, as the one that met no queue


class Dialler:
    """Opens carriers to one relay."""

    def __init__(self, orders: ProxyOrders) -> None:
        self.address = ipaddress.ip_address(orders.address)
        self._place = (orders.address, orders.port)
        self._pinned = base64.b64decode(orders.relay_certificate)
        own = Identity(orders.certificate, orders.key)
        self._context = tls_context(own, [orders.relay_certificate], server=False)

    async def connect(self, path: BondPath, multipath: bool) -> socket.socket:
        if multipath:
            channel = mptcp_socket(self.address.version)
        else:
            channel = socket.socket(FAMILIES[self.address.version], socket.SOCK_STREAM)
            channel.setblocking(False)
        try:
            if not multipath:  # further subflows would inherit it
                channel.setsockopt(
                    socket.SOL_SOCKET, socket.SO_BINDTODEVICE, path.interface.encode()
                )
            channel.bind((path.address, 0))
            async with asyncio.timeout(PATIENCE):
                await connect(channel, self._place)
        except BaseException:
            channel.close()
            raise
        return channel

    async def open(self, path: BondPath, multipath: bool) -> Carrier:
        carrier = Carrier(await self.connect(path, multipath), self._context)
        try:
            async with asyncio.timeout(PATIENCE):
                if await carrier.shake_hands() != self._pinned:
                    raise FrameError("this is not the relay that was paired")
        except BaseException:
            carrier.close()
            raise
        return carrier


class PathWatch:
    """Keeps a plain carrier open by one path, for pings and for calls."""

    def __init__(
        self, path: BondPath, dialler: Dialler, deliver: Callable[[CallDatagram], None]
    ) -> None:
        self.path = path
        self.strips_mptcp = False
        self.carries_calls = False
        self.outbox: Outbox | None = None
        self.pong: Pong | None = None
        self.heard = -math.inf
        self._dialler = dialler
        self._deliver = deliver
        self._round_trips: deque[float] = deque(maxlen=_ROUND_TRIPS)
        self._trouble = CONNECTING
        self.task = asyncio.create_task(self._keep_open())

    @property
    def round_trip(self) -> float | None:
        return min(self._round_trips, default=None)

    def report(self) -> PathReport:
        return PathReport(self.path.slot, self.round_trip, self.strips_mptcp, self._trouble)

    async def _keep_open(self) -> None:
        pause = _FIRST_RETRY
        while True:
            try:
                await self._check_mptcp()
                await self._serve(await self._dialler.open(self.path, multipath=False))
            except (OSError, KernelError) as error:
                self._trouble = _explained(error)
            pause = _FIRST_RETRY if self._round_trips else min(2 * pause, _LONGEST_RETRY)
            self._round_trips.clear()
            await asyncio.sleep(pause)

    async def _serve(self, carrier: Carrier) -> None:
        outbox = self.outbox = Outbox(carrier)
        try:
            await together(outbox.run(), self._ping(outbox), self._listen(carrier), self._recheck())
        finally:
            self.outbox = None
            carrier.close()

    async def _ping(self, outbox: Outbox) -> None:
        began = time.monotonic()
        while time.monotonic() - max(self.heard, began) < PATIENCE:
            outbox.put(Ping(time.monotonic(), self.carries_calls).frame())
            await asyncio.sleep(_PING_EVERY)
        raise TimeoutError

    async def _listen(self, carrier: Carrier) -> None:
        while True:
            kind, body = await carrier.receive()
            if kind == Kind.DATAGRAM:
                self._deliver(CallDatagram.unpack(body))
            elif kind == Kind.PONG:
                self.pong = Pong.unpack(body)
                self.heard = time.monotonic()
                self._round_trips.append(self.heard - self.pong.sent)
                self._trouble = ""
            else:
                raise FrameError("a frame is out of place")

    async def _recheck(self) -> None:
        while True:
            await asyncio.sleep(_MPTCP_CHECK_EVERY)
            await self._check_mptcp()

    async def _check_mptcp(self) -> None:
        with await self._dialler.connect(self.path, multipath=True) as trial:
            self.strips_mptcp = not is_multipath(trial)


def _explained(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return "this is not the relay that was paired"
    if isinstance(error, ssl.SSLError) and "ALERT" in str(error.reason):
        return "the relay does not know this router"
    if isinstance(error, TimeoutError):
        return "no answer"
    return str(getattr(error, "strerror", None) or error).lower()
