"""Greedy TCP transfers between the lab's client and server, each timed from start to last byte."""

import math
import selectors
import socket
import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from flowsplit.lab.site import SERVER, LabSite
from flowsplit.lab.traffic import SINK, ZEROS, Totals, path_bytes, retransmits, tcp_socket
from flowsplit.packetsim.workload import Sizes

_PORT = 8000
_REQUEST = struct.Struct("!I")  # the transfer's number


@dataclass
class Transfer:
    start: float
    size: int
    took: float = math.nan  # seconds until its last byte arrived, or until it was given up
    broken: bool = False
    caller: str | None = None  # the address that the server saw it come from
    unsent: int = 0
    unread: int = 0
    client: socket.socket | None = None
    server: socket.socket | None = None


def draw_transfers(sizes: Sizes, rate: float, seconds: float, seed: int) -> list[Transfer]:
    """Poisson arrivals that offer `rate` bit/s of payload on average."""
    rng = np.random.default_rng(seed)
    starts = np.sort(rng.uniform(0, seconds, rng.poisson(rate * seconds / (8 * sizes.mean))))
    drawn = np.ceil(sizes.draw(rng, len(starts))).astype(np.int64)
    return list(map(Transfer, starts.tolist(), drawn.tolist()))


class Exchange:
    """Both ends of `transfers`, which are in order of their start. The client opens each one.

    Whoever owns `selector` calls the data of each ready key with the time.
    """

    def __init__(
        self,
        site: LabSite,
        transfers: list[Transfer],
        download: bool,
        selector: selectors.BaseSelector,
    ) -> None:
        self._site = site
        self._download = download
        self._selector = selector
        self.transfers = transfers
        self._started = 0
        self._open: set[int] = set()
        self._strangers: set[socket.socket] = set()  # accepted, but yet to name their transfer
        self._offered = self._received = self._retransmits = 0
        self._listener = tcp_socket(site.server)
        self._listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self._listener.bind(("", _PORT))
        self._listener.listen(4096)
        selector.register(self._listener, selectors.EVENT_READ, self._accept)

    @property
    def due(self) -> float:
        """When the next transfer starts."""
        waiting = self._started < len(self.transfers)
        return self.transfers[self._started].start if waiting else math.inf

    @property
    def busy(self) -> bool:
        return bool(self._open) or self.due < math.inf

    def advance(self, now: float) -> None:
        while self.due <= now:
            number = self._started
            self._started += 1
            transfer = self.transfers[number]
            transfer.unsent = transfer.unread = transfer.size
            transfer.client = tcp_socket(self._site.client)
            transfer.client.connect_ex((SERVER[4], _PORT))
            self._offered += transfer.size
            self._open.add(number)
            self._selector.register(
                transfer.client, selectors.EVENT_WRITE, self._step(self._ask, number)
            )

    def reading(self, now: float) -> Totals:
        senders = (self._ends(number)[0] for number in self._open)
        resent = self._retransmits + sum(map(retransmits, filter(None, senders)))
        return Totals(
            now, self._offered, self._received, resent, path_bytes(self._site, self._download)
        )

    def close(self, now: float) -> None:
        """Whatever has not finished by now is broken."""
        for number in list(self._open):
            self._end(number, now, broken=True)
        for leftover in (self._listener, *self._strangers):
            self._selector.unregister(leftover)
            leftover.close()

    def _step(self, action: Callable[[int, float], None], number: int) -> Callable[[float], None]:
        def step(now: float) -> None:
            try:
                with suppress(BlockingIOError):
                    if number in self._open:  # or its other end has just finished it
                        action(number, now)
            except OSError:
                self._end(number, now, broken=True)

        return step

    def _ask(self, number: int, now: float) -> None:
        if client := self.transfers[number].client:
            client.send(_REQUEST.pack(number))
            self._selector.unregister(client)
            self._begin(number, client, sends=not self._download)

    def _accept(self, now: float) -> None:
        with suppress(OSError):
            caller = self._listener.accept()[0]
            caller.setblocking(False)
            self._strangers.add(caller)
            self._selector.register(caller, selectors.EVENT_READ, lambda _: self._meet(caller))

    def _meet(self, caller: socket.socket) -> None:
        self._selector.unregister(caller)
        self._strangers.remove(caller)
        with suppress(OSError, struct.error):
            if (number := _REQUEST.unpack(caller.recv(_REQUEST.size))[0]) in self._open:
                self.transfers[number].caller = caller.getpeername()[0]
                self.transfers[number].server = caller
                self._begin(number, caller, sends=self._download)
                return
        caller.close()

    def _begin(self, number: int, end: socket.socket, sends: bool) -> None:
        event, action = (
            (selectors.EVENT_WRITE, self._send) if sends else (selectors.EVENT_READ, self._read)
        )
        self._selector.register(end, event, self._step(action, number))

    def _send(self, number: int, now: float) -> None:
        if sender := self._ends(number)[0]:
            transfer = self.transfers[number]
            transfer.unsent -= sender.send(ZEROS[: transfer.unsent])
            if not transfer.unsent:
                self._selector.unregister(sender)

    def _read(self, number: int, now: float) -> None:
        if receiver := self._ends(number)[1]:
            count = receiver.recv_into(SINK, 0, socket.MSG_TRUNC)
            self.transfers[number].unread -= count
            self._received += count
            if not (count and self.transfers[number].unread):
                self._end(number, now, broken=not count)

    def _end(self, number: int, now: float, broken: bool) -> None:
        transfer = self.transfers[number]
        sender = self._ends(number)[0]
        transfer.took = now - transfer.start
        transfer.broken = broken
        self._retransmits += retransmits(sender) if sender else 0
        self._open.remove(number)
        for end in filter(None, (transfer.client, transfer.server)):
            with suppress(KeyError):
                self._selector.unregister(end)
            end.close()
        transfer.client = transfer.server = None

    def _ends(self, number: int) -> tuple[socket.socket | None, socket.socket | None]:
        """The sender and the receiver."""
        client = self.transfers[number].client
        server = self.transfers[number].server
        return (server, client) if self._download else (client, server)
