"""Drives one `DmlbRouter` from observations: its timers, its names, and its datagrams."""

import hashlib
import math
import sys
from collections import defaultdict
from dataclasses import replace

import numpy as np

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.numbering import NetworkNumbering
from flowsplit.agent.decide.peers import SILENT_AFTER, Peers, PeerState
from flowsplit.agent.decide.prefixes import ranges_digest
from flowsplit.agent.decide.traffic import NO_TRAFFIC, CountedBins, InterfaceLoads, count_one_in
from flowsplit.agent.decide.values import (
    AgentDecision,
    AgentObservation,
    AgentSettings,
    DesiredForwarding,
    LinkName,
    Needs,
    OspfArea,
    OutgoingDatagram,
    Port,
    SlotEntry,
    SlotTraffic,
)
from flowsplit.network.dmlb.messages import Advertisement, Alarm, Deviation, Objection, Rejection
from flowsplit.network.dmlb.router import RENEWALS_IN_A_LEASE, DmlbRouter
from flowsplit.service.datagrams import DatagramSigner, Discard

# A lease is three intervals, within these limits. A shorter one would run out on a busy router.
_LEASE_INTERVALS = 3
_LEAST_LEASE = 3.0
# What is unanswered is said again this often between renewals, so a lease gets eight tries.
_REPEATS_IN_A_RENEWAL = 4
MOST_ORDERS = 4096  # that a router holds; renewing more would take much of a small router's time

_OWN = 0  # this router's number


def shared_terms(settings: AgentSettings) -> int:
    """Routers that differ in these would put a packet in different bins, or lose step. The
    kernel's hash reads the packet in the machine's own byte order."""
    terms = f"{settings.dmlb.bins} {settings.dmlb.interval:g} {settings.port} {sys.byteorder}"
    return int.from_bytes(hashlib.sha256(terms.encode()).digest()[:4])


class AgentDecider:
    """All that an agent remembers. `seed` must differ from one process to the next.

    At each multiple of `interval` on the wall clock it reports its loads to every router, and
    `wait` later it decides. Leases run on the steady clock.
    """

    def __init__(self, settings: AgentSettings, area: OspfArea, wall: float, seed: int) -> None:
        dmlb = settings.dmlb
        self.settings = settings
        self.area = area  # the last one that could be read
        self.in_service = True
        self.numbering = NetworkNumbering(area.router)
        self.peers = Peers(dmlb.interval)
        self.loads = InterfaceLoads(dmlb.interval)
        self.proposals: list[Deviation] = []  # with `watch_only`: the last step's
        self.rejections: dict[tuple[int, Objection], float] = {}  # when each neighbour last did
        lease = min(max(_LEASE_INTERVALS * dmlb.interval, _LEAST_LEASE), wire.MAX_LEASE)
        self._costs = dict(area.costs)
        self.router = DmlbRouter(
            _OWN,
            self.numbering.routes(self._costs),
            dmlb,
            seed,
            lease=lease,
            most_orders=MOST_ORDERS,
            first_serial=seed,
        )
        self._signer = DatagramSigner(settings.key, shared_terms(settings), wall)
        self._repeat_every = lease / RENEWALS_IN_A_LEASE / _REPEATS_IN_A_RENEWAL
        self._repeated = 0
        self._reported, self._decided = self._steps(wall)
        self._down: frozenset[str] = frozenset()
        self._heard_of: dict[int, float] = {}  # when each link's load was last reported
        self._ports: dict[int, Port] = {}  # kept for links that have gone: orders may block them
        self._digests: dict[int, int] = {}
        self._forwarding = DesiredForwarding()
        self._outgoing: dict[int, list[bytes]] = defaultdict(list)
        self._learn_ends(area)

    def reload(self, settings: AgentSettings) -> None:
        """The protocol's own settings must be the same."""
        self.settings = settings
        self._signer.key = settings.key
        self.proposals = []
        if settings.watch_only:
            self.router.give_up(lambda _: True, Objection.NOT_TAKING_PART)

    def needs(self, wall: float) -> Needs:
        report, decision = self._steps(wall)
        deciding = decision != self._decided
        # When the report is due as well, it is not yet known whether a link is critical.
        reporting = report != self._reported
        traffic = deciding and (reporting or self.router.needs_counters())
        return Needs(sent_bytes=reporting or deciding, new_interval=deciding, traffic=traffic)

    def pause(self, wall: float) -> float:
        """Seconds until there is something to do, unless something happens first."""
        dmlb = self.settings.dmlb
        report = (self._reported + 1) * dmlb.interval - wall
        decision = (self._decided + 1) * dmlb.interval + dmlb.wait - wall
        repeat = math.inf
        if self.router.orders:
            repeat = (self._repeated + 1) * self._repeat_every + dmlb.wait - wall
        return max(min(report, decision, repeat, dmlb.interval), 0)

    def step(self, seen: AgentObservation) -> AgentDecision:
        self._follow_topology(seen.area, seen.down)
        for datagram in seen.datagrams:
            self._receive(seen.now, seen.wall, datagram)
        self._keep_leases(seen.now, seen.wall)
        self._post_outbox()
        if seen.sent_bytes is not None:
            report, decision = self._steps(seen.wall)
            if report != self._reported:
                self._reported = report
                self.loads.end(seen.now, seen.sent_bytes)
                self._report(seen.now)
            if decision != self._decided:
                self._decided = decision
                self.loads.begin(seen.now, seen.sent_bytes)
                self._decide(seen.now, seen.traffic or NO_TRAFFIC)
        self._update_entries()
        return AgentDecision(self._forwarding, self._sealed(seen.wall))

    def capacity(self, interface: str) -> float | None:
        return self.settings.capacities.get(interface) or self.area.speeds.get(interface)

    def own_links(self) -> dict[LinkName, Port]:
        """Those that leave this router and are up."""
        ports = self.area.ports.items()
        own_id = self.area.router
        return {name: port for name, port in ports if name.router == own_id and name in self._costs}

    def _steps(self, wall: float) -> tuple[int, int]:
        """The numbers of the latest report and decision that are due."""
        dmlb = self.settings.dmlb
        return math.floor(wall / dmlb.interval), math.floor((wall - dmlb.wait) / dmlb.interval)

    def _keep_leases(self, now: float, wall: float) -> None:
        """All routers renew at the same moments, so that their messages travel in bundles."""
        tick = math.floor((wall - self.settings.dmlb.wait) / self._repeat_every)
        if tick != self._repeated:
            renew = tick // _REPEATS_IN_A_RENEWAL != self._repeated // _REPEATS_IN_A_RENEWAL
            self._repeated = tick
            self.router.expire(now)
            self.router.repeat(now, renew=renew)

    def _follow_topology(self, area: OspfArea | None, down: frozenset[str]) -> None:
        self.in_service = area is not None
        if area is None:
            self.router.give_up(lambda _: True, Objection.NOT_TAKING_PART)
            return
        if area is self.area and down == self._down:
            return
        self._down = down
        self.area = area
        costs = {name: cost for name, cost in area.costs.items() if self._is_up(name)}
        if costs != self._costs:
            self._costs = costs
            self.router.reroute(self.numbering.routes(costs))
        self._learn_ends(area)

    def _is_up(self, name: LinkName) -> bool:
        if self.area.router not in (name.router, name.neighbour):
            return True
        return name in self.area.ports and self.area.ports[name].interface not in self._down

    def _learn_ends(self, area: OspfArea) -> None:
        """Take up the links' interfaces and the destinations' addresses."""
        links = self.numbering.links
        nodes = self.numbering.nodes
        self._ports |= {links[name]: port for name, port in area.ports.items() if name in links}
        ranges = {nodes[router]: spans for router, spans in area.ranges.items() if router in nodes}
        before = self._digests
        self._digests = {node: ranges_digest(spans) for node, spans in ranges.items()}
        changed = {node for node in before if before[node] != self._digests.get(node)}
        self.router.give_up(lambda old: old.destination in changed, Objection.OTHER_PREFIXES)
        ranges.pop(_OWN, None)
        self._forwarding = replace(self._forwarding, ranges=ranges)

    def _receive(self, now: float, wall: float, datagram: bytes) -> None:
        body, sender, discard = self._signer.verify(self.area.router, wall, datagram)
        if discard:
            self.peers.discard(now, sender, discard)
            return
        if sender not in self.numbering.nodes:
            return  # OSPF has not heard of it yet
        try:
            messages = wire.decode(body, self.settings.dmlb.bins)
        except wire.MalformedMessageError:
            self.peers.discard(now, sender, Discard.MALFORMED)
            return
        for message in messages:
            self._on_message(now, sender, message)

    def _on_message(self, now: float, sender: int, message: wire.WireMessage) -> None:
        node = self.numbering.nodes[sender]
        if isinstance(message, wire.LoadReport):
            self._on_report(now, sender, message)
        elif isinstance(message, wire.NamedAdvertisement):
            self._on_advertisement(now, sender, message)
        elif isinstance(message, wire.NamedAlarm):
            if (link := self.numbering.links.get(message.link)) is not None:
                self.router.receive(now, node, Alarm(link, message.rate))
        else:
            if isinstance(message, Rejection) and self.router.orders.get(message.id):
                self.rejections[sender, message.objection] = now
            self.router.receive(now, node, message)

    def _on_report(self, now: float, sender: int, report: wire.LoadReport) -> None:
        self.peers.reported(now, sender, report.watch_only)
        view = self.router.view
        for address, neighbour, load, capacity in report.loads:
            link = self.numbering.links.get(LinkName(sender, address, neighbour))
            if link is not None:
                view.load[link] = load
                view.capacity[link] = capacity
                self._heard_of[link] = now

    def _on_advertisement(self, now: float, sender: int, named: wire.NamedAdvertisement) -> None:
        message = self.numbering.numbered(named)
        if self.settings.watch_only or not self.in_service:
            self._post(sender, Rejection(named.id, Objection.NOT_TAKING_PART))
        elif message is None:
            self._post(sender, Rejection(named.id, Objection.NO_SUCH_PATH))
        elif named.prefixes != self._digests.get(message.deviation.destination):
            self._post(sender, Rejection(named.id, Objection.OTHER_PREFIXES))
        else:
            self.router.receive(now, self.numbering.nodes[sender], message)

    def _report(self, now: float) -> None:
        if not self.in_service:
            return
        loads = [
            wire.ReportedLoad(name.address, name.neighbour, rate, capacity)
            for name, port in self.own_links().items()
            if (rate := self.loads.rates.get(port.interface)) is not None
            and (capacity := self.capacity(port.interface))
        ]
        for report in wire.load_reports(self.settings.watch_only, loads):
            self._on_report(now, self.area.router, report)
            encoded = wire.encode(report)
            for router in self.area.addresses:
                self._outgoing[router].append(encoded)

    def _decide(self, now: float, traffic: SlotTraffic) -> None:
        if not self.in_service:
            return
        self._open_links(now)
        self._choose_sampling()
        step_time = self._decided * self.settings.dmlb.interval
        plan = self.router.decide(now, step_time, self._counters(traffic))
        if self.settings.watch_only:
            self.proposals = [deviation for deviation, _ in plan.moves]
            self.router.give_up(lambda _: True, Objection.NOT_TAKING_PART)
            self.router.take_outbox()
        self._post_outbox()

    def _choose_sampling(self) -> None:
        capacities = (self.capacity(port.interface) for port in self.own_links().values())
        slowest = min(filter(None, capacities), default=0)
        one_in = count_one_in(slowest, self.settings.dmlb.interval)
        self._forwarding = replace(self._forwarding, count_one_in=one_in)

    def _open_links(self, now: float) -> None:
        """Detours may use a link whose load is known, between two routers that take part. An
        agent that only watches asks what would happen if all the watchers took part."""
        willing = {PeerState.ACTIVE}
        if self.settings.watch_only:
            willing.add(PeerState.WATCHING)
        states = [self.peers.state(now, router) for router in self.numbering.router_ids]
        takes_part = np.array([state in willing for state in states])
        view = self.router.view
        known = np.zeros(len(view.load), np.bool_)
        earliest = now - SILENT_AFTER * self.settings.dmlb.interval
        known[[link for link, heard in self._heard_of.items() if heard > earliest]] = True
        known &= view.routes.up
        view.load[~known] = 0
        view.capacity[~known] = np.inf
        map_ = view.routes.map
        view.open[:] = known & takes_part[map_.source] & takes_part[map_.target]

    def _counters(self, traffic: SlotTraffic) -> CountedBins:
        map_ = self.router.view.routes.map
        leaving = {}
        arriving = defaultdict(set)
        for link, port in self._ports.items():
            if map_.source[link] == _OWN:
                leaving[link] = port.ifindex
            elif self.router.view.open[link]:
                arriving[port.ifindex].add(map_.source[link])
        shape = (len(map_.router_ids), self.settings.dmlb.bins)
        return CountedBins(traffic, shape, leaving, arriving)

    def _update_entries(self) -> None:
        orders = self.router.orders
        if not (changes := orders.take_changes()):
            return
        entries = dict(self._forwarding.entries)
        for destination, bins in changes.items():
            for bin_ in bins:
                slot = destination * self.settings.dmlb.bins + bin_
                entries[slot] = tuple(
                    SlotEntry(self._ports[link], until, blocks)
                    for link, until, blocks in orders.entries(destination, bin_)
                )
                if not entries[slot]:
                    del entries[slot]
        self._forwarding = replace(self._forwarding, entries=entries)

    def _post_outbox(self) -> None:
        for node, message in self.router.take_outbox():
            receiver = self.numbering.router_ids[node]
            if isinstance(message, Advertisement):
                digest = self._digests.get(message.deviation.destination, 0)
                self._post(receiver, self.numbering.named(message, digest))
            elif isinstance(message, Alarm):
                link = self.numbering.link_names[message.link]
                self._post(receiver, wire.NamedAlarm(link, message.rate))
            else:
                self._post(receiver, message)

    def _post(self, receiver: int, message: wire.WireMessage) -> None:
        self._outgoing[receiver].append(wire.encode(message))

    def _sealed(self, wall: float) -> list[OutgoingDatagram]:
        addresses = self.area.addresses
        outgoing = self._outgoing
        self._outgoing = defaultdict(list)
        return [
            OutgoingDatagram(addresses[to], self._signer.sign(self.area.router, to, wall, body))
            for to, messages in outgoing.items()
            if to in addresses
            for body in wire.bodies(messages)
        ]
