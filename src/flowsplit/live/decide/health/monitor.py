"""The health of all paths, and what can only be told by setting them side by side."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.linux.values import Address, Counted
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import ProbeSeries, ProbeWay
from flowsplit.live.decide.health.cross_probe import CrossProbe, witnesses
from flowsplit.live.decide.health.link import REST, UNANSWERED, LinkHealth
from flowsplit.live.decide.health.quality import Fill
from flowsplit.live.decide.health.suspicion import suspicion_for
from flowsplit.live.decide.health.traffic import Contacts
from flowsplit.live.decide.observation import ProbeKey, RecentCalls

_LEAST_QUEUEING_RATE = 500e3  # bit/s: a call or two cannot keep any usable line's queue full
_IDLE_RATE = 20e3  # bit/s: above our own probes by TCP, and below a call
_FULL = 0.9  # of a path's capacity; the rest is the error of its estimate
_WITNESSES = 2  # of those that have answered, and as many of those that were called


class Monitor:
    """`rows` has one for each of the plan's paths, with an entry for each IP version."""

    def __init__(self, plan: Plan, rows: Sequence[Sequence[LinkHealth]]) -> None:
        self.rows = rows
        self.columns = [[row[at] for row in rows] for at in range(len(VERSIONS))]
        self.links = {
            (path.slot, version): link
            for path, row in zip(plan.paths, rows, strict=True)
            for version, link in zip(VERSIONS, row, strict=True)
        }
        self._plan = plan
        self._settings = plan.config.health
        self._suspicion = suspicion_for(plan.mode)

    def judge(self, now: float) -> float:
        """Returns when the next probe is due."""
        return min([link.judge(now, self._settings) for link in self.links.values()])

    def probes(self) -> dict[ProbeKey, ProbeSeries]:
        ways = {
            (path.slot, version): ProbeWay(
                path.interface, link.uplink.ifindex, path.mark, link.uplink.borrowed
            )
            for path, row in zip(self._plan.paths, self.rows, strict=True)
            for version, link in zip(VERSIONS, row, strict=True)
        }
        series = {}
        for (slot, version), link in self.links.items():
            way = ways[slot, version]
            if link.probed:
                series[ProbeKey(slot, version)] = ProbeSeries(way, link.uplink.probes, link.rounds)
            if cross := link.cross_probe:
                key = ProbeKey(slot, version, "suspect")
                series[key] = ProbeSeries(way, cross.targets, cross.rounds)
                if control := ways.get((cross.control or 0, version)):
                    key = ProbeKey(slot, version, "control")
                    series[key] = ProbeSeries(control, cross.targets, cross.control_rounds)
        return series

    def awaits_answers(self) -> bool:
        return any(link.probed and not link.up for link in self.links.values())

    def count(
        self, now: float, counters: Mapping[str, Counted], rates: Floats, capacities: Floats
    ) -> None:
        """Take in the traffic. `rates` and `capacities` have a row for each path: in, and out."""
        # A path that has just gone quiet may need a metered one at any moment.
        up = [link for link in self.links.values() if link.up]
        needed = not up or any(link.verdict.overdue for link in up)
        rows = zip(self._plan.paths, self.rows, rates.tolist(), capacities.tolist(), strict=True)
        for path, row, used, limits in rows:
            pairs = zip(used, limits, strict=True)
            parts = [rate / limit for rate, limit in pairs if rate > _LEAST_QUEUEING_RATE]
            part = max(parts, default=0)
            for version, link in zip(VERSIONS, row, strict=True):
                link.fill = Fill(busy=bool(parts), half=part > 0.5, full=part > _FULL)
                link.thrifty = bool(path.config.quota) and sum(used) < _IDLE_RATE and not needed
                if link.uplink.routable:
                    names = (f"{name}{version}_{path.slot}" for name in Contacts._fields)
                    link.traffic.counted(now, Contacts(*(counters[n].packets for n in names)))

    def needs_witnesses(self, now: float) -> bool:
        return any(self._suspects(now))

    def start_cross_probes(self, now: float, calls: Mapping[int, RecentCalls]) -> None:
        for version, link, control, thorough in self._suspects(now):
            beyond = [
                [end for end in ends if self._is_beyond(end.address)] for ends in calls[version]
            ]
            link.next_cross_probe = now + REST
            if targets := witnesses(end for ends in beyond for end in ends[:_WITNESSES]):
                binding = self._suspicion.silence_counts(link)
                link.cross_probe = CrossProbe(now, targets, control, thorough, binding)

    def usable(self) -> Bools:
        """Per path and IP version: up, and not degraded where there is a better."""
        usable = np.array([[link.up for link in row] for row in self.rows], np.bool_)
        carrying = [path.config.size("sent") > 0 for path in self._plan.paths]
        for at, column in enumerate(self.columns):
            working = [path for path, link in enumerate(column) if link.up and carrying[path]]
            bad = {path: column[path] for path in working if column[path].complaint(self._settings)}
            kept = None
            if bad and len(bad) == len(working):
                kept = min(bad.values(), key=self._badness)
            for path, link in bad.items():
                link.favoured = link is kept
                usable[path, at] = link.favoured
        return usable

    def doubtful(self, now: float) -> Bools:
        """Per path."""
        doubts = [any(link.doubtful(now, self._settings) for link in row) for row in self.rows]
        return np.array(doubts, np.bool_)

    def delay_spread(self) -> float:
        """By how much the usual round trips of the paths that are up differ."""
        qualities = (link.quality(self._settings) for link in self.links.values() if link.up)
        usual = [quality.usual for quality in qualities if quality and quality.usual < math.inf]
        return max(usual, default=0.0) - min(usual, default=0.0)

    def _suspects(self, now: float) -> Iterator[tuple[int, LinkHealth, int | None, bool]]:
        """Each link whose traffic or probes go unanswered: its IP version, itself, the slot of the
        path to set it against, and whether its loss is to be measured."""
        for version, column in zip(VERSIONS, self.columns, strict=True):
            askable = {
                path: link
                for path, link in zip(self._plan.paths, column, strict=True)
                if not link.uplink.fault and path.config.probe != ()
            }
            for link in askable.values():
                if link.cross_probe or now < link.next_cross_probe:
                    continue
                if (
                    link.up and link.verdict.overdue
                ):  # its probes will fail it, unless it is cleared
                    yield version, link, None, False
                    continue
                others = {p: peer for p, peer in askable.items() if peer.up and peer is not link}
                thorough = self._may_be_lossy(now, link, list(others.values()))
                if others and (thorough or self._may_be_dead(now, link, column)):
                    ranks = {
                        path.slot: (peer.doubtful(now, self._settings), path.config.level)
                        for path, peer in others.items()
                    }
                    yield version, link, min(ranks, key=ranks.__getitem__), thorough

    def _may_be_lossy(self, now: float, link: LinkHealth, others: Sequence[LinkHealth]) -> bool:
        rested = link.up and now >= link.next_thorough
        return rested and self._suspicion.falls_short(now, link, others, self._settings.max_loss)

    def _may_be_dead(self, now: float, link: LinkHealth, column: Sequence[LinkHealth]) -> bool:
        if link.verdict.reason == UNANSWERED:
            return True
        return link.up and self._suspicion.is_unanswered(now, link, column)

    def _is_beyond(self, address: Address) -> bool:
        """A modem, or anything else that only one path leads to, is no witness."""
        near = (network for link in self.links.values() for network in link.uplink.attached)
        local = address.is_multicast or address.is_link_local or address.is_reserved
        return not (local or any(address in network for network in near))

    def _badness(self, link: LinkHealth) -> tuple[bool, float]:
        """Delay is the lesser evil. The one in use stays unless another is twice as good."""
        if not (quality := link.quality(self._settings)):
            return True, math.inf
        figure = quality.loss if quality.lossy else quality.delay
        return quality.lossy, figure / 2 if link.favoured else figure
