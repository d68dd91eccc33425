"""The proxy's process. The daemon starts it and gives it orders, but it outlives a restart."""

import asyncio
import errno
import os
import resource
import socket
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from flowsplit.linux.mptcp import load_bbr
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.process import allow_many_files
from flowsplit.linux.system import ip_versions
from flowsplit.relay import control
from flowsplit.relay.control import COPY, TUNNEL, ProxyOrders, ProxyReport
from flowsplit.relay.frames import Destination
from flowsplit.relay.outbox import Outbox
from flowsplit.relay.proxy.bond import RelayBond
from flowsplit.relay.proxy.calls import ProxiedCalls
from flowsplit.relay.proxy.chooser import DOWN, UP
from flowsplit.relay.proxy.connections import Connections
from flowsplit.relay.proxy.gate import Gate
from flowsplit.relay.proxy.pool import MOST_SPARE
from flowsplit.relay.proxy.tunnelled import TunnelledFlows

_MOST_CONNECTIONS = 8192  # beyond which new ones go directly
_OTHER_FILES = 64  # beside connections and spares: listeners, the paths' carriers, and probes
_ORPHANED = 30.0  # seconds without a daemon, after which it ends as soon as it carries nothing
_BACKLOG = 4096  # Linux's own limit, unless somaxconn is raised
_OUT_OF_FILES_PAUSE = 0.1  # seconds; accepting again at once would only spin


class _Proxy:
    def __init__(self, port: int) -> None:
        self._gate = Gate(port)
        # An earlier release's proxy keeps the usual port until its last connection has ended.
        self._listeners = _bind(socket.SOCK_STREAM, port)
        self._call_sockets = _bind(socket.SOCK_DGRAM, port)
        self._refusers = _bind(socket.SOCK_STREAM, 0)  # bound, but never listening
        self._connections = Connections(self._gate, _port(self._listeners), _port(self._refusers))
        self._calls = ProxiedCalls(self._gate, _port(self._call_sockets), self._ways_out)
        self._tunnelled = TunnelledFlows(self._gate)
        self._pairing: ProxyOrders | None = None
        self._bond: RelayBond | None = None
        self._earlier: list[RelayBond] = []  # whose connections go on
        self._daemon: socket.socket | None = None
        self._ordered = time.monotonic()
        self._ending = False

    async def run(self, orders: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        for version, channel in self._call_sockets.items():
            self._calls.listen(channel, version)
        for listener in self._listeners.values():
            listener.listen(_BACKLOG)
            loop.add_reader(listener, self._accept, listener)
        loop.add_reader(self._gate, self._take_offers)
        loop.add_reader(orders, self._meet_daemon, orders)
        while not self._is_done():
            await asyncio.sleep(control.REPORT_EVERY)
            self._earlier = [bond for bond in self._earlier if bond.connections]
            if self._bond:
                self._tend(self._bond)

    def _is_done(self) -> bool:
        orphaned = not self._daemon and time.monotonic() - self._ordered > _ORPHANED
        return self._ending or (orphaned and not self._carried() and not self._calls)

    def _carried(self) -> int:
        return sum(len(bond.connections) for bond in (self._bond, *self._earlier) if bond)

    def _meet_daemon(self, orders: socket.socket) -> None:
        self._lose_daemon()
        if daemon := self._accept_from(orders, self._meet_daemon):
            self._daemon = daemon[0]
            self._daemon.setblocking(False)
            asyncio.get_running_loop().add_reader(self._daemon, self._take_orders, self._daemon)

    def _lose_daemon(self) -> None:
        if self._daemon:
            asyncio.get_running_loop().remove_reader(self._daemon)
            self._daemon.close()
        self._daemon = None
        self._ordered = time.monotonic()

    def _take_orders(self, daemon: socket.socket) -> None:
        try:
            data = daemon.recv(control.LONGEST_MESSAGE)
        except ConnectionError:  # it has gone with reports unread, but its last orders still wait
            return
        if not data:
            self._lose_daemon()
        elif fields := control.decode(data):
            self._follow(ProxyOrders.from_fields(fields))
        else:
            self._ending = True

    def _follow(self, orders: ProxyOrders) -> None:
        pairing = replace(orders, paths=(), members=(), barred=(), tunnels=None)
        if self._bond and self._pairing != pairing:
            self._bond.follow(None)
            self._earlier.append(self._bond)
            self._bond = None
        self._pairing = pairing
        self._gate.mark_mask = orders.mark_mask
        self._tunnelled.orders = orders.tunnels
        self._bond = self._bond or RelayBond(orders, self._calls)
        self._bond.follow(orders)

    def _tend(self, bond: RelayBond) -> None:
        bond.pool.room = min(_usable_files() // 4, MOST_SPARE)
        bond.tend()
        self._connections.tend(bond)
        self._calls.tend()
        round_trips = (
            watch.latest_round_trip for watch in bond.watches.values() if watch.is_prompt
        )
        self._tunnelled.tend(max(round_trips, default=0.0))
        terms, keys = bond.dialler.tunnels
        pong = bond.pong
        reachable = {4: pong.has_ipv4, 6: pong.has_ipv6} if pong else {}
        report = ProxyReport(
            paths=tuple(bond.reports()),
            versions=tuple(version for version, has in reachable.items() if has),
            allowed=tuple(map(str, bond.hello.allowed)) if bond.hello else (),
            full=not self._has_room(bond),
            blocked=self._gate.take_blocked(),
            spare=len(bond.pool),
            detour=bond.chooser.detour,
            is_trying=bond.trials.is_first_running,
            adds_little=not any(map(bond.chooser.can_gain, (DOWN, UP))),
            bottleneck=bond.trials.bottleneck,
            shortfall=bond.chooser.shortfall,
            unreachable=tuple(map(str, bond.chooser.unreachable)),
            connections=self._carried(),
            calls=len(self._calls),
            tunnels=terms,
            tunnel_keys=tuple(keys.items()),
        )
        if self._daemon:
            with suppress(OSError):  # it has stalled, or has just gone
                self._daemon.send(control.encode(report))

    def _has_room(self, bond: RelayBond) -> bool:
        """Whether both ends can take another connection, each of which needs two files here."""
        most = min((_usable_files() - bond.pool.room) // 2, _MOST_CONNECTIONS)
        return self._carried() < most and not (bond.pong and bond.pong.full)

    def _take_offers(self) -> None:
        bond = self._bond
        for offer in self._gate.offers():
            if offer.terms == COPY:
                self._gate.deliver(offer)
            elif self._tunnelled.take(offer):
                continue
            elif offer.terms == TUNNEL:
                self._gate.send_directly(offer)
            elif bond and offer.protocol == socket.IPPROTO_TCP:
                self._connections.consider(bond, offer, self._has_room(bond))
            elif bond:
                self._calls.consider(offer)

    def _accept(self, listener: socket.socket) -> None:
        if accepted := self._accept_from(listener, self._accept):
            self._connections.accept(accepted[0], Destination.of(accepted[1]))

    def _accept_from(
        self, listener: socket.socket, again: Callable[[socket.socket], None]
    ) -> tuple[socket.socket, Any] | None:
        """A listener's next connection. Out of files, it waits before it calls `again`."""
        try:
            return listener.accept()
        except OSError as error:
            if error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM):
                loop = asyncio.get_running_loop()
                loop.remove_reader(listener)
                loop.call_later(_OUT_OF_FILES_PAUSE, loop.add_reader, listener, again, listener)
            return None

    def _ways_out(self) -> list[Outbox]:
        return self._bond.call_outboxes() if self._bond else []


def _usable_files() -> int:
    return max(resource.getrlimit(resource.RLIMIT_NOFILE)[0] - _OTHER_FILES, 0)


def _bind(kind: int, port: int) -> dict[int, socket.socket]:
    """A socket for each IP version, all on one port: this one if it is free, or else any."""
    while True:
        try:
            return _bind_to(kind, port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
            port = 0


def _bind_to(kind: int, port: int) -> dict[int, socket.socket]:
    channels = {}
    with ExitStack() as undo:
        for version in ip_versions():
            channel = socket.socket(FAMILIES[version], kind | socket.SOCK_NONBLOCK)
            channels[version] = undo.enter_context(channel)
            if kind == socket.SOCK_STREAM and port:
                channel.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if version == 6:
                channel.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
            channel.bind(("", port))
            port = channel.getsockname()[1]
        undo.pop_all()
    return channels


def _port(channels: dict[int, socket.socket]) -> int:
    return int(next(iter(channels.values())).getsockname()[1])


def main(orders_file: str, port: str) -> None:
    allow_many_files()
    load_bbr()
    os.umask(0o077)  # orders hold the router's key
    try:
        proxy = _Proxy(int(port))
        with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as orders, ExitStack() as undo:
            Path(orders_file).unlink(missing_ok=True)
            orders.bind(orders_file)
            undo.callback(Path(orders_file).unlink, missing_ok=True)
            orders.listen()
            asyncio.run(proxy.run(orders))
    except OSError as error:
        raise SystemExit(f"the proxy cannot start: {error.strerror}") from None
