"""Agents on a virtual clock, with fake kernels and a network that mistreats their datagrams.

The real `AgentDecider` runs, with its signatures and its bytes. Each time that any kernel's
forwarding changes, by an update or by a lease running out, every way that a packet could take is
walked. OSPF's own routes change everywhere at once, since its brief loops are not the agents'
doing; the agents hear of a change late.

A network may have `Hazards`. Then each packet's ways are also compared with OSPF's.
"""

import heapq
import random
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import NamedTuple

import networkx as nx
import numpy as np

from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import (
    AgentObservation,
    AgentSettings,
    Barrier,
    DesiredForwarding,
    DestinationName,
    LinkName,
    OspfArea,
    Port,
    RouterPolicy,
    SlotTraffic,
)
from flowsplit.network.dmlb.settings import DmlbSettings

BINS = 6
CAPACITY = 10e6
EPOCH = 1.8e9
KEY = bytes(range(32))
SETTINGS = DmlbSettings(bins=BINS, moves=2, interval=1, wait=0.25, hold=1)
DRAINED = 65535
# Router N has the address N, its hosts N.0/24, and its subscribers some of 1.N.0/24.
OUTSIDE = 1 << 24  # and all above it: what the default route is for
FILTERED_SOURCE = 77 << 8
# Seconds that news may take to undo a detour: one for an agent to hear, and a lease if it is dead.
GRACE = 7


class LoopError(AssertionError):
    pass


class HarmError(AssertionError):
    pass


class Packet(NamedTuple):
    source: int
    address: int


@dataclass
class Hazards:
    mtus: dict = field(default_factory=dict)  # by link, if it is not 1,500
    narrow_radio: int | None = None  # a link that passes only 1,400 bytes, whatever its MTU
    exits: tuple = ()  # the routers that announce a default route
    firewall: int | None = None  # a router that all packets must meet or miss as without agents
    source_rule: int | None = None  # one for which that holds of FILTERED_SOURCE
    static_route: int | None = None  # and of the last host of each router


holds = cache(AddressSet.__contains__)


def host(router):
    return router << 8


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
    installed: DesiredForwarding = field(default_factory=DesiredForwarding)
    kernel: dict = field(default_factory=dict)  # by slot: entries whose times are the world's
    numbers: dict = field(default_factory=dict)  # of the destination that each address has there
    sent_bytes: Counter = field(default_factory=Counter)


class World:
    """`links` are (a, b, cost), and their numbers are the interfaces' indexes at both ends."""

    def __init__(self, links, seed, trouble=0.0, settings=SETTINGS, hazards=None):
        self.random = random.Random(seed)
        self.trouble = trouble  # the chance of a loss, of a long delay and of a repeat, each
        self.links = dict(enumerate(links, 1))
        self.hazards = hazards or Hazards()
        self.cut = set()
        self.drained = set()
        self.subscribers = {}  # the router of each address
        self.exit_of = {}
        self._exits_changed = self._routes_changed = self._was_uninformed = -GRACE
        self.now = 0.0
        self.demand = {}  # bit/s by source router, and destination router or OUTSIDE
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
            machine.installed = DesiredForwarding()
            machine.kernel = {}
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
        self._change_routes()

    def drain(self, router, drained=True):
        self.drained = self.drained | {router} if drained else self.drained - {router}
        self._change_routes()

    def move_policy(self, kind, router):
        """The hazard of this `kind` is now at another router."""
        setattr(self.hazards, kind, router)
        self._change_routes()

    def connect(self, address, router):
        """A subscriber comes, or with None for a router, goes."""
        self.subscribers = {a: r for a, r in (self.subscribers | {address: router}).items() if r}
        self._spread_news()

    def _change_routes(self):
        self._route()
        self._routes_changed = self.now
        self._check_all()
        self._spread_news()

    def _spread_news(self):
        for router in self.machines:
            self.at(self.now + self.random.uniform(0, 1), self._tell_topology, router)

    def live_entries(self, router):
        stacks = self.machines[router].kernel.values()
        return [entry for stack in stacks for entry in stack if entry.until > self.now]

    def detouring(self):
        return {router for router in self.machines if self.live_entries(router)}

    def _far_end(self, link, router):
        a, b, _ = self.links[link]
        return b if router == a else a

    def _costs(self):
        return {
            LinkName(near, link, far): DRAINED if near in self.drained else cost
            for link, (a, b, cost) in self.links.items()
            for near, far in ((a, b), (b, a))
            if link not in self.cut
        }

    def _route(self):
        costs = self._costs()
        backwards = nx.MultiDiGraph()
        backwards.add_nodes_from(self.machines)
        backwards.add_weighted_edges_from((far, near, c) for (near, _, far), c in costs.items())
        self.next_hops = defaultdict(list)
        distances = dict(nx.all_pairs_dijkstra_path_length(backwards))
        for to, distance in distances.items():
            for (near, link, far), cost in costs.items():
                if far in distance and distance[near] == distance[far] + cost:
                    self.next_hops[near, to].append(link)
        before = self.exit_of
        self.exit_of = {}
        for router in self.machines:
            reached = {
                e: distances[e][router] for e in self.hazards.exits if router in distances[e]
            }
            self.exit_of[router] = [e for e in reached if reached[e] == min(reached.values())]
        if before and before != self.exit_of:
            self._exits_changed = self.now

    def _area(self, router):
        costs = self._costs()
        ports = {
            name: Port(f"link{name.address}", name.address, self._far_end(name.address, router))
            for name in costs
            if router in (name.router, name.neighbour)
        }
        own = {other: [(host(other), host(other) + 255), (other, other)] for other in self.machines}
        for address, other in self.subscribers.items():
            own[other].append((address, address))
        ranges = {DestinationName(other): AddressSet.of(spans) for other, spans in own.items()}
        ranges[DestinationName(router, exit=True)] = ranges[DestinationName(router)]
        if len(self.exit_of[router]) == 1:
            to_exit = DestinationName(self.exit_of[router][0], exit=True)
            ranges[to_exit] = ranges.get(to_exit, NOWHERE) | AddressSet.of([(OUTSIDE, 2 * OUTSIDE)])
        return OspfArea(
            router,
            costs,
            ports,
            speeds={port.interface: CAPACITY for port in ports.values()},
            mtus={port.interface: self._mtu(port.ifindex) for port in ports.values()},
            addresses={other: other for other in self.machines if other != router},
            router_addresses=AddressSet.of_addresses(self.machines),
            ranges=ranges,
            policy=self._policy(router),
        )

    def _mtu(self, link):
        return self.hazards.mtus.get(link, 1500)

    def _true_mtu(self, link):
        return 1400 if link == self.hazards.narrow_radio else self._mtu(link)

    def _policy(self, router):
        hazards = self.hazards
        policy = RouterPolicy(Barrier.FIREWALL if router == hazards.firewall else Barrier.NONE)
        if router == hazards.source_rule:
            policy = policy._replace(sources=AddressSet.of_addresses([FILTERED_SOURCE]))
        if router == hazards.static_route:
            last_hosts = AddressSet.of_addresses(host(other) + 255 for other in self.machines)
            policy = policy._replace(destinations=last_hosts)
        return policy

    def _tell_topology(self, router):
        self.machines[router].area = self._area(router)
        self._wake(self.machines[router], self.now)

    def _ospf_ways(self, router, address):
        if address >= OUTSIDE:
            exits = self.exit_of[router]
            return sorted({link for exit_ in exits for link in self.next_hops[router, exit_]})
        return self.next_hops[router, self.subscribers.get(address) or address >> 8 or address]

    def _number(self, machine, address):
        if address not in machine.numbers:
            ranges = machine.installed.ranges.items()
            found = (number for number, addresses in ranges if holds(addresses, address))
            machine.numbers[address] = next(found, -1)
        return machine.numbers[address]

    def _ways_on(self, router, arrived_by, packet, bin_):
        """As the chains of apply/ruleset.py have it."""
        machine = self.machines[router]
        slot = self._number(machine, packet.address) * BINS + bin_
        for port, until, blocks, admission, _ in machine.kernel.get(slot, ()):
            if until <= self.now or (blocks and port.ifindex != arrived_by):
                continue
            if blocks:
                return []
            is_skipped = holds(admission.skipped_destinations, packet.address) or holds(
                admission.skipped_sources, packet.source
            )
            is_routers = any(holds(machine.installed.router_addresses, end) for end in packet)
            if not is_skipped and (arrived_by == admission.upstream or not is_routers):
                return [] if port.ifindex in self.cut else [port.ifindex]
        return self._ospf_ways(router, packet.address)

    def _packets(self, destination):
        """One of each kind. While routers disagree on the exit, its packets may loop."""
        if destination.exit:
            addresses = [OUTSIDE] if self.now > self._exits_changed + GRACE else []
        else:
            subscribers = [a for a, at in self.subscribers.items() if at == destination.router]
            hosts = host(destination.router)
            addresses = [hosts, hosts + 255, destination.router, *subscribers[-3:]]
        packets = [Packet(0, address) for address in addresses]
        return packets + [Packet(FILTERED_SOURCE, address) for address in addresses[:1]]

    def _check_all(self):
        for router in self.machines:
            for bin_ in range(BINS):
                self._check(DestinationName(router), bin_)
                self._check(DestinationName(router, exit=True), bin_)

    def _check(self, destination, bin_):
        self.counts["walks"] += 1
        if not self._stale:
            self._stale = True
            self.at(self.now + 0.03, self._carry)

        def walk(packet, router, arrived_by, trail, cleared):
            if (router, arrived_by) in trail:
                raise LoopError(f"at {self.now:.3f} s, {packet} of bin {bin_} loops: {trail}")
            if (router, arrived_by) not in cleared:
                for link in self._ways_on(router, arrived_by, packet, bin_):
                    far = self._far_end(link, router)
                    walk(packet, far, link, [*trail, (router, arrived_by)], cleared)
                cleared.add((router, arrived_by))

        for packet in self._packets(destination):
            cleared = set()
            for router in self.machines:
                walk(packet, router, 0, [], cleared)

    def _paths(self, router, ways, arrived_by=0):
        """Each as its routers and its links."""
        if not (links := ways(router, arrived_by)):
            return {((router,), ())}
        return {
            ((router, *routers), (link, *later))
            for link in links
            for routers, later in self._paths(self._far_end(link, router), ways, link)
        }

    def compare_with_ospf(self):
        """Every packet must fare as on one of OSPF's paths, once the agents have had the news."""
        if self.now < max(self._routes_changed, self._was_uninformed) + GRACE:
            return
        self.counts["compared"] += 1
        for destination in {
            DestinationName(to, exit_) for to in self.machines for exit_ in (False, True)
        }:
            for packet in self._packets(destination):
                for router in self.machines:
                    self._compare(packet, router)

    def _compare(self, packet, router):
        hazards = self.hazards
        special = {hazards.firewall}
        if packet.source == FILTERED_SOURCE:
            special.add(hazards.source_rule)
        if packet.address < 1 << 16 and packet.address % 256 == 255:
            special.add(hazards.static_route)
        usual = self._paths(router, lambda at, _: self._ospf_ways(at, packet.address))
        narrowest = min(min(map(self._true_mtu, links), default=0) for _, links in usual)
        for bin_ in range(BINS):
            taken = self._paths(router, lambda *place, b=bin_: self._ways_on(*place, packet, b))
            for routers, links in taken - usual:
                self.counts["detoured"] += 1
                harms = {
                    "is a router's": packet.address in self.machines,
                    "meets a narrow link": min(map(self._true_mtu, links), default=0) < narrowest,
                    "passes a drained router": self.drained & set(routers[1:-1]),
                    "ends elsewhere": routers[-1] not in {path[-1] for path, _ in usual},
                    "meets or misses a filter": special & set(routers)
                    not in [special & set(path) for path, _ in usual],
                }
                for harm in filter(harms.get, harms):
                    raise HarmError(f"at {self.now:.3f} s, {packet} {harm}, by {routers}")

    def _carry(self):
        """Follow the demand through the kernels."""
        self._stale = False
        for (router, link), rate in self.loads.items():
            self.machines[router].sent_bytes[f"link{link}"] += rate / 8 * (self.now - self._carried)
        self._carried = self.now
        self.loads = Counter()
        self._rows = defaultdict(Counter)
        for (source, to), rate in self.demand.items():
            packet = Packet(0, to if to > 255 else host(to))
            waiting = [(source, 0, bin_, rate / BINS, 0) for bin_ in range(BINS)]
            while waiting:
                router, arrived_by, bin_, part, hops = waiting.pop()
                links = self._ways_on(router, arrived_by, packet, bin_) if hops < 10 else []
                for link in links:
                    share = part / len(links)
                    self.loads[router, link] += share
                    self._rows[router][packet.address, bin_, arrived_by, link] += share
                    waiting.append((self._far_end(link, router), link, bin_, share, hops + 1))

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
        self._install(machine, forwarding, now)
        if len(decider.network.peers.policies) < len(self.machines):
            self._was_uninformed = self.now
        for address, data, link in datagrams:
            if len(data) <= 1400 or link != self.hazards.narrow_radio:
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
        counted = Counter()
        for (address, bin_, came, went), rate in self._rows[machine.id].items():
            if (number := self._number(machine, address)) >= 0:
                counted[number * BINS + bin_, came, went] += rate
        columns = np.array(list(counted), np.int64).reshape(-1, 3).T
        return SlotTraffic(*columns, np.array(list(counted.values())))

    def _install(self, machine, forwarding, now):
        """The kernel gets a timeout, and starts to count it a little late."""
        before = machine.installed
        machine.installed = forwarding
        entries = forwarding.entries
        changed = set()
        if forwarding.ranges is not before.ranges:
            machine.numbers = {}
            changed |= machine.kernel.keys()
        late = self.random.uniform(0, self.trouble)
        names = machine.decider.network.numbering.destination_names
        for slot in entries.keys() | before.entries.keys() if entries is not before.entries else ():
            stack = entries.get(slot, ())
            if stack != before.entries.get(slot, ()):
                changed.add(slot)
                machine.kernel[slot] = [
                    entry._replace(
                        until=self.now + (entry.until - now) / machine.steady_rate + late
                    )
                    for entry in stack
                    if entry.until > now
                ]
                self.counts["stacked"] += len(stack) > 1
                self.counts["blocked"] += any(entry.blocks for entry in stack)
                self.counts["narrowed"] += any(e.admission.skipped_destinations for e in stack)
                self.counts["installed"] += 1
                for entry in machine.kernel[slot]:
                    self.at(entry.until, self._run_out, machine, slot, entry, names[slot // BINS])
        for slot in changed:
            self._check(names[slot // BINS], slot % BINS)

    def _run_out(self, machine, slot, entry, destination):
        if entry in machine.kernel.get(slot, ()):
            self.counts["ran out"] += 1
            self._check(destination, slot % BINS)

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


def random_hazards(rng, routers, links):
    def perhaps_a_router():
        return rng.choice(routers) if rng.random() < 0.3 else None

    return Hazards(
        mtus={link: rng.choice([1400, 9000]) for link in links if rng.random() < 0.15},
        exits=tuple(rng.sample(routers, rng.randint(1, 2))),
        firewall=perhaps_a_router(),
        source_rule=perhaps_a_router(),
        static_route=perhaps_a_router(),
        narrow_radio=rng.choice(links) if rng.random() < 0.2 else None,
    )


def history(seed, seconds=30, *, hazards=False):
    """Surges, deaths, stalls, wrong clocks and cuts; then calm, in which every order must go.

    With `hazards`, routers are also drained, rules change, and subscribers come and go. Machines
    then fail less often, which leaves times of quiet in which to compare with OSPF.
    """
    rng = random.Random(seed)
    links = random_links(rng, rng.randint(4, 6))
    routers = sorted({a for a, _, _ in links})
    drawn = random_hazards(rng, routers, range(1, len(links) + 1)) if hazards else None
    world = World(links, seed, trouble=0.2, hazards=drawn)
    world.start()
    for second in range(seconds):
        if second % 10 == 0:
            to = rng.choice(routers)
            sources = rng.sample([router for router in routers if router != to], 3)
            target = OUTSIDE if hazards and rng.random() < 0.4 else to
            world.demand = {
                (source, target): rng.uniform(0.1, 1.4) * CAPACITY for source in sources
            }
        if hazards:
            address = 1 << 16 | host(to) + 2 * second
            world.connect(address, to)
            world.at(world.now + rng.uniform(0, 6), world.connect, address, None)
            world.compare_with_ospf()
        router = rng.choice(routers)
        later = world.now + rng.uniform(0, 6)
        match rng.randrange(75 if hazards else 25):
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
                in_use = [
                    entry.port.ifindex for one in routers for entry in world.live_entries(one)
                ]
                link = rng.choice(in_use or list(world.links))
                world.set_link(link, up=False)
                world.at(later, world.set_link, link, True)
            case 7 | 8 if hazards:
                world.drain(router)
                world.at(later + 2 * GRACE, world.drain, router, False)
            case 9 | 10 | 11 if hazards:
                world.move_policy(rng.choice(["firewall", "source_rule", "static_route"]), router)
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
