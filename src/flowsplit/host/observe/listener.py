"""Hears the borders, asks those that are not heard, and watches this machine's routes."""

import socket
import time
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from ipaddress import IPv4Address

from flowsplit.host.config import HostConfig
from flowsplit.host.decide.values import Hearing, HostObservation, HostSurvey
from flowsplit.host.observe.costs import ospf_costs
from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import RoutingWatch, interface_towards, read_routes
from flowsplit.linux.sitetunnel import TUNNEL
from flowsplit.linux.system import sysctl
from flowsplit.linux.values import MAIN
from flowsplit.service.announcements import (
    ANNOUNCEMENT_PORT,
    NOTICE_PORT,
    QUERY_PORT,
    TO_BORDERS,
    TO_HOSTS,
    BorderAnnouncement,
    BorderQuery,
    SiteChannel,
)
from flowsplit.service.datagrams import Discard
from flowsplit.service.service import Service

_COSTS_EVERY = 10.0  # seconds: a cost that changes need not change any route


def survey_host(config: HostConfig) -> HostSurvey:
    defaults = [hop for hop in read_routes(0, MAIN) if hop.to.version == 4]
    best = min((hop.metric for hop in defaults), default=0)
    return HostSurvey(
        devices=read_devices(),
        defaults=[hop for hop in defaults if hop.metric == best],
        forwards=bool(sysctl("ipv4/ip_forward")),
        towards={address: interface_towards(address) for address in config.borders},
    )


class BorderListener:
    def __init__(self, service: Service, key: bytes) -> None:
        self.channel = SiteChannel(ANNOUNCEMENT_PORT, key)
        self._service = service
        self._routing = RoutingWatch(longest=32)
        self._changed = True
        self._costs: dict[IPv4Address, float] = {}
        self._asking: Future[dict[IPv4Address, float]] | None = None
        self._next_costs = 0.0
        service.watch(self.channel.socket, lambda: None)
        service.watch(self._routing.socket, self._note_change)

    def close(self) -> None:
        self.channel.socket.close()
        self._routing.close()

    def observe(self, config: HostConfig) -> HostObservation:
        now = time.clock_gettime(time.CLOCK_BOOTTIME)
        survey = survey_host(config) if self._changed else None
        self._changed = False
        if self._asking and self._asking.done():
            self._costs = self._asking.result()
            self._asking = None
        if config.borders and not self._asking and now >= self._next_costs:
            self._next_costs = now + _COSTS_EVERY
            self._asking = self._service.disk.submit(ospf_costs, config.borders)
        hearings = []
        for arrival in self.channel.arrivals(TO_HOSTS):
            try:
                hearings.append(Hearing(arrival.source, BorderAnnouncement.unpack(arrival.body)))
            except ValueError:
                hearings.append(Hearing(arrival.source, None, arrival.discard or Discard.VERSION))
        return HostObservation(now, survey, hearings, self._costs)

    def ask(self, queries: Sequence[tuple[IPv4Address, int]], config: HostConfig) -> None:
        """Send each query: through its slot's tunnel, if it has one."""
        tunnelled = {address for address, slot in queries if slot}
        for address, slot in queries:
            to = (str(address), QUERY_PORT)
            with suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as trial:
                trial.connect(to)  # which sends nothing, but chooses the source
                source = IPv4Address(trial.getsockname()[0])
                ifindex = socket.if_nametoindex(TUNNEL) if slot else 0
                mark = config.kernel.mark(slot)
                self.channel.socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)
                body = BorderQuery(address in tunnelled).pack()
                self.channel.send(body, source, to, TO_BORDERS, ifindex)

    def notify(self, borders: Sequence[IPv4Address]) -> None:
        for address in borders:
            with suppress(OSError):
                self.channel.socket.sendto(b"", (str(address), NOTICE_PORT))

    def _note_change(self) -> None:
        self._changed = self._routing.changed() or self._changed
