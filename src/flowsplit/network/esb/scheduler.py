"""Algorithm 1, packet by packet, as one edge router runs it.

`streams` is its compiled counterpart, and says why there are two.
"""

from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from flowsplit.network.esb.directory import Entry, Interface, Neighbour
from flowsplit.network.esb.fabric import EsbSettings, precedence
from flowsplit.network.esb.packet import Packet, Waypoints

_OWN = 0  # in place of a host: the meters of the router's own interfaces


class InterfaceMeter:
    """What this router's hosts have lately sent through one interface."""

    def __init__(self) -> None:
        self.streams = 0
        self._bytes = 0
        self._packets: deque[tuple[float, int]] = deque()

    def add(self, length: int, expiry: float) -> None:
        self._packets.append((expiry, length))
        self._bytes += length

    def read(self, now: float) -> int:
        while self._packets and self._packets[0][0] <= now:
            self._bytes -= self._packets.popleft()[1]
        return self._bytes


class Path(NamedTuple):
    via: Waypoints
    meters: tuple[InterfaceMeter, ...]


class Scheduler:
    """Picks and remembers each stream's waypoints. Time must not run backwards.

    `exits` are the router's own links by neighbour. `reaches(a, b)` tells whether link-state
    routing leads from router a to the interface b, and `leads_on(a)` whether neighbour a has a
    link to any router but this one.
    """

    def __init__(
        self,
        router: int,
        exits: dict[int, tuple[Interface, ...]],
        reaches: Callable[[int, int], bool],
        leads_on: Callable[[int], bool],
        settings: EsbSettings,
    ) -> None:
        self._router, self._exits, self._settings = router, exits, settings
        self._reaches, self._leads_on = reaches, leads_on
        # By host and address.
        self._meters: dict[tuple[int, int], InterfaceMeter] = defaultdict(InterfaceMeter)
        self.streams: OrderedDict[tuple[int, int, int, bytes], tuple[float, Path]] = OrderedDict()

    def schedule(self, packet: Packet, entry: Entry, now: float) -> Waypoints | None:
        """The packet's waypoints, or None if nothing leads to its destination."""
        while self.streams and now - next(iter(self.streams.values()))[0] > self._settings.timeout:
            self.streams.popitem(last=False)
        known = self.streams.pop(packet.stream, None)
        path = known[1] if known else self._choose(entry, now)
        if path is None:
            return None
        self.streams[packet.stream] = now, path
        for meter in path.meters:
            meter.streams += not known
            meter.add(len(packet), now + self._settings.window)
            meter.read(now)
        return path.via

    def forget(self, host: int) -> None:
        """Drop all that was chosen and measured for the destination `host`."""
        for stream in [stream for stream in self.streams if stream[1] == host]:
            del self.streams[stream]
        for key in [key for key in self._meters if key[0] == host]:
            del self._meters[key]

    def _choose(self, entry: Entry, now: float) -> Path | None:
        """The paper's la, lb, da and db, in that order."""
        bundles = {
            neighbour: sum(link.capacity for link in links)
            for neighbour, links in self._exits.items()
            if neighbour == entry.router
            or (self._leads_on(neighbour) and self._approaches(neighbour, entry))
        }
        if not bundles:
            return None
        neighbour = self._least_used(_OWN, bundles, now)
        first = self._least_used_link(_OWN, self._exits[neighbour], now)
        meters = [self._meters[_OWN, neighbour], self._meters[_OWN, first.head]]
        if neighbour == entry.router:
            return Path(Waypoints(first.tail, first.head), tuple(meters))
        approaches = self._approaches(neighbour, entry)
        way_in = self._least_used_link(entry.host, list(approaches), now)
        last = self._least_used_link(entry.host, approaches[way_in].exits, now)
        meters += [self._meters[entry.host, way_in.head], self._meters[entry.host, last.head]]
        via = Waypoints(first.tail, first.head, way_in.head, last.tail, last.head)
        return Path(via, tuple(meters))

    def _approaches(self, start: int, entry: Entry) -> dict[Interface, Neighbour]:
        """The interfaces of the far edge's neighbours, but for our own, that `start` reaches."""
        return {
            link: neighbour
            for neighbour in entry.neighbours
            for link in neighbour.entries
            if neighbour.router != self._router and self._reaches(start, link.head)
        }

    def _least_used_link(self, host: int, links: Sequence[Interface], now: float) -> Interface:
        address = self._least_used(host, {link.head: link.capacity for link in links}, now)
        return next(link for link in links if link.head == address)

    def _least_used(self, host: int, capacities: dict[int, float], now: float) -> int:
        def order(address: int) -> tuple[float, int]:
            meter, settings = self._meters[host, address], self._settings
            use = meter.streams if settings.round_robin else meter.read(now) / capacities[address]
            return use, precedence(settings.seed, self._router, host, address)

        return min(capacities, key=order)
