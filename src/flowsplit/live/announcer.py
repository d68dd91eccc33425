"""`[announce]`: tells the site's hosts how this border's lines are, and lets them tunnel to it."""

import math
import secrets
import socket
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Address

from flowsplit.core.errors import InputError
from flowsplit.linux.devices import hardware_address, has_device, interface_bytes
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import TableWatch
from flowsplit.linux.sitetunnel import TUNNEL, TUNNEL_TABLE, close_tunnel, open_tunnel
from flowsplit.linux.values import Device
from flowsplit.live.commands.configs import ConfigSource
from flowsplit.live.config.model import Config
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.offer import line_offer
from flowsplit.service.announcements import (
    ANNOUNCEMENT_PORT,
    BEAT,
    QUERY_PORT,
    TO_BORDERS,
    TO_HOSTS,
    Arrival,
    BorderAnnouncement,
    BorderQuery,
    LineState,
    SiteChannel,
)
from flowsplit.service.keys import key_exposure, read_shared_key
from flowsplit.service.service import Service
from flowsplit.service.warnings import DaemonWarning

_MOST_ADDRESSES = 64  # in an announcement: one for each path that a router may have
_EVERYONE = ("255.255.255.255", ANNOUNCEMENT_PORT)
_RETRY = 5.0  # seconds between tries at a key or a port that cannot be had


@dataclass(frozen=True)
class NotAnnouncing(DaemonWarning):
    code = "not-announcing"
    text = "hosts cannot choose this border: {error}"

    error: str


@dataclass(frozen=True)
class TunnelClosed(DaemonWarning):
    code = "tunnel-closed"
    text = "hosts that are not on this border's links cannot use it: {error}"

    error: str


def site_key(source: ConfigSource) -> bytes:
    """The key that the config names; empty if it announces nothing."""
    announce = source.config.announce
    return read_shared_key(source.file.parent / announce.key_file) if announce else b""


class _LoadMeter:
    """The paths' inbound rate in the last period. Periods go by the time of day, so that all
    borders measure the same one."""

    def __init__(self) -> None:
        self.period = 0
        self.load = 0
        self._current: int | None = None
        self._since = 0.0
        self._bytes: dict[str, int] = {}

    def follow(self, now: float, config: Config, interval: float) -> None:
        current = int(time.time() / interval)
        if current == self._current:
            return
        counters = interface_bytes()
        totals = {
            p.interface: counters[p.interface][0] for p in config.path if p.interface in counters
        }
        if self._current is not None:
            gains = (max(total - self._bytes.get(name, total), 0) for name, total in totals.items())
            self.load = round(8 * sum(gains) / (now - self._since))
            self.period = current % 0xFFFFFFFF + 1
        self._current = current
        self._since = now
        self._bytes = totals


class Announcer:
    _source: ConfigSource | None = None
    _latest: BorderAnnouncement | None = None  # while there is anything to tell

    def __init__(self, service: Service) -> None:
        self.due = math.inf
        self._service = service
        self._identity = secrets.randbits(32)
        self._meter = _LoadMeter()
        self._channel: SiteChannel | None = None
        self._watch: TableWatch | None = None
        self._devices: list[Device] = []
        self._askers: dict[IPv4Address, Arrival] = {}  # since the last beat
        self._admitted: set[IPv4Address] = set()
        self._warnings: list[DaemonWarning | None] = []
        self._tunnel_warning: TunnelClosed | None = None
        self._tunnel_retry = 0.0

    def warnings(self) -> list[DaemonWarning | None]:
        return [*self._warnings, self._tunnel_warning]

    def close(self) -> None:
        if self._channel and self._watch:
            for end in (self._channel.socket, self._watch.socket):
                self._service.selector.unregister(end)
                end.close()
        self._channel = self._watch = self._latest = None

    def follow(self, source: ConfigSource, controller: Controller, seen: Observation) -> None:
        """Call it after every pass."""
        if seen.survey:
            self._devices = sorted(seen.survey.devices.values(), key=lambda each: each.ifindex)
            if TUNNEL not in seen.survey.devices:
                self._admitted.clear()
        if source is not self._source or (not self._channel and seen.now >= self.due):
            self._configure(source, seen.now)
        announce = source.config.announce
        if not (self._channel and announce):
            return
        is_due = seen.now >= self.due
        if is_due:
            self.due = BEAT - time.time() % BEAT + time.monotonic()
            self._meter.follow(seen.now, source.config, announce.interval)
        if not controller.latest.health.settled:
            return
        state, available = line_offer(controller)
        if seen.stopping and state < LineState.DRAINED:  # it still forwards, but will not be heard
            state = LineState.DRAINED
        is_news = not self._latest or state != self._latest.state
        self._latest = BorderAnnouncement(
            state,
            False,
            self._identity,
            self._meter.period,
            self._meter.load,
            available,
            addresses=self._line_addresses(source.config),
        )
        if is_due or is_news:
            for device, address in self._lans():
                body = self._latest._replace(
                    mac=hardware_address(self._channel.socket, device.name)
                )
                self._channel.send(body.pack(), address, _EVERYONE, TO_HOSTS, device.ifindex)
            for query in self._askers.values() if is_news else ():
                self._answer(query, by_tunnel=False)
            self._askers.clear()

    def _configure(self, source: ConfigSource, now: float) -> None:
        self._source = source
        self._warnings = []
        self._tunnel_warning = None
        self._admitted.clear()
        self.due = now
        try:
            key = site_key(source)
            if self._channel and key != self._channel.signer.key:
                self.close()
                with Nftables() as nftables:  # whoever had only the old key is no longer admitted
                    close_tunnel(nftables)
            if key and not self._channel:
                self._channel = SiteChannel(QUERY_PORT, key)
                self._watch = TableWatch(TUNNEL_TABLE, open_sets=("admitted",))
                self._service.watch(self._channel.socket, self._hear_queries)
                self._service.watch(self._watch.socket, self._guard_tunnel)
                if has_device(TUNNEL):
                    self._open_tunnel()
        except InputError as error:
            self._warnings = [NotAnnouncing(str(error))]
            self.due = now + _RETRY
            return
        if announce := source.config.announce:
            self._warnings = [key_exposure(source.file.parent / announce.key_file)]
        else:
            self.due = math.inf

    def _is_lan(self, interface: str) -> bool:
        assert self._source
        config = self._source.config
        if config.lan is not None:
            return interface in config.lan
        return all(path.interface != interface for path in config.path)

    def _line_addresses(self, config: Config) -> tuple[IPv4Address, ...]:
        lines = {path.interface for path in config.path}
        own = (
            each for device in self._devices if device.name in lines for each in device.addresses
        )
        public = [each.address for each in own if isinstance(each.address, IPv4Address)]
        return tuple(public[:_MOST_ADDRESSES])

    def _lans(self) -> Iterator[tuple[Device, IPv4Address]]:
        """This border's first address in each LAN. One that VRRP has added comes after it."""
        networks = set()
        for device in self._devices:
            if not self._is_lan(device.name) or device.point_to_point or not device.carrier:
                continue
            for address, network, _, usable, _ in device.addresses:
                is_new = network.num_addresses > 1 and network not in networks
                if isinstance(address, IPv4Address) and usable and is_new:
                    networks.add(network)
                    yield device, address

    def _hear_queries(self) -> None:
        for arrival in self._channel.arrivals(TO_BORDERS) if self._channel else ():
            with suppress(ValueError, OSError):  # it was discarded, or its interface has gone
                query = BorderQuery.unpack(arrival.body)
                interface = socket.if_indextoname(arrival.ifindex)
                if self._is_lan(interface):
                    self._askers[arrival.source] = arrival
                    self._answer(arrival, by_tunnel=interface == TUNNEL)
                    if query.wants_tunnel and arrival.source not in self._admitted:
                        self._open_tunnel(arrival.source)

    def _answer(self, query: Arrival, by_tunnel: bool) -> None:
        if self._channel and self._latest:
            body = self._latest._replace(by_tunnel=by_tunnel).pack()
            self._channel.send(body, query.local, (str(query.source), query.port), TO_HOSTS)

    def _guard_tunnel(self) -> None:
        """Put the tunnel's filter back at once if somebody has changed it."""
        if self._watch and self._watch.changes().edited and has_device(TUNNEL):
            self._tunnel_retry = 0.0
            self._open_tunnel(*self._admitted)

    def _open_tunnel(self, *admitted: IPv4Address) -> None:
        if time.monotonic() < self._tunnel_retry or not self._watch:
            return
        try:
            if not self._is_lan(TUNNEL):
                raise InputError(f"lan does not have {TUNNEL}", fix="Add it.")
            with Nftables() as nftables:
                open_tunnel(nftables, admitted)
        except InputError as error:
            self._tunnel_warning = TunnelClosed(str(error))
            self._tunnel_retry = time.monotonic() + _RETRY
        else:
            self._tunnel_warning = None
            self._admitted.update(admitted)
        self._watch.changes()  # which were our own
