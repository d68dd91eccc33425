"""A demand matrix as real TCP: steady streams that carry it, and small timed downloads."""

import math
import resource
import select
import socket
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.lab.backbone.network import FRAME, host_address
from flowsplit.lab.namespaces import Node
from flowsplit.lab.programs import comes_true
from flowsplit.lab.traffic import SINK, ZEROS, tcp_socket
from flowsplit.linux.system import KernelError

DOWNLOAD_SIZE = 20_000  # bytes: a small picture, which takes a handshake and two more round trips

_SEGMENT = 1448  # bytes of data in a full frame
_DOWNLOADS_SHARE = 0.04  # of the demand: enough to time, and too little to matter to the links
_STREAM_PORT = 5001
_DOWNLOAD_PORT = 5002
# A stream gives up what its socket has no room for, like live video. With a large backlog, data
# that was late during a surge would count as delivered after it.
_BACKLOG = 4 * _SEGMENT
_CONNECTING = 60.0  # seconds; under ESB each end loses its first packet, and TCP then waits
_ESTABLISHED = b"\x01"  # the first byte of struct tcp_info


@dataclass
class TimedDownload:
    started: float
    sender: socket.socket
    unsent: int = DOWNLOAD_SIZE
    received: int = 0
    ended: float = math.inf


class BackboneTraffic:
    """`demand[source, target]` is in bit/s on the wire. Streams carry about `stream_rate` each.

    Call `advance` every few milliseconds, with the time since the start.
    """

    def __init__(
        self, hosts: Sequence[Node], demand: Floats, stream_rate: float, rng: np.random.Generator
    ) -> None:
        self.offered = 0  # bytes of the streams, so far
        self.downloads: list[TimedDownload] = []
        self._hosts = hosts
        self._rng = rng
        self._received = 0
        self._pairs = np.argwhere(demand > 0)
        rates = demand[demand > 0]
        counts = np.maximum(np.rint(rates / stream_rate), 1).astype(np.int64)
        self._stream_pairs = np.repeat(self._pairs, counts, axis=0).tolist()
        streamed = np.repeat(rates / counts, counts) * (1 - _DOWNLOADS_SHARE)
        self._gaps = 8 * FRAME / streamed
        self._next_segment = self._gaps * rng.random(len(streamed))
        self._pair_odds = rates / rates.sum()
        self._download_gap = 8 * DOWNLOAD_SIZE / (_DOWNLOADS_SHARE * float(rates.sum()))
        self._next_download = 0.0
        self._senders: list[socket.socket] = []
        self._receivers: list[socket.socket] = []
        self._listeners: dict[int, socket.socket] = {}  # for downloads, by descriptor
        self._under_way: dict[tuple[str, int], TimedDownload] = {}  # by the sender's address
        self._arriving: dict[int, tuple[socket.socket, TimedDownload]] = {}  # by descriptor
        self._failed_downloads = 0
        self._poller = select.epoll()

    @property
    def streams(self) -> int:
        return len(self._stream_pairs)

    def connect(self) -> None:
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        for host in self._hosts:
            listener = _listen(host, _DOWNLOAD_PORT)
            self._listeners[listener.fileno()] = listener
            self._poller.register(listener, select.EPOLLIN)
        listeners = [_listen(host, _STREAM_PORT) for host in self._hosts]
        for source, target in self._stream_pairs:
            sender = self._open(source, target, _STREAM_PORT)
            sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _BACKLOG)
            self._senders.append(sender)

        def all_connected() -> bool:
            for listener in listeners:
                self._receivers += [connection for connection, _ in _accept_all(listener)]
            return len(self._receivers) == len(self._senders)

        connected = comes_true(all_connected, _CONNECTING, 0.05)
        for listener in listeners:
            listener.close()
        if not connected:
            raise KernelError("some of the lab's hosts cannot reach each other")

    def advance(self, now: float, wait: float) -> None:
        """Send what is due, and then attend to downloads for `wait` seconds."""
        began = time.monotonic()
        due = np.flatnonzero(self._next_segment <= now)
        segments = ((now - self._next_segment[due]) // self._gaps[due]).astype(np.int64) + 1
        self._next_segment[due] += segments * self._gaps[due]
        self.offered += int(segments.sum()) * _SEGMENT
        for stream, count in zip(due.tolist(), segments.tolist(), strict=True):
            with suppress(OSError):  # it is full, or broken
                self._senders[stream].send(ZEROS[: count * _SEGMENT])
        while self._next_download <= now:
            self._next_download += self._rng.exponential(self._download_gap)
            self._start_download(now)
        self._feed_downloads()
        while True:
            left = max(began + wait - time.monotonic(), 0)
            for descriptor, _ in self._poller.poll(left):
                self._attend(descriptor, now + time.monotonic() - began)
            if not left:
                return

    def received(self) -> int:
        """Bytes of the streams, so far. Call it several times a second, to keep windows open."""
        for receiver in self._receivers:
            with suppress(OSError):
                self._received += receiver.recv_into(SINK, 0, socket.MSG_TRUNC)
        return self._received

    def broken(self) -> int:
        """The connections that were reset or have timed out."""
        states = (s.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) for s in self._senders)
        return sum(state != _ESTABLISHED for state in states) + self._failed_downloads

    def close(self) -> None:
        ends = (
            *self._senders,
            *self._receivers,
            *self._listeners.values(),
            *(download.sender for download in self._under_way.values()),
            *(receiver for receiver, _ in self._arriving.values()),
        )
        for end in ends:
            end.close()
        self._poller.close()

    def _open(self, source: int, target: int, port: int) -> socket.socket:
        sender = tcp_socket(self._hosts[source])
        sender.bind((host_address(source), 0))
        sender.connect_ex((host_address(target), port))
        return sender

    def _start_download(self, now: float) -> None:
        source, target = self._rng.choice(self._pairs, p=self._pair_odds)
        download = TimedDownload(now, self._open(source, target, _DOWNLOAD_PORT))
        self.downloads.append(download)
        self._under_way[download.sender.getsockname()] = download

    def _feed_downloads(self) -> None:
        for address, download in list(self._under_way.items()):
            try:
                if download.unsent:
                    download.unsent -= download.sender.send(ZEROS[: download.unsent])
            except BlockingIOError:
                continue
            except OSError:
                self._failed_downloads += 1
                self._under_way.pop(address).sender.close()

    def _attend(self, descriptor: int, now: float) -> None:
        if descriptor in self._listeners:
            for receiver, address in _accept_all(self._listeners[descriptor]):
                if download := self._under_way.get(address):
                    self._arriving[receiver.fileno()] = (receiver, download)
                    self._poller.register(receiver, select.EPOLLIN)
                    self._feed_downloads()
                else:
                    receiver.close()
            return
        receiver, download = self._arriving[descriptor]
        try:
            download.received += receiver.recv_into(SINK, 0, socket.MSG_TRUNC)
            if download.received < DOWNLOAD_SIZE:
                return
            download.ended = now
        except BlockingIOError:
            return
        except OSError:
            self._failed_downloads += 1
        self._under_way = {at: d for at, d in self._under_way.items() if d is not download}
        del self._arriving[descriptor]
        receiver.close()
        download.sender.close()


def _listen(host: Node, port: int) -> socket.socket:
    listener = tcp_socket(host)
    listener.bind(("", port))
    listener.listen(socket.SOMAXCONN)
    return listener


def _accept_all(listener: socket.socket) -> list[tuple[socket.socket, tuple[str, int]]]:
    accepted = []
    with suppress(BlockingIOError):
        while True:
            connection, address = listener.accept()
            connection.setblocking(False)
            accepted.append((connection, address))
    return accepted
