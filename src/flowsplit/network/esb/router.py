"""One byte-level ESB router. Whoever drives it carries its packets and its look-ups."""

from dataclasses import replace

from flowsplit.network.esb.directory import Entry
from flowsplit.network.esb.fabric import ROUTER_SPACE, EsbSettings, tail_address
from flowsplit.network.esb.linkstate import RouteMap
from flowsplit.network.esb.packet import STAGE_B, Packet, advance, encapsulate
from flowsplit.network.esb.scheduler import Scheduler
from flowsplit.network.shortest import NO_LINK


class EsbRouter:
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
        """A router accepts its own addresses on any interface (RFC 1122's weak model)."""
        return address in ROUTER_SPACE and self._routes.owner(address) == self._id
