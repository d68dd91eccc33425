"""A demand matrix as real TCP: steady streams that carry it, and small timed downloads."""

import resource
import socket
from collections.abc import Sequence
from functools import partial

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.lab.backbone.network import FRAME, host_address
from flowsplit.lab.namespaces import Node
from flowsplit.lab.programs import comes_true
from flowsplit.lab.traffic.driver import Driver, accept_all, listen, tcp_socket
from flowsplit.lab.traffic.streams import Pacer
from flowsplit.lab.traffic.transfers import Exchange, Transfer
from flowsplit.linux.system import KernelError

DOWNLOAD_SIZE = 20_000  # bytes: a small picture, which takes a handshake and two more round trips

_SEGMENT = 1448  # bytes of data in a full frame
_DOWNLOADS_SHARE = 0.04  # of the demand: enough to time, and too little to matter to the links
_STREAM_PORT = 5001
_DOWNLOAD_PORT = 5002
# With a large backlog, data that was late during a surge would count as delivered after it.
_BACKLOG = 4 * _SEGMENT
_CONNECTING = 60.0  # seconds; under ESB each end loses its first packet, and TCP then waits
_ESTABLISHED = b"\x01"  # the first byte of struct tcp_info


class MatrixStreams(Pacer):
    """Streams of about `stream_rate` each that carry `demand[source, target]`, in bit/s."""

    def __init__(self, demand: Floats, stream_rate: float, rng: np.random.Generator) -> None:
        rates = demand[demand > 0]
        counts = np.maximum(np.rint(rates / stream_rate), 1).astype(np.int64)
        streamed = np.repeat(rates / counts, counts) * (1 - _DOWNLOADS_SHARE)
        gaps = 8 * FRAME / streamed
        super().__init__(_SEGMENT, gaps * rng.random(len(gaps)), gaps)
        self._pairs = np.repeat(np.argwhere(demand > 0), counts, axis=0).tolist()

    def connect(self, hosts: Sequence[Node]) -> None:
        _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
        listeners = [listen(host, _STREAM_PORT) for host in hosts]
        for stream, (source, target) in enumerate(self._pairs):
            self.senders[stream] = _dial(hosts, source, target, _STREAM_PORT)
            self.senders[stream].setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _BACKLOG)

        def all_connected() -> bool:
            for listener in listeners:
                for receiver, _ in accept_all(listener):
                    self.receivers[len(self.receivers)] = receiver
            return len(self.receivers) == len(self.senders)

        connected = comes_true(all_connected, _CONNECTING, 0.05)
        for listener in listeners:
            listener.close()
        if not connected:
            raise KernelError("some of the lab's hosts cannot reach each other")

    def broken(self) -> int:
        """How many were reset or have timed out."""
        states = [
            s.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 1) for s in self.senders.values()
        ]
        return len(states) - states.count(_ESTABLISHED)


class MatrixDownloads(Exchange):
    """Small transfers at random times, between pairs of hosts in proportion to their `demand`."""

    def __init__(
        self, driver: Driver, hosts: Sequence[Node], demand: Floats, rng: np.random.Generator
    ) -> None:
        super().__init__(driver)
        self.transfers: list[Transfer] = []
        self._hosts = hosts
        self._rng = rng
        self._pairs = np.argwhere(demand > 0)
        rates = demand[demand > 0]
        self._pair_odds = rates / rates.sum()
        self._mean_gap = 8 * DOWNLOAD_SIZE / (_DOWNLOADS_SHARE * float(rates.sum()))
        self._due = 0.0
        self._numbers: dict[tuple[str, int], int] = {}  # by the sender's address
        for host in hosts:
            listener = listen(host, _DOWNLOAD_PORT)
            driver.watch(listener, partial(self._accept, listener))

    def advance(self, now: float) -> None:
        while self._due <= now:
            self._due += self._rng.exponential(self._mean_gap)
            source, target = self._rng.choice(self._pairs, p=self._pair_odds)
            sender = _dial(self._hosts, source, target, _DOWNLOAD_PORT)
            number = self._numbers[sender.getsockname()] = len(self.transfers)
            self.transfers.append(Transfer(now, DOWNLOAD_SIZE))
            self.begin(number, self.transfers[number])
            self.attach(number, sender, sends=True)

    def _accept(self, listener: socket.socket) -> None:
        for receiver, address in accept_all(listener):
            number = self._numbers.pop(address, -1)
            if number in self.underway:
                self.attach(number, receiver, sends=False)
            else:
                receiver.close()


def _dial(hosts: Sequence[Node], source: int, target: int, port: int) -> socket.socket:
    sender = tcp_socket(hosts[source])
    sender.bind((host_address(source), 0))
    sender.connect_ex((host_address(target), port))
    return sender
