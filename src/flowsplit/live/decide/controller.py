"""From what is remembered and what was observed to the state that the kernel should have.

Like a protocol without I/O, it is driven by whoever owns the sockets and the clock: daemon.py, a
dry run, or the tests' fake kernel.
"""

import copy
import math
from collections.abc import Mapping
from typing import Self

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.linux.values import ENCAPSULATING, Counted, Network, RoutingEntry
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide import conditions
from flowsplit.live.decide.bond.decider import decide_bond
from flowsplit.live.decide.bond.meter import BondMeter
from flowsplit.live.decide.choices import choose_paths
from flowsplit.live.decide.desired import (
    Bond,
    DesiredState,
    Ending,
    Forwarding,
    PathAssignment,
    PathEvent,
    ProbeSeries,
    Requests,
)
from flowsplit.live.decide.endings import Endings
from flowsplit.live.decide.health.monitor import Monitor
from flowsplit.live.decide.links import FILTERED, ROUTE_REFUSED, find_links, kept_networks
from flowsplit.live.decide.memory import Memory, PathMemory
from flowsplit.live.decide.meters import PathMeter, RateMeter, Sample
from flowsplit.live.decide.observation import Answer, Applied, Observation, ProbeKey, Survey
from flowsplit.live.decide.placement import LONGEST_WAIT, Placement, stated_sizes
from flowsplit.live.decide.problems import bond_problems, standing_problems
from flowsplit.live.decide.routing import Availability, route_of, wanted_routing
from flowsplit.live.decide.steering import Steering
from flowsplit.live.decide.tiers import Tiers
from flowsplit.policies.connections.base import ConnectionPolicy

_SPREAD_STEP = 0.02  # seconds: a smaller change in the paths' delays is not worth new rules
_STRAYING = 6  # readings, with nothing to repair, after which a flow's new route is for good


class Controller:
    """Decides for one plan. `slots` are those that the kernel's bins point at, if it has any."""

    def __init__(
        self,
        now: float,
        plan: Plan,
        memory: Memory,
        slots: Ints | None = None,
        rates: Floats | None = None,
    ) -> None:
        self.plan = plan
        self.memory = memory
        self._endings_due = _fit(memory, plan)
        self.paths = [memory.paths[path.slot] for path in plan.paths]
        self._monitor = Monitor(plan, [[link.health for link in p.links] for p in self.paths])
        self._tiers = Tiers(plan, memory)
        self._endings = Endings(plan, memory)
        self._domain_sets = memory.domains.adopt(plan.config.rule)
        self.steering = Steering(plan, [path.share for path in self.paths], memory.direction)
        self._moves = self.steering.begin(now, slots, rates)
        policy = self.steering.balancer.policy
        self.placement = None
        if isinstance(policy, ConnectionPolicy) and policy.places:
            self.placement = Placement(now, plan, policy)

        # The latest of what is observed.
        self.samples: Mapping[str, Sample] = {}  # the last interval's traffic, by direction
        self._survey = Survey({}, ())
        self._refused: frozenset[RoutingEntry] = frozenset()
        self._bin_meter = RateMeter()
        self._path_meter = PathMeter(plan, self.paths)
        self._strays: int | None = None
        self._straying = 0

        # The latest of what follows from it.
        self.forwarding = Forwarding({}, ())
        self.bond: Bond | None = None
        self.bond_meter = BondMeter(plan)
        self._kept: tuple[Network, ...] = ()
        self._routing: tuple[RoutingEntry, ...] = ()
        self._routed_for: object = None
        self._targets: list[float] = []
        self._bins = self.steering.table.copy()
        self._doubtful: Bools = np.zeros(len(self.paths), np.bool_)
        self._probes: Mapping[ProbeKey, ProbeSeries] = {}
        self._problems: dict[str, str] = {}
        self._awaits_answers = True
        self._next_review = -math.inf

    def successor(self, now: float, plan: Plan) -> Self:
        """One that carries on under a new plan. This one is left as it is, in case that fails."""
        slots = np.array([path.slot for path in self.plan.paths])[self.steering.table]
        rates = self.steering.balancer.gauges.rates if self.samples else None
        following = type(self)(now, plan, copy.deepcopy(self.memory), slots, rates)
        if self.placement and following.placement:
            following.placement.inherit(self.placement)
        return following

    def decide(self, seen: Observation) -> DesiredState:
        """The first observation must have a survey."""
        now = seen.now
        news = self._take_in(seen)
        wants_calls = False
        strays_for_good = False
        if seen.counters is not None:
            self._count(now, seen.counters)
            wants_calls = self._monitor.needs_witnesses(now)
            strays_for_good = self._are_strays_for_good(seen.counters, seen.applied)
        events: list[PathEvent] = []
        reviewed = news or now >= self._next_review
        if reviewed:
            events = self._review(now)
        assignments = self._run_policy(seen)
        if seen.stopping:
            self._moves += self.steering.stop(now)
        if self._moves:
            self._bins = self.steering.table.copy()
        end_calls = self._decide_bond(seen)

        desired = DesiredState(
            plan=self.plan,
            routing=self._routing,
            forwarding=self.forwarding,
            bins=self._bins,
            bond=self.bond,
            heavy=[service for report in seen.applied.proxy_reports for service in report.heavy],
            end_calls=end_calls,
            assignments=assignments,
            let_strays_pass=strays_for_good,
            endings=self._endings_due,
            resets=[c for c in seen.lost if c.mark & self.plan.mask and c.source_translated],
            events=events,
            requests=Requests(
                wake=self._next_review,
                probes=self._probes,
                prompt_answers=self._awaits_answers,
                calls=wants_calls,
                survey_often=bool(self._refused) or FILTERED in self._problems,
                busy_at=self.placement.due if self.placement else math.inf,
                series=list(self.placement.series) if self.placement else (),
            ),
            moves=self._moves,
            problems=self._problems | bond_problems(self.plan, self.bond, self.memory.bond),
            reviewed=reviewed,
        )
        self._moves = []
        self._endings_due = []
        return desired

    def _take_in(self, seen: Observation) -> bool:
        """Remember what was seen. Returns whether that may change a verdict."""
        applied = seen.applied
        answers = [self._hear(answer) for answer in seen.answers]
        if applied.table_renewed:
            self._bin_meter = RateMeter()
            self._path_meter = PathMeter(self.plan, self.paths)
            if self.placement:
                self.placement.restart()
        if applied.filled_sets:
            self.memory.domains.notice(applied.filled_sets, self.plan.config.domains)
        if seen.calls is not None:
            self._monitor.start_cross_probes(seen.now, seen.calls)
        for path, known in zip(self.plan.paths, self.paths, strict=True):
            if seen.drained is not None:
                known.drained = path.name in seen.drained
            if seen.meters and path.config.quota and (reading := seen.meters.get(path.interface)):
                self.memory.quotas.count(seen.now, path.name, path.config.quota_day, reading)

        graces = (link.gateway_grace for link in self._monitor.links.values())
        relink = bool(seen.survey) or applied.refused != self._refused or seen.now >= min(graces)
        if relink:
            self._survey = seen.survey or self._survey
            self._refused = applied.refused
            self._follow_links(seen.now)
        if seen.survey and self.plan.placing:
            self._kept = kept_networks(self.plan, seen.survey)
        others = (seen.drained, seen.calls, seen.counters, seen.meters)
        return relink or any(answers) or any(part is not None for part in others)

    def _hear(self, answer: Answer) -> bool:
        """Returns whether the answer has brought its path up."""
        slot, version, role = answer.series
        if not (link := self._monitor.links.get((slot, version))):
            return False
        was_up = link.up
        link.hear(answer, self.plan.config.health)
        # The two IP versions' round trips differ, so the policy hears of only one.
        first = version == VERSIONS[0] or not self._monitor.links[slot, VERSIONS[0]].up
        usual = role == "usual" and link.uplink.probes[:1] == (answer.target,)
        if self.placement and first and usual and answer.good:
            index = [path.slot for path in self.plan.paths].index(slot)
            self.placement.probed(answer.time, index, answer.round_trip)
        return link.up != was_up

    def _follow_links(self, now: float) -> None:
        links = find_links(self.plan, self._survey)
        for path in self.plan.paths:
            for version in VERSIONS:
                link = links[path.slot, version]
                if link.routable and route_of(path, version, link) in self._refused:
                    link = link._replace(fault=ROUTE_REFUSED)
                self._monitor.links[path.slot, version].follow(now, link, self.plan.config.health)

    def _count(self, now: float, counters: Mapping[str, Counted]) -> None:
        if (rates := self._path_meter.rates(now, counters)) is None:
            return
        # As learnt, else as stated, else the most that each path has lately carried.
        capacities = self.placement.capacities(self.paths) if self.placement else None
        if capacities is None and self.plan.has_capacities:
            capacities = np.maximum(stated_sizes(self.plan), 1)
        elif capacities is None:
            capacities = np.maximum([path.peaks for path in self.paths], 1.0)
        self._monitor.count(now, counters, rates, capacities)
        usable = np.array([path.share.usable for path in self.paths])
        self._tiers.weigh(now, usable, rates, capacities)
        spread = self._monitor.delay_spread() if self.plan.flowlets else 0.0
        if abs(spread - self.memory.delay_spread) > _SPREAD_STEP * 0.75:
            self.memory.delay_spread = round(spread / _SPREAD_STEP) * _SPREAD_STEP

    def _are_strays_for_good(self, counters: Mapping[str, Counted], applied: Applied) -> bool:
        """Packets that keep leaving by the wrong path, with all our rules in place, have a route
        of their own. Their connections must start again."""
        strays = counters["strays"].packets if "strays" in counters else 0
        if not applied.routes_intact:
            self._straying = 0
        elif self._strays is not None and strays > self._strays:
            self._straying += 1
        self._strays = strays
        if self._straying < _STRAYING:
            return False
        self._straying = 0
        return True

    def _review(self, now: float) -> list[PathEvent]:
        """Judge the paths, and work out all that follows from that."""
        memory = self.memory
        self._next_review = self._monitor.judge(now)
        self._probes = self._monitor.probes()
        self._awaits_answers = self._monitor.awaits_answers()
        self._doubtful = self._monitor.doubtful(now)
        # At the start no path is used until all are known, or the first to answer would get all.
        memory.settled = memory.settled or all(map(conditions.is_judged, self.paths))
        for path, known in zip(self.plan.paths, self.paths, strict=True):
            known.spent = memory.quotas.used(path.name) >= (path.config.quota or math.inf)
        closed = self._tiers.closed()
        barred = closed if memory.settled else [True] * len(closed)
        events = list(conditions.new_events(self.plan, self.paths)) if memory.settled else []
        self._steer(now, barred, events)
        self._forward(now, closed, barred)
        self._route(closed)
        if self.plan.mode.pins and memory.settled:
            self._endings_due += self._endings.due(now, self.forwarding)
        self._problems = self._policy_problems() | standing_problems(
            self.plan, self._survey, self.forwarding.links, memory
        )
        return events

    def _steer(self, now: float, barred: list[bool], events: list[PathEvent]) -> None:
        steering = self.steering
        rows = zip(self._monitor.usable().tolist(), barred, strict=True)
        usable = [(False, False) if out else tuple(row) for row, out in rows]
        tiers = self._tiers.ranks([any(row) for row in usable])
        told = "; ".join(f"{event.path} is {event.state}" for event in events)
        if usable != [path.share.usable for path in self.paths]:
            reason = "; ".join(self._health_news(usable))
            self._moves += steering.set_health(now, usable, reason)
        if tiers != [path.share.tier for path in self.paths]:
            self._moves += steering.set_tiers(now, tiers, told or "the load has changed")
        self._moves += steering.advance(now)

    def _health_news(self, usable: list[tuple[bool, ...]]) -> list[str]:
        news = []
        for path, known, row in zip(self.plan.paths, self.paths, usable, strict=True):
            for link, was, is_usable in zip(known.links, known.share.usable, row, strict=True):
                if was != is_usable:
                    word, reason = conditions.link_condition(link.health, self.plan.config.health)
                    word = "spent" if word == "up" and not is_usable else word
                    news.append(f"{path.name} is {word}" + (f" ({reason})" if reason else ""))
        return list(dict.fromkeys(news))

    def _forward(self, now: float, closed: list[bool], barred: list[bool]) -> None:
        active = tuple(map(tuple, self.steering.active.tolist()))
        devices = self._survey.devices.values()
        forwarding = Forwarding(
            links={key: link.uplink for key, link in self._monitor.links.items()},
            active=active,
            choices=choose_paths(now, self.plan, self.paths, active, barred),
            closed=tuple(index for index, shut in enumerate(closed) if shut),
            delay_spread=self.memory.delay_spread,
            domain_sets=self._domain_sets,
            tunnels=tuple(sorted(d.name for d in devices if d.kind in ENCAPSULATING and d.up)),
            kept=self._kept,
        )
        targets = [path.share.target for path in self.paths]
        if forwarding != self.forwarding or targets != self._targets:
            self.forwarding = forwarding
            self._targets = targets
            if self.placement:
                self.placement.aim(self.steering.targets, forwarding.choices)

    def _route(self, closed: list[bool]) -> None:
        up, good, active = (set[tuple[int, int]]() for _ in Availability._fields)
        resting = self._tiers.resting()
        for index, (path, known) in enumerate(zip(self.plan.paths, self.paths, strict=True)):
            for at, version in enumerate(VERSIONS):
                if known.links[at].health.up and not closed[index]:
                    up.add((path.slot, version))
                if known.share.usable[at] and not resting[index]:
                    good.add((path.slot, version))
                if self.forwarding.active[index][at]:
                    active.add((path.slot, version))
        inputs = (self.forwarding.links, Availability(up, good, active), self._survey.versions)
        if inputs != self._routed_for:
            self._routed_for = inputs
            self._routing = wanted_routing(self.plan, *inputs)

    def _run_policy(self, seen: Observation) -> list[PathAssignment]:
        assignments = []
        if self.placement and seen.table_unreadable:
            self.placement.due = seen.now + LONGEST_WAIT
        try:
            if seen.bins is not None and (samples := self._bin_meter.sample(seen.now, seen.bins)):
                self.samples = samples
                doubt = bool((self._doubtful & (self.steering.targets > 0)).any())
                self._moves += self.steering.step(seen.now, samples, doubt)
                self.memory.direction = self.steering.direction
            if self.placement and seen.busy is not None:
                assignments = self.placement.place(seen.now, seen.busy, self._doubtful)
                self._problems.pop("policy", None)
        except Exception as error:  # a user's policy must not take failover down with it
            effect = "connections go by round robin" if self.placement else "bins stay"
            self._problems["policy"] = f"the policy failed, so {effect}: {error!r}"
        return assignments

    def _decide_bond(self, seen: Observation) -> bool:
        """Returns whether the relay has just been lost, or has left the config."""
        memory = self.memory.bond
        if self.plan.config.relay:
            for report in seen.applied.proxy_reports:
                memory.hear(seen.now, report)
            if seen.counters is not None:
                memory.count(seen.now, seen.counters["redirected"].packets)
                self.bond_meter.count(seen.now, seen.counters)
            view = self.placement.view if self.placement else None
            if view and seen.busy is not None:
                memory.notice(view)
            self.bond = decide_bond(seen.now, self.plan, memory, self.forwarding, view)
        worked = memory.worked
        memory.worked = bool(self.bond and self.bond.works)
        return worked and not memory.worked

    def _policy_problems(self) -> dict[str, str]:
        return {topic: text for topic, text in self._problems.items() if topic == "policy"}


def _fit(memory: Memory, plan: Plan) -> list[Ending]:
    """Give the memory the plan's paths. Returns the endings for those that are gone."""
    kept = {(path.slot, path.interface) for path in plan.paths}
    gone = [slot for slot, path in memory.paths.items() if (slot, path.interface) not in kept]
    step = plan.config.kernel.mark_step
    endings = [Ending(v, slot * step, "all") for slot in gone for v in VERSIONS if memory.pinned]
    for slot in gone:
        del memory.paths[slot]
    for path in plan.paths:
        memory.paths.setdefault(path.slot, PathMemory(path.interface))
    memory.pinned = plan.mode.pins
    return endings
