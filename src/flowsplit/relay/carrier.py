"""TLS connections between the two ends, and joining a TCP connection to one.

They are asyncio's sockets and not its transports, which take 256 kB for each TLS connection.
Nothing is read until the last piece has been sent, so a slow reader holds its sender back.
"""

import asyncio
import os
import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from flowsplit.relay.frames import (
    LONGEST_BODY,
    PROTOCOL,
    Frame,
    FrameError,
    FrameReader,
    Kind,
    time_to_open,
)

T = TypeVar("T")

_RECORD = 1 << 14  # bytes: the largest of TLS
_TURN = 16  # pieces that one connection may move before the others get their turn
_QUEUED = 64  # datagrams that wait for one path: about a second of a call


class Carrier:
    def __init__(self, connected: socket.socket, context: ssl.SSLContext) -> None:
        connected.setblocking(False)
        with suppress(OSError):
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = context.wrap_socket(
            connected,
            server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER,
            do_handshake_on_connect=False,
        )
        self._reader = FrameReader()

    async def shake_hands(self) -> bytes:
        """Returns the other end's certificate, which it has proved to be its own."""
        await self._when_ready(self.socket.do_handshake)
        if self.socket.selected_alpn_protocol() != PROTOCOL:
            raise FrameError("the other end has another version of flowsplit")
        return self.socket.getpeercert(binary_form=True) or b""

    async def receive(self) -> Frame:
        while (frame := self._reader.take()) is None:
            if not (data := await self._when_ready(lambda: self.socket.recv(_RECORD))):
                raise ConnectionResetError("the other end has closed the connection")
            self._reader.feed(data)
        return frame

    async def send(self, frame: Frame) -> None:
        data = frame.pack()
        while data:
            data = data[await self._when_ready(lambda rest=data: self.socket.send(rest)) :]

    def close(self) -> None:
        self.socket.close()

    async def _when_ready(self, attempt: Callable[..., T]) -> T:
        while True:
            try:
                return attempt()
            except ssl.SSLWantReadError:
                writing = False
            except ssl.SSLWantWriteError:
                writing = True
            await ready(self.socket, writing)


class Outbox:
    """Sends frames without ever holding up whoever has them. What finds no room is lost."""

    def __init__(self, carrier: Carrier) -> None:
        self._carrier = carrier
        self._frames: deque[Frame] = deque(maxlen=_QUEUED)
        self._filled = asyncio.Event()

    def put(self, frame: Frame) -> None:
        self._frames.append(frame)
        self._filled.set()

    async def run(self) -> None:
        while await self._filled.wait():
            self._filled.clear()
            while self._frames:
                await self._carrier.send(self._frames.popleft())


async def ready(channel: socket.socket, writing: bool = False) -> None:
    loop = asyncio.get_running_loop()
    add, remove = (
        (loop.add_writer, loop.remove_writer) if writing else (loop.add_reader, loop.remove_reader)
    )
    done = asyncio.Event()
    descriptor = channel.fileno()
    add(descriptor, done.set)
    try:
        await done.wait()
    finally:
        remove(descriptor)


async def connect(channel: socket.socket, address: tuple[str, int]) -> None:
    """asyncio's own cannot do this for MPTCP."""
    with suppress(BlockingIOError):
        channel.connect(address)
    await ready(channel, writing=True)
    if code := channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run them all. The first error ends the rest, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


async def splice(
    plain: socket.socket, carrier: Carrier, on_opened: Callable[[float], None] = lambda _: None
) -> None:
    """Pass bytes both ways until each has ended, and close `plain`. If that is not a clean end,
    `plain` is reset, and this raises."""
    try:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        await together(_into_carrier(plain, carrier), _out_of_carrier(plain, carrier, on_opened))
    except BaseException:
        reset(plain)
        raise
    plain.close()


def reset(plain: socket.socket) -> None:
    with suppress(OSError):
        plain.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    plain.close()


async def _into_carrier(plain: socket.socket, carrier: Carrier) -> None:
    loop = asyncio.get_running_loop()
    pieces = 0
    while data := await loop.sock_recv(plain, LONGEST_BODY):
        await carrier.send(Frame(Kind.DATA, data))
        del data  # or each idle connection would hold its last piece
        pieces += 1
        if not pieces % _TURN:
            await asyncio.sleep(0)
    await carrier.send(Frame(Kind.FIN))


async def _out_of_carrier(
    plain: socket.socket, carrier: Carrier, on_opened: Callable[[float], None]
) -> None:
    loop = asyncio.get_running_loop()
    pieces = 0
    while (frame := await carrier.receive()).kind != Kind.FIN:
        if frame.kind == Kind.DATA:
            await loop.sock_sendall(plain, frame.body)
        elif frame.kind == Kind.OPENED:
            on_opened(time_to_open(frame.body))
        else:
            raise FrameError("a frame is out of place")
        del frame
        pieces += 1
        if not pieces % _TURN:
            await asyncio.sleep(0)
    plain.shutdown(socket.SHUT_WR)
