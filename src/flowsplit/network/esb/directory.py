"""The one-hop distributed hash table that maps a host's address to the ways to reach it."""

import hashlib
from bisect import bisect_left
from collections.abc import Iterable
from typing import NamedTuple


class Entry(NamedTuple):
    """The paper's <dest IP, LMIF>. Routers are known by their IDs."""

    host: int
    router: int
    ways_in: tuple[int, int]  # the router's neighbours' interfaces: a range of `approaches`


def position(address: int) -> bytes:
    """Where a router ID or a host's address lies on the ring."""
    return hashlib.sha1(address.to_bytes(4, "big"), usedforsecurity=False).digest()


class Directory:
    """The table. An entry is kept by the first router at or after its host's place on the ring.

    Link-state routing tells every router of every other, so a lookup takes one message.
    """

    def __init__(self, routers: Iterable[int]) -> None:
        self.entries_at: dict[int, dict[int, Entry]] = {router: {} for router in routers}
        self._ring = sorted(self.entries_at, key=position)
        self._askers: dict[int, set[int]] = {}

    def home(self, host: int) -> int:
        """The router that keeps the entry of `host`."""
        return self._ring[bisect_left(self._ring, position(host), key=position) % len(self._ring)]

    def register(self, entry: Entry) -> set[int]:
        """Store `entry`, and return the routers that must drop their copy of an older one."""
        if self.entries_at[self.home(entry.host)].get(entry.host) == entry:
            return set()
        outdated = self.withdraw(entry.host)
        self.entries_at[self.home(entry.host)][entry.host] = entry
        return outdated

    def withdraw(self, host: int) -> set[int]:
        """Forget `host`, and return the routers that hold a copy of its entry."""
        self.entries_at[self.home(host)].pop(host, None)
        return self._askers.pop(host, set())

    def lookup(self, host: int, asker: int) -> Entry | None:
        entry = self.entries_at[self.home(host)].get(host)
        if entry:
            self._askers.setdefault(host, set()).add(asker)
        return entry

    def join(self, router: int) -> None:
        """Add a router. It takes over part of its successor's entries, and no others move."""
        successor = self.home(router)
        self._ring.insert(bisect_left(self._ring, position(router), key=position), router)
        self.entries_at[router] = {}
        entries = self.entries_at[successor]
        self.entries_at[successor] = {}
        self._store(entries)

    def leave(self, router: int) -> None:
        """Remove a router other than the last. Its entries go to its successor."""
        self._ring.remove(router)
        self._store(self.entries_at.pop(router))

    def _store(self, entries: dict[int, Entry]) -> None:
        for host, entry in entries.items():
            self.entries_at[self.home(host)][host] = entry
