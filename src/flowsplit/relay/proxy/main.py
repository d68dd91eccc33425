"""The proxy's process. The daemon starts it and gives it orders, but it outlives a restart."""

import asyncio
import ipaddress
import os
import socket
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.process import allow_many_files
from flowsplit.linux.system import ip_versions
from flowsplit.relay import control
from flowsplit.relay.carrier import reset
from flowsplit.relay.control import ProxyOrders, ProxyReport
from flowsplit.relay.frames import Destination, Frame
from flowsplit.relay.proxy.bond import RelayBond
from flowsplit.relay.proxy.calls import ProxiedCalls

_MOST_CONNECTIONS = 8192  # beyond which new ones go directly
_ORPHANED = 30.0  # seconds without a daemon, after which it ends as soon as it carries nothing
_BACKLOG = 1024  # a whole office's browsers may connect at once
_ORIGINAL_DESTINATION = 80  # SO_ORIGINAL_DST and IP6T_SO_ORIGINAL_DST


class _Proxy:
    def __init__(self) -> None:
        self._calls = ProxiedCalls(self._send_call)
        self._bond: RelayBond | None = None
        self._connections: dict[asyncio.Task[None], RelayBond] = {}
        self._accepted = 0
        self._daemon: socket.socket | None = None
        self._ordered = time.monotonic()
        self._ending = False

    async def run(self, orders: socket.socket, port: int) -> None:
        loop = asyncio.get_running_loop()
        for version in ip_versions():
            listener = _bound(version, socket.SOCK_STREAM, port)
            listener.listen(_BACKLOG)
            loop.add_reader(listener, self._accept, listener)
            self._calls.listen(_bound(version, socket.SOCK_DGRAM, port), version)
        loop.add_reader(orders, self._meet_daemon, orders)
        while not self._is_done():
            await asyncio.sleep(control.REPORT_EVERY)
            self._report()

    def _is_done(self) -> bool:
        orphaned = not self._daemon and time.monotonic() - self._ordered > _ORPHANED
        return self._ending or (orphaned and not self._connections and not self._calls)

    def _meet_daemon(self, orders: socket.socket) -> None:
        self._lose_daemon()
        self._daemon = orders.accept()[0]
        self._daemon.setblocking(False)
        asyncio.get_running_loop().add_reader(self._daemon, self._take_orders, self._daemon)

    def _lose_daemon(self) -> None:
        if self._daemon:
            asyncio.get_running_loop().remove_reader(self._daemon)
            self._daemon.close()
        self._daemon = None
        self._ordered = time.monotonic()

    def _take_orders(self, daemon: socket.socket) -> None:
        data = b""
        with suppress(ConnectionError):
            data = daemon.recv(control.LONGEST_MESSAGE)
        if not data:
            self._lose_daemon()
        elif fields := control.decode(data):
            self._follow(ProxyOrders.from_fields(fields))
        else:
            self._ending = True

    def _follow(self, orders: ProxyOrders) -> None:
        """Connections by an earlier relay go on."""
        relay = replace(orders, paths=())
        if self._bond and self._bond.orders != relay:
            self._bond.follow(())
            self._bond = None
        self._bond = self._bond or RelayBond(relay, self._calls)
        self._bond.follow(orders.paths)

    def _report(self) -> None:
        if not (bond := self._bond):
            return
        bond.tend()
        for task, its_bond in self._connections.items() if bond.is_lost() else ():
            if its_bond is bond:
                task.cancel()
        pong = next((watch.pong for watch in bond.answering()), None)
        reachable = {4: pong.has_ipv4, 6: pong.has_ipv6} if pong else {}
        report = ProxyReport(
            paths=tuple(watch.report() for watch in bond.watches.values()),
            versions=tuple(version for version, has in reachable.items() if has),
            full=bool(pong and pong.full) or len(self._connections) >= _MOST_CONNECTIONS,
            spare=len(bond.pool),
            detour=bond.detour.seconds,
            connections=len(self._connections),
            accepted=self._accepted,
            calls=len(self._calls),
            heavy=tuple(service.for_socket for service in self._calls.tend()),
        )
        if self._daemon:
            with suppress(OSError):  # it has stalled, or has just gone
                self._daemon.send(control.encode(report))

    def _accept(self, listener: socket.socket) -> None:
        try:
            client = listener.accept()[0]
        except OSError:
            return
        client.setblocking(False)
        if not (self._bond and (destination := _original_destination(client))):
            reset(client)
            return
        self._accepted += 1
        task = asyncio.create_task(self._carry(self._bond, client, destination))
        self._connections[task] = self._bond
        task.add_done_callback(self._connections.pop)

    async def _carry(
        self, bond: RelayBond, client: socket.socket, destination: Destination
    ) -> None:
        with suppress(OSError):  # which the client has been told of by a reset
            await bond.carry(client, destination)

    def _send_call(self, frame: Frame) -> None:
        if self._bond:
            self._bond.send_call(frame)


def _bound(version: int, kind: int, port: int) -> socket.socket:
    channel = socket.socket(FAMILIES[version], kind | socket.SOCK_NONBLOCK)
    if kind == socket.SOCK_STREAM:
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    if version == 6:
        channel.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
    channel.bind(("", port))
    return channel


def _original_destination(client: socket.socket) -> Destination | None:
    """None if nftables has not redirected it: then it is a stranger's."""
    is_ipv4 = client.family == socket.AF_INET
    level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
    try:
        named = client.getsockopt(level, _ORIGINAL_DESTINATION, 28)  # a sockaddr_in or _in6
    except OSError:
        return None
    address = ipaddress.ip_address(named[4:8] if is_ipv4 else named[8:24])
    destination = Destination(address, int.from_bytes(named[2:4]))
    return None if destination == Destination.of(client.getsockname()) else destination


def main(orders_file: str, port: str) -> None:
    allow_many_files()
    os.umask(0o077)  # orders hold the router's key
    Path(orders_file).unlink(missing_ok=True)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as orders:
        orders.bind(orders_file)
        orders.listen()
        try:
            asyncio.run(_Proxy().run(orders, int(port)))
        except OSError as error:
            raise SystemExit(f"the proxy cannot listen on port {port}: {error.strerror}") from None
        finally:
            Path(orders_file).unlink(missing_ok=True)
