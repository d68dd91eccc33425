"""The routers of a network, their common clock, and the wires that carry their messages."""

from collections import Counter

import numpy as np
from scipy.sparse import csgraph

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.counters import Counters
from flowsplit.network.dmlb.messages import Alarm, Deviation, Flood, Message, Withdrawal
from flowsplit.network.dmlb.router import DmlbRouter
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import Map
from flowsplit.network.forwarding import LinkCounters, empty_table


class DmlbDomain:
    """Each interval the timers fire three times: flood; `wait`; decide; `wait`; forward."""

    def __init__(self, topology: Topology, settings: DmlbSettings, seed: int) -> None:
        self.settings, self._map = settings, Map(topology)
        self.table = empty_table(topology, settings.bins)
        self.routers = [
            DmlbRouter(node, self._map, self.table[:, :, node], settings, seed)
            for node in range(len(topology.nodes))
        ]
        self.now = 0.0
        self.sent: Counter[type] = Counter()
        self._up = np.ones(len(topology.source), np.bool_)
        self._islands = self._find_islands()

    def step(self, measured: LinkCounters) -> set[int]:
        """One interval's work. Returns the destinations whose entries may have changed."""
        self.now += self.settings.interval
        decision = self.now + self.settings.wait
        changed = self._flood(measured.load)
        for router in self.routers:
            counters = Counters(router.node, self._map.topology, self.table, measured.passing)
            for message in router.decide(decision, counters):
                self._send(decision, message)
        return changed | self._update(decision + self.settings.wait)

    def set_links(self, up: Bools, load: Floats) -> set[int]:
        """Links fail or come back between steps; their routers flood the news at once."""
        self._up = up.copy()
        self._islands = self._find_islands()
        self.now += 2 * self.settings.wait
        return self._flood(load * up)

    def deviated(self) -> int:
        """How many forwarding entries differ from the shortest path."""
        return int((self.table != self._map.defaults(self._up).next_link[:, None, :]).sum())

    def _find_islands(self) -> list[tuple[list[int], Ints]]:
        """The groups of routers that a flood reaches, each with the links that it knows about."""
        topology = self._map.topology
        wires = topology.only(self._up).adjacency(topology.weight[self._up])
        count, island = csgraph.connected_components(wires, directed=False)
        return [
            (
                np.flatnonzero(island == number).tolist(),
                np.flatnonzero(
                    (island[topology.source] == number) | (island[topology.target] == number)
                ),
            )
            for number in range(count)
        ]

    def _flood(self, load: Floats) -> set[int]:
        applied = self.now + self.settings.wait
        for nodes, links in self._islands:
            flood = Flood(links, self._up[links], load[links])
            for node in nodes:
                self.routers[node].receive(applied, flood)
        return self._update(applied)

    def _send(self, now: float, message: Message) -> None:
        """Deviations and withdrawals travel their path, hop by hop, as far as it is whole."""
        self.sent[type(message)] += 1
        if isinstance(message, Alarm):
            self.routers[message.advertiser].receive(now + self.settings.wait, message)
        elif isinstance(message, Deviation | Withdrawal):
            deviation = message if isinstance(message, Deviation) else message.deviation
            for link in deviation.path:
                self.routers[self._map.source[link]].receive(now, message)
                if not self._up[link]:
                    break
                now += self._map.delay[link]

    def _update(self, now: float) -> set[int]:
        return set().union(*(router.update(now) for router in self.routers))
