"""An order's scope: the addresses to and from which packets obey it.

Routers never quite agree on which addresses belong to a destination: subscribers come and go, and
BGP tables and exits differ. A packet that one router detours and the next does not can loop. So
each advertisement offers a scope, each router takes out what it would route elsewhere, and the
confirmation brings back what is left:

    advertiser   --{a, b, c}-->   next router   --{a, b}-->   destination
                 <--{a, b}-----                 <--{a, b}--

A router stops obeying for an address as it passes on an offer without it, and starts as it passes
back a confirmation with it. For each address, that is the order in which orders end and begin. So
once an address is obeyed, only the advertiser may take it out for a new rule or static route.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import EVERYWHERE, NOWHERE, AddressSet

_WELL_KNOWN = {addresses.digest: addresses for addresses in (NOWHERE, EVERYWHERE)}
_MOST_BYTES = 8 << 20  # of lists that are kept: 80 of the longest


class Scope(NamedTuple):
    destinations: AddressSet
    sources: AddressSet

    def __and__(self, other: "Scope") -> "Scope":
        return Scope(self.destinations & other.destinations, self.sources & other.sources)

    def __or__(self, other: "Scope") -> "Scope":
        return Scope(self.destinations | other.destinations, self.sources | other.sources)

    def __sub__(self, other: "Scope") -> "Scope":
        """Without the other's destinations, and also without its sources."""
        return Scope(self.destinations - other.destinations, self.sources - other.sources)

    @property
    def is_empty(self) -> bool:
        return not (self.destinations and self.sources)

    @property
    def sendable(self) -> "Scope":
        """As much of it as may be sent."""
        return Scope(*(addresses.widest(wire.MOST_RANGES) for addresses in self))

    @property
    def digests(self) -> wire.ScopeDigests:
        return wire.ScopeDigests(self.destinations.digest, self.sources.digest)


NO_SCOPE = Scope(NOWHERE, NOWHERE)


@lru_cache(1024)  # each renewal of each order asks
def allowed_scope(routed: AddressSet, forbidden: Scope) -> Scope:
    """All packets to the `routed` addresses that are not `forbidden`, as far as fits."""
    return (Scope(routed, EVERYWHERE) - forbidden).sendable


@dataclass
class OrderScope:
    """One order's scope at this router. That of a `basic` order is settled at its start."""

    basic: bool
    offered: Scope = NO_SCOPE  # to the next router
    offered_at: float = -math.inf  # when that last changed
    obeyed: Scope = NO_SCOPE
    withheld: Scope = NO_SCOPE  # by the advertiser, since some router has come to forbid them

    def offer(self, now: float, scope: Scope) -> None:
        if scope != self.offered:
            self.offered = scope
            self.offered_at = now
            self.obeyed &= scope

    def confirm(self, asked: float, scope: Scope) -> None:
        """An answer to an earlier offer is ignored: the next router may have let go since."""
        if asked >= self.offered_at:
            self.obeyed = scope & self.offered


class AddressLists:
    """The sets that messages name by their digests. Their pages come ahead of each such message,
    and add up over several tries if some are lost."""

    def __init__(self) -> None:
        self._lists: dict[int, AddressSet] = {}  # the least recently used first
        self._pages: dict[int, dict[int, bytes]] = defaultdict(dict)
        self._bytes = 0

    def add_page(self, page: wire.ListPage) -> None:
        if page.digest in self._lists:
            return
        pages = self._pages[page.digest]
        self._bytes += len(page.packed) - len(pages.get(page.number, b""))
        pages[page.number] = page.packed
        if len(pages) >= page.pages:
            packed = b"".join(part for _, part in sorted(self._pages.pop(page.digest).items()))
            self._bytes -= len(packed)
            if (addresses := AddressSet.unpack(packed)).digest == page.digest:
                self._keep(addresses)
        self._make_room()

    def scope(self, digests: wire.ScopeDigests, *known: AddressSet) -> Scope | None:
        """None while a list is missing. It may also be one of the `known` ones."""
        found = [self._find(digest, known) for digest in digests]
        destinations, sources = found
        return None if destinations is None or sources is None else Scope(destinations, sources)

    def _find(self, digest: int | None, known: tuple[AddressSet, ...]) -> AddressSet | None:
        if digest in _WELL_KNOWN:
            return _WELL_KNOWN[digest]
        if digest in self._lists:
            self._lists[digest] = self._lists.pop(digest)
            return self._lists[digest]
        return next((addresses for addresses in known if addresses.digest == digest), None)

    def _keep(self, addresses: AddressSet) -> None:
        self._lists[addresses.digest] = addresses
        self._bytes += _memory(addresses)

    def _make_room(self) -> None:
        if self._bytes <= _MOST_BYTES:
            return
        self._pages.clear()
        self._bytes = sum(map(_memory, self._lists.values()))
        while self._bytes > _MOST_BYTES / 2:
            self._bytes -= _memory(self._lists.pop(next(iter(self._lists))))


def _memory(addresses: AddressSet) -> int:
    overhead = 500  # bytes of Python's objects, which is most of a short list
    return addresses.edges.nbytes + len(addresses.packed) + overhead


def pages_for(scope: Scope) -> Iterator[wire.ListPage]:
    for addresses in scope:
        if addresses.digest not in _WELL_KNOWN:
            yield from wire.list_pages(addresses)
