"""What one router knows about the network."""

from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.messages import Deviation, Flood, Path
from flowsplit.network.dmlb.pareto import search_graph
from flowsplit.network.shortest import NO_LINK, shortest_trees


class Defaults:
    """Shortest paths over the links that are `up`. Arrays are indexed `[destination, node]`."""

    def __init__(self, topology: Topology, up: Bools) -> None:
        self.distance, next_link = shortest_trees(topology.only(up))
        self.next_link = np.append(np.flatnonzero(up), NO_LINK)[next_link]
        used = self.next_link[self.next_link != NO_LINK]
        self.served: list[int] = np.bincount(used, minlength=len(up)).tolist()  # destinations
        self._target = topology.target
        self._paths: dict[tuple[int, int], Path] = {}

    def path(self, origin: int, destination: int) -> Path:
        if (origin, destination) not in self._paths:
            links, node = [], origin
            while (link := self.next_link.item(destination, node)) != NO_LINK:
                links.append(link)
                node = self._target.item(link)
            self._paths[origin, destination] = tuple(links)
        return self._paths[origin, destination]


class Map:
    """The links as configured, and what follows from them by arithmetic alone.

    Routers share one to save time. It holds no load, no order and no news of a failure.
    """

    def __init__(self, topology: Topology) -> None:
        self.topology = topology
        self.graph = search_graph(topology)
        self.source: list[int] = topology.source.tolist()
        self.capacity: list[float] = topology.capacity.tolist()
        self.delay: list[float] = topology.delay.tolist()
        self._defaults: dict[bytes, Defaults] = {}

    def defaults(self, up: Bools) -> Defaults:
        key = up.tobytes()
        if key not in self._defaults:
            self._defaults[key] = Defaults(self.topology, up)
        return self._defaults[key]


class LinkDatabase:
    """A router's link-state database. It changes only when a flood arrives."""

    def __init__(self, map_: Map) -> None:
        self.map = map_
        self.up = np.ones(len(map_.source), np.bool_)
        self.load = np.zeros(len(map_.source))
        self.defaults = map_.defaults(self.up)

    def learn(self, flood: Flood) -> bool:
        """True if a link has failed or come back."""
        self.load[flood.links] = flood.load
        if (self.up[flood.links] == flood.up).all():
            return False
        self.up[flood.links] = flood.up
        self.defaults = self.map.defaults(self.up)
        return True

    def utilisation(self, link: int) -> float:
        return self.load.item(link) / self.map.capacity[link]

    def followers(
        self, destination: int, path: Path, bins: int
    ) -> Iterator[tuple[int, Path, float]]:
        """The routers downstream that an order for `path` takes off their shortest path: the
        place of each on `path`, its shortest path, and a guess at the rate of one of its bins.

        The advertiser cannot measure that rate. It takes a link's load to be spread evenly over
        the bins of the destinations that the link serves.
        """
        for hop in range(1, len(path)):
            usual = self.defaults.path(self.map.source[path[hop]], destination)
            if usual[0] != path[hop]:
                yield hop, usual, self.load.item(usual[0]) / (self.defaults.served[usual[0]] * bins)

    def is_whole(self, deviation: Deviation) -> bool:
        return all(self.up[link] for link in deviation.path)
