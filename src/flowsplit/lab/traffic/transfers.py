"""Greedy TCP transfers, each timed from its start to its last byte."""

import math
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowsplit.lab.site import SERVER, LabSite
from flowsplit.lab.traffic.driver import (
    ZEROS,
    Driver,
    accept_all,
    discard_received,
    listen,
    retransmits,
    tcp_socket,
)
from flowsplit.packetsim.workload import Sizes

_PORT = 8000
_REQUEST = struct.Struct("!I")  # the transfer's number, since NAT hides the client's address


@dataclass
class Transfer:
    start: float
    size: int
    took: float = math.nan  # seconds until its last byte arrived, or until it was given up
    broken: bool = False
    source: str | None = None  # the address that the server saw it come from


@dataclass
class _Underway:
    transfer: Transfer
    unsent: int
    unread: int
    sender: socket.socket | None = None
    receiver: socket.socket | None = None


def draw_transfers(sizes: Sizes, rate: float, seconds: float, seed: int) -> list[Transfer]:
    """Poisson arrivals that offer `rate` bit/s of payload on average."""
    rng = np.random.default_rng(seed)
    starts = np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds / (8 * sizes.mean))))
    drawn = np.ceil(sizes.draw(rng, len(starts))).astype(np.int64)
    return list(map(Transfer, starts.tolist(), drawn.tolist()))


class Exchange:
    """Both ends of transfers. A subclass connects them, and hands each end to `attach`."""

    def __init__(self, driver: Driver) -> None:
        self.driver = driver
        self.underway: dict[int, _Underway] = {}  # by the transfer's number
        self.offered = 0  # bytes so far
        self.received = 0
        self._ended_retransmits = 0

    def begin(self, number: int, transfer: Transfer) -> None:
        self.underway[number] = _Underway(transfer, transfer.size, transfer.size)
        self.offered += transfer.size

    def attach(self, number: int, end: socket.socket, sends: bool) -> None:
        if sends:
            self.underway[number].sender = end
            self.serve(number, end, self._send, write=True)
        else:
            self.underway[number].receiver = end
            self.serve(number, end, self._read, write=False)

    def serve(
        self,
        number: int,
        end: socket.socket,
        action: Callable[[int, socket.socket], None],
        write: bool,
    ) -> None:
        """Call `action` whenever this end of the transfer is ready. An error breaks it off."""

        def step() -> None:
            try:
                with suppress(BlockingIOError):
                    if number in self.underway:  # or its other end has just finished it
                        action(number, end)
            except OSError:
                self._end(number, broken=True)
                self.driver.unwatch(end)
                end.close()

        self.driver.unwatch(end)
        self.driver.watch(end, step, write)

    def retransmits(self) -> int:
        senders = (one.sender for one in self.underway.values() if one.sender)
        return self._ended_retransmits + sum(map(retransmits, senders))

    def close(self) -> None:
        """Give up whatever has not finished, and count it as broken."""
        for number in list(self.underway):
            self._end(number, broken=True)

    def _send(self, number: int, sender: socket.socket) -> None:
        underway = self.underway[number]
        underway.unsent -= sender.send(ZEROS[: underway.unsent])
        if not underway.unsent:
            self.driver.unwatch(sender)

    def _read(self, number: int, receiver: socket.socket) -> None:
        count = discard_received(receiver)
        self.underway[number].unread -= count
        self.received += count
        if not (count and self.underway[number].unread):
            self._end(number, broken=not count)

    def _end(self, number: int, broken: bool) -> None:
        ended = self.underway.pop(number)
        ended.transfer.took = self.driver.now - ended.transfer.start
        ended.transfer.broken = broken
        self._ended_retransmits += retransmits(ended.sender) if ended.sender else 0
        for end in filter(None, (ended.sender, ended.receiver)):
            self.driver.unwatch(end)
            end.close()


class SiteTransfers(Exchange):
    """Runs `transfers`, which are in order of their start, through a site.

    The client opens each connection. It also sends, unless the transfers are downloads.
    """

    def __init__(
        self, driver: Driver, site: LabSite, transfers: list[Transfer], download: bool
    ) -> None:
        super().__init__(driver)
        self._site = site
        self._transfers = transfers
        self._download = download
        self._started = 0
        listener = listen(site.server, _PORT)
        driver.watch(listener, partial(self._accept, listener))

    @property
    def due(self) -> float:
        """When the next transfer starts."""
        waiting = self._started < len(self._transfers)
        return self._transfers[self._started].start if waiting else math.inf

    @property
    def busy(self) -> bool:
        return bool(self.underway) or self.due < math.inf

    def advance(self, now: float) -> None:
        while self.due <= now:
            self.begin(self._started, self._transfers[self._started])
            client = tcp_socket(self._site.client)
            client.connect_ex((SERVER[4], _PORT))
            self.serve(self._started, client, self._send_request, write=True)
            self._started += 1

    def _send_request(self, number: int, client: socket.socket) -> None:
        client.send(_REQUEST.pack(number))
        self.attach(number, client, sends=not self._download)

    def _accept(self, listener: socket.socket) -> None:
        for server, address in accept_all(listener):
            self.driver.watch(server, partial(self._read_request, server, address[0]))

    def _read_request(self, server: socket.socket, source: str) -> None:
        self.driver.unwatch(server)
        with suppress(OSError, struct.error):
            (number,) = _REQUEST.unpack(server.recv(_REQUEST.size))
            if number in self.underway:
                self._transfers[number].source = source
                self.attach(number, server, sends=self._download)
                return
        server.close()
