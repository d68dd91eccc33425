"""What the relay does for one router that has proved who it is."""

import asyncio
import socket
import time
from collections import deque
from enum import StrEnum
from typing import Protocol

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.routes import interface_towards
from flowsplit.relay.carrier import GONE_AFTER, Carrier, connect, keep_alive, together
from flowsplit.relay.frames import (
    RESET_END,
    CallDatagram,
    Destination,
    Frame,
    FrameError,
    Hello,
    Kind,
    Ping,
    Pong,
    burst,
    burst_size,
    filler,
    opened,
)
from flowsplit.relay.outbox import Outbox
from flowsplit.relay.reach import ANYWHERE
from flowsplit.relay.server.calls import RelayedCalls
from flowsplit.relay.server.state import PairedRouterStatus
from flowsplit.relay.splice import Splice
from flowsplit.relay.tally import Tally

_MOST_CARRIERS = 10_000  # of one router
_FULL = 0.9  # of that, or of the relay's files, from which it is told to send no more
_CONNECT_PATIENCE = 30.0  # seconds; a router that has any other way has taken that long before
# Seconds between looks at whether the router still wants a connection. One that it has given up
# must end before a lost SYN is sent again, or the server would see it come and be reset.
_HANG_UP_CHECK = 0.2
_FORBIDDEN_KEPT = 4  # refused destinations that `status` names
_SILENT_PATH = 10.0  # seconds without a ping, after which a path's plain carrier is closed
_SPARE_LASTS = 300.0  # seconds: a router of version 1 sends no heartbeats, and keeps one for 240
# Seconds between probes of a quiet server. The client's own probes end at the proxy.
_PROBE_SERVER_EVERY = 25


class Refusal(StrEnum):
    """Why a router's connection or call was not made."""

    OFF_LIMITS = "off-limits"
    UNREACHABLE = "unreachable"
    FULL = "full"


class RelayHost(Protocol):
    """What a router's service needs of the relay as a whole."""

    @property
    def hello(self) -> Hello: ...

    def may_reach(self, destination: Destination) -> bool: ...

    def files_used(self) -> float: ...


class ServedRouter:
    def __init__(self, name: str, host: RelayHost) -> None:
        self.name = name
        self.carriers: set[asyncio.Task[None]] = set()
        self.refused = dict.fromkeys(Refusal, 0)
        self.tunnels: Frame | None = None  # its terms and keys
        self._forbidden: deque[str] = deque(maxlen=_FORBIDDEN_KEPT)
        self._tally = Tally()
        self._paths = 0
        self._connections = 0
        self._host = host
        self._calls = RelayedCalls(self._may_reach, self._tally)
        self._heard = time.monotonic()

    @property
    def fullness(self) -> float:
        """How near it is to a limit, from 0 to 1, at which it gets no more carriers."""
        return max(len(self.carriers) / _MOST_CARRIERS, self._host.files_used())

    def status(self) -> PairedRouterStatus:
        return PairedRouterStatus(
            name=self.name,
            paths=self._paths,
            connections=self._connections,
            calls=len(self._calls),
            sent=self._tally.written,
            received=self._tally.read,
            refused={why.value: count for why, count in self.refused.items()},
            forbidden=tuple(self._forbidden),
        )

    def tend(self) -> None:
        """Let go of what has fallen silent. Call it about once a second."""
        self._calls.expire()
        if time.monotonic() - self._heard > GONE_AFTER:
            self.dismiss()

    def dismiss(self) -> None:
        """End all its connections and calls."""
        self._calls.expire(idle=0)
        for task in self.carriers:
            task.cancel()

    async def serve(self, carrier: Carrier) -> None:
        """Serve a carrier until it ends, which always raises."""
        self._heard = time.monotonic()
        hello = self._host.hello
        if carrier.version > 1:
            await carrier.send(hello.frame())
        while (frame := await _next_order(carrier)).kind in (Kind.OPEN, Kind.BURST):
            if frame.kind == Kind.OPEN:
                await self._connect(carrier, Destination.unpack(frame.body))
            else:
                for answer in (*filler(burst_size(frame.body)), burst(0)):
                    await carrier.send(answer)
                await asyncio.sleep(0)
        outbox = Outbox(carrier)
        self._paths += 1
        try:
            await together(outbox.run(), self._serve_path(carrier, outbox, frame, hello))
        finally:
            self._paths -= 1
            self._calls.answer_by(outbox, False)

    async def _connect(self, carrier: Carrier, destination: Destination) -> None:
        began = time.monotonic()
        try:
            server = await self._reach(destination, carrier)
        except OSError:
            if carrier.version == 1:
                raise
            await carrier.send(RESET_END)
            await carrier.skip_to_end()
            return
        self._connections += 1
        try:
            await carrier.send(opened(time.monotonic() - began))
            await Splice(server, carrier, self._tally).run()
        finally:
            self._connections -= 1
            server.close()

    def _may_reach(self, destination: Destination) -> bool:
        if self._host.may_reach(destination):
            return True
        self.refused[Refusal.OFF_LIMITS] += 1
        if str(destination) not in self._forbidden:
            self._forbidden.append(str(destination))
        return False

    async def _reach(self, destination: Destination, carrier: Carrier) -> socket.socket:
        if not self._may_reach(destination):
            raise PermissionError
        kind = socket.SOCK_STREAM | socket.SOCK_NONBLOCK
        server = socket.socket(FAMILIES[destination.address.version], kind)
        try:
            async with asyncio.timeout(_CONNECT_PATIENCE):
                await _connect_for(carrier, server, destination)
        except BaseException:
            self.refused[Refusal.UNREACHABLE] += 1
            server.close()
            raise
        keep_alive(server, _PROBE_SERVER_EVERY, GONE_AFTER)
        return server

    async def _serve_path(
        self, carrier: Carrier, outbox: Outbox, frame: Frame, hello: Hello
    ) -> None:
        offered = None
        while True:
            if frame.kind == Kind.DATAGRAM:
                self._calls.send(CallDatagram.unpack(frame.body))
            elif frame.kind == Kind.PING:
                self._answer(Ping.unpack(frame.body), outbox)
            else:
                raise FrameError("a frame is out of place")
            if carrier.version > 1 and hello is not self._host.hello:  # it has been reloaded
                hello = self._host.hello
                outbox.put(hello.frame())
            if carrier.version > 1 and self.tunnels and self.tunnels != offered:
                offered = self.tunnels
                outbox.put(offered)
            await asyncio.sleep(0)  # a flood must not keep other routers waiting
            async with asyncio.timeout(_SILENT_PATH):
                frame = await carrier.receive()

    def _answer(self, ping: Ping, outbox: Outbox) -> None:
        self._heard = time.monotonic()
        self._calls.answer_by(outbox, ping.carries_calls)
        full = self.fullness >= _FULL
        has_ipv4, has_ipv6 = (bool(interface_towards(address)) for address in ANYWHERE.values())
        outbox.put(Pong(ping.sent, full, has_ipv4, has_ipv6).frame())


async def _connect_for(carrier: Carrier, server: socket.socket, destination: Destination) -> None:
    """Connect to a server, unless the router hangs up first, as it does when it goes directly."""
    connecting = asyncio.create_task(connect(server, destination.for_socket))
    try:
        while not connecting.done():
            if carrier.is_hung_up:
                raise ConnectionAbortedError
            await asyncio.wait([connecting], timeout=_HANG_UP_CHECK)
        connecting.result()
    finally:
        if connecting.cancel():
            await asyncio.wait([connecting])  # so that it lets go of the socket


async def _next_order(carrier: Carrier) -> Frame:
    """A free carrier's next frame, past heartbeats and filler. Raises TimeoutError at silence."""
    while True:
        async with asyncio.timeout(GONE_AFTER if carrier.version > 1 else _SPARE_LASTS):
            frame = await carrier.receive()
        if frame.kind != Kind.DATA:
            return frame
        await asyncio.sleep(0)
