"""From the paths' health to the routes, the bins, and the connections that must end."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.units import show_size
from flowsplit.linux.values import ENCAPSULATING, RoutingEntry, TrackedConnection
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.decide.desired import Ending, Forwarding, Move, PathEvent
from flowsplit.live.decide.health.report import HealthReport, LinkReport
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.steering.bins import BinMeter, BinTable, Sample
from flowsplit.live.decide.steering.choices import choose_paths
from flowsplit.live.decide.steering.endings import Endings, StrayWatch, for_removed_paths
from flowsplit.live.decide.steering.memory import Condition, PathUse, SteeringMemory
from flowsplit.live.decide.steering.routing import PolicyRouting, kept_networks, overriding_routes
from flowsplit.live.decide.steering.tiers import Tiers
from flowsplit.live.decide.warnings import DateJumped, DnsmasqOutdated, PolicyFailed
from flowsplit.service.warnings import DaemonWarning

_DOMAINS_NAMED = 5  # in one warning


class Steering(NamedTuple):
    # How things should be. A part that has not changed is the same object as before.
    routing: tuple[RoutingEntry, ...]
    forwarding: Forwarding
    bins: Ints  # per bin: the index of its path
    targets: Sequence[float]
    resting: Sequence[int]  # paths that are drained or spent, by index
    samples: Mapping[str, Sample]  # the last interval's traffic, by direction
    warnings: Sequence[DaemonWarning]

    # Of this pass alone.
    events: Sequence[PathEvent]
    moves: Sequence[Move]
    endings: Sequence[Ending]
    resets: Sequence[TrackedConnection]
    let_strays_pass: bool


class SteeringDecider:
    """Steers for one plan, and is the only one to change `memory`. `slots` are those that the
    kernel's bins point at, if it has any, and `rates` what those bins have lately carried."""

    def __init__(
        self,
        now: float,
        plan: Plan,
        memory: SteeringMemory,
        slots: Ints | None,
        rates: Floats | None,
    ) -> None:
        self._plan = plan
        self._memory = memory
        self._first_endings = for_removed_paths(plan, memory)
        self._paths = plan.fit(memory.paths, PathUse)
        memory.pinned = plan.mode.pins
        self._tiers = Tiers(plan, memory)
        self._endings = Endings(plan, self._paths)
        self._strays = StrayWatch()
        self._routing = PolicyRouting(plan, self._paths)
        self._table = BinTable(plan, [path.share for path in self._paths], memory.direction)
        self._first_moves = self._table.begin(now, slots, rates)
        memory.direction = self._table.direction
        self.policy = self._table.balancer.policy
        self._bins = self._table.paths_of_bins.copy()
        self._meter = BinMeter()
        self._samples: Mapping[str, Sample] = {}
        self._forwarding = Forwarding({}, (), domain_sets=memory.domains.adopt(plan.config.rule))
        self._policy_failure: PolicyFailed | None = None

    def handover(self) -> tuple[Ints, Floats | None]:
        """The `slots` and `rates` for a successor."""
        slots = np.array([path.slot for path in self._plan.paths])[self._table.paths_of_bins]
        return slots, self._table.balancer.gauges.rates if self._samples else None

    def decide(self, seen: Observation, health: HealthReport) -> Steering:
        """Call it on every pass."""
        moves = self._first_moves
        endings = self._first_endings
        self._first_moves = []
        self._first_endings = []
        self._take_in(seen)
        if health.load:
            self._tiers.follow_load(seen.now, health.load)
        events: list[PathEvent] = []
        if health.fresh:
            self._follow_quotas()
            events = list(self._new_events(health)) if health.settled else []
            moves += self._follow_health(seen.now, health, events)
            self._forward(seen.now, health)
            self._routing.follow(health, self._forwarding)
            if self._plan.mode.pins and health.settled:
                endings += self._endings.due(health, self._forwarding)
        moves += self._run_policy(seen, health)
        if seen.stopping:
            moves += self._table.stop(seen.now)
        if moves:
            self._bins = self._table.paths_of_bins.copy()
        return Steering(
            routing=self._routing.entries,
            forwarding=self._forwarding,
            bins=self._bins,
            targets=[path.share.target for path in self._paths],
            resting=[index for index, path in enumerate(self._paths) if path.resting],
            samples=self._samples,
            warnings=list(filter(None, self._warnings())),
            events=events,
            moves=moves,
            endings=endings,
            resets=[c for c in seen.lost if c.mark & self._plan.mask and c.source_translated],
            let_strays_pass=self._strays.have_a_new_route(seen),
        )

    def _take_in(self, seen: Observation) -> None:
        plan = self._plan
        if seen.applied.table_renewed:
            self._meter = BinMeter()
        if seen.applied.filled_sets:
            self._memory.domains.notice(seen.applied.filled_sets, plan.config.domains)
        for path, use in zip(plan.paths, self._paths, strict=True):
            if seen.drained is not None:
                use.drained = path.name in seen.drained
            if seen.meters and path.config.quota and (reading := seen.meters.get(path.interface)):
                self._memory.quotas.count(seen.now, path.name, path.config.quota_day, reading)
        if survey := seen.survey:
            tunnels = (d.name for d in survey.devices.values() if d.kind in ENCAPSULATING and d.up)
            self._tunnels = tuple(sorted(tunnels))
            self._kept = kept_networks(plan, survey) if plan.placing else ()
            self._overriding = overriding_routes(plan, survey)
            self._routing.versions = survey.versions

    def _follow_quotas(self) -> None:
        for path, use in zip(self._plan.paths, self._paths, strict=True):
            use.spent = self._memory.quotas.used(path.name) >= (path.config.quota or math.inf)

    def _new_events(self, health: HealthReport) -> Iterator[PathEvent]:
        """Bring each path's condition up to date, and yield those that have changed."""
        for path, use, links in zip(self._plan.paths, self._paths, health.paths, strict=True):
            condition, reason = path_condition(path, use, links)
            is_known = condition != "down" or all(link.judged for link in links)
            if condition != use.condition and is_known:
                yield PathEvent(path.name, condition, reason or f"it was {use.condition}")
                use.condition = condition

    def _barred(self, health: HealthReport) -> list[bool]:
        """Per path: it may be given nothing, whatever its health."""
        return self._tiers.closed() if health.settled else [True] * len(self._paths)

    def _follow_health(
        self, now: float, health: HealthReport, events: Sequence[PathEvent]
    ) -> list[Move]:
        usable = [
            tuple(link.usable and not barred for link in links)
            for links, barred in zip(health.paths, self._barred(health), strict=True)
        ]
        tiers = self._tiers.ranks([any(row) for row in usable])
        moves = []
        if usable != [path.share.usable for path in self._paths]:
            reason = "; ".join(dict.fromkeys(self._describe_changes(health, usable)))
            moves += self._table.set_health(now, usable, reason)
        if tiers != [path.share.tier for path in self._paths]:
            reason = "; ".join(f"{event.path} is {event.state}" for event in events)
            moves += self._table.set_tiers(now, tiers, reason or "the load has changed")
        return moves + self._table.advance(now)

    def _describe_changes(
        self, health: HealthReport, usable: Sequence[Sequence[bool]]
    ) -> Iterator[str]:
        rows = zip(self._plan.paths, self._paths, health.paths, usable, strict=True)
        for path, use, links, row in rows:
            for link, was_usable, is_usable in zip(links, use.share.usable, row, strict=True):
                if was_usable != is_usable:
                    word = "spent" if link.condition == "up" and not is_usable else link.condition
                    yield f"{path.name} is {word}" + (f" ({link.reason})" if link.reason else "")

    def _forward(self, now: float, health: HealthReport) -> None:
        active = tuple(map(tuple, self._table.active.tolist()))
        barred = self._barred(health)
        forwarding = self._forwarding._replace(
            links=health.links,
            active=active,
            choices=choose_paths(now, self._plan, self._paths, health, active, barred),
            closed=tuple(index for index, closed in enumerate(self._tiers.closed()) if closed),
            delay_spread=health.delay_spread,
            tunnels=self._tunnels,
            kept=self._kept,
        )
        if forwarding != self._forwarding:
            self._forwarding = forwarding

    def _run_policy(self, seen: Observation, health: HealthReport) -> list[Move]:
        if seen.bins is None or not (samples := self._meter.sample(seen.now, seen.bins)):
            return []
        self._samples = samples
        doubt = bool((health.doubtful & (self._table.targets > 0)).any())
        try:
            self._table.limit_to(health.ceilings)
            moves = self._table.step(seen.now, samples, doubt)
        except Exception as error:  # a user's policy must not take failover down with it
            self._policy_failure = PolicyFailed("bins stay", repr(error))
            return []
        self._policy_failure = None
        self._memory.direction = self._table.direction
        return moves

    def _warnings(self) -> Iterator[DaemonWarning | None]:
        yield self._policy_failure
        yield self._overriding
        if awaited := sorted(self._memory.domains.awaited):
            more = " and more" if len(awaited) > _DOMAINS_NAMED else ""
            yield DnsmasqOutdated(", ".join(awaited[:_DOMAINS_NAMED]) + more)
        usage = self._memory.quotas.usage
        if any(usage[path.name].doubted for path in self._plan.paths if path.name in usage):
            yield DateJumped()


def path_condition(
    path: PlannedPath, use: PathUse, links: Sequence[LinkReport]
) -> tuple[Condition, str]:
    """A word for how the path as a whole is doing, and the reason."""
    if not any(link.up for link in links):
        return "down", max(links, key=lambda link: link.uplink.routable).reason
    if use.drained:
        return "drained", "an operator asked for it"
    if use.spent:
        return "spent", f"it has used its quota of {show_size(path.config.quota or 0)}"
    complaint = next((link.reason for link in links if link.condition == "degraded"), "")
    return "degraded" if complaint else "up", complaint
