"""The simulator's network: routers with one clock, and wires that lose no message."""

from collections import Counter, deque
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.advertiser import StepPlan
from flowsplit.network.dmlb.messages import Advertisement, Alarm, Flood, Withdrawal
from flowsplit.network.dmlb.router import DmlbRouter
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import DefaultRoutes, LinkMap
from flowsplit.network.forwarding import ForwardingTable, LinkCounters, empty_table
from flowsplit.network.shortest import NO_LINK, shortest_trees


class _Island(NamedTuple):
    """Routers that a flood reaches, and the links that it tells them about."""

    nodes: list[int]
    links: Ints


class _SinglePaths(DefaultRoutes):
    """The paper's default: one shortest path, `next_link[destination, node]`."""

    def __init__(self, topology: Topology, map_: LinkMap, up: Bools) -> None:
        distance, among_up = shortest_trees(topology.only(up))
        self.next_link = np.append(np.flatnonzero(up), NO_LINK)[among_up]
        is_next_hop = self.next_link[:, topology.source] == np.arange(len(up))
        super().__init__(map_, up, distance, is_next_hop)


class _TableCounters:
    """One router's `BinCounters`, read from the traffic `passing` each entry of the `table`."""

    def __init__(
        self, node: int, topology: Topology, table: ForwardingTable, passing: Floats
    ) -> None:
        self._node = node
        self._topology = topology
        self._table = table
        self._passing = passing

    def forwarded(self) -> Floats:
        return self._passing[:, :, self._node].copy()

    def leaving_by(self, link: int) -> Bools:
        leaving: Bools = self._table[:, :, self._node] == link
        return leaving

    def received(self, chosen: Bools) -> dict[int, float]:
        links = np.flatnonzero(self._topology.target == self._node)
        neighbours = self._topology.source[links]
        destinations, bins = np.nonzero(chosen)
        at = (destinations[:, None], bins[:, None], neighbours)
        rates = np.where(self._table[at] == links, self._passing[at], 0).sum(axis=0)
        totals = np.bincount(neighbours, rates)
        return {node: totals.item(node) for node in np.flatnonzero(totals).tolist()}


class DmlbDomain:
    """Each interval the routers flood their loads, `wait`, decide, and exchange their messages.

    `sent` counts the messages that their decisions start, by kind.
    """

    def __init__(self, topology: Topology, settings: DmlbSettings, seed: int) -> None:
        self.settings = settings
        self.table = empty_table(topology, settings.bins)
        self.now = 0.0
        self.sent: Counter[type] = Counter()
        self._topology = topology
        nodes = range(len(topology.nodes))
        ends = (topology.source, topology.target)
        self._map = LinkMap(nodes, *ends, topology.weight, topology.delay, compiled=True)
        self._known_routes: dict[bytes, _SinglePaths] = {}
        self._up = np.ones(len(topology.source), np.bool_)
        self._islands = self._find_islands()
        routes = self._routes(self._up)
        self.table[:] = routes.next_link[:, None, :]
        self.routers = [DmlbRouter(node, routes, settings, seed) for node in nodes]
        for router in self.routers:
            router.view.capacity[:] = topology.capacity
            router.view.open[:] = True

    def step(self, measured: LinkCounters) -> set[int]:
        """One interval's work. Returns the destinations whose entries may have changed."""
        self.now += self.settings.interval
        self._flood(measured.load)
        decision = self.now + self.settings.wait
        for router in self.routers:
            counters = _TableCounters(router.node, self._topology, self.table, measured.passing)
            self._count(router.decide(decision, decision, counters))
        self._exchange(decision)
        return self._write_changes()

    def set_links(self, up: Bools, load: Floats) -> set[int]:
        """Links fail or come back between steps; their routers flood the news at once."""
        self._up = up.copy()
        self._islands = self._find_islands()
        self.now += 2 * self.settings.wait
        self._flood(np.where(up, load, 0.0))
        rerouted = []
        for nodes, links in self._islands:
            for node in nodes:
                router = self.routers[node]
                believed = router.view.routes.up.copy()
                believed[links] = up[links]
                if (routes := self._routes(believed)) is not router.view.routes:
                    router.reroute(routes)
                    rerouted.append(router)
        self._exchange(self.now)
        destinations = range(len(self.routers))
        for router in rerouted:
            defaults = self._routes(router.view.routes.up).next_link[:, router.node]
            self.table[:, :, router.node] = defaults[:, None]
            for destination in destinations:
                self._write_orders(
                    router, destination, set(router.orders.ordered_bins(destination))
                )
        changed = self._write_changes()
        return set(destinations) if rerouted else changed

    def deviated(self) -> int:
        """How many forwarding entries differ from the shortest path."""
        return int((self.table != self._routes(self._up).next_link[:, None, :]).sum())

    def _count(self, plan: StepPlan) -> None:
        self.sent[Advertisement] += len(plan.moves)
        self.sent[Withdrawal] += len(plan.withdrawals) + sum(len(old) for _, old in plan.moves)
        self.sent[Alarm] += len(plan.alarms)

    def _routes(self, up: Bools) -> _SinglePaths:
        """Routers that believe the same share one answer, to save time."""
        key = up.tobytes()
        if key not in self._known_routes:
            self._known_routes[key] = _SinglePaths(self._topology, self._map, up)
        return self._known_routes[key]

    def _find_islands(self) -> list[_Island]:
        topology = self._topology
        wires = topology.only(self._up).adjacency(topology.weight[self._up])
        count, island_of = csgraph.connected_components(wires, directed=False)
        islands = []
        for number in range(count):
            inside = island_of == number
            links = np.flatnonzero(inside[topology.source] | inside[topology.target])
            islands.append(_Island(np.flatnonzero(inside).tolist(), links))
        return islands

    def _flood(self, load: Floats) -> None:
        for nodes, links in self._islands:
            flood = Flood(links, load[links], self._topology.capacity[links])
            for node in nodes:
                self.routers[node].view.learn(flood)

    def _exchange(self, now: float) -> None:
        """Deliver what the routers have to say, and the answers, until all are silent."""
        waiting = deque((router.node, router.take_outbox()) for router in self.routers)
        while waiting:
            sender, outbox = waiting.popleft()
            for receiver, message in outbox:
                router = self.routers[receiver]
                router.receive(now, sender, message)
                if answers := router.take_outbox():
                    waiting.append((receiver, answers))

    def _write_changes(self) -> set[int]:
        written: set[int] = set()
        for router in self.routers:
            if changes := router.orders.take_changes():
                defaults = self._routes(router.view.routes.up).next_link[:, router.node]
                for destination, bins in changes.items():
                    self.table[destination, list(bins), router.node] = defaults[destination]
                    self._write_orders(router, destination, bins)
                written |= changes.keys()
        return written

    def _write_orders(self, router: DmlbRouter, destination: int, bins: set[int]) -> None:
        entries = self.table[destination, :, router.node]
        for bin_, order in router.orders.in_force(destination, bins).items():
            entries[bin_] = order.deviation.path[order.hop]
