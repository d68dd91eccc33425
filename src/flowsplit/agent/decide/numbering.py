"""This agent's own numbers for routers and links, and OSPF's routes in those numbers."""

from collections.abc import Mapping

import numpy as np

from flowsplit.agent.decide.values import LinkName
from flowsplit.agent.decide.wire import NamedAdvertisement
from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.network.dmlb.messages import Advertisement, Deviation, Priority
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

    def routes(self, costs: Mapping[LinkName, int]) -> DefaultRoutes:
        """Every equal-cost path over these links. Any other link that has a number is down."""
        for name in costs:
            self._number(name)
        source = np.array([self.nodes[name.router] for name in self.link_names], np.int64)
        target = np.array([self.nodes[name.neighbour] for name in self.link_names], np.int64)
        up = np.array([name in costs for name in self.link_names], np.bool_)
        weight = np.array([max(costs.get(name, 1), 1) for name in self.link_names], np.float64)
        no_delay = np.zeros(len(up))  # OSPF does not know the links' delays
        map_ = LinkMap(tuple(self.router_ids), source, target, weight, no_delay, compiled=False)
        size = len(self.router_ids)
        distance, is_next_hop = _all_pairs(size, source, target, np.where(up, weight, np.inf))
        return DefaultRoutes(map_, up, distance, is_next_hop, _ROUTES_REMEMBERED)

    def named(self, message: Advertisement, prefixes: int) -> NamedAdvertisement:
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
            prefixes=prefixes,
            passed_at=message.passed_at,
        )

    def numbered(self, message: NamedAdvertisement) -> Advertisement | None:
        """None if it names a link that the link-state database has never had."""
        if not all(name in self.links for name in (*message.path, message.relieves)):
            return None
        advertiser, serial = message.id
        deviation = Deviation(
            id=message.id,
            destination=self.nodes[message.path[-1].neighbour],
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
        if name not in self.links:
            self.links[name] = len(self.link_names)
            self.link_names.append(name)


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
