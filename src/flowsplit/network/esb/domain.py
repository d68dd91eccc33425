"""A network of byte-level ESB routers, with hosts that come, go and move."""

import ipaddress
import math
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from flowsplit.core.errors import InputError, within
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.directory import Directory
from flowsplit.network.esb.fabric import (
    ROUTER_SPACE,
    EsbSettings,
    head_address,
    node_at,
    router_id,
)
from flowsplit.network.esb.linkstate import RouteMap
from flowsplit.network.esb.packet import (
    MAX_LENGTH,
    OVERHEAD,
    Packet,
    check_fits,
    parse,
)
from flowsplit.network.esb.scheduler import EsbRouter

_LEAST_MTU = 68 + OVERHEAD  # RFC 791: any link must carry a host's 68 bytes whole

Fate = Literal["delivered", "cache miss", "unknown host", "no route", "ttl expired"]


class PacketHop(NamedTuple):
    link: int
    data: bytes  # the packet as it crossed the link


@dataclass(frozen=True)
class Journey:
    fate: Fate
    hops: tuple[PacketHop, ...] = ()
    delivered: bytes | None = None


class EsbDomain:
    """The routers, named as in `topology`, and the hosts, named by their IPv4 addresses.

    Control messages and packets take no time: nothing changes while a packet is on its way.
    """

    def __init__(
        self, topology: Topology, settings: EsbSettings | None = None, *, mtu: int = 1500
    ) -> None:
        within("the MTU", mtu, _LEAST_MTU, MAX_LENGTH)
        self._topology = topology
        self._settings = settings or EsbSettings()
        self._mtu = mtu
        self._routers = {router_id(node) for node in range(len(topology.nodes))}
        self._hosts: dict[int, int] = {}
        self._now = -math.inf
        self.directory = Directory(self._routers)
        self._converge()

    def attach(self, host: str, router: str) -> None:
        """Connect a host, or move it here. Routers that cached its old place are told."""
        address = _host_address(host)
        edge = self._id(router, up=True)
        self._hosts[address] = edge
        self._invalidate(address, self.directory.register(self._state.entry(address, edge)))

    def detach(self, host: str) -> None:
        address = _host_address(host)
        self._hosts.pop(address, None)
        self._invalidate(address, self.directory.withdraw(address))

    def leave(self, router: str) -> None:
        """Take a router down, and its hosts with it."""
        leaver = self._id(router, up=True)
        if len(self._routers) == 1:
            raise InputError(f"{router} is the last router", fix="Let another join first.")
        for host in [host for host, edge in self._hosts.items() if edge == leaver]:
            del self._hosts[host]
            self.directory.withdraw(host)
        self._routers.remove(leaver)
        self.directory.leave(leaver)
        self._converge()

    def join(self, router: str) -> None:
        """Bring a router that left back up."""
        joiner = self._id(router, up=False)
        self._routers.add(joiner)
        self.directory.join(joiner)
        self._converge()

    def send(self, data: bytes, now: float = 0.0) -> Journey:
        """Follow a packet that its source host sends at `now` seconds.

        If the host's router has not cached the destination, it looks it up and drops the packet.
        """
        packet = parse(data)
        edge = self._edge_of(packet, now)
        self._now = now
        if packet.ttl <= 1:
            return Journey("ttl expired")
        if self._hosts.get(packet.destination) == edge:
            return Journey("delivered", (), bytes(replace(packet, ttl=packet.ttl - 1)))
        check_fits(packet, self._mtu)
        if packet.destination not in self._router(edge).cache:
            return self._look_up(packet.destination, edge)
        shimmed = self._router(edge).from_host(packet, now)
        return self._carry(shimmed, edge) if shimmed else Journey("no route")

    def _edge_of(self, packet: Packet, now: float) -> int:
        if not (math.isfinite(now) and now >= self._now):
            raise InputError(f"the time is {now}", fix="Send packets in order of time.")
        if packet.source not in self._hosts:
            sender = ipaddress.IPv4Address(packet.source)
            raise InputError(f"no router has the host {sender}", fix="Attach it first.")
        return self._hosts[packet.source]

    def _look_up(self, host: int, asker: int) -> Journey:
        entry = self.directory.lookup(host, asker)
        if entry is None:
            return Journey("unknown host")
        self._router(asker).cache[host] = entry
        return Journey("cache miss")

    def _carry(self, packet: Packet, router: int) -> Journey:
        """Procedure 1 at each router in turn. Only bytes cross the links."""
        hops: list[PacketHop] = []
        while packet.ttl > 1:
            packet, link = self._router(router).forward(replace(packet, ttl=packet.ttl - 1))
            if packet.destination not in ROUTER_SPACE:
                return Journey("delivered", tuple(hops), bytes(packet))
            hops.append(PacketHop(link, bytes(packet)))
            packet = parse(hops[-1].data)
            router = self._state.owner(head_address(link))
        return Journey("ttl expired", tuple(hops))

    def _router(self, router: int) -> EsbRouter:
        if router not in self._started:
            self._started[router] = EsbRouter(router, self._state, self._settings)
        return self._started[router]

    def _invalidate(self, host: int, routers: set[int]) -> None:
        for router in routers & self._routers:
            self._router(router).forget(host)

    def _converge(self) -> None:
        """Flood a change of routers: all register their hosts anew and empty their caches."""
        self._state = RouteMap(self._topology, self._routers, self._settings.media)
        self._started: dict[int, EsbRouter] = {}
        for host, router in self._hosts.items():
            self.directory.register(self._state.entry(host, router))

    def _id(self, router: str, *, up: bool) -> int:
        number = router_id(self._topology.index(router))
        if (number in self._routers) != up:
            state, verb = ("down", "join") if up else ("already up", "leave")
            name = self._topology.nodes[node_at(number)]
            raise InputError(f"the router {name} is {state}", fix=f"Let it {verb} first.")
        return number


def _host_address(host: str) -> int:
    try:
        address = int(ipaddress.IPv4Address(host))
    except ValueError:
        raise InputError(f"{host!r} is not an IPv4 address", fix="Write 192.0.2.1.") from None
    if not address or address in ROUTER_SPACE:
        raise InputError(
            f"{host} cannot be a host", fix="Choose an address outside the routers' 100.64.0.0/10."
        )
    return address
