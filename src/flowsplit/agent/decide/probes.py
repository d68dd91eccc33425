"""Finds links that lose full-sized packets, as over a radio with a smaller MTU than its routers'.

OSPF's packets and the agents' own are small, so such a link seems well until a detour uses it.
Each agent therefore sends its neighbours a full-sized probe over each link. The one that misses
them closes the link.
"""

import hmac
import struct
from collections.abc import Collection

from flowsplit.agent.decide.network import KnownNetwork
from flowsplit.agent.decide.restrictions import ETHERNET_MTU
from flowsplit.agent.decide.values import LinkName, OutgoingDatagram, Port

# Steps for which a link stays open: before its first probe, and after any. Probes go with every
# sixth report, so the second allows for two in a row to be lost.
_FIRST_PATIENCE = 2
_PATIENCE = 20
_HEADERS = 28  # bytes, of IP and UDP
_TOKEN_SIZE = 16


def link_token(key: bytes, name: LinkName) -> bytes:
    """What a link's probes start with. It has no time, as the signature of a message does, since
    probes on parallel links overtake each other."""
    return hmac.digest(key, struct.pack("!5sIII", b"probe", *name), "sha256")[:_TOKEN_SIZE]


class LinkProbes:
    def __init__(self, network: KnownNetwork) -> None:
        self._network = network
        self._patience: dict[LinkName, int] = {}  # of each link into this router, in steps
        self._awaited: dict[bytes, LinkName] = {}  # those links, by their tokens

    @property
    def failing(self) -> set[Port]:
        """Those by which no probes come, although the neighbour's reports do."""
        ports = self._network.area.ports.items()
        return {port for name, port in ports if self._patience.get(name) == 0}

    def to(self, routers: Collection[int]) -> list[OutgoingDatagram]:
        """A probe for each link to any of these routers."""
        key = self._network.settings.key
        probes = []
        for name, port in self._network.own_links().items():
            if name.neighbour in routers:
                size = min(self._network.area.mtus[port.interface], ETHERNET_MTU) - _HEADERS
                data = link_token(key, name).ljust(size, b"\0")
                probes.append(OutgoingDatagram(port.gateway, data, port.ifindex))
        return probes

    def follow_links(self) -> None:
        """Call this when the links or the key may have changed."""
        key = self._network.settings.key
        own_id = self._network.area.router
        inward = [name for name in self._network.costs if name.neighbour == own_id]
        self._awaited = {link_token(key, name): name for name in inward}
        self._patience = {name: self._patience.get(name, _FIRST_PATIENCE) for name in inward}

    def take(self, datagram: bytes) -> bool:
        """Returns whether it is a probe."""
        if name := self._awaited.get(datagram[:_TOKEN_SIZE]):
            self._patience[name] = _PATIENCE
        return name is not None

    def step(self, now: float) -> None:
        peers = self._network.peers
        probing = peers.extended - peers.deaf
        for name, patience in self._patience.items():
            if name.router not in probing:
                self._patience[name] = _FIRST_PATIENCE
            elif peers.is_reporting(now, name.router):
                self._patience[name] = max(patience - 1, 0)
