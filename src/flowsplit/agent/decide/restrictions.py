"""Where detours may go, so that they deliver all that OSPF would, by ways that operators allow.

A detour changes two things for a packet: it meets routers that it would not have met, and it
misses some that it would have. So whatever a router does beside OSPF, such as a routing rule, a
static route or a firewall, counts both on the detour and on the routes that it replaces.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.numbering import NetworkNumbering
from flowsplit.agent.decide.peers import Peers
from flowsplit.agent.decide.scopes import NO_SCOPE, Scope
from flowsplit.agent.decide.values import Barrier, DestinationName, LinkName, RouterPolicy
from flowsplit.core.arrays import Bools, Ints
from flowsplit.inputs.ospf.database import MAX_COST
from flowsplit.network.dmlb.messages import LinkPath
from flowsplit.network.dmlb.view import DefaultRoutes

OWN_NODE = 0  # this router's number
ETHERNET_MTU = 1500  # assumed of a link between two of the first agents, which report no MTUs
_PATHS_REMEMBERED = 1024


class Cause(Enum):
    DRAINED = "drained"
    CLOSED = "closed"
    MTU = "mtu"
    BARRIER = "barrier"
    UNKNOWN_POLICY = "unknown-policy"  # its agent, if it has one, does not report its routes
    OTHER_EXIT = "other-exit"


class Obstacle(NamedTuple):
    """Why a detour may not be used. It lies at a link, or else at a router."""

    cause: Cause
    link: LinkName | None = None
    router: int = 0


class Restrictions:
    """Holds for one topology and one revision of the peers' reports, and remembers its answers."""

    def __init__(
        self,
        numbering: NetworkNumbering,
        routes: DefaultRoutes,
        costs: Mapping[LinkName, int],
        peers: Peers,
    ) -> None:
        self.routes = routes
        self.revision = peers.revision
        self._numbering = numbering
        self._policies = dict(peers.policies)
        self._with_barriers = [
            router for router, policy in peers.policies.items() if policy.barrier
        ]
        self._with_own_routes = {
            router
            for router, policy in peers.policies.items()
            if policy.destinations or policy.sources
        }
        self._extended = set(peers.extended)
        self._own_id = numbering.router_ids[OWN_NODE]
        self._source = np.array(routes.map.source, np.int64)
        self._target = np.array(routes.map.target, np.int64)
        names = numbering.link_names
        back = _links_back(names)
        reports = [peers.mtus.get(name) for name in names]
        mtu = np.array([report.mtu if report else np.inf for report in reports], np.float64)
        self._known_mtu = np.minimum(mtu, mtu[back])
        self._mtu = np.where(np.isfinite(self._known_mtu), self._known_mtu, ETHERNET_MTU)
        self.mtus_differ = len(set(self._mtu[routes.up].tolist())) > 1
        # `max-metric router-lsa` gives that cost to all links out of a router (RFC 6987).
        drained = np.array([costs.get(name, 0) >= MAX_COST for name in names], np.bool_)
        closed = np.array([bool(report and report.is_closed) for report in reports], np.bool_)
        self._drained: Bools = drained | drained[back]
        self.closed: Bools = self._drained | closed | closed[back]
        self.first_obstacle = lru_cache(_PATHS_REMEMBERED)(self._first_obstacle)
        self.barred = cache(self._barred)
        self.forbidden = lru_cache(_PATHS_REMEMBERED)(self._forbidden)
        self.needed_mtu = cache(self._needed_mtu)
        self._barriers = cache(self._find_barriers)

    def obstacles(self, destination: int, path: LinkPath, hop: int = 0) -> Iterator[Obstacle]:
        """What forbids this router to follow a path from its place `hop` on it."""
        names = self._numbering.link_names
        for link in path:
            if self.closed[link]:
                yield Obstacle(Cause.DRAINED if self._drained[link] else Cause.CLOSED, names[link])
        for link in path[hop:]:
            if self._mtu[link] < self.needed_mtu(destination):
                yield Obstacle(Cause.MTU, names[link])
        for router in self._barred_ends(names[path[0]].router, names[path[-1]].neighbour):
            yield Obstacle(Cause.BARRIER, router=router)
        barriers = self._barriers(self._numbering.destination_names[destination])
        for place, link in enumerate(path[hop:], hop):
            node = self.routes.map.source[link]
            for barrier, obstacle in barriers.items():
                is_advertiser = place == 0 and barrier == node
                if not is_advertiser and self._leads_through(destination, barrier)[node]:
                    yield obstacle

    def narrows(self, onward: LinkPath, earlier: LinkPath) -> bool:
        """Whether packets that fit the `earlier` path could be too large for the `onward` one."""
        return bool(self._mtu[list(onward)].min() < self._mtu[list(earlier)].min())

    def _first_obstacle(self, destination: int, path: LinkPath, hop: int) -> Obstacle | None:
        return next(self.obstacles(destination, path, hop), None)

    def _barred(self, destination: int) -> Bools | None:
        """The links that `obstacles` would find fault with, beside the `closed` ones."""
        name = self._numbering.destination_names[destination]
        barred = self._mtu < self.needed_mtu(destination)
        if any(self._barred_ends(self._own_id, name.router)):
            barred[:] = True
        for barrier in self._barriers(name):
            nodes = self._leads_through(destination, barrier)
            if barrier == OWN_NODE:
                nodes[OWN_NODE] = False
            barred |= nodes[self._source]
        if name.exit and name.router not in self._extended:
            barred[:] = True
        return barred if barred.any() else None

    def _barred_ends(self, first: int, last: int) -> Iterator[int]:
        """Of a detour's first and last routers, any that may not be that."""
        if self._policy(first).barrier.bars_start:
            yield first
        if self._policy(last).barrier.bars_end:
            yield last

    def _forbidden(self, destination: int, path: LinkPath = ()) -> Scope:
        """The destination and source addresses that this router, or one on its way by OSPF, routes
        in a way of its own. With a `path`, the same for all of the routers on that."""
        source = self.routes.map.source
        origins = {OWN_NODE, *(source[link] for link in path)}
        nodes = {source[link] for at in origins for link in self.routes.shares(at, destination)}
        routers = {self._numbering.router_ids[node] for node in nodes}
        policies = [self._policies[router] for router in routers & self._with_own_routes]
        if not policies:
            return NO_SCOPE
        return Scope(
            AddressSet.union(policy.destinations for policy in policies),
            AddressSet.union(policy.sources for policy in policies),
        )

    def _needed_mtu(self, destination: int) -> float:
        """The largest packet that any of OSPF's routes from here may carry to the destination."""
        if not self.mtus_differ:
            return 0
        map_ = self.routes.map
        widest: dict[int, float] = defaultdict(float, {OWN_NODE: math.inf})
        for link in self.routes.shares(OWN_NODE, destination):  # which lists them farthest first
            through = min(widest[map_.source[link]], self._known_mtu.item(link))
            widest[map_.target[link]] = max(widest[map_.target[link]], through)
        needed = widest[self.routes.ends[destination]]
        return needed if math.isfinite(needed) else ETHERNET_MTU

    def _find_barriers(self, destination: DestinationName) -> dict[int, Obstacle]:
        """By node: the routers that a detour to this destination must neither pass nor bypass."""
        harmless_exits = self._policy(self._own_id).exits | {destination.router}
        barriers = {}
        for router in self._numbering.router_ids if destination.exit else self._with_barriers:
            node = self._numbering.nodes.get(router)
            policy = self._policies.get(router)
            if router == destination.router or node is None:
                continue
            if policy and policy.barrier:
                barriers[node] = Obstacle(Cause.BARRIER, router=router)
            elif not (policy and router in self._extended):
                barriers[node] = Obstacle(Cause.UNKNOWN_POLICY, router=router)
            elif not policy.exits <= harmless_exits:
                barriers[node] = Obstacle(Cause.OTHER_EXIT, router=router)
        return barriers

    def _leads_through(self, destination: int, node: int) -> Bools:
        """For each node, whether any of its routes to the destination touches `node`."""
        itself = self._numbering.destinations[DestinationName(self._numbering.router_ids[node])]
        distance = self.routes.distance
        through = distance[itself] + distance[destination, node]
        leads: Bools = np.isfinite(through) & (through == distance[destination])
        return leads

    def _policy(self, router: int) -> RouterPolicy:
        return self._policies.get(router, _NO_POLICY)


_NO_POLICY = RouterPolicy(Barrier.NONE)


def _links_back(names: list[LinkName]) -> Ints:
    """For each link, the number of the one in the other direction, or its own if there is none.

    The database does not pair parallel links. Their ends share a subnet, so the link back is the
    one with the nearest address, and among unnumbered ones that may be wrong.
    """
    between = defaultdict(list)
    for link, name in enumerate(names):
        between[name.router, name.neighbour].append(link)
    back = np.arange(len(names))
    for link, name in enumerate(names):
        if others := between[name.neighbour, name.router]:
            back[link] = min(others, key=lambda other: names[other].address ^ name.address)
    return back
