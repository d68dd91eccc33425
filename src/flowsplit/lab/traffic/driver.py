"""The loop that runs all of the lab's traffic, and the sockets that its sources share."""

import selectors
import socket
import struct
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Protocol, TypeVar

from flowsplit.lab.namespaces import Node

ZEROS = memoryview(bytes(1 << 22))  # what every sender sends

_SINK = bytearray(1 << 22)
_TOTAL_RETRANS = struct.Struct("100xI")  # its place in struct tcp_info


class TrafficSource(Protocol):
    def advance(self, now: float) -> None:
        """Start and send whatever is due."""

    def close(self) -> None: ...


S = TypeVar("S", bound=TrafficSource)


class Driver:
    """Runs sources of traffic in one thread. Its owner calls `advance` and `wait` in turn."""

    def __init__(self) -> None:
        self._selector = selectors.DefaultSelector()
        self._sources: list[TrafficSource] = []
        self._start: float | None = None

    @property
    def now(self) -> float:
        """Seconds since this was first asked."""
        self._start = self._start or time.monotonic()
        return time.monotonic() - self._start

    def add(self, source: S) -> S:
        self._sources.append(source)
        return source

    def advance(self) -> float:
        """Let each source do what is due, and return the time at which they began."""
        now = self.now
        for source in self._sources:
            source.advance(now)
        return now

    def wait(self, seconds: float) -> None:
        """Serve the sockets that are ready, waiting up to `seconds` for the first."""
        for key, _ in self._selector.select(seconds):
            key.data()

    def watch(self, end: socket.socket, action: Callable[[], None], write: bool = False) -> None:
        """Call `action` whenever the socket can be read or, with `write`, written."""
        self._selector.register(
            end, selectors.EVENT_WRITE if write else selectors.EVENT_READ, action
        )

    def unwatch(self, end: socket.socket) -> None:
        with suppress(KeyError, ValueError):  # it is not watched, or has been closed
            self._selector.unregister(end)

    def close(self) -> None:
        """Close the sources, and every socket that is still watched."""
        for source in self._sources:
            source.close()
        for key in self._selector.get_map().values():
            if isinstance(key.fileobj, socket.socket):
                key.fileobj.close()
        self._selector.close()


def tcp_socket(node: Node) -> socket.socket:
    made = node.socket(socket.AF_INET, socket.SOCK_STREAM)
    made.setblocking(False)
    made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Close with a reset: a socket that lingered would keep its namespace alive.
    made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with suppress(OSError):  # the same congestion control on every machine that allows it
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    return made


def listen(node: Node, port: int) -> socket.socket:
    listener = tcp_socket(node)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    listener.bind(("", port))
    listener.listen(socket.SOMAXCONN)
    return listener


def accept_all(listener: socket.socket) -> Iterator[tuple[socket.socket, tuple[str, int]]]:
    """Each connection that waits at the listener, with the address that it comes from."""
    with suppress(OSError):
        while True:
            connection, address = listener.accept()
            connection.setblocking(False)
            yield connection, address


def discard_received(receiver: socket.socket) -> int:
    """Read what has arrived without copying it, and return the number of bytes."""
    return receiver.recv_into(_SINK, 0, socket.MSG_TRUNC)


def retransmits(sender: socket.socket) -> int:
    info = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANS.size)
    return int(_TOTAL_RETRANS.unpack(info)[0])
