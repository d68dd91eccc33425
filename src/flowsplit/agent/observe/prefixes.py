"""The router at which each of OSPF's prefixes leaves the area, as seen from this one."""

import socket
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from flowsplit.agent.decide.addresses import ADDRESS_BITS
from flowsplit.agent.decide.values import DestinationName
from flowsplit.inputs.ospf.database import MAX_AGE, UNREACHABLE


class Prefix(NamedTuple):
    first: int
    length: int

    @classmethod
    def holding(cls, address: int, length: int) -> "Prefix":
        host_bits = ADDRESS_BITS - length
        return cls(address >> host_bits << host_bits, length)


class Attached(NamedTuple):
    """A network on one of a router's interfaces."""

    prefix: Prefix
    router: int
    cost: int
    is_of_link: bool  # it is the subnet of a link between routers


class _Announcement(NamedTuple):
    """One way to a prefix. The least `rank` wins: RFC 2328, 16.4."""

    rank: tuple[int, ...]
    exit: int | None  # the router at which it leaves, if that is one and the same for all flows
    owner: int | None  # the router that announces it, if traffic goes to that router itself


_WITHIN_AREA = 0
_EXTERNAL_1 = 1
_EXTERNAL_2 = 2


class OspfPrefixes:
    """`distances` has the routers that this one reaches, and `interfaces` whose each address is."""

    def __init__(
        self,
        own_id: int,
        distances: Mapping[int, int],
        interfaces: Mapping[int, int],
        attached: Iterable[Attached],
        externals: Iterable[Mapping[str, Any]],
    ) -> None:
        self.link_subnets: set[Prefix] = set()
        self.own: set[Prefix] = set()  # that this router announces
        self._interfaces = interfaces
        self._offers: dict[Prefix, list[_Announcement]] = defaultdict(list)
        for prefix, router, cost, is_of_link in attached:
            if router in distances:
                rank = (_WITHIN_AREA, distances[router] + cost)
                self._offers[prefix].append(
                    _Announcement(rank, router, None if is_of_link else router)
                )
                if is_of_link:
                    self.link_subnets.add(prefix)
                elif router == own_id:
                    self.own.add(prefix)
        offers = [found for lsa in externals if (found := self._external(lsa, distances))]
        for prefix, offer, announcer in offers:
            self._offers[prefix].append(offer)
            if announcer == own_id:
                self.own.add(prefix)

    def destinations(self) -> dict[Prefix, DestinationName | None]:
        """Every prefix. Links' subnets have no destination, nor has one with equally good exits:
        which of them a flow takes is up to each router's hash."""
        found: dict[Prefix, DestinationName | None] = {}
        for prefix, offers in self._offers.items():
            owner = offers[0].owner
            if owner and prefix.length and all(offer.owner == owner for offer in offers):
                found[prefix] = DestinationName(owner)
            elif (exit_ := _best(offers).exit) and prefix not in self.link_subnets:
                found[prefix] = DestinationName(exit_, exit=True)
            else:
                found[prefix] = None
        return found

    def is_announced(self, prefix: Prefix, router: int) -> bool:
        return any(offer.owner == router for offer in self._offers.get(prefix, ()))

    def exit_towards(self, address: int) -> int | None:
        """The router at which traffic with this next hop leaves the area, if there is just one."""
        best = self._best_towards(address)
        return self._interfaces.get(address) or (best.exit if best else None)

    def _best_towards(self, address: int) -> _Announcement | None:
        for length in range(ADDRESS_BITS, 0, -1):
            if offers := self._offers.get(Prefix.holding(address, length)):
                return _best(offers)
        return None

    def _external(
        self, lsa: Mapping[str, Any], distances: Mapping[int, int]
    ) -> tuple[Prefix, _Announcement, int] | None:
        """An AS-external LSA's prefix, its offer and who makes it. None if OSPF ignores it."""
        router = address_number(lsa["advertisingRouter"])
        metric = lsa.get("metric", 0)
        if router not in distances or lsa["lsaAge"] >= MAX_AGE or metric >= UNREACHABLE:
            return None
        distance = distances[router]
        exit_: int | None = router
        if forwarding := address_number(lsa["forwardAddress"]):
            if not (way := self._best_towards(forwarding)):
                return None
            distance = way.rank[-1]
            exit_ = self.exit_towards(forwarding)
        rank: tuple[int, ...] = (_EXTERNAL_2, metric, distance)
        if lsa.get("metricType", "").startswith("E1"):
            rank = (_EXTERNAL_1, metric + distance)
        prefix = Prefix.holding(address_number(lsa["linkStateId"]), lsa["networkMask"])
        return prefix, _Announcement(rank, exit_, None if forwarding else router), router


def _best(offers: list[_Announcement]) -> _Announcement:
    best = min(offers, key=lambda offer: offer.rank)
    is_tied = any(offer.rank == best.rank and offer.exit != best.exit for offer in offers)
    return best._replace(exit=None) if is_tied else best


def address_number(address: str) -> int:
    return int.from_bytes(socket.inet_aton(address))
