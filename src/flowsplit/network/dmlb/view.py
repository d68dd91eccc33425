"""What one router knows about the network."""

import heapq
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.network.dmlb.messages import Flood, LinkPath
from flowsplit.network.dmlb.pareto import search_graph

# The part of some traffic that crosses each link. On a single path, every part is 1.
LinkShares: TypeAlias = dict[int, float]


class LinkMap:
    """The routers and links, up or down, with the numbers that a router knows them by.

    Without `compiled`, the search for detours runs as plain Python and needs no Numba.
    """

    def __init__(
        self,
        router_ids: Sequence[int],
        source: Ints,
        target: Ints,
        weight: Floats,
        delay: Floats,
        *,
        compiled: bool,
    ) -> None:
        self.router_ids = router_ids
        self.source: list[int] = source.tolist()
        self.target: list[int] = target.tolist()
        self.graph = search_graph(len(router_ids), source, target, weight, delay, compiled=compiled)
        self.links_from: list[list[int]] = [[] for _ in router_ids]
        for link, node in enumerate(self.source):
            self.links_from[node].append(link)


class DefaultRoutes:
    """Where the routing protocol sends traffic that has no order, over the links that are `up`.

    `distance` is indexed `[destination, node]`. `is_next_hop[destination, link]` may hold for
    several links of a node, which then splits its traffic equally. `ends` has the node of each
    destination, if the two are not the same. Up to `remembered` answers of `shares` are kept.
    """

    def __init__(
        self,
        map_: LinkMap,
        up: Bools,
        distance: Floats,
        is_next_hop: Bools,
        ends: Sequence[int] | None = None,
        remembered: int | None = None,
    ) -> None:
        self.map = map_
        self.up = up
        self.ends = ends or range(len(distance))
        self.distance = distance
        self.is_next_hop = is_next_hop
        self.destinations_served: list[int] = is_next_hop.sum(axis=0).tolist()
        self.next_hops = lru_cache(remembered)(self._next_hops)
        self.shares = lru_cache(remembered)(self._shares)

    def _next_hops(self, node: int, destination: int) -> list[int]:
        links = self.map.links_from[node]
        return [link for link in links if self.is_next_hop.item(destination, link)]

    def _shares(self, origin: int, destination: int) -> LinkShares:
        """Nodes are taken farthest first, so that each has all its traffic when it splits it."""
        shares = {}
        arriving = {origin: 1.0}
        waiting = [(0.0, origin)]
        while waiting:
            _, node = heapq.heappop(waiting)
            links = self.next_hops(node, destination)
            for link in links:
                shares[link] = arriving[node] / len(links)
                neighbour = self.map.target[link]
                if neighbour not in arriving:
                    arriving[neighbour] = 0.0
                    distance = self.distance.item(destination, neighbour)
                    heapq.heappush(waiting, (-distance, neighbour))
                arriving[neighbour] += shares[link]
        return shares


class Follower(NamedTuple):
    """A router downstream whose own traffic an order takes off its default route."""

    hop: int  # its place on the order's path
    usual: LinkShares
    rate: float  # a guess at one of its bins, in bit/s


class NetworkView:
    """The routes, and the links' loads and capacities as last flooded.

    A link is `open` to detours if the routers at both its ends take part. `barred` gives the
    links that detours to one destination must keep off as well, or None if there are none.
    """

    def __init__(self, routes: DefaultRoutes) -> None:
        self.routes = routes
        self.load = np.zeros(0)
        self.capacity = np.zeros(0)
        self.open = np.zeros(0, np.bool_)
        self.barred: Callable[[int], Bools | None] = lambda destination: None
        self.reroute(routes)

    def reroute(self, routes: DefaultRoutes) -> None:
        """The new map may have more nodes and links, but keeps the numbers of the old."""
        self.routes = routes
        if added := len(routes.up) - len(self.load):
            self.load = np.append(self.load, np.zeros(added))
            # A link that nobody has reported on is never critical, and never in a return's way.
            self.capacity = np.append(self.capacity, np.full(added, np.inf))
            self.open = np.append(self.open, np.zeros(added, np.bool_))

    def learn(self, flood: Flood) -> None:
        self.load[flood.links] = flood.load
        self.capacity[flood.links] = flood.capacity

    def utilisation(self, link: int) -> float:
        return self.load.item(link) / self.capacity.item(link)

    def followers(self, destination: int, path: LinkPath, bins: int) -> Iterator[Follower]:
        """The advertiser cannot measure their rates. It takes a link's load to be spread evenly
        over the bins of the destinations that the link serves."""
        routes = self.routes
        for hop in range(1, len(path)):
            node = routes.map.source[path[hop]]
            links = routes.next_hops(node, destination)
            if links != [path[hop]]:
                rate = 0.0
                for link in links:
                    rate += self.load.item(link) / (routes.destinations_served[link] * bins)
                yield Follower(hop, routes.shares(node, destination), rate)

    def is_whole(self, path: LinkPath) -> bool:
        return all(map(self.routes.up.item, path))
