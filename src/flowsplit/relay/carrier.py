"""Carriers: the TLS connections between the two ends.

They are asyncio's sockets and not its transports, which take 256 kB for each TLS connection.
"""

import asyncio
import os
import select
import socket
import ssl
import struct
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, TypeVar

from flowsplit.relay.frames import PROTOCOLS, Frame, FrameError, FrameReader, Kind

T = TypeVar("T")

# Seconds between heartbeats on a quiet carrier. Some providers' NAT forgets a connection after 30.
HEARTBEAT_EVERY = 25
# Seconds of silence after which the other end counts as gone. Until then its connections may still
# come back to life, as when all paths were down for a minute.
GONE_AFTER = 100.0

_RECORD = 1 << 14  # bytes: the largest of TLS
_SCRATCH_CONTEXT = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)  # serves no connection


class Carrier:
    """One TLS connection, as frames. Any task may send, and may be cancelled while it does."""

    def __init__(self, connected: socket.socket, context: ssl.SSLContext) -> None:
        connected.setblocking(False)
        with suppress(OSError):
            connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        # A heartbeat takes one subflow. These keep the others known to their providers' NAT.
        self.has_keepalive = keep_alive(connected, HEARTBEAT_EVERY, GONE_AFTER)
        self.socket = context.wrap_socket(
            connected,
            server_side=context.protocol == ssl.PROTOCOL_TLS_SERVER,
            do_handshake_on_connect=False,
        )
        self.version = 0  # of the protocol, once the handshake is done
        self.last_sent = time.monotonic()
        self._reader = FrameReader()
        self._unsent = b""
        self._sending = asyncio.Lock()

    async def shake_hands(self) -> bytes:
        """Returns the other end's certificate, which it has proved to be its own."""
        await self._when_ready(self.socket.do_handshake)
        self.version = PROTOCOLS.get(self.socket.selected_alpn_protocol() or "", 0)
        if not self.version:
            raise FrameError("the other end has another version of flowsplit")
        return self.socket.getpeercert(binary_form=True) or b""

    async def receive(self) -> Frame:
        while (frame := self._reader.take()) is None:
            if not (data := await self._when_ready(lambda: self.socket.recv(_RECORD))):
                raise ConnectionResetError("the other end has closed the connection")
            self._reader.feed(data)
        return frame

    async def skip_to_end(self) -> None:
        """Drop what is left of a connection that never came about."""
        async with asyncio.timeout(GONE_AFTER):
            while (await self.receive()).kind != Kind.END:
                await asyncio.sleep(0)

    async def send(self, frame: Frame) -> None:
        async with self._sending:
            await self._flush()  # what a sender that was cancelled has left
            self._unsent = frame.pack()
            await self._flush()
            self.last_sent = time.monotonic()

    @property
    def needs_heartbeat(self) -> bool:
        is_quiet = time.monotonic() - self.last_sent >= HEARTBEAT_EVERY - 1
        return is_quiet and not self._sending.locked()

    @property
    def is_hung_up(self) -> bool:
        """Whether the other end has closed it, even if frames still wait to be read."""
        watcher = select.poll()
        watcher.register(self.socket, select.POLLRDHUP)
        return bool(watcher.poll(0))

    def close(self) -> None:
        self.socket.close()

    async def _flush(self) -> None:
        while self._unsent:
            sent = await self._when_ready(lambda: self.socket.send(self._unsent))
            self._unsent = self._unsent[sent:]

    async def _when_ready(self, attempt: Callable[[], T]) -> T:
        while True:
            try:
                return attempt()
            except ssl.SSLWantReadError:
                writing = False
            except ssl.SSLWantWriteError:
                writing = True
            except OSError:
                _clear_openssl_errors()
                raise
            await ready(self.socket, writing)


def _clear_openssl_errors() -> None:
    """Empty OpenSSL's queue of errors, which all of a thread's connections share.

    Python 3.13 leaves a failed system call there, and raises it again for every other connection
    (CPython issue 148594). It has no function for this, but empties the queue when it refuses a
    list of ciphers.
    """
    with suppress(ssl.SSLError):
        _SCRATCH_CONTEXT.set_ciphers("none")


async def ready(channel: socket.socket, writing: bool = False) -> None:
    """Wait until the socket can be read, or written."""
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
    """Connect a socket that does not block. asyncio's own function cannot do this for MPTCP."""
    with suppress(BlockingIOError):
        channel.connect(address)
    await ready(channel, writing=True)
    with suppress(BlockingIOError):
        if channel.recv(1, socket.MSG_PEEK):  # it has answered, even if it has since reset
            return
    if code := channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
        raise OSError(code, os.strerror(code))


async def together(*jobs: Coroutine[Any, Any, None]) -> None:
    """Run the jobs at once. The first error ends the rest, and is raised as it is."""
    try:
        async with asyncio.TaskGroup() as group:
            for job in jobs:
                group.create_task(job)
    except ExceptionGroup as errors:
        raise errors.exceptions[0] from None


def start_task(tasks: set[asyncio.Task[None]], job: Coroutine[Any, Any, None]) -> None:
    """Run a job as a task, which is among `tasks` until it ends."""
    task = asyncio.create_task(job)
    tasks.add(task)
    task.add_done_callback(tasks.discard)


def keep_alive(channel: socket.socket, every: int, give_up: float) -> bool:
    """Have the kernel probe a quiet peer `every` so many seconds, until it has been silent for
    `give_up`. Returns whether the kernel will: for MPTCP, that takes Linux 6.10."""
    with suppress(OSError):
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPIDLE, every)
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPINTVL, every)
        channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_KEEPCNT, round(give_up / every) - 1)
        return True
    return False


def reset(channel: socket.socket) -> None:
    """Close a TCP socket with a reset, dropping what it has not yet sent."""
    with suppress(OSError):
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    channel.close()
