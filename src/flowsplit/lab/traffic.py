"""Real TCP connections between the lab's client and server, each paced at its own rate."""

import math
import socket
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.lab.namespaces import Node
from flowsplit.lab.site import SERVER, LabSite

# Rates span a factor of 20, crowded at the low end: 24 flows of 1.5 to 30 Mbit/s add up to 166.
_SPREAD = 20.0
_CROWDING = 1.91

MEAN_DOWNLOAD = 20.0  # seconds

_BUFFERED = 0.2  # seconds of a flow that may wait in its socket; what does not fit is lost
ZEROS = memoryview(bytes(1 << 22))
SINK = bytearray(1 << 22)
_TOTAL_RETRANS = struct.Struct("100xI")  # its place in struct tcp_info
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


class Flow:
    """The client opens the connection. It sends, unless this is a `download`."""

    def __init__(self, site: LabSite, demand: PacedFlow, download: bool) -> None:
        self.demand = demand
        self._download = download
        self._paced_until = demand.start
        self._listener = _paced_socket(site.server, demand)
        self._listener.bind(("", demand.port))
        self._listener.listen()
        self._client = _paced_socket(site.client, demand)
        self._client.bind(("", demand.port))
        self._client.connect_ex((SERVER[4], demand.port))
        self._server: socket.socket | None = None

    def pump(self, now: float) -> tuple[int, int]:
        """Send what is due and read what has come. Returns the bytes offered and received."""
        due = int((now - self._paced_until) * self.demand.rate / 8)
        received = 0
        self._paced_until += due * 8 / self.demand.rate
        if self._server is None:
            with suppress(BlockingIOError):
                self._server = self._listener.accept()[0]
                self._server.setblocking(False)
        sender, receiver = self._ends()
        if sender:
            with suppress(OSError):
                sender.send(ZEROS[:due])
        if receiver:
            with suppress(OSError):
                received = receiver.recv_into(SINK, 0, socket.MSG_TRUNC)
        return due, received

    def retransmits(self) -> int:
        return retransmits(sender) if (sender := self._ends()[0]) else 0

    def close(self) -> None:
        for end in filter(None, (self._listener, self._client, self._server)):
            end.close()

    def _ends(self) -> tuple[socket.socket | None, socket.socket | None]:
        return (self._server, self._client) if self._download else (self._client, self._server)


def retransmits(sender: socket.socket) -> int:
    info = sender.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TOTAL_RETRANS.size)
    return int(_TOTAL_RETRANS.unpack(info)[0])


def path_bytes(site: LabSite, download: bool) -> tuple[int, ...]:
    counters = site.router.interface_bytes()
    return tuple(counters[f"wan{path}"][0 if download else 1] for path in site.paths)


def _paced_socket(node: Node, demand: PacedFlow) -> socket.socket:
    made = tcp_socket(node)
    room = max(int(demand.rate / 8 * _BUFFERED), 1 << 15)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, room)
    return made


def tcp_socket(node: Node) -> socket.socket:
    made = node.socket(socket.AF_INET, socket.SOCK_STREAM)
    made.setblocking(False)
    made.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    # Close with a reset: a socket that lingered would keep its namespace alive.
    made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with suppress(OSError):  # the same congestion control on every machine that allows it
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
    return made


class Totals(NamedTuple):
    """Totals since the start."""

    time: float
    offered: int
    received: int
    retransmits: int
    path_bytes: tuple[int, ...]


class Generator:
    """Opens, feeds and closes the flows of `demands`, which are in order of their start."""

    def __init__(self, site: LabSite, demands: list[PacedFlow], download: bool) -> None:
        self._site = site
        self._download = download
        self._waiting = demands[::-1]
        self._flows: list[Flow] = []
        self._offered = self._received = self._retransmits = 0

    def advance(self, now: float) -> None:
        while self._waiting and self._waiting[-1].start <= now:
            self._flows.append(Flow(self._site, self._waiting.pop(), self._download))
        for flow in list(self._flows):
            # An ended flow has a moment more to deliver what it has been given.
            offered, received = flow.pump(min(now, flow.demand.end))
            self._offered += offered
            self._received += received
            if now >= flow.demand.end + _BUFFERED:
                self._retransmits += flow.retransmits()
                self._flows.remove(flow)
                flow.close()

    def reading(self, now: float) -> Totals:
        resent = self._retransmits + sum(flow.retransmits() for flow in self._flows)
        carried = path_bytes(self._site, self._download)
        return Totals(now, self._offered, self._received, resent, carried)

    def close(self) -> None:
        while self._flows:
            self._flows.pop().close()
