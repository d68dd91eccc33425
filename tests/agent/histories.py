"""Agents on a virtual clock, with fake kernels and a network that mistreats their datagrams.

The real `AgentDecider` runs, with its seals and its bytes. Each time that any kernel's forwarding
changes, by an update or by a lease running out, every way that a packet could take is walked.
OSPF's own routes change everywhere at once, since its brief loops are not the agents' doing; the
agents hear of a change late.
"""

import heapq
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import count

import networkx as nx
import numpy as np

from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import (
    AgentObservation,
    AgentSettings,
    LinkName,
    OspfArea,
    Port,
    SlotTraffic,
)
from flowsplit.network.dmlb.settings import DmlbSettings

BINS = 6
CAPACITY = 10e6
EPOCH = 1.8e9
KEY = bytes(range(32))
SETTINGS = DmlbSettings(bins=BINS, moves=2, interval=1, wait=0.25, hold=1)


class LoopError(AssertionError):
    pass


@dataclass
class Machine:
    """A router. Its kernel outlives its agent."""

    id: int
    steady_offset: float
    steady_rate: float
    wall_offset: float
    settings: AgentSettings
    area: OspfArea | None = None
    decider: AgentDecider | None = None
    stalled_until: float = 0
    wake: float = 0
    inbox: list = field(default_factory=list)
    installed: dict = field(default_factory=dict)  # the decider's entries, by slot
    kernel: dict = field(default_factory=dict)  # (destination, bin): (link, until, blocks), ...
    sent_bytes: Counter = field(default_factory=Counter)


class World:
    """`links` are (a, b, cost), and their numbers are the interfaces' indexes at both ends."""

    def __init__(self, links, seed, trouble=0.0, settings=SETTINGS):
        self.random = random.Random(seed)
        self.trouble = trouble  # the chance of a loss, of a long delay and of a repeat, each
        self.links = dict(enumerate(links, 1))
        self.cut = set()
        self.now = 0.0
        self.demand = {}  # bit/s by source and destination
        self.counts = Counter()
        self.loads = Counter()  # bit/s by router and link
        self._rows = defaultdict(Counter)
        self._carried = 0.0
        self._stale = False
        self._events = []
        self._numbers = count()
        self.machines = {}
        for router in sorted({end for a, b, _ in links for end in (a, b)}):
            self.machines[router] = Machine(
                router,
                steady_offset=self.random.uniform(0, 1e6),
                steady_rate=self.random.uniform(0.999, 1.001),
                wall_offset=EPOCH + self.random.uniform(-4, 4) * trouble,
                settings=AgentSettings(settings, KEY, 7471, {}, False),
            )
        self._route()
        for machine in self.machines.values():
            machine.area = self._area(machine.id)

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self._numbers), action, arguments))

    def run(self, seconds):
        end = self.now + seconds
        self._carry()
        while self._events and self._events[0][0] <= end:
            self.now, _, action, arguments = heapq.heappop(self._events)
            action(*arguments)
        self.now = end

    def start(self, *routers):
        """As the daemon does, an agent first waits for the last one's orders to run out."""
        for machine in map(self.machines.get, routers or self.machines):
            if machine.decider:
                continue
            if self.live_entries(machine.id):
                self.at(self.now + 0.1, self.start, machine.id)
                continue
            wall = self.now + machine.wall_offset
            seed = self.random.getrandbits(63)
            machine.decider = AgentDecider(machine.settings, machine.area, wall, seed)
            machine.installed = {}
            machine.inbox = []
            self._wake(machine, self.now)

    def kill(self, router):
        self.machines[router].decider = None

    def stall(self, router, seconds):
        self.machines[router].stalled_until = self.now + seconds

    def step_clock(self, router, seconds):
        self.machines[router].wall_offset += seconds

    def set_link(self, link, up):
        self.cut = self.cut - {link} if up else self.cut | {link}
        self._route()
        for key in {key for machine in self.machines.values() for key in machine.kernel}:
            self._check(key)
        for router in self.machines:
            self.at(self.now + self.random.uniform(0, 1), self._tell_topology, router)

    def live_entries(self, router):
        stacks = self.machines[router].kernel.values()
        return [entry for stack in stacks for entry in stack if entry[1] > self.now]

    def detouring(self):
        return {router for router in self.machines if self.live_entries(router)}

    def _far_end(self, link, router):
        a, b, _ = self.links[link]
        return b if router == a else a

    def _route(self):
        graph = nx.MultiGraph()
        graph.add_nodes_from(self.machines)
        live = {link: ends for link, ends in self.links.items() if link not in self.cut}
        graph.add_weighted_edges_from(live.values())
        self.next_hops = defaultdict(list)
        for to, distance in nx.all_pairs_dijkstra_path_length(graph):
            for link, (a, b, cost) in live.items():
                for near, far in ((a, b), (b, a)):
                    if far in distance and distance[near] == distance[far] + cost:
                        self.next_hops[near, to].append(link)

    def _area(self, router):
        costs = {}
        ports = {}
        for link, (a, b, cost) in self.links.items():
            for name in (LinkName(a, link, b), LinkName(b, link, a)):
                if link not in self.cut:
                    costs[name] = cost
                if link not in self.cut and router in (a, b):
                    ports[name] = Port(f"link{link}", link, self._far_end(link, router))
        return OspfArea(
            router,
            costs,
            ports,
            speeds={port.interface: CAPACITY for port in ports.values()},
            addresses={other: other for other in self.machines if other != router},
            ranges={other: ((other << 8, other << 8 | 255),) for other in self.machines},
        )

    def _tell_topology(self, router):
        self.machines[router].area = self._area(router)
        self._wake(self.machines[router], self.now)

    def _ways_on(self, router, arrived_by, key):
        for link, until, blocks in self.machines[router].kernel.get(key, ()):
            if until > self.now and not blocks:
                return [] if link in self.cut else [link]
            if until > self.now and link == arrived_by:
                return []
        return self.next_hops[router, key[0]]

    def _check(self, key):
        self.counts["walks"] += 1
        if not self._stale:
            self._stale = True
            self.at(self.now + 0.03, self._carry)
        cleared = set()

        def walk(router, arrived_by, trail):
            if (router, arrived_by) in trail:
                raise LoopError(f"at {self.now:.3f} s, bin {key} loops: {trail}")
            if (router, arrived_by) not in cleared:
                for link in self._ways_on(router, arrived_by, key):
                    walk(self._far_end(link, router), link, [*trail, (router, arrived_by)])
                cleared.add((router, arrived_by))

        for router in self.machines:
            walk(router, 0, [])

    def _carry(self):
        """Follow the demand through the kernels."""
        self._stale = False
        for (router, link), rate in self.loads.items():
            self.machines[router].sent_bytes[f"link{link}"] += rate / 8 * (self.now - self._carried)
        self._carried = self.now
        self.loads = Counter()
        self._rows = defaultdict(Counter)
        for (source, to), rate in self.demand.items():
            waiting = [(source, 0, bin_, rate / BINS) for bin_ in range(BINS)]
            while waiting:
                router, arrived_by, bin_, part = waiting.pop()
                links = self._ways_on(router, arrived_by, (to, bin_))
                for link in links:
                    self.loads[router, link] += part / len(links)
                    self._rows[router][to, bin_, arrived_by, link] += part / len(links)
                    waiting.append((self._far_end(link, router), link, bin_, part / len(links)))

    def _wake(self, machine, time):
        machine.wake = time
        self.at(time, self._pass, machine, time)

    def _deliver(self, machine, data):
        if machine.decider:
            machine.inbox.append(data)
            if machine.wake > self.now + 0.01:
                self._wake(machine, self.now + 0.01)

    def _pass(self, machine, due):
        decider = machine.decider
        if not decider or due != machine.wake:
            return
        if self.now < machine.stalled_until:
            return self._wake(machine, machine.stalled_until)
        now = machine.steady_offset + self.now * machine.steady_rate
        wall = machine.wall_offset + self.now
        needs = decider.needs(wall)
        seen = AgentObservation(
            now,
            wall,
            machine.area,
            frozenset(f"link{link}" for link in self.cut),
            machine.inbox,
            self._sent_bytes(machine) if needs.sent_bytes else None,
            self._traffic(machine) if needs.traffic else None,
        )
        machine.inbox = []
        forwarding, datagrams = decider.step(seen)
        self._install(machine, forwarding.entries, now)
        for address, data in datagrams:
            self._send(self.machines[address], data)
        self._wake(machine, self.now + decider.pause(wall) + 0.002)

    def _sent_bytes(self, machine):
        since = self.now - self._carried
        return {
            f"link{link}": machine.sent_bytes[f"link{link}"]
            + self.loads[machine.id, link] / 8 * since
            for link in self.links
        }

    def _traffic(self, machine):
        nodes = machine.decider.numbering.nodes
        counted = {key: rate for key, rate in self._rows[machine.id].items() if key[0] in nodes}
        rows = [(nodes[to] * BINS + bin_, came, went) for to, bin_, came, went in counted]
        columns = np.array(rows, np.int64).reshape(-1, 3).T
        return SlotTraffic(*columns, np.array(list(counted.values())))

    def _install(self, machine, entries, now):
        """The kernel gets a timeout, and starts to count it a little late."""
        if entries is machine.installed:
            return
        late = self.random.uniform(0, self.trouble)
        for slot in entries.keys() | machine.installed.keys():
            stack = entries.get(slot, ())
            if stack != machine.installed.get(slot, ()):
                key = (machine.decider.numbering.router_ids[slot // BINS], slot % BINS)
                machine.kernel[key] = [
                    (port.ifindex, self.now + (until - now) / machine.steady_rate + late, blocks)
                    for port, until, blocks in stack
                    if until > now
                ]
                self.counts["stacked"] += len(stack) > 1
                self.counts["blocked"] += any(entry.blocks for entry in stack)
                self.counts["installed"] += 1
                self._check(key)
                for entry in machine.kernel[key]:
                    self.at(entry[1], self._run_out, machine, key, entry)
        machine.installed = entries

    def _run_out(self, machine, key, entry):
        if entry in machine.kernel[key]:
            self.counts["ran out"] += 1
            self._check(key)

    def _send(self, receiver, data):
        self.counts["datagrams"] += 1
        chance = self.random.random
        for _ in range(2 if chance() < self.trouble else 1):
            if chance() >= self.trouble:
                delay = self.random.uniform(0, 3) if chance() < self.trouble else 0.005
                self.at(self.now + delay, self._deliver, receiver, data)


def random_links(rng, routers):
    """A ring, so that there are detours, and some chords, which may be parallel or tie."""
    pairs = [(router, router % routers + 1) for router in range(1, routers + 1)]
    pairs += [rng.sample(range(1, routers + 1), 2) for _ in range(rng.randint(1, 3))]
    return [(a, b, rng.randint(1, 4)) for a, b in pairs]


def history(seed, seconds=30):
    """Surges, deaths, stalls, wrong clocks and cuts; then calm, in which every order must go."""
    rng = random.Random(seed)
    world = World(random_links(rng, rng.randint(4, 6)), seed, trouble=0.2)
    routers = list(world.machines)
    world.start()
    for second in range(seconds):
        if second % 10 == 0:
            to = rng.choice(routers)
            sources = rng.sample([router for router in routers if router != to], 3)
            world.demand = {(source, to): rng.uniform(0.1, 1.4) * CAPACITY for source in sources}
        router = rng.choice(routers)
        later = world.now + rng.uniform(0, 6)
        match rng.randrange(25):
            case 0 | 1:
                world.kill(router)
                world.at(later, world.start, router)
            case 2 | 3:
                world.stall(router, later - world.now)
            case 4:
                step = rng.choice([-1, 1]) * rng.choice([0.5, 3, 3600])
                world.step_clock(router, step)
                world.at(later, world.step_clock, router, -step)
            case 5 | 6:
                in_use = [entry[0] for one in routers for entry in world.live_entries(one)]
                link = rng.choice(in_use or list(world.links))
                world.set_link(link, up=False)
                world.at(later, world.set_link, link, True)
        world.run(rng.uniform(0.5, 1.5))
    world.demand = {}
    for _ in range(120):
        world.run(1)
        deciders = [machine.decider for machine in world.machines.values()]
        if all(deciders) and not any(decider.router.orders for decider in deciders):
            break
    world.run(1)
    assert not world.detouring(), f"seed {seed}: orders outlast the traffic"
    return world.counts
