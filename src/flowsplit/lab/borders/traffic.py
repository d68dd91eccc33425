"""Hosts that fetch responses from the internet, each on a connection of its own."""

import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.lab.borders.site import BorderSite, LabHost
from flowsplit.lab.site import SERVER
from flowsplit.lab.traffic.driver import (
    ZEROS,
    Driver,
    accept_all,
    discard_received,
    listen,
    tcp_socket,
)

GIVE_UP = 4.0  # seconds after which a host abandons a response, as a video player would

_REQUEST = struct.Struct("!II")  # its number, and the size of its response
_GAP = 1.0  # seconds between a host's requests, give or take half


@dataclass
class Fetch:
    host: int
    start: float
    size: int
    received: int = 0
    border: int | None = None  # that the server saw it come from
    end: float | None = None  # when it was whole
    broken: bool = False  # it was reset, or ended early


class Fetcher:
    """Has each host ask for its rate, in bit/s, in responses of one size."""

    def __init__(
        self, driver: Driver, site: BorderSite, rates: Floats, rng: np.random.Generator
    ) -> None:
        self.fetches: list[Fetch] = []
        self._driver = driver
        self._hosts: Sequence[LabHost] = site.hosts
        self._sizes = np.ceil(rates * _GAP / 8).astype(int).tolist()
        self._rng = rng
        self._next = rng.permutation(len(rates)) * _GAP / len(rates)
        self._open: dict[socket.socket, Fetch] = {}  # the hosts' ends, oldest first
        self._listener = listen(site.internet, 0)
        driver.watch(self._listener, self._accept)

    def advance(self, now: float) -> None:
        for host in np.flatnonzero(self._next <= now).tolist():
            self._next[host] += _GAP * self._rng.uniform(0.5, 1.5)
            self._connect(Fetch(host, now, self._sizes[host]))
        for end in [end for end, fetch in self._open.items() if now - fetch.start > GIVE_UP]:
            self._close(end)

    def close(self) -> None:
        for end in list(self._open):
            self._close(end)

    def _connect(self, fetch: Fetch) -> None:
        host = self._hosts[fetch.host]
        end = tcp_socket(host.node)
        end.bind((host.address, 0))
        end.connect_ex((SERVER[4], self._listener.getsockname()[1]))
        self._open[end] = fetch
        self._driver.watch(end, partial(self._request, end, len(self.fetches)), write=True)
        self.fetches.append(fetch)

    def _request(self, end: socket.socket, number: int) -> None:
        with suppress(OSError):  # reading will show it
            end.send(_REQUEST.pack(number, self.fetches[number].size))
        self._driver.unwatch(end)
        self._driver.watch(end, partial(self._read, end, self.fetches[number]))

    def _read(self, end: socket.socket, fetch: Fetch) -> None:
        try:
            count = discard_received(end)
        except BlockingIOError:
            return
        except OSError:
            count = 0
        fetch.received += count
        fetch.broken = not count
        if fetch.received == fetch.size:
            fetch.end = self._driver.now
        if fetch.broken or fetch.end:
            self._close(end)

    def _accept(self) -> None:
        for end, (address, _) in accept_all(self._listener):
            self._driver.watch(end, partial(self._serve, end, int(address.split(".")[2]) - 1))

    def _serve(self, end: socket.socket, border: int) -> None:
        try:
            number, size = _REQUEST.unpack(end.recv(_REQUEST.size))
        except (OSError, struct.error):  # the host has closed it
            self._close(end)
            return
        self.fetches[number].border = border
        self._respond(end, border, size)

    def _respond(self, end: socket.socket, border: int, left: int) -> None:
        try:
            left -= end.send(ZEROS[:left])
        except BlockingIOError:
            pass
        except OSError:
            left = 0
        self._driver.unwatch(end)
        if left:
            self._driver.watch(end, partial(self._respond, end, border, left), write=True)
        else:
            self._driver.watch(end, partial(self._serve, end, border))

    def _close(self, end: socket.socket) -> None:
        self._open.pop(end, None)
        self._driver.unwatch(end)
        end.close()
