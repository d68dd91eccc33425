"""How much of a connection's data may wait at one end of the bond."""

import asyncio
import fcntl
import socket
import struct
import termios
import time
from collections import deque
from contextlib import suppress

from flowsplit.linux.mptcp import TCP_ROUND_TRIP, longest_round_trip

POLL = 0.005  # seconds between looks at a send queue, of whose draining no event tells

_LEAST_BACKLOG = 48_000  # bytes: three frames, and over three times TCP's first window
_SLACK = 0.15  # seconds of data that may wait here, to bridge a busy moment of either machine
_RESIZE_EVERY = 0.1  # seconds
_SO_BUF_LOCK = 72


class Backlog:
    """Keeps what waits between a sender and the paths to a fraction of a second.

    The kernel would let both sockets' buffers grow to megabytes. A live stream's sender would then
    not see that the line is full, and would fall seconds behind. So the carrier holds no more than
    it has lately delivered in two round trips, which still lets TCP double its rate in each.
    """

    def __init__(self, plain: socket.socket, multipath: socket.socket) -> None:
        self._plain = plain
        self._multipath = multipath
        self._sent = 0
        self._allowed = _LEAST_BACKLOG  # as `_sent` counts; up to there, nothing needs looking at
        self._delivered: deque[tuple[float, int]] | None = None  # bytes so far, at recent times
        self._window = 0.0
        self._resized = 0.0

    async def add(self, size: int) -> None:
        """Count bytes that were given to the carrier, and wait until there is room for more."""
        self._sent += size
        while self._sent >= self._allowed:
            self._measure()
            if self._sent >= self._allowed:
                assert self._delivered
                stalled_for = time.monotonic() - self._delivered[-1][0]
                await asyncio.sleep(min(max(POLL, stalled_for / 8), _SLACK))

    def _measure(self) -> None:
        now = time.monotonic()
        delivered = self._sent - unacknowledged(self._multipath)
        history = self._delivered = self._delivered or deque([(now, 0)])
        if delivered <= history[-1][1]:
            return  # a stall, as when a path has died, says nothing about the rate after it
        history.append((now, delivered))
        is_resizing = now - self._resized > _RESIZE_EVERY
        if is_resizing:
            self._resized = now
            self._window = 2 * (longest_round_trip(self._multipath) or 1.0) + _SLACK
        while len(history) > 2 and history[1][0] < now - self._window:
            history.popleft()
        then, before = history[0]
        self._allowed = delivered + _LEAST_BACKLOG + delivered - before
        if is_resizing and now - then >= self._window:
            _limit_receiving(self._plain, (delivered - before) / (now - then))


def _limit_receiving(plain: socket.socket, rate: float) -> None:
    """Shrink a socket's receive buffer while more waits in it than `rate` bytes a second need.
    Otherwise leave its size to the kernel."""
    with suppress(OSError):
        info = plain.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, TCP_ROUND_TRIP.size)
        round_trip = TCP_ROUND_TRIP.unpack(info)[0] / 1e6
        needed = max(rate * (2 * round_trip + _SLACK), _LEAST_BACKLOG)
        waiting = _queue_size(plain, termios.FIONREAD)
        if waiting > needed:
            # By halves, since the peer may still send all that it was offered. Linux doubles this.
            size = plain.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
            plain.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, int(max(needed, size / 2) / 2))
        elif waiting < needed / 8:
            plain.setsockopt(socket.SOL_SOCKET, _SO_BUF_LOCK, 0)


def unacknowledged(channel: socket.socket) -> int:
    """Bytes that were written to a TCP socket, and that its peer has not yet acknowledged."""
    return _queue_size(channel, termios.TIOCOUTQ)


def _queue_size(channel: socket.socket, request: int) -> int:
    with suppress(OSError):  # MPTCP tells from Linux 5.17
        return int(struct.unpack("i", fcntl.ioctl(channel, request, bytes(4)))[0])
    return 0
