"""What link-state routing tells every router, in terms of addresses."""

from collections import defaultdict
from collections.abc import Set

import numpy as np

from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.directory import Entry, Interface, Neighbour
from flowsplit.network.esb.fabric import (
    head_address,
    link_at,
    node_at,
    router_id,
    routes,
    tail_address,
)
from flowsplit.network.shortest import NO_LINK

Bundles = dict[int, tuple[Interface, ...]]  # parallel links, by the router at their other end


class RouteMap:
    """The routes among the `routers` that are up, which are known by their IDs."""

    def __init__(self, topology: Topology, routers: Set[int]) -> None:
        self._tails = router_id(topology.source).tolist()
        self._heads = router_id(topology.target).tolist()
        up = np.isin(self._tails, list(routers)) & np.isin(self._heads, list(routers))
        up &= topology.source != topology.target
        self._links = np.flatnonzero(up).tolist()
        self._next = routes(topology.only(up))
        self.outward: dict[int, Bundles] = defaultdict(dict)
        self.inward: dict[int, Bundles] = defaultdict(dict)
        for link in self._links:
            tail, head = self._tails[link], self._heads[link]
            ends = Interface(tail_address(link), head_address(link), float(topology.capacity[link]))
            bundle = (*self.outward[tail].get(head, ()), ends)
            self.outward[tail][head] = self.inward[head][tail] = bundle

    def owner(self, address: int) -> int:
        """The router that has the head address `address`."""
        head: int = self._heads[link_at(address)]
        return head

    def next_link(self, router: int, address: int) -> int:
        """Where `router` sends a packet for another's interface; NO_LINK if nowhere.

        A point-to-point link's far address is advertised by its near end (RFC 2328, 12.4.1.1,
        option 1), so the route leads over that link.
        """
        link = link_at(address)
        if self._tails[link] == router:
            return link
        step = self._next[node_at(self._tails[link]), node_at(router)]
        return NO_LINK if step == NO_LINK else int(self._links[step])

    def reaches(self, router: int, address: int) -> bool:
        return self.owner(address) == router or self.next_link(router, address) != NO_LINK

    def entry(self, host: int, router: int) -> Entry:
        """What `router` registers for its `host`."""
        neighbours = []
        for neighbour, exits in self.inward[router].items():
            others = (links for far, links in self.inward[neighbour].items() if far != router)
            neighbours.append(Neighbour(neighbour, sum(others, ()), exits))
        return Entry(host, router, tuple(neighbours))
