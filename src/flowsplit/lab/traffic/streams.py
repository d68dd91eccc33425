"""TCP connections that each keep to their own rate."""

import math
import socket
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.lab.site import SERVER, LabSite
from flowsplit.lab.traffic.driver import (
    ZEROS,
    accept_all,
    discard_received,
    listen,
    retransmits,
    tcp_socket,
)

# Rates span a factor of 20, crowded at the low end: 24 flows of 1.5 to 30 Mbit/s add up to 166.
_SPREAD = 20.0
_CROWDING = 1.91

MEAN_DOWNLOAD = 20.0  # seconds

_BUFFERED = 0.2  # seconds of a flow that may wait in its socket; what does not fit is lost
_PORTS = range(10_000, 30_000)


class PacedFlow(NamedTuple):
    start: float
    end: float
    rate: float
    port: int


def flow_rates(flows: int, total: float) -> Floats:
    rates: Floats = _SPREAD ** (np.linspace(0, 1, flows) ** _CROWDING)
    return rates * (total / float(rates.sum()))


def lasting_flows(flows: int, total: float, rng: np.random.Generator) -> list[PacedFlow]:
    pairs = zip(flow_rates(flows, total).tolist(), _ports(rng), strict=False)
    return [PacedFlow(0.0, math.inf, rate, port) for rate, port in pairs]


def downloads(
    flows: int, total: float, seconds: float, rng: np.random.Generator
) -> list[PacedFlow]:
    """Poisson arrivals with exponential lifetimes, `flows` at a time from the very start."""
    arrivals = np.sort(rng.uniform(0, seconds, rng.poisson(flows * seconds / MEAN_DOWNLOAD)))
    starts = np.concatenate((np.zeros(flows), arrivals))
    ends = starts + rng.exponential(MEAN_DOWNLOAD, len(starts))
    rates = rng.choice(flow_rates(flows, total), len(starts))
    return list(map(PacedFlow, starts.tolist(), ends.tolist(), rates.tolist(), _ports(rng)))


def _ports(rng: np.random.Generator) -> Iterator[int]:
    while True:
        yield from rng.permutation(_PORTS).tolist()


class Pacer:
    """Feeds streams at set rates. Like live video, each gives up what its socket has no room for.

    Stream n is given `unit` bytes at `firsts[n]`, and then every `gaps[n]` seconds until `ends[n]`.
    """

    def __init__(
        self, unit: int, firsts: Floats, gaps: Floats, ends: Floats | float = math.inf
    ) -> None:
        self.senders: dict[int, socket.socket] = {}  # by stream, while it is open
        self.receivers: dict[int, socket.socket] = {}
        self.offered = 0  # bytes so far
        self.received = 0
        self._unit = unit
        self._next = firsts
        self._gaps = gaps
        self._ends = ends

    def advance(self, now: float) -> None:
        overdue = np.minimum(now, self._ends) - self._next
        due = np.flatnonzero(overdue >= 0)
        units = (overdue[due] // self._gaps[due]).astype(np.int64) + 1
        self._next[due] += units * self._gaps[due]
        self.offered += int(units.sum()) * self._unit
        for stream, count in zip(due.tolist(), units.tolist(), strict=True):
            with suppress(KeyError, OSError):  # it is not connected yet, or full, or broken
                self.senders[stream].send(ZEROS[: count * self._unit])

    def drain(self) -> None:
        """Read what has arrived. Call it several times a second, to keep the windows open."""
        for receiver in self.receivers.values():
            with suppress(OSError):
                self.received += discard_received(receiver)

    def close(self) -> None:
        for end in (*self.senders.values(), *self.receivers.values()):
            end.close()


class PacedFlows(Pacer):
    """Opens, feeds and closes `flows`, which are in order of their start, through a site.

    The client opens each connection. It also sends, unless the flows are downloads.
    """

    def __init__(self, site: LabSite, flows: list[PacedFlow], download: bool) -> None:
        starts, ends, rates, _ = np.array(flows).T
        super().__init__(1, starts + 8 / rates, 8 / rates, ends)
        self._site = site
        self._flows = flows
        self._started = 0
        self._listeners: dict[int, socket.socket] = {}  # by flow, while it is open
        self._clients = self.receivers if download else self.senders
        self._servers = self.senders if download else self.receivers
        self._closed_retransmits = 0

    def advance(self, now: float) -> None:
        while self._started < len(self._flows) and self._flows[self._started].start <= now:
            self._open(self._started)
            self._started += 1
        for number in self._listeners.keys() - self._servers.keys():
            for connection, _ in accept_all(self._listeners[number]):
                self._servers[number] = connection
        super().advance(now)
        self.drain()
        for number in list(self._listeners):
            # An ended flow has a moment more to deliver what it has been given.
            if now >= self._flows[number].end + _BUFFERED:
                self._close(number)

    def retransmits(self) -> int:
        return self._closed_retransmits + sum(map(retransmits, self.senders.values()))

    def close(self) -> None:
        for number in list(self._listeners):
            self._close(number)

    def _open(self, number: int) -> None:
        flow = self._flows[number]
        listener = self._listeners[number] = listen(self._site.server, flow.port)
        client = self._clients[number] = tcp_socket(self._site.client)
        room = max(int(flow.rate / 8 * _BUFFERED), 1 << 15)
        for end in (listener, client):
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, room)
        client.bind(("", flow.port))
        client.connect_ex((SERVER[4], flow.port))

    def _close(self, number: int) -> None:
        if number in self.senders:
            self._closed_retransmits += retransmits(self.senders[number])
        for ends in (self._listeners, self._clients, self._servers):
            if number in ends:
                ends.pop(number).close()
