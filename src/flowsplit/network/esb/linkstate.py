"""What link-state routing tells every router, in terms of addresses."""

from collections.abc import Collection, Set

import numpy as np

from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.esb.directory import Entry
from flowsplit.network.esb.fabric import (
    Media,
    head_address,
    link_at,
    node_at,
    router_id,
    tail_address,
)
from flowsplit.network.esb.options import list_options
from flowsplit.network.shortest import NO_LINK


class RouteMap:
    """The routes among the `routers` that are up, which are known by their IDs, without the
    links that are `cut`."""

    def __init__(
        self, topology: Topology, routers: Set[int], media: Media, cut: Collection[int] = ()
    ) -> None:
        self._tails = router_id(topology.source).tolist()
        self._heads = router_id(topology.target).tolist()
        up = np.isin(self._tails, list(routers)) & np.isin(self._heads, list(routers))
        up[list(cut)] = False
        self._links: list[int] = np.flatnonzero(up).tolist()
        self.options = list_options(topology.only(up), media)

    def addresses(self, link: int) -> tuple[int, int]:
        """The addresses of the tail and the head of a link, as `options` numbers it."""
        return tail_address(self._links[link]), head_address(self._links[link])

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
        step = self.options.next_link.item(node_at(self._tails[link]), node_at(router))
        return NO_LINK if step == NO_LINK else self._links[step]

    def entry(self, host: int, router: int) -> Entry:
        """What `router` registers for its `host`."""
        starts = self.options.approach_starts
        node = node_at(router)
        return Entry(host, router, (starts.item(node), starts.item(node + 1)))
