"""What the relay does for one router that has proved who it is."""

import asyncio
import ipaddress
import socket
import time
from collections.abc import Callable

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.routes import interface_towards
from flowsplit.relay.carrier import Carrier, Outbox, connect, splice, together
from flowsplit.relay.frames import (
    CallDatagram,
    Destination,
    Frame,
    FrameError,
    Kind,
    Ping,
    Pong,
    opened,
)
from flowsplit.relay.server.calls import RelayedCalls

MOST_CARRIERS = 10_000  # of one router

_FULL = 0.9  # of that, from which it is told to send no more
_CONNECT_PATIENCE = 60.0  # seconds; the client has mostly given up long before
_SILENT_PATH = 10.0  # seconds without a ping, after which a path's plain carrier is closed
_GONE = 600.0  # seconds without a ping by any path, after which the router's connections are
# Addresses on the internet, as far as routes can tell. Nothing is sent to them.
_ANYWHERE = (ipaddress.ip_address("192.0.2.1"), ipaddress.ip_address("2001:db8:f::1"))


class ServedRouter:
    def __init__(self, name: str, may_reach: Callable[[Destination], bool]) -> None:
        self.name = name
        self.carriers: set[asyncio.Task[None]] = set()
        self._may_reach = may_reach
        self._calls = RelayedCalls(may_reach)
        self._heard = time.monotonic()

    def tend(self) -> None:
        self._calls.expire()
        if time.monotonic() - self._heard > _GONE:
            self.dismiss()

    def dismiss(self) -> None:
        self._calls.expire(idle=0)
        for task in self.carriers:
            task.cancel()

    async def serve(self, carrier: Carrier) -> None:
        """Until the carrier ends, which always raises."""
        self._heard = time.monotonic()
        frame = await carrier.receive()
        while frame.kind == Kind.OPEN:
            await self._connect(carrier, Destination.unpack(frame.body))
            frame = await carrier.receive()
        outbox = Outbox(carrier)
        try:
            await together(outbox.run(), self._serve_path(carrier, outbox, frame))
        finally:
            self._calls.ways_back.discard(outbox)

    async def _connect(self, carrier: Carrier, destination: Destination) -> None:
        if not self._may_reach(destination):
            raise ConnectionRefusedError
        with socket.socket(FAMILIES[destination.address.version], socket.SOCK_STREAM) as server:
            server.setblocking(False)
            began = time.monotonic()
            async with asyncio.timeout(_CONNECT_PATIENCE):
                await connect(server, destination.for_socket)
            await carrier.send(opened(time.monotonic() - began))
            await splice(server, carrier)

    async def _serve_path(self, carrier: Carrier, outbox: Outbox, frame: Frame) -> None:
        while True:
            if frame.kind == Kind.DATAGRAM:
                self._calls.send(CallDatagram.unpack(frame.body))
            elif frame.kind == Kind.PING:
                self._answer(Ping.unpack(frame.body), outbox)
            else:
                raise FrameError("a frame is out of place")
            await asyncio.sleep(0)  # a flood must not keep other routers waiting
            async with asyncio.timeout(_SILENT_PATH):
                frame = await carrier.receive()

    def _answer(self, ping: Ping, outbox: Outbox) -> None:
        self._heard = time.monotonic()
        ways_back = self._calls.ways_back
        (ways_back.add if ping.carries_calls else ways_back.discard)(outbox)
        full = len(self.carriers) >= _FULL * MOST_CARRIERS
        has_ipv4, has_ipv6 = (bool(interface_towards(address)) for address in _ANYWHERE)
        outbox.put(Pong(ping.sent, full, has_ipv4, has_ipv6).frame())
