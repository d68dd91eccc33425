"""A router that exists only in memory: its paths, a kernel that obeys, and a virtual clock.

It drives a `Controller` as daemon.py does. tests/live/test_*.py check, on the real kernel, that
the things which this takes for granted are so.
"""

import datetime
import math
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from ipaddress import ip_address, ip_network

import numpy as np

from flowsplit.core.keys import UDP
from flowsplit.linux.values import (
    Counted,
    Device,
    Endpoints,
    InterfaceAddress,
    NextHop,
    TrackedConnection,
)
from flowsplit.live.commands import takeover
from flowsplit.live.config.matching import FlowFacts, candidates
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.tunnels import TUNNEL_BINS, TunnelNumbers
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.observation import (
    Answer,
    Applied,
    BinCounts,
    BusyConnections,
    MeterReading,
    Observation,
    Survey,
    TunnelAnswer,
    TunnelCounts,
)
from flowsplit.live.decide.placement.placer import series_of
from flowsplit.live.decide.steering.endings import is_ended
from flowsplit.live.saved.memory import memory_after, save_memory
from flowsplit.live.saved.state import State
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.snapshot import rule_states, snapshot
from flowsplit.relay.control import PathReport, ProxyReport
from flowsplit.relay.tunnels import TWIN, TunnelTerms
from flowsplit.service.events import Event

HEALTH = {"interval": 1, "down_after": 1, "up_after": 2, "ramp": 3}
CAPACITY = 10e6
ROUND_TRIP = 0.01
SERVER = {4: ip_address("198.51.100.2"), 6: ip_address("2001:db8:ff::2")}
EVERYWHERE = {4: ip_network("0.0.0.0/0"), 6: ip_network("::/0")}
RELAY = {"address": "203.0.113.5", "port": 17701}
RELAY |= dict.fromkeys(("relay_certificate", "certificate", "key"), "AAAA")


def config(*paths, **settings):
    listed = [{"interface": f"wan{n}", "capacity": CAPACITY} | p for n, p in enumerate(paths, 1)]
    usual = {"mode": "nat", "policy": "table", "bins": 12, "seed": 1, "health": HEALTH}
    return Config(version=1, path=listed, **usual | settings)


def host_addresses(host):
    return {4: f"192.168.1.{host}", 6: f"fd00::{host}"}


@dataclass
class Line:
    number: int
    carrier: bool = True
    silent: bool = False
    silent_for_ipv6: bool = False
    delay: float = 0.0
    largest_datagram: int = 2000  # bytes that a tunnel gets through
    last_dead: dict = field(default_factory=lambda: dict.fromkeys(VERSIONS, -math.inf))
    received: float = 0.0  # bytes

    def works(self, version):
        return self.carrier and not self.silent and not (version == 6 and self.silent_for_ipv6)

    def network(self, version):
        return ip_network(
            f"100.64.{self.number}.0/24" if version == 4 else f"2001:db8:{self.number}::/64"
        )


@dataclass(eq=False)
class Flow:
    host: int
    protocol: int
    path: str
    version: int = 4

    @property
    def tracked(self):
        source = ip_address(host_addresses(self.host)[self.version])
        ends = Endpoints(source, 1000, SERVER[self.version], 443)
        return TrackedConnection(self.protocol, ends, ends, source_translated=True)

    @property
    def facts(self):
        return FlowFacts(self.protocol, self.tracked.original)


class FakeRouter:
    def __init__(self, config, lines=3, versions=(4,)):
        self.config = config
        self.versions = versions
        self.now = 1000.0
        self.today = datetime.date(2027, 5, 20)
        self.lines = {f"wan{number}": Line(number) for number in range(1, lines + 1)}
        self.load = 0.0  # bit/s, which the paths in use share
        self.drained = frozenset()
        self.relay_answers = True
        self.terms = None  # of the relay's tunnels
        self.tunnelled = {}  # bit/s that come in, by bin
        self.call_rate = 0.0  # bit/s of calls, each way
        self.relay_use = None  # as the probes have ordered
        self.tunnel_probes = Counter()  # by tunnel
        self.tunnel_endings = []
        self._tunnel_answers = []
        self._tunnel_bytes = Counter()
        self.flows = []
        self.ended = []  # each flow, with the ending that took it
        self.events = []  # as on_change is told them
        self.logged = []  # as the event log has them
        self.probes = Counter()  # rounds, by interface
        self.desired = None
        self.after_decision = lambda: None
        self._rounds = {}
        self._answers = []
        self._next_reading = 0.0
        self._bin_bytes = np.zeros(0)
        self._placed = Counter()  # connections, by series
        self._assigned = {}  # slots, by series and number
        self._start(None)

    def run(self, seconds):
        end = self.now + seconds
        while (wake := min(self.desired.requests.wake, self._next_reading)) <= end:
            self._pass_time(max(wake, self.now + ROUND_TRIP))
            self.decide()
        self._pass_time(max(end, self.now))

    def decide(self, survey=False):
        seen = Observation(self.now, Applied(proxy_reports=self._reports()), answers=self._answers)
        self._answers = []
        seen.tunnel_answers = [each for each in self._tunnel_answers if each.time <= self.now]
        self._tunnel_answers = [each for each in self._tunnel_answers if each.time > self.now]
        if survey:
            seen.survey = self._survey()
        if survey or self.now >= self._next_reading:
            seen.drained = self.drained
            seen.meters = self._meters()
        if self.now >= self._next_reading:
            self._next_reading = self.now + 1
            seen.counters = self._counters()
            seen.bins = self._bins()
            seen.tunnel_counts = self._tunnel_counts()
        # The real daemon wakes for this, many times a second.
        if self.desired and self.now >= self.desired.requests.busy_at:
            placed = {series: self._placed[series] for series in self.desired.requests.series}
            seen.busy = BusyConnections(np.zeros(0, np.int64), np.zeros(0), np.zeros(0), placed)
        self.observe_more(seen)
        self._apply(self.controller.decide(seen))

    def observe_more(self, seen):
        """For a subclass to add to the observation."""

    def reload(self, config):
        self.config = config
        plan = takeover.plan_after(config, self.controller.plan)
        self.controller = self.controller.successor(self.now, plan)
        self.decide(survey=True)

    def restart(self, with_memory=True, away=0):
        """Through the state file. Without its memory, that is as release 0.1 wrote it."""
        state = self.state(memory=save_memory(self.controller.memory) if with_memory else None)
        self._answers = []
        self._pass_time(self.now + away)
        self._start(State.model_validate_json(state.model_dump_json()))

    def take_over(self, state):
        """Start again from another daemon's state."""
        self._answers = []
        self._start(state, takeover.slots_of(state))

    def state(self, **more):
        rules = rule_states(self.controller.plan)
        return snapshot(self.controller, self.journal, process=None, rules=rules, **more)

    def options(self, flow):
        """The paths that a new flow like this one could be given, and the rule that it is under."""
        plan, forwarding = self.desired.plan, self.desired.forwarding
        at = VERSIONS.index(flow.version)
        match = next(candidates(plan.config.rule, flow.facts), None)
        rule = plan.config.rule[match.number] if match else None
        chosen = forwarding.choices[plan.preferences.index(rule.preference)][at] if rule else ()
        if not chosen and not (rule and rule.preference.refuses):
            chosen = [index for index, row in enumerate(forwarding.active) if row[at]]
        return [plan.paths[index].name for index in chosen], rule

    def open(self, host, protocol=UDP, choice=0, version=4):
        """Returns the flow, or None if no path takes it. Without an assignment from the policy, it
        takes the path of this `choice` among its options."""
        flow = Flow(host, protocol, "", version)
        paths, rule = self.options(flow)
        if not paths:
            return None
        plan = self.desired.plan
        series = series_of(plan.preference_numbers[rule.preference], version) if rule else 0
        slot = self._assigned.pop((series, self._placed[series]), None)
        self._placed[series] += 1
        assigned = [path.name for path in plan.paths if path.slot == slot and path.name in paths]
        flow.path = assigned[0] if assigned else paths[choice % len(paths)]
        self.flows.append(flow)
        return flow

    def active(self, version=4):
        pairs = zip(self.desired.plan.paths, self.desired.forwarding.active, strict=True)
        return [path.name for path, row in pairs if row[VERSIONS.index(version)]]

    def warnings(self):
        return [warning.code for warning in self.desired.warnings]

    def kernel(self):
        """All that the kernel has been given."""
        return self.desired.routing, self.desired.forwarding, self.desired.bins.tolist()

    def _start(self, earlier, slots=None):
        plan = takeover.plan_after(self.config, earlier)
        memory = memory_after(earlier)
        if earlier and slots is None:
            usage = self.controller.memory.steering.quotas.usage  # from its own file
            memory.steering.quotas.usage = usage
            slots = np.array([path.slot for path in self.desired.plan.paths])[self.desired.bins]
        self.controller = Controller(self.now, plan, memory, slots)
        on_record = [Event(0.0, *event) for event in self.logged]
        self.journal = Journal(lambda *event, **_: self.logged.append(event), on_record)
        self.decide(survey=True)

    def _pass_time(self, until):
        in_use = self.active()
        for name, line in self.lines.items():
            for version in self.versions:
                if not line.works(version):
                    line.last_dead[version] = until
            if line.works(4) and name in in_use:
                line.received += min(self.load / len(in_use), CAPACITY) * (until - self.now) / 8
        # The first bins are the busiest, which gives a policy something to even out.
        weights = 1 / np.arange(1, len(self._bin_bytes) + 1)
        self._bin_bytes += weights / max(weights.sum(), 1) * self.load * (until - self.now) / 8
        self._carry_in_tunnels(until - self.now)
        self.now = until

    def _carry_in_tunnels(self, seconds):
        tunnels = self.desired.tunnels
        if not (tunnels and tunnels.use):
            return
        calls = self.call_rate * seconds / 8
        for name in ("calls_sent", "calls_received", "flows", f"tunnel_{tunnels.use.first}"):
            self._tunnel_bytes[name] += calls
        for bin_, rate in self.tunnelled.items():
            for name in (bin_, "flows", f"tunnel_{tunnels.bins[bin_]}"):
                self._tunnel_bytes[name] += rate * seconds / 8

    def _tunnel_counts(self):
        counters = defaultdict(lambda: Counted(0, 0))
        counters |= {name: Counted(int(n), int(n / 200)) for name, n in self._tunnel_bytes.items()}
        sizes = np.array([[self._tunnel_bytes[n] for n in range(TUNNEL_BINS)], [0] * TUNNEL_BINS])
        return TunnelCounts(counters, sizes, sizes // 200, 0)

    def tunnel_delivers(self, tunnel, size=0):
        if tunnel == TWIN:
            use = self.desired.tunnels.use
            return any(self.tunnel_delivers(each) for each in (use.first, use.second) if each)
        plan = self.desired.plan
        line = self.lines[plan.paths[TunnelNumbers(plan).paths[tunnel]].interface]
        return self.relay_answers and line.works(4) and size < line.largest_datagram

    def offer_tunnels(self):
        self.terms = TunnelTerms("", 1, "00", (4,))
        return self

    def _survey(self):
        devices, routes = {}, []
        for name, line in self.lines.items():
            networks = [line.network(version) for version in self.versions]
            own = tuple(InterfaceAddress(network[2], network) for network in networks)
            devices[name] = Device(name, line.number, carrier=line.carrier, addresses=own)
            routes += [
                NextHop(EVERYWHERE[n.version], name, n[1], metric=line.number) for n in networks
            ]
        return Survey(devices, routes, self.versions)

    def _meters(self):
        lines = self.lines.items()
        return {name: MeterReading(name, int(line.received), self.today) for name, line in lines}

    def _counters(self):
        counters = defaultdict(lambda: Counted(0, 0))
        for path in self.controller.plan.paths:
            counters[f"received_{path.slot}"] = Counted(int(self.lines[path.name].received), 0)
        return counters

    def _bins(self):
        plan = self.controller.plan
        if not plan.counted:
            return None
        if len(self._bin_bytes) != plan.bins:
            self._bin_bytes = np.zeros(plan.bins)
        paths = np.array([self.lines[path.name].received for path in plan.paths])
        counts = BinCounts(paths, self._bin_bytes.copy(), self._bin_bytes // 1500)
        return {"received": counts, "sent": counts}

    def _reports(self):
        """What a proxy would say of the paths that it was last given."""
        if not (self.desired and (bond := self.desired.bond)):
            return []
        paths = tuple(
            PathReport(path.slot, ROUND_TRIP)
            if self.relay_answers and self.lines[path.interface].works(4)
            else PathReport(path.slot, None, trouble="it does not answer")
            for path in bond.paths
        )
        return [ProxyReport(paths, self.versions, spare=1, tunnels=self.terms)]

    def _apply(self, desired):
        self.desired = desired
        self.events += desired.events
        self.journal.decided(self.now, self.controller)
        self._assigned |= {(each.series, each.number): each.slot for each in desired.assignments}
        names = {path.mark: path.name for path in desired.plan.paths}
        for ending in desired.endings:
            for flow in [f for f in self.flows if f.path == names.get(ending.mark)]:
                taken = is_ended(desired.plan, ending, flow.tracked, flow.facts)
                if ending.version == flow.version and taken:
                    self.flows.remove(flow)
                    self.ended.append((flow, ending))
        if desired.tunnels and desired.tunnels.ending:
            self.tunnel_endings.append(desired.tunnels.ending)
        for probe in desired.requests.tunnel_probes:
            self.tunnel_probes[probe.tunnel] += 1
            if self.tunnel_delivers(probe.tunnel, probe.size):
                self.relay_use = probe.orders or self.relay_use
                answer = TunnelAnswer(probe.tunnel, probe.sent, probe.size, self.now + ROUND_TRIP)
                self._tunnel_answers.append(answer)
        for key, series in desired.requests.probes.items():
            line = self.lines[series.way.interface]
            if series.rounds == self._rounds.get(key):
                continue
            self.probes[series.way.interface] += 1
            if line.works(key.version):
                took = ROUND_TRIP + line.delay
                self._answers.append(Answer(key, series.targets[0], series.rounds, self.now, took))
            self._rounds[key] = series.rounds
        self.after_decision()
