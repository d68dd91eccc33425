"""This agent's own numbers for routers, links and destinations, and OSPF's routes in them."""

from collections.abc import Iterable, Mapping

import numpy as np

from flowsplit.agent.decide.values import DestinationName, LinkName
from flowsplit.agent.decide.wire import NamedAdvertisement, ScopeDigests
from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.network.dmlb.messages import Advertisement, Deviation, LinkPath, Priority
from flowsplit.network.dmlb.view import DefaultRoutes, LinkMap

_BATCH = 100_000  # distances worked on at once, which fit a cache
_ROUTES_REMEMBERED = 4096  # more than one step asks for, in a few megabytes


class NetworkNumbering:
    """A number is given once and for good, so that orders outlast a change of topology."""

    def __init__(self, own_id: int) -> None:
        self.router_ids = [own_id]
        self.nodes = {own_id: 0}
        self.link_names: list[LinkName] = []
        self.links: dict[LinkName, int] = {}
        self.destination_names = [DestinationName(own_id)]
        self.destinations = {DestinationName(own_id): 0}

    def routes(
        self, costs: Mapping[LinkName, int], destinations: Iterable[DestinationName] = ()
    ) -> DefaultRoutes:
        """Every equal-cost path over these links. Any other link that has a number is down."""
        for name in costs:
            self._number(name)
        for destination in self.unnumbered(destinations):
            self._number_destination(destination)
        source = np.array([self.nodes[name.router] for name in self.link_names], np.int64)
        target = np.array([self.nodes[name.neighbour] for name in self.link_names], np.int64)
        up = np.array([name in costs for name in self.link_names], np.bool_)
        weight = np.array([max(costs.get(name, 1), 1) for name in self.link_names], np.float64)
        no_delay = np.zeros(len(up))  # OSPF does not know the links' delays
        map_ = LinkMap(tuple(self.router_ids), source, target, weight, no_delay, compiled=False)
        size = len(self.router_ids)
        distance, is_next_hop = _all_pairs(size, source, target, np.where(up, weight, np.inf))
        ends = [self.nodes[destination.router] for destination in self.destination_names]
        return DefaultRoutes(map_, up, distance[ends], is_next_hop[ends], ends, _ROUTES_REMEMBERED)

    def unnumbered(self, destinations: Iterable[DestinationName]) -> list[DestinationName]:
        """Those that would get a number from `routes`."""
        return [d for d in destinations if d not in self.destinations and d.router in self.nodes]

    def routers_on(self, path: LinkPath) -> tuple[int, ...]:
        """Their IDs, from the first link's start to the last one's end."""
        names = [self.link_names[link] for link in path]
        return (names[0].router, *(name.neighbour for name in names))

    def named(self, message: Advertisement, scope: ScopeDigests) -> NamedAdvertisement:
        deviation = message.deviation
        return NamedAdvertisement(
            id=deviation.id,
            path=tuple(self.link_names[link] for link in deviation.path),
            bins=deviation.bins,
            relieves=self.link_names[deviation.relieves],
            emitted=deviation.priority.emitted,
            alarmed=deviation.priority.alarmed,
            nearness=deviation.priority.nearness,
            lease=message.lease,
            scope=scope,
            passed_at=message.passed_at,
            to_exit=self.destination_names[deviation.destination].exit,
        )

    def numbered(self, message: NamedAdvertisement) -> Advertisement | None:
        """None if it names a link or a destination that this router has never had."""
        if message.destination not in self.destinations:
            return None
        if not all(name in self.links for name in (*message.path, message.relieves)):
            return None
        advertiser, serial = message.id
        deviation = Deviation(
            id=message.id,
            destination=self.destinations[message.destination],
            path=tuple(self.links[name] for name in message.path),
            bins=message.bins,
            priority=Priority(
                message.emitted, message.alarmed, message.nearness, -advertiser, serial
            ),
            relieves=self.links[message.relieves],
        )
        return Advertisement(deviation, message.lease, message.passed_at)

    def _number(self, name: LinkName) -> None:
        for router in (name.router, name.neighbour):
            if router not in self.nodes:
                self.nodes[router] = len(self.router_ids)
                self.router_ids.append(router)
                self._number_destination(DestinationName(router))
        if name not in self.links:
            self.links[name] = len(self.link_names)
            self.link_names.append(name)

    def _number_destination(self, destination: DestinationName) -> None:
        self.destinations[destination] = len(self.destination_names)
        self.destination_names.append(destination)


def _all_pairs(size: int, source: Ints, target: Ints, weight: Floats) -> tuple[Floats, Bools]:
    """`distance[destination, node]` and `is_next_hop[destination, link]`, by Bellman and Ford.

    A run of `inputs.ospf.spf` from each of 600 routers would stall the agent for seconds at every
    change of topology, and a router has no SciPy. The tests hold the two to the same routes.
    """
    distance = np.full((size, size), np.inf)
    np.fill_diagonal(distance, 0)
    is_next_hop = np.zeros((size, len(source)), np.bool_)
    if not len(source):
        return distance, is_next_hop
    links = np.argsort(source)
    senders, starts = np.unique(source[links], return_index=True)
    step = max(1, _BATCH // len(source))
    for start in range(0, size, step):
        batch = distance[start : start + step]
        while True:
            best = np.minimum.reduceat(batch[:, target[links]] + weight[links], starts, axis=1)
            if not (best < batch[:, senders]).any():
                break
            batch[:, senders] = np.minimum(batch[:, senders], best)
        through = batch[:, target] + weight
        is_next_hop[start : start + step] = np.isfinite(through) & (through == batch[:, source])
    return distance, is_next_hop
