"""The health of all paths, from what was observed."""

import math
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.linux.values import Counted, RoutingEntry
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import ProbeSeries, ProbeWay
from flowsplit.live.decide.health.cross_prober import CrossProber
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.health.quality import Fill
from flowsplit.live.decide.health.report import (
    HealthReport,
    LinkReport,
    PathLoad,
    ProbeFigures,
    ProbeTiming,
)
from flowsplit.live.decide.health.traffic import Contacts
from flowsplit.live.decide.health.uplinks import Fault, find_links, route_of
from flowsplit.live.decide.observation import Answer, Observation, ProbeKey, Survey
from flowsplit.live.decide.warnings import RepliesFiltered

_LEAST_QUEUEING_RATE = 500e3  # bit/s: a voice call or two cannot keep a usable line's queue full
_IDLE_RATE = 20e3  # bit/s: above our own probes by TCP, and below a voice call
_FULL = 0.9  # of a path's capacity; the rest is the error of its estimate
_RATE_WINDOW = 1.0  # seconds: several of TCP's sawteeth
_PEAK_MEMORY = 600.0  # seconds: a path in use is filled more often than that
_CEILING_LASTS = 60.0  # seconds: a radio link may be much faster again by then
_SPREAD_STEP = 0.02  # seconds: a smaller change in the paths' delays is not worth new rules


@dataclass
class PathHealth:
    interface: str
    links: list[LinkHealth] = field(default_factory=lambda: [LinkHealth() for _ in VERSIONS])
    peaks: list[float] = field(default_factory=lambda: [0.0, 0.0])  # bit/s of late, in and out


@dataclass
class HealthMemory:
    paths: dict[int, PathHealth] = field(default_factory=dict)  # by slot
    settled: bool = False  # every path has had its first verdict
    delay_spread: float = 0.0

    def resume(self) -> None:
        for path in self.paths.values():
            for link in path.links:
                link.resume()


class HealthMonitor:
    """Judges the paths of one plan, and is the only one to change `memory`."""

    def __init__(self, plan: Plan, memory: HealthMemory) -> None:
        self._plan = plan
        self._settings = plan.config.health
        self._memory = memory
        self._paths = plan.fit(memory.paths, PathHealth)
        self._links = {
            (planned.slot, version): link
            for planned, path in zip(plan.paths, self._paths, strict=True)
            for version, link in zip(VERSIONS, path.links, strict=True)
        }
        self._cross_prober = CrossProber(plan, self._links)
        self._survey = Survey({}, ())
        self._refused: frozenset[RoutingEntry] = frozenset()
        self._byte_counts: deque[tuple[float, Floats]] = deque()
        self._ceilings: Floats = np.full((len(plan.paths), 2), np.inf)
        self._last_full = np.full((len(plan.paths), 2), -np.inf)
        self._report: HealthReport | None = None

    def assess(self, seen: Observation, learnt_capacities: Floats | None) -> HealthReport:
        """Call it on every pass. `learnt_capacities` has a row for each path: in, and out."""
        now = seen.now
        came_up = [self._hear(answer) for answer in seen.answers]
        timings = list(filter(None, map(self._timing, seen.answers)))
        if seen.far_ends is not None:
            self._cross_prober.start(now, seen.far_ends)
        relinked = self._follow_links(seen)
        if seen.applied.table_renewed:
            self._byte_counts.clear()
        load = None
        if seen.counters is not None:
            load = self._count(now, seen.counters, learnt_capacities)
        wants_far_ends = seen.counters is not None and self._cross_prober.has_suspects(now)

        report = self._report
        if not report or now >= report.wake or relinked or any(came_up) or seen.has_readings:
            self._report = self._judge(now)
            report = self._report._replace(fresh=True)
        return report._replace(load=load, timings=timings, wants_far_ends=wants_far_ends)

    def _hear(self, answer: Answer) -> bool:
        """Take in a probe's answer. Returns whether it has brought its path up."""
        link = self._links.get((answer.series.slot, answer.series.version))
        if not link or answer.series.role == "shaping":
            return False
        was_up = link.up
        link.hear(answer, self._settings)
        return link.up != was_up

    def _timing(self, answer: Answer) -> ProbeTiming | None:
        """The answer's round trip, if it is to the path's first target in its first working IP
        version. Others take other times, which would pass for a change of queue."""
        slot, version, role = answer.series
        link = self._links.get((slot, version))
        if not (link and role == "usual" and answer.good):
            return None
        if link.uplink.probes[:1] != (answer.target,):
            return None
        if version != VERSIONS[0] and self._links[slot, VERSIONS[0]].up:
            return None
        index = [path.slot for path in self._plan.paths].index(slot)
        return ProbeTiming(answer.time, index, answer.round_trip)

    def _follow_links(self, seen: Observation) -> bool:
        """Look at the interfaces again, if anything may have changed. Returns whether it has."""
        grace_ends = min(link.gateway_grace for link in self._links.values())
        if not (seen.survey or seen.applied.refused != self._refused or seen.now >= grace_ends):
            return False
        self._survey = seen.survey or self._survey
        self._refused = seen.applied.refused
        uplinks = find_links(self._plan, self._survey)
        for path in self._plan.paths:
            for version in VERSIONS:
                uplink = uplinks[path.slot, version]
                if uplink.routable and route_of(path, version, uplink) in self._refused:
                    uplink = uplink._replace(fault=Fault.ROUTE_REFUSED)
                self._links[path.slot, version].follow(seen.now, uplink, self._settings)
        return True

    def _count(
        self, now: float, counters: Mapping[str, Counted], capacities: Floats | None
    ) -> PathLoad | None:
        """Take in the traffic's counters. The first reading gives no load yet."""
        if (rates := self._measure_rates(now, counters)) is None:
            return None
        # As learnt, else as stated, else the most that each path has lately carried.
        if capacities is None and self._plan.has_capacities:
            capacities = np.maximum(self._plan.stated_sizes, 1)
        elif capacities is None:
            capacities = np.maximum([path.peaks for path in self._paths], 1.0)
        # A path that has just gone quiet may need a metered one at any moment.
        up = [link for link in self._links.values() if link.up]
        needed = not up or any(link.verdict.overdue for link in up)
        rows = zip(self._plan.paths, rates.tolist(), capacities.tolist(), strict=True)
        for path, used, limits in rows:
            pairs = zip(used, limits, strict=True)
            parts = [rate / limit for rate, limit in pairs if rate > _LEAST_QUEUEING_RATE]
            part = max(parts, default=0)
            for version in VERSIONS:
                link = self._links[path.slot, version]
                link.fill = Fill(busy=bool(parts), half=part > 0.5, full=part > _FULL)
                is_idle = sum(used) < _IDLE_RATE and not needed
                link.saving_quota = self._plan.is_costly(path) and is_idle
                if link.uplink.routable:
                    names = (f"{name}{version}_{path.slot}" for name in Contacts._fields)
                    link.traffic.counted(now, Contacts(*(counters[n].packets for n in names)))
        self._find_ceilings(now, rates, capacities)
        if self._plan.flowlets:
            self._follow_delay_spread()
        return PathLoad(rates, capacities)

    def _measure_rates(self, now: float, counters: Mapping[str, Counted]) -> Floats | None:
        """Each path's rates over the last second, in and out. It also raises their peaks."""
        names = ((f"received_{path.slot}", f"sent_{path.slot}") for path in self._plan.paths)
        sizes = np.array([[counters[name].bytes for name in pair] for pair in names], np.float64)
        history = self._byte_counts
        while len(history) > 1 and history[1][0] <= now - _RATE_WINDOW:
            history.popleft()
        history.append((now, sizes))
        then, before = history[0]
        if then == now:
            return None
        rates: Floats = np.maximum(sizes - before, 0) * (8 / (now - then))
        fading = math.exp((history[-2][0] - now) / _PEAK_MEMORY)
        for path, row in zip(self._paths, rates.tolist(), strict=True):
            path.peaks = [max(p * fading, rate) for p, rate in zip(path.peaks, row, strict=True)]
        return rates

    def _find_ceilings(self, now: float, rates: Floats, capacities: Floats) -> None:
        """Note each path that is full: its probes have queued for as long as its rate has been
        measured, and that rate is about the highest that it has had."""
        peaks = np.array([path.peaks for path in self._paths])
        for index, path in enumerate(self._paths):
            qualities = (k.quality(self._settings) for k in path.links if k.up and k.fill.busy)
            if any(q and q.heard - q.queued_since >= _RATE_WINDOW for q in qualities):
                way = np.argmax(rates[index] / capacities[index])
                if rates[index, way] > _FULL * peaks[index, way]:
                    self._last_full[index, way] = now
        self._ceilings = np.where(now - self._last_full < _CEILING_LASTS, peaks, np.inf)

    def _follow_delay_spread(self) -> None:
        qualities = (link.quality(self._settings) for link in self._links.values() if link.up)
        usual = [quality.usual for quality in qualities if quality and quality.usual < math.inf]
        spread = max(usual, default=0.0) - min(usual, default=0.0)
        if abs(spread - self._memory.delay_spread) > _SPREAD_STEP * 0.75:
            self._memory.delay_spread = round(spread / _SPREAD_STEP) * _SPREAD_STEP

    def _judge(self, now: float) -> HealthReport:
        links = self._links
        wake = min([link.judge(now, self._settings) for link in links.values()])
        for version in VERSIONS:
            self._favour_least_degraded(version)
        # At the start no path is used until all are known, or the first to answer would get all.
        if all(link.verdict.up is not None for link in links.values()):
            self._memory.settled = True
        doubts = [any(k.doubtful(now, self._settings) for k in path.links) for path in self._paths]
        filtered = [
            path.name
            for path in self._plan.paths
            if links[path.slot, 4].uplink.fault is Fault.FILTERED
        ]
        return HealthReport(
            paths=[[self._link_report(now, link) for link in path.links] for path in self._paths],
            links={key: link.uplink for key, link in links.items()},
            settled=self._memory.settled,
            doubtful=np.array(doubts, np.bool_),
            ceilings=self._ceilings,
            delay_spread=self._memory.delay_spread,
            warnings=[RepliesFiltered(", ".join(filtered))] if filtered else [],
            wake=wake,
            probes=dict(self._probes()),
            awaits_answers=any(link.probed and not link.up for link in links.values()),
            awaits_settings=bool(self._refused or filtered),
        )

    def _favour_least_degraded(self, version: int) -> None:
        """If every working path is degraded in this IP version, keep the best of them in use."""
        working = []
        for path in self._plan.paths:
            link = self._links[path.slot, version]
            if not path.config.size("sent"):  # it has no weight, and so rivals none
                link.favoured = True
            elif link.up:
                working.append(link)
        degraded = [link for link in working if link.complaint(self._settings)]
        best = None
        if len(degraded) == len(working):
            best = min(degraded, key=self._badness, default=None)
        for link in degraded:
            link.favoured = link is best

    def _badness(self, link: LinkHealth) -> tuple[bool, float]:
        """A key that ranks loss as worse than delay. The path in use counts half, so that it stays
        unless another is twice as good."""
        if not (quality := link.quality(self._settings)):
            return True, math.inf
        figure = quality.loss if quality.lossy else quality.delay
        return quality.lossy, figure / 2 if link.favoured else figure

    def _link_report(self, now: float, link: LinkHealth) -> LinkReport:
        quality = link.quality(self._settings)
        complaint = quality.complaint if quality and link.up else ""
        figures = None
        if quality:
            figures = ProbeFigures(quality.loss, quality.delay, quality.jitter, quality.samples)
        # Paths that share a probe target fall silent, and recover, up to two probes apart.
        moment = 2 * self._settings.interval
        return LinkReport(
            uplink=link.uplink,
            judged=link.verdict.up is not None,
            condition="down" if not link.up else "degraded" if complaint else "up",
            reason=complaint if link.up else link.verdict.reason,
            usable=link.up and (link.favoured or not complaint),
            dead=link.is_dead(now),
            reliable=link.verdict.answering_since() < now - moment or link.works(now),
            round_trip=link.verdict.round_trip,
            figures=figures,
        )

    def _probes(self) -> Iterator[tuple[ProbeKey, ProbeSeries]]:
        ways = {}
        for path in self._plan.paths:
            for version in VERSIONS:
                uplink = self._links[path.slot, version].uplink
                way = ProbeWay(path.interface, uplink.ifindex, path.mark, uplink.borrowed)
                ways[path.slot, version] = way
        for (slot, version), link in self._links.items():
            way = ways[slot, version]
            if link.probed:
                yield ProbeKey(slot, version), ProbeSeries(way, link.uplink.probes, link.rounds)
            if cross := link.cross_probe:
                series = ProbeSeries(way, cross.targets, cross.rounds)
                yield ProbeKey(slot, version, "suspect"), series
                if control := ways.get((cross.control or 0, version)):
                    series = ProbeSeries(control, cross.targets, cross.control_rounds)
                    yield ProbeKey(slot, version, "control"), series
