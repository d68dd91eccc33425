"""Joins a TCP connection to a carrier, so that its two ends notice as little as possible.

Both ends of the bond run the same code. Whatever happens to the plain socket reaches the other end
in the order in which it happened: bytes, the end of the bytes, a reset. Nothing is read until the
last piece has been sent, so a slow reader holds its sender back.
"""

import asyncio
import errno
import fcntl
import socket
import time
from collections.abc import Callable
from contextlib import suppress

from flowsplit.relay.backlog import POLL, Backlog, unacknowledged
from flowsplit.relay.carrier import (
    GONE_AFTER,
    HEARTBEAT_EVERY,
    Carrier,
    keep_alive,
    ready,
    reset,
)
from flowsplit.relay.frames import (
    CLEAN_END,
    HEARTBEAT,
    LONGEST_BODY,
    RESET_END,
    Frame,
    FrameError,
    Kind,
    time_to_open,
)
from flowsplit.relay.tally import Tally

_SIOCATMARK = 0x8905
_TURN = 16  # pieces that one connection may move before the others get their turn
_CHECK_EVERY = HEARTBEAT_EVERY / 5  # seconds between looks at a connection's health
# Seconds for which a reset may wait behind bytes that the far application is not reading.
_RESET_PATIENCE = 30.0
_FLUSH_PATIENCE = 2.0  # seconds for a reader to take more of the bytes that came before a reset
_LAST_WORDS = 1 << 16  # bytes that a client may write to a closed server unpunished, in version 1


class Splice:
    """One connection's passage. `on_opened` is told how long the relay took to connect."""

    def __init__(
        self,
        plain: socket.socket,
        carrier: Carrier,
        tally: Tally,
        on_opened: Callable[[float], None] = lambda _: None,
    ) -> None:
        self._plain = plain
        self._carrier = carrier
        self._tally = tally
        self._on_opened = on_opened
        self._error: int | None = None  # the first that the plain socket has had
        self._failed_at = 0.0
        self._dropped = 0  # bytes that came for it after that
        self._sent_fin = False
        self._sent_end = False
        self._listening_since: float | None = None  # None while it is busy with a frame
        self._nothing_to_deliver = asyncio.Event()  # a FIN was passed on, or the socket has failed

    async def run(self) -> None:
        """Pass everything on, and close the plain socket as the far one was closed.

        If this returns, the carrier is free for another connection. If the carrier fails, this
        resets the plain socket and raises OSError.
        """
        try:
            self._plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._plain.setsockopt(socket.SOL_SOCKET, socket.SO_OOBINLINE, 1)
            is_clean = await self._exchange()
            if not is_clean:
                await self._flush_plain()
        except BaseException:
            reset(self._plain)
            raise
        if is_clean:
            self._plain.close()
        else:
            reset(self._plain)

    async def _exchange(self) -> bool:
        """Returns whether both directions have ended with a FIN."""
        try:
            async with asyncio.TaskGroup() as group:
                sending = group.create_task(self._send())
                watching = group.create_task(self._watch())
                last = await self._receive()
                if last.kind == Kind.END and not self._sent_end:
                    sending.cancel()
                await asyncio.wait([sending])
                if last.kind == Kind.END and not self._sent_end:
                    await self._carrier.send(last)
                watching.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None
        return last != RESET_END and self._error is None

    async def _send(self) -> None:
        carrier = self._carrier
        backlog = Backlog(self._plain, carrier.socket)
        pieces = 0
        while (frame := await self._read()).body:
            size = len(frame.body)
            self._tally.add(read=size)
            await carrier.send(frame)
            del frame  # or each idle connection would hold its last piece
            await backlog.add(size)
            pieces += 1
            if not pieces % _TURN:
                await asyncio.sleep(0)
        # Linux says EPIPE for a reset that came after a FIN, and ECONNRESET for any other.
        if self._error in (None, errno.EPIPE):
            self._sent_fin = True
            await carrier.send(Frame(Kind.FIN))
            # Only a probe tells a peer that has closed from one that still waits for an answer.
            keep_alive(self._plain, HEARTBEAT_EVERY, GONE_AFTER)
            await self._nothing_to_deliver.wait()
        if carrier.version > 1:
            await carrier.send(CLEAN_END if self._error is None else RESET_END)
            self._sent_end = True
        elif not self._sent_fin:
            raise ConnectionResetError

    async def _receive(self) -> Frame:
        """Returns the other end's last frame."""
        last_kind = Kind.END if self._carrier.version > 1 else Kind.FIN
        pieces = 0
        while True:
            self._listening_since = time.monotonic()
            frame = await self._carrier.receive()
            self._listening_since = None
            if frame.kind == Kind.DATA:
                await self._write(frame.body)
            elif frame.kind == Kind.URGENT:
                await self._write(frame.body, socket.MSG_OOB)
            elif frame.kind == Kind.FIN:
                with suppress(OSError):  # it has been reset, which reading finds out
                    self._plain.shutdown(socket.SHUT_WR)
                self._nothing_to_deliver.set()
            elif frame.kind == Kind.OPENED:
                self._on_opened(time_to_open(frame.body))
            elif frame.kind != last_kind:
                raise FrameError("a frame is out of place")
            if frame.kind == last_kind:
                return frame
            del frame
            pieces += 1
            if not pieces % _TURN:
                await asyncio.sleep(0)

    async def _watch(self) -> None:
        """Send heartbeats, and notice a peer that has gone without a word."""
        carrier = self._carrier
        while True:
            await asyncio.sleep(_CHECK_EVERY)
            now = time.monotonic()
            if code := self._plain.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                self._fail(code)
            if self._error is not None and now - self._failed_at > _RESET_PATIENCE:
                raise ConnectionResetError
            if carrier.version > 1 and now - (self._listening_since or now) > GONE_AFTER:
                raise TimeoutError
            has_finished = self._sent_end if carrier.version > 1 else self._sent_fin
            if carrier.needs_heartbeat and not has_finished:
                await carrier.send(HEARTBEAT)

    async def _read(self) -> Frame:
        """The plain socket's next bytes. There are none once it has ended, in whatever way."""
        while True:
            try:
                if self._carrier.version > 1 and _is_at_urgent_byte(self._plain):
                    return Frame(Kind.URGENT, self._plain.recv(1))
                return Frame(Kind.DATA, self._plain.recv(LONGEST_BODY))
            except BlockingIOError:
                pass
            except OSError as error:
                self._fail(error.errno)
                return Frame(Kind.DATA)
            await ready(self._plain)

    async def _write(self, data: bytes, flags: int = 0) -> None:
        """Write to the plain socket, or drop the bytes if that has failed."""
        while data and self._error is None:
            try:
                sent = self._plain.send(data, flags)
            except BlockingIOError:
                await ready(self._plain, writing=True)
            except OSError as error:
                self._fail(error.errno)
            else:
                self._tally.add(written=sent)
                data = data[sent:]
        self._dropped += len(data)
        # In version 1 only closing the carrier stops a writer. But the router may by now have
        # taken it for another connection, so a few last words must not close it.
        if self._carrier.version == 1 and self._dropped > _LAST_WORDS:
            raise ConnectionResetError

    def _fail(self, code: int | None) -> None:
        if self._error is None:
            self._error = code or errno.ECONNRESET
            self._failed_at = time.monotonic()
            self._nothing_to_deliver.set()

    async def _flush_plain(self) -> None:
        """Wait until the bytes that came before a reset have arrived, or are no longer taken."""
        left = unacknowledged(self._plain)
        deadline = time.monotonic() + _FLUSH_PATIENCE
        while left and self._error is None and time.monotonic() < deadline:
            await asyncio.sleep(POLL)
            before = left
            left = unacknowledged(self._plain)
            if left < before:
                deadline = time.monotonic() + _FLUSH_PATIENCE


def _is_at_urgent_byte(plain: socket.socket) -> bool:
    return any(fcntl.ioctl(plain, _SIOCATMARK, bytes(4)))
