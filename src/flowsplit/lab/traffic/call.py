"""A call through the lab's site, and how it fares."""

import socket
import threading
import time
from contextlib import suppress
from itertools import pairwise
from typing import Any, Self

from flowsplit.lab.site import SERVER, LabSite
from flowsplit.linux.netlink import FAMILIES

_BUFFER = 1 << 20  # bytes, so that a busy machine loses nothing here
_LISTEN_EVERY = 0.005  # seconds


class LabCall:
    """Numbered datagrams in both directions, while it is entered. The server sends to wherever it
    last heard from, which is the most that any real one does for a caller who moves."""

    def __init__(
        self, site: LabSite, port: int = 5004, rate: int = 50, size: int = 172, version: int = 4
    ) -> None:
        """`rate` is in datagrams a second. The defaults are those of G.711."""
        self.addresses: list[str] = []  # that the server has seen, in their order
        self.sent = 0
        self._gap = 1 / rate
        self._size = size
        self._near, self._far = (
            node.socket(FAMILIES[version], socket.SOCK_DGRAM) for node in (site.client, site.server)
        )
        self._heard: dict[socket.socket, dict[int, float]] = {self._near: {}, self._far: {}}
        for end in self._heard:
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER)
        self._far.bind((SERVER[version], port))
        self._near.connect((SERVER[version], port))
        self._caller: Any = None
        self._ended = threading.Event()
        self._thread = threading.Thread(target=self._talk)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ended.set()
        self._thread.join()
        self._near.close()
        self._far.close()

    def longest_silence(self, since: float) -> float:
        """Seconds for which either end has heard nothing, from then until now."""
        now = time.monotonic()
        times = (
            [since, *(t for t in [*h.values()] if t > since), now] for h in self._heard.values()
        )
        return max(later - earlier for each in times for earlier, later in pairwise(each))

    def delivered(self, first: int, last: int) -> float:
        """The part of the datagrams with these numbers that has come, in the worse direction."""
        numbers = range(first, last)
        return min(sum(n in heard for n in numbers) for heard in self._heard.values()) / len(
            numbers
        )

    def _talk(self) -> None:
        began = time.monotonic()
        while not self._ended.wait(min(self._gap, _LISTEN_EVERY)):
            while self.sent < (time.monotonic() - began) / self._gap:
                payload = self.sent.to_bytes(4).rjust(self._size, b"\x80")
                self.sent += 1
                with suppress(OSError):
                    self._near.send(payload)
                    if self._caller:
                        self._far.sendto(payload, self._caller)
            for end, heard in self._heard.items():
                self._listen(end, heard)

    def _listen(self, end: socket.socket, heard: dict[int, float]) -> None:
        with suppress(OSError):
            while True:
                payload, sender = end.recvfrom(self._size)
                heard.setdefault(int.from_bytes(payload[-4:]), time.monotonic())
                if end is self._far:
                    self._caller = sender
                    if sender[0] not in self.addresses[-1:]:
                        self.addresses.append(sender[0])
