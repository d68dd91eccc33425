"""Drives one `DmlbRouter` from observations: its timers, its reports, and its datagrams."""

import hashlib
import math
import sys
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise

import numpy as np

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.detours import Detours
from flowsplit.agent.decide.network import KnownNetwork
from flowsplit.agent.decide.peers import SILENT_AFTER, PeerState
from flowsplit.agent.decide.probes import LinkProbes
from flowsplit.agent.decide.restrictions import OWN_NODE
from flowsplit.agent.decide.traffic import NO_TRAFFIC, CountedBins, InterfaceLoads, count_one_in
from flowsplit.agent.decide.values import (
    AgentDecision,
    AgentObservation,
    AgentSettings,
    DesiredForwarding,
    InheritedDetour,
    LinkName,
    Needs,
    OspfArea,
    OutgoingDatagram,
    RouterPolicy,
    SlotTraffic,
    WantedRoutes,
)
from flowsplit.network.dmlb.messages import Deviation
from flowsplit.network.dmlb.router import RENEWALS_IN_A_LEASE, DmlbRouter
from flowsplit.service.datagrams import CLOCK_TOLERANCE, DatagramSigner, Discard

# A lease is three intervals, within these limits. A shorter one would run out on a busy router.
_LEASE_INTERVALS = 3
_LEAST_LEASE = 3.0
# What is unanswered is said again this often between renewals, so a lease gets eight tries.
_REPEATS_IN_A_RENEWAL = 4
MOST_ORDERS = 4096  # that a router holds; renewing more would take much of a small router's time
# A new agent accepts no datagram at first, since any might be a replay. Then it asks for everyone's
# reports, and judges no advertisement until they have had this many seconds to come.
_TIME_FOR_ANSWERS = 0.25
# MTUs, addresses and policy seldom change, and cost every router more to read than loads do. They
# go with this many reports after a change, in case of loss, and then with one in so many. So do the
# probes of the links.
_NEWS_REPEATS = 4
_NEWS_EVERY = 6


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
        self.network = KnownNetwork(settings, area)
        self.loads = InterfaceLoads(dmlb.interval)
        self.proposals: list[Deviation] = []  # with `watch_only`: the last step's
        self.counters: CountedBins | None = None  # those of the last step
        self.relieving: set[int] = set()  # the links that the last step moved bins off
        self.wanted = WantedRoutes()
        lease = min(max(_LEASE_INTERVALS * dmlb.interval, _LEAST_LEASE), wire.MAX_LEASE)
        self.router = DmlbRouter(
            OWN_NODE,
            self.network.routes,
            dmlb,
            seed,
            lease=lease,
            most_orders=MOST_ORDERS,
            first_serial=seed,
        )
        self.detours = Detours(self.router, self.network, dmlb.bins)
        self.probes = LinkProbes(self.network)
        self._signer = DatagramSigner(settings.key, shared_terms(settings), wall)
        self._repeat_every = lease / RENEWALS_IN_A_LEASE / _REPEATS_IN_A_RENEWAL
        self._repeated = 0
        self._reported, self._decided = self._steps(wall)
        self._started = wall
        self._has_asked = False
        self._is_settled = False
        self._followed: tuple[OspfArea, frozenset[str]] | None = None
        self._reviewed = (self.network.restrictions, self.network.ranges)
        self._heard_of: dict[int, float] = {}  # when each link's load was last reported
        self._wanted_offers: set[AddressSet] = set()
        self._forwarding = DesiredForwarding()
        self._outgoing: dict[int, list[bytes]] = defaultdict(list)
        self._to_probe: set[int] = set()  # routers
        self._news: list[bytes] = []
        self._reports_since_news = 0
        self._extended_reports: list[bytes] = []  # the latest, for an agent that asks

    def reload(self, settings: AgentSettings) -> None:
        """The protocol's own settings must be the same."""
        self.network.settings = settings
        self._signer.key = settings.key
        self._followed = None
        self.proposals = []
        self.router.advertiser.resume_returns()  # a capacity may have grown

    def needs(self, wall: float) -> Needs:
        report, decision = self._steps(wall)
        deciding = decision != self._decided
        # When the report is due as well, it is not yet known whether a link is critical.
        reporting = report != self._reported
        traffic = deciding and (reporting or self.router.needs_counters())
        return Needs(sent_bytes=reporting or deciding, new_interval=deciding, traffic=traffic)

    def pause(self, wall: float) -> float:
        """Seconds until there is something to do, unless something happens first."""
        dmlb = self.network.settings.dmlb
        due = [
            (self._reported + 1) * dmlb.interval,
            (self._decided + 1) * dmlb.interval + dmlb.wait,
        ]
        if self.router.orders:
            due.append((self._repeated + 1) * self._repeat_every + dmlb.wait)
        if not self._is_settled:
            due.append(wall + _TIME_FOR_ANSWERS / 4)
        return max(min(min(due) - wall, dmlb.interval), 0)

    def step(self, seen: AgentObservation) -> AgentDecision:
        now = seen.now
        self.detours.predecessor = seen.predecessor
        self._follow_area(now, seen.area, seen.down)
        self._review(now)
        self._settle_in(seen)
        for datagram in seen.datagrams:
            if not self.probes.take(datagram):
                self._receive(now, seen.wall, datagram)
        self._review(now)
        self._keep_leases(now, seen.wall)
        self._post_messages(now)
        if seen.sent_bytes is not None:
            report, decision = self._steps(seen.wall)
            if report != self._reported:
                self._reported = report
                self.loads.end(now, seen.sent_bytes)
                self.probes.step(now)
                self._learn_own_news()
                self._report(now)
            if decision != self._decided:
                self._decided = decision
                self.loads.begin(now, seen.sent_bytes)
                self._decide(now, seen.traffic or NO_TRAFFIC)
        if not self.detours.offers <= self._wanted_offers:
            self._want_offers()
        return AgentDecision(self._desired_forwarding(), self._take_datagrams(seen.wall))

    def _steps(self, wall: float) -> tuple[int, int]:
        """The numbers of the latest report and decision that are due."""
        dmlb = self.network.settings.dmlb
        return math.floor(wall / dmlb.interval), math.floor((wall - dmlb.wait) / dmlb.interval)

    def _keep_leases(self, now: float, wall: float) -> None:
        """All routers renew at the same moments, so that their messages travel in bundles."""
        tick = math.floor((wall - self.network.settings.dmlb.wait) / self._repeat_every)
        if tick != self._repeated:
            renew = tick // _REPEATS_IN_A_RENEWAL != self._repeated // _REPEATS_IN_A_RENEWAL
            self._repeated = tick
            self.router.expire(now)
            self.router.repeat(now, renew=renew)

    def _follow_area(self, now: float, area: OspfArea | None, down: frozenset[str]) -> None:
        network = self.network
        network.in_service = area is not None
        if not network.takes_part:
            self.detours.retire_all()
        area = area or network.area  # a link may still go down under an order that is retiring
        if self._followed and self._followed[0] is area and self._followed[1] == down:
            return
        self._followed = (area, down)
        network.follow(area, down)
        if network.routes is not self.router.view.routes:
            self.router.reroute(network.routes)
            self.detours.declined.clear()
        self.probes.follow_links()
        revision = network.peers.revision
        self._learn_own_news()
        if network.peers.revision != revision and self._has_asked:
            self._report(now)

    def _learn_own_news(self) -> None:
        for news in self._own_news():
            self.network.peers.learn(self.network.area.router, news)

    def _review(self, now: float) -> None:
        """Look at the orders again if the restrictions or any addresses have changed."""
        if not self.router.orders:
            return
        restrictions, ranges = self._reviewed
        network = self.network
        if restrictions is network.restrictions and ranges is network.ranges:
            return
        self._reviewed = (network.restrictions, network.ranges)
        changed = {destination for destination, _ in ranges.items() ^ network.ranges.items()}
        restrictions_changed = restrictions is not network.restrictions
        self.detours.review(now, changed, restrictions_changed=restrictions_changed)

    def _settle_in(self, seen: AgentObservation) -> None:
        """Ask for the others' reports, and then take over the predecessor's detours."""
        age = abs(seen.wall - self._started) - CLOCK_TOLERANCE
        if age > 0 and not self._has_asked:
            self._report(seen.now, has_just_started=True)
            self._has_asked = True
        elif age > _TIME_FOR_ANSWERS and not self._is_settled:
            self._is_settled = True
            if seen.predecessor and self.network.takes_part:
                for detour in seen.predecessor.detours:
                    self._adopt(seen.now, detour)

    def _adopt(self, now: float, detour: InheritedDetour) -> None:
        network = self.network
        between = {(name.router, name.neighbour): name for name in network.costs}
        first_links = {port: name for name, port in network.own_links().items()}
        names = [first_links.get(detour.port), *map(between.get, pairwise(detour.routers[1:]))]
        path = tuple(network.numbering.links[name] for name in names if name)
        relieves = between.get(detour.relieves)
        destination = network.numbering.destinations.get(detour.destination)
        if relieves and len(path) == len(names) and destination is not None:
            link = network.numbering.links[relieves]
            move = self.router.advertiser.deviate(
                detour.since, link, destination, path, detour.bins
            )
            self.router.start(now, *move)

    def _receive(self, now: float, wall: float, datagram: bytes) -> None:
        network = self.network
        body, sender, discard = self._signer.verify(network.area.router, wall, datagram)
        if discard:
            network.peers.discard(now, sender, discard)
            return
        if sender not in network.numbering.nodes:
            return  # OSPF has not heard of it yet
        try:
            messages = wire.decode(body, network.settings.dmlb.bins)
        except wire.MalformedMessageError:
            network.peers.discard(now, sender, Discard.MALFORMED)
            return
        for message in messages:
            if isinstance(message, wire.LoadReport):
                self._on_report(now, sender, message)
            elif isinstance(message, wire.MtuReport | wire.AddressReport | RouterPolicy):
                network.peers.learn(sender, message)
            elif self._is_settled:
                self.detours.receive(now, sender, message)

    def _on_report(self, now: float, sender: int, report: wire.LoadReport) -> None:
        network = self.network
        is_new = report.has_just_started or sender not in network.peers.extended
        if report.extended and is_new:
            self._outgoing[sender] += self._extended_reports
            self._to_probe.add(sender)
        network.peers.reported(now, sender, report)
        view = self.router.view
        for address, neighbour, load, capacity in report.loads:
            link = network.numbering.links.get(LinkName(sender, address, neighbour))
            if link is not None:
                view.load[link] = load
                view.capacity[link] = capacity
                self._heard_of[link] = now

    def _own_news(self) -> list[wire.MtuReport | wire.AddressReport | RouterPolicy]:
        """What this router reports beside its loads. The policy comes last: see `Peers.deaf`."""
        network = self.network
        area = network.area
        failing = self.probes.failing
        mtus = []
        for name, port in network.own_links().items():
            is_closed = port.interface in network.settings.closed_interfaces or port in failing
            mtu = min(area.mtus[port.interface], wire.LARGEST_MTU)
            mtus.append(wire.ReportedMtu(name.address, name.neighbour, is_closed, mtu))
        addresses = wire.AddressReport(area.own_addresses[: wire.MOST_ADDRESSES])
        return [*wire.mtu_reports(mtus), addresses, area.policy]

    def _report(self, now: float, *, has_just_started: bool = False) -> None:
        """The first agents get only loads. To keep their detours away from what they cannot be
        told of, a closed link is left out, and a router that bars detours says that it watches."""
        network = self.network
        area = network.area
        if not network.in_service:
            self._extended_reports = []
            return
        loads = {
            network.numbering.links[name]: wire.ReportedLoad(*name[1:], rate, capacity)
            for name, port in network.own_links().items()
            if (rate := self.loads.rates.get(port.interface)) is not None
            and (capacity := network.capacity(port.interface))
        }
        watch_only = network.settings.watch_only
        extended = wire.load_reports(watch_only, list(loads.values()))
        for report in extended:
            self._on_report(now, area.router, report)
        usable = [load for link, load in loads.items() if not network.restrictions.closed[link]]
        basic = wire.load_reports(watch_only or bool(area.policy.barrier), usable)
        news = list(map(wire.encode, self._own_news()))
        to_basic = list(map(wire.encode, basic))
        to_extended = list(map(wire.encode, extended))
        self._extended_reports = to_extended + news
        greeting = [wire.encode(basic[0]._replace(has_just_started=True))]
        self._reports_since_news = 0 if news != self._news else self._reports_since_news + 1
        self._news = news
        if self._reports_since_news < _NEWS_REPEATS or self._reported % _NEWS_EVERY == 0:
            to_extended += news
            self._to_probe |= network.peers.extended
        for router in area.addresses:
            if has_just_started:
                self._outgoing[router] += greeting
            is_extended = router in network.peers.extended
            self._outgoing[router] += to_extended if is_extended else to_basic

    def _decide(self, now: float, traffic: SlotTraffic) -> None:
        network = self.network
        dmlb = network.settings.dmlb
        if not network.in_service:
            return
        self._open_links(now)
        self.counters = self._counted_bins(traffic)
        self.detours.begin_step(now, self.counters)
        plan = self.router.decide(now, self._decided * dmlb.interval, self.counters)
        self.relieving = {deviation.relieves for deviation, _ in plan.moves}
        if network.settings.watch_only:
            self.proposals = [deviation for deviation, _ in plan.moves]
            self.detours.retire_all()
            self.router.take_outbox()
        self._post_messages(now)
        self._want_routes(traffic)
        capacities = (network.capacity(port.interface) for port in network.own_links().values())
        one_in = count_one_in(min(filter(None, capacities), default=0), dmlb.interval)
        self._forwarding = replace(self._forwarding, count_one_in=one_in)

    def _open_links(self, now: float) -> None:
        """Detours may use a link whose load is known, between two routers that take part. An
        agent that only watches asks what would happen if all the watchers took part."""
        network = self.network
        peers = network.peers
        willing = {PeerState.ACTIVE}
        if network.settings.watch_only:
            willing.add(PeerState.WATCHING)
        deaf = peers.deaf
        routers = network.numbering.router_ids
        takes_part = np.array([peers.state(now, r) in willing and r not in deaf for r in routers])
        view = self.router.view
        known = np.zeros(len(view.load), np.bool_)
        earliest = now - SILENT_AFTER * network.settings.dmlb.interval
        known[[link for link, heard in self._heard_of.items() if heard > earliest]] = True
        known &= view.routes.up
        view.load[~known] = 0
        view.capacity[~known] = np.inf
        map_ = view.routes.map
        between_agents = takes_part[map_.source] & takes_part[map_.target]
        view.open[:] = known & between_agents & ~network.restrictions.closed

    def _counted_bins(self, traffic: SlotTraffic) -> CountedBins:
        network = self.network
        map_ = network.routes.map
        leaving = {}
        arriving = defaultdict(set)
        for link, port in network.ports.items():
            if map_.source[link] == OWN_NODE:
                leaving[link] = port.ifindex
            elif self.router.view.open[link]:
                arriving[port.ifindex].add(map_.source[link])
        bins = network.settings.dmlb.bins
        ordered: dict[int, list[int]] = defaultdict(list)
        for order in self.router.orders:
            if not order.hop and order.confirmed:
                deviation = order.deviation
                ordered[deviation.path[0]] += [deviation.destination * bins + b for b in order.bins]
        return CountedBins(traffic, (len(network.routes.ends), bins), leaving, arriving, ordered)

    def _want_routes(self, traffic: SlotTraffic) -> None:
        """Of a large BGP table, ask for the routes of the addresses that fill links."""
        self._wanted_offers = self.detours.offers  # which forgets those of earlier steps
        self.detours.offers = set()
        links = self.router.advertiser.critical_links() + self.router.alarmed_links
        ports = self.network.ports
        every_link = any(link not in ports for link in links)
        full = {ports[link].ifindex for link in links if link in ports}
        busy = [address for address, left_by in traffic.unplaced if every_link or left_by in full]
        if self.network.area.ranges_complete:
            busy = []
        self.wanted = self.wanted._replace(busy=AddressSet.of_addresses(busy))
        self._want_offers()

    def _want_offers(self) -> None:
        """And ask for the routes of those that advertisements name."""
        self._wanted_offers = self._wanted_offers | self.detours.offers
        self.wanted = self.wanted._replace(offered=AddressSet.union(self._wanted_offers))

    def _desired_forwarding(self) -> DesiredForwarding:
        network = self.network
        self._forwarding = DesiredForwarding(
            network.ranges,
            self.detours.entries(),
            self._forwarding.count_one_in,
            network.area.router_addresses | network.peers.addresses,
            network.area.rule_place,
        )
        return self._forwarding

    def _post_messages(self, now: float) -> None:
        for receiver, message in self.detours.take_messages(now):
            self._outgoing[receiver].append(wire.encode(message))

    def _take_datagrams(self, wall: float) -> list[OutgoingDatagram]:
        area = self.network.area
        probes = self.probes.to(self._to_probe) if self._to_probe else []
        self._to_probe = set()
        outgoing = self._outgoing
        self._outgoing = defaultdict(list)
        return probes + [
            OutgoingDatagram(area.addresses[to], self._signer.sign(area.router, to, wall, body))
            for to, messages in outgoing.items()
            if to in area.addresses
            for body in wire.bodies(messages)
        ]
