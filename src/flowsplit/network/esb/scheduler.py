"""One byte-level ESB router: Algorithm 1, packet by packet, and forwarding."""

from collections import OrderedDict, deque
from dataclasses import replace

import numpy as np

from flowsplit.core.arrays import Ints, Records
from flowsplit.network.esb.choice import METER, Moment, choose, new_sessions
from flowsplit.network.esb.directory import Entry
from flowsplit.network.esb.fabric import ROUTER_SPACE, EsbSettings, node_at, tail_address
from flowsplit.network.esb.linkstate import RouteMap
from flowsplit.network.esb.packet import STAGE_B, Packet, Waypoints, advance, encapsulate
from flowsplit.network.shortest import NO_LINK


class Scheduler:
    """Picks and remembers each stream's waypoints. Time must not run backwards."""

    def __init__(self, router: int, routes: RouteMap, settings: EsbSettings) -> None:
        self._router = router
        self._routes = routes
        self._settings = settings
        self._meters = np.zeros(routes.options.own_meters, METER)
        self._blocks: dict[int, int] = {}  # where each destination host's meters begin
        self._window: deque[tuple[float, int, Ints]] = deque()  # expiry, length and meters
        self._streams: OrderedDict[tuple[int, int, int, bytes], tuple[float, Records]]
        self._streams = OrderedDict()

    def schedule(self, packet: Packet, entry: Entry, now: float) -> Waypoints | None:
        """The packet's waypoints, or None if nothing leads to its destination."""
        self._expire(now)
        known = self._streams.pop(packet.stream, None)
        sessions = known[1] if known else self._choose(entry)
        first, way_in, last = sessions[["first", "entry", "last"]].item()
        if first == NO_LINK:
            return None
        self._streams[packet.stream] = now, sessions
        meters = sessions["meters"][0]
        if self._settings.round_robin:
            if not known:
                self._meters["bytes"][meters] += 1  # round robin counts streams
        else:
            self._meters["bytes"][meters] += len(packet)
            self._window.append((now + self._settings.window, len(packet), meters))
        ends = self._routes.addresses
        if last == NO_LINK:
            return Waypoints(*ends(first))
        return Waypoints(*ends(first), ends(way_in)[1], *ends(last))

    def forget(self, host: int) -> None:
        """Drop all that was chosen and measured for the destination `host`."""
        for stream in [stream for stream in self._streams if stream[1] == host]:
            del self._streams[stream]
        self._blocks.pop(host, None)

    def _expire(self, now: float) -> None:
        streams = self._streams
        while streams and now - next(iter(streams.values()))[0] > self._settings.timeout:
            streams.popitem(last=False)
        while self._window and self._window[0][0] <= now:
            _, length, meters = self._window.popleft()
            self._meters["bytes"][meters] -= length

    def _choose(self, entry: Entry) -> Records:
        options = self._routes.options
        target = node_at(entry.router)
        if entry.host not in self._blocks:
            self._blocks[entry.host] = len(self._meters)
            self._meters = np.append(self._meters, np.zeros(options.host_meters[target], METER))
        sessions = new_sessions(1, node_at(self._router), target, entry.host)
        sessions["ways_in"] = entry.ways_in
        sessions["block"] = self._blocks[entry.host]
        now = Moment(0, self._settings.seed, self._settings.round_robin)
        choose(options, sessions, 0, self._meters, now)
        return sessions


class EsbRouter:
    """One router. Whoever drives it carries its packets and its look-ups."""

    def __init__(self, router: int, routes: RouteMap, settings: EsbSettings) -> None:
        self.cache: dict[int, Entry] = {}  # the directory's answers, by host
        self._id = router
        self._routes = routes
        self._scheduler = Scheduler(router, routes, settings)

    def from_host(self, packet: Packet, now: float) -> Packet | None:
        """The packet with its shim, or None if nothing leads to its destination, whose entry must
        be in the `cache`."""
        via = self._scheduler.schedule(packet, self.cache[packet.destination], now)
        return encapsulate(packet, via) if via else None

    def forward(self, packet: Packet) -> tuple[Packet, int]:
        """Procedure 1: the packet without the stages that end here, and the link that it takes
        next. That is NO_LINK once it is the host's own packet again."""
        starts_stage_b = False
        while self._is_waypoint(packet.destination):
            packet = advance(packet)
            starts_stage_b = packet.protocol == STAGE_B
        if packet.destination not in ROUTER_SPACE:
            return packet, NO_LINK
        link = self._routes.next_link(self._id, packet.destination)
        if starts_stage_b:
            packet = replace(packet, source=tail_address(link))
        return packet, link

    def forget(self, host: int) -> None:
        self.cache.pop(host, None)
        self._scheduler.forget(host)

    def _is_waypoint(self, address: int) -> bool:
        """Whether the address is this router's, on any interface (RFC 1122's weak model)."""
        return address in ROUTER_SPACE and self._routes.owner(address) == self._id
