"""A router that exists only in memory: its paths, a kernel that obeys, and a virtual clock.

It drives a `Controller` as daemon.py does. tests/live/test_*.py check, on the real kernel, that
the things which this takes for granted are so.
"""

import datetime
import math
from collections import defaultdict
from dataclasses import dataclass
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
from flowsplit.live.config.model import Config
from flowsplit.live.config.rules import flow_facts, may_match
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.endings import is_ended
from flowsplit.live.decide.observation import Answer, MeterReading, Observation, Survey
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.saved import save_memory
from flowsplit.live.status.snapshot import rule_states, snapshot
from flowsplit.live.status.state import State

HEALTH = {"interval": 1, "down_after": 1, "up_after": 2, "ramp": 3}
CAPACITY = 10e6
ROUND_TRIP = 0.01
SERVER = ip_address("198.51.100.2")
EVERYWHERE = ip_network("0.0.0.0/0")


def config(*paths, **settings):
    listed = [{"interface": f"wan{n}", "capacity": CAPACITY} | p for n, p in enumerate(paths, 1)]
    usual = {"mode": "nat", "policy": "table", "bins": 12, "seed": 1, "health": HEALTH}
    return Config(version=1, path=listed, **usual | settings)


@dataclass
class Line:
    number: int
    carrier: bool = True
    silent: bool = False
    delay: float = 0.0
    last_dead: float = -math.inf
    received: float = 0.0  # bytes

    @property
    def works(self):
        return self.carrier and not self.silent


@dataclass(eq=False)
class Flow:
    host: int
    protocol: int
    path: str

    @property
    def tracked(self):
        ends = Endpoints(ip_address(f"192.168.1.{self.host}"), 1000, SERVER, 443)
        return TrackedConnection(self.protocol, ends, ends, source_translated=True)

    @property
    def facts(self):
        return flow_facts(self.protocol, self.tracked.original)


class FakeRouter:
    def __init__(self, config, lines=3):
        self.config = config
        self.now = 1000.0
        self.today = datetime.date(2027, 5, 20)
        self.lines = {f"wan{number}": Line(number) for number in range(1, lines + 1)}
        self.load = 0.0  # bit/s, which the paths in use share
        self.drained = frozenset()
        self.flows = []
        self.ended = []  # each flow, with the ending that took it
        self.events = []
        self.desired = None
        self.after_decision = lambda: None
        self._rounds = {}
        self._answers = []
        self._next_reading = 0.0
        self._start(None)

    def run(self, seconds):
        end = self.now + seconds
        while (wake := min(self.desired.requests.wake, self._next_reading)) <= end:
            self._pass_time(max(wake, self.now + ROUND_TRIP))
            self.decide()
        self._pass_time(max(end, self.now))

    def decide(self, survey=False):
        seen = Observation(self.now, answers=self._answers)
        self._answers = []
        if survey:
            seen.survey = self._survey()
        if survey or self.now >= self._next_reading:
            seen.drained = self.drained
            seen.meters = self._meters()
        if self.now >= self._next_reading:
            self._next_reading = self.now + 1
            seen.counters = self._counters()
        self._apply(self.controller.decide(seen))

    def reload(self, config):
        self.config = config
        plan = takeover.plan_after(config, self.controller.plan)
        self.controller = self.controller.successor(self.now, plan)
        self.decide(survey=True)

    def restart(self, with_memory=True, away=0):
        """Through the state file. Without its memory, that is as release 0.1 wrote it."""
        memory = save_memory(self.controller.memory) if with_memory else None
        rules = rule_states(self.controller.plan)
        state = snapshot(self.controller, Journal(), process=None, rules=rules, memory=memory)
        self._answers = []
        self._pass_time(self.now + away)
        self._start(State.model_validate_json(state.model_dump_json()))

    def options(self, flow):
        """The paths that a new flow like this one could be given, and the rule that it is under."""
        plan, forwarding = self.desired.plan, self.desired.forwarding
        rule = next((r for r in plan.config.rule if may_match(r.conditions, flow.facts)), None)
        chosen = forwarding.choices[plan.preferences.index(rule.preference)][0] if rule else ()
        if not chosen and not (rule and rule.preference.refuses):
            chosen = [index for index, row in enumerate(forwarding.active) if row[0]]
        return [plan.paths[index].name for index in chosen], rule

    def open(self, host, protocol=UDP, choice=0):
        """Returns the flow, or None if no path takes it."""
        flow = Flow(host, protocol, "")
        if paths := self.options(flow)[0]:
            flow.path = paths[choice % len(paths)]
            self.flows.append(flow)
            return flow

    def active(self):
        pairs = zip(self.desired.plan.paths, self.desired.forwarding.active, strict=True)
        return [path.name for path, row in pairs if row[0]]

    def kernel(self):
        """All that the kernel has been given."""
        return self.desired.routing, self.desired.forwarding, self.desired.bins.tolist()

    def _start(self, earlier):
        plan = takeover.plan_after(self.config, earlier)
        memory = takeover.memory_after(earlier)
        slots = None
        if earlier:
            memory.quotas.usage = self.controller.memory.quotas.usage  # from its own file
            slots = np.array([path.slot for path in self.desired.plan.paths])[self.desired.bins]
        self.controller = Controller(self.now, plan, memory, slots)
        self.decide(survey=True)

    def _pass_time(self, until):
        in_use = self.active()
        for name, line in self.lines.items():
            if not line.works:
                line.last_dead = until
            elif name in in_use:
                line.received += min(self.load / len(in_use), CAPACITY) * (until - self.now) / 8
        self.now = until

    def _survey(self):
        devices, routes = {}, []
        for name, line in self.lines.items():
            network = ip_network(f"100.64.{line.number}.0/24")
            own = (InterfaceAddress(network[2], network),)
            devices[name] = Device(name, line.number, carrier=line.carrier, addresses=own)
            routes.append(NextHop(EVERYWHERE, name, network[1], metric=line.number))
        return Survey(devices, routes, (4,))

    def _meters(self):
        lines = self.lines.items()
        return {name: MeterReading(name, int(line.received), self.today) for name, line in lines}

    def _counters(self):
        counters = defaultdict(lambda: Counted(0, 0))
        for path in self.controller.plan.paths:
            counters[f"received_{path.slot}"] = Counted(int(self.lines[path.name].received), 0)
        return counters

    def _apply(self, desired):
        self.desired = desired
        self.events += desired.events
        names = {path.mark: path.name for path in desired.plan.paths}
        for ending in desired.endings:
            for flow in [f for f in self.flows if f.path == names.get(ending.mark)]:
                if ending.version == 4 and self._takes(ending, flow):
                    self.flows.remove(flow)
                    self.ended.append((flow, ending))
        for key, series in desired.requests.probes.items():
            line = self.lines[series.way.interface]
            if series.rounds != self._rounds.get(key) and line.works:
                took = ROUND_TRIP + line.delay
                self._answers.append(Answer(key, series.targets[0], series.rounds, self.now, took))
            self._rounds[key] = series.rounds
        self.after_decision()

    def _takes(self, ending, flow):
        return is_ended(self.desired.plan, ending, flow.tracked, lambda *_: flow.facts)
