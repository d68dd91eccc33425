"""The proxy's way to the relay by each path: whether it answers, and whether MPTCP gets through."""

import asyncio
import base64
import errno
import ipaddress
import math
import socket
import ssl
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing, suppress

from flowsplit.linux.mptcp import is_multipath, mptcp_socket
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.system import KernelError
from flowsplit.relay.carrier import Carrier, connect, together
from flowsplit.relay.control import CONNECTING, BondPath, PathReport, ProxyOrders
from flowsplit.relay.frames import (
    CallDatagram,
    FrameError,
    Hello,
    Kind,
    Ping,
    Pong,
    read_tunnel_offer,
)
from flowsplit.relay.keys import Identity, tls_context
from flowsplit.relay.outbox import Outbox
from flowsplit.relay.tunnels import TunnelTerms

PATIENCE = 2.5  # seconds without an answer: a full queue and one retransmission

_PING_EVERY = 0.5  # seconds, so that five in a row must go unanswered
_FIRST_RETRY = 0.5  # seconds, doubling up to the next
_LONGEST_RETRY = 4.0  # so that a path which returns is soon back in the bond
_MPTCP_CHECK_EVERY = 300.0  # seconds; a provider seldom starts or stops stripping it
_ROUND_TRIPS = 20  # of which the least counts, as the one that met no queue


class Dialler:
    """Opens carriers to one relay. `on_hello` hears of each HELLO, before its carrier is used."""

    def __init__(self, orders: ProxyOrders, on_hello: Callable[[Hello], None]) -> None:
        self.on_hello = on_hello
        self.tunnels: tuple[TunnelTerms | None, dict[int, str]] = (None, {})  # and their keys
        self._version = ipaddress.ip_address(orders.address).version
        self._place = (orders.address, orders.port)
        self._pinned = base64.b64decode(orders.relay_certificate)
        own = Identity(orders.certificate, orders.key)
        self._context = tls_context(own, [orders.relay_certificate], server=False)

    async def open(self, path: BondPath, multipath: bool) -> Carrier:
        carrier = Carrier(await self._connect(path, multipath), self._context)
        try:
            async with asyncio.timeout(2 * PATIENCE):
                if await carrier.shake_hands() != self._pinned:
                    raise FrameError("this is not the relay that was paired")
                if carrier.version > 1:
                    self.on_hello(Hello.unpack((await carrier.receive()).body))
        except BaseException:
            carrier.close()
            raise
        return carrier

    async def _connect(self, path: BondPath, multipath: bool) -> socket.socket:
        if multipath:
            channel = mptcp_socket(self._version)
        else:
            channel = socket.socket(FAMILIES[self._version], socket.SOCK_STREAM)
            channel.setblocking(False)
        try:
            # The address alone does not choose the path, since two modems may hand out the same.
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, path.mark)
            channel.bind((path.address, 0))
            async with asyncio.timeout(PATIENCE):
                await connect(channel, self._place)
            if multipath:  # further subflows would inherit it; conntrack now holds this one's path
                channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, 0)
        except BaseException:
            channel.close()
            raise
        return channel


class PathWatch:
    """Keeps a plain carrier open by one path, for pings and for calls."""

    def __init__(
        self, path: BondPath, dialler: Dialler, deliver: Callable[[Kind, CallDatagram], None]
    ) -> None:
        self.path = path
        self.strips_mptcp: bool | None = None  # None until that has been tried
        self.is_barred = False  # nftables refuses MPTCP on it, so that cannot be tried
        self.carries_calls = False
        self.reconnections = 0
        self.outbox: Outbox | None = None
        self.pong: Pong | None = None
        self.heard = -math.inf
        self._dialler = dialler
        self._deliver = deliver
        self._round_trips: deque[float] = deque(maxlen=_ROUND_TRIPS)
        self._unanswered: deque[float] = deque()  # when each such ping was sent
        self._trouble = CONNECTING
        self._check_is_due = asyncio.Event()
        self.task = asyncio.create_task(self._keep_open())

    @property
    def round_trip(self) -> float | None:
        return min(self._round_trips, default=None)

    @property
    def latest_round_trip(self) -> float:
        """What a ping now takes, queues and all: at least as long as one has been under way."""
        waited = time.monotonic() - self._unanswered[0] if self._unanswered else 0.0
        return max(waited, self._round_trips[-1] if self._round_trips else 0.0)

    @property
    def is_connecting(self) -> bool:
        """Whether its first try is still under way."""
        return self.report().trouble == CONNECTING

    @property
    def is_prompt(self) -> bool:
        """Whether its pings are answered in about the usual time."""
        return self.latest_round_trip < (self.round_trip or 0.0) + _PING_EVERY

    def report(self) -> PathReport:
        round_trip = None if self.strips_mptcp is None else self.round_trip
        return PathReport(
            slot=self.path.slot,
            round_trip=round_trip,
            strips_mptcp=bool(self.strips_mptcp),
            trouble=self._trouble or (CONNECTING if round_trip is None else ""),
            queue=0.0 if round_trip is None else self.latest_round_trip - round_trip,
            reconnections=self.reconnections,
        )

    def carry_calls(self, wanted: bool) -> None:
        """Have calls go this way, or not. The relay is told at once, by a ping."""
        if wanted != self.carries_calls and self.outbox:
            self.outbox.put(Ping(time.monotonic(), wanted).frame())
        self.carries_calls = wanted

    def doubt_mptcp(self) -> None:
        """Have it try again whether MPTCP gets through."""
        self._check_is_due.set()

    async def _keep_open(self) -> None:
        pause = _FIRST_RETRY
        while True:
            try:
                await self._serve(await self._dialler.open(self.path, multipath=False))
            except OSError as error:
                self._trouble = _explained(error)
            pause = _FIRST_RETRY if self._round_trips else min(2 * pause, _LONGEST_RETRY)
            self._round_trips.clear()
            self._unanswered.clear()
            await asyncio.sleep(pause)

    async def _serve(self, carrier: Carrier) -> None:
        if self.pong:
            self.reconnections += 1
        if carrier.version == 1:
            self._dialler.tunnels = (TunnelTerms("the relay is of an earlier release"), {})
        outbox = self.outbox = Outbox(carrier)
        try:
            await together(outbox.run(), self._ping(outbox), self._listen(carrier), self._check())
        finally:
            self.outbox = None
            carrier.close()

    async def _ping(self, outbox: Outbox) -> None:
        began = time.monotonic()
        while (now := time.monotonic()) - max(self.heard, began) < PATIENCE:
            self._unanswered.append(now)
            outbox.put(Ping(now, self.carries_calls).frame())
            await asyncio.sleep(_PING_EVERY)
        raise TimeoutError

    async def _listen(self, carrier: Carrier) -> None:
        while True:
            kind, body = await carrier.receive()
            if kind in (Kind.DATAGRAM, Kind.UNDELIVERED):
                self._deliver(kind, CallDatagram.unpack(body))
            elif kind == Kind.PONG:
                self._hear(Pong.unpack(body))
            elif kind == Kind.HELLO:
                self._dialler.on_hello(Hello.unpack(body))
            elif kind == Kind.TUNNELS:
                self._dialler.tunnels = read_tunnel_offer(body)
            else:
                raise FrameError("a frame is out of place")

    def _hear(self, pong: Pong) -> None:
        self.pong = pong
        self.heard = time.monotonic()
        self._round_trips.append(self.heard - pong.sent)
        while self._unanswered and self._unanswered[0] <= pong.sent:
            self._unanswered.popleft()
        self._trouble = ""

    async def _check(self) -> None:
        """Find out, now and then, whether MPTCP gets through."""
        pause = PATIENCE
        while True:
            self._check_is_due.clear()
            passes = await self._passes_mptcp()
            if passes is None and (self.is_barred or (self.pong and self.pong.full)):
                self.strips_mptcp = bool(self.strips_mptcp)
            else:
                # Silence may be a bad moment, so it counts only when the path has just failed so.
                is_certain = passes is not None or pause > PATIENCE
                self.strips_mptcp = not passes if is_certain else self.strips_mptcp
            pause = min(2 * pause, _MPTCP_CHECK_EVERY) if passes is None else PATIENCE
            await asyncio.sleep(pause / 2)
            if passes is not None:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._check_is_due.wait(), _MPTCP_CHECK_EVERY)

    async def _passes_mptcp(self) -> bool | None:
        """Whether a carrier is still MPTCP after data has gone both ways, since some providers
        strip the option only after the SYN. None if no carrier came about."""
        try:
            with closing(await self._dialler.open(self.path, multipath=True)) as trial:
                return is_multipath(trial.socket)
        except KernelError:
            return None
        except OSError as error:
            is_our_fault = error.errno in (errno.EMFILE, errno.ENFILE)
            return not self.strips_mptcp if is_our_fault else None


def _explained(error: OSError) -> str:
    """Why the relay does not answer, in words for its owner."""
    if isinstance(error, ssl.SSLCertVerificationError):
        return "this is not the relay that was paired"
    if isinstance(error, ssl.SSLError) and "ALERT" in str(error.reason):
        return "the relay does not know this router"
    if isinstance(error, TimeoutError):
        return "no answer"
    return str(error.strerror or error).lower()
