"""The running balancer: it keeps the kernel in step with the config, the paths and the policy."""

import itertools
import logging
import math
import selectors
import time
from contextlib import suppress
from functools import partial

import numpy as np

from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.health.monitor import Monitor
from flowsplit.live.kernel import conntrack, counters, preflight, routing
from flowsplit.live.kernel.chains import Situation
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.links import Links, all_default_hops, survey
from flowsplit.live.kernel.meter import PathMeter, RateMeter
from flowsplit.live.kernel.ruleset import SIGNATURE
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.placer import Placer, stated_sizes
from flowsplit.live.release import Releaser
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.snapshot import snapshot
from flowsplit.live.status.state import Move, State
from flowsplit.live.steering import Steering, try_policy
from flowsplit.live.takeover import earlier_health, inheritance, plan_after
from flowsplit.live.upkeep import Upkeep
from flowsplit.policies.connections.base import ConnectionPolicy

log = logging.getLogger("flowsplit")

_TALLY_EVERY = 0.25
_RETRY = 1.0
_SPREAD_STEP = 0.02  # seconds: a smaller change in the paths' delays is not worth new rules
_STRAYING = 8  # tallies in a row, with nothing to repair, after which a new route is for good


class Router:
    """Whoever drives it calls the data of each ready key of `selector` with the time."""

    steering: Steering  # from the first `configure`

    def __init__(self, name: str, earlier: State | None) -> None:
        self.selector = selectors.DefaultSelector()
        self.journal = Journal()
        self.changed = False  # there is news to publish
        self._dataplane, self._upkeep = Dataplane(table_name(name)), Upkeep(self.journal)
        for part in (self._dataplane, self._upkeep):
            self.selector.register(part.watch.socket, selectors.EVENT_READ, part.listen)
        paths = earlier.paths if earlier else ()
        known = {(path.name, link.version): link.up for path in paths for link in path.links}
        self._monitor, self._releaser = Monitor(self.selector, known), Releaser(self.journal)
        self._placer: Placer | None = None
        self._meter, self._spread = RateMeter(), 0.0
        self._next_sample = self._next_tally = self._next_probe = self._next_repair = 0.0
        self._strays = self._straying = 0

    def close(self) -> None:
        for part in (self._monitor, self._dataplane, self._upkeep.watch.socket, self.selector):
            part.close()

    def state(self) -> State:
        view = self._placer.view if self._placer else None
        return snapshot(self.journal, self.steering, self._monitor.rows, view)

    def configure(self, config: Config, earlier: State | None) -> None:
        """Install `config` over whatever is there. If that fails, nothing has changed."""
        plan, hops = plan_after(config, earlier), all_default_hops()
        try_policy(plan)
        links, tables = survey(plan, hops), self._dataplane.tables()
        adopting = SIGNATURE in tables.get(self._dataplane.name, "")
        findings = preflight.examine(plan, links, tables, adopting or earlier is not None)
        preflight.refuse(findings)
        for finding in findings:
            log.warning(f"warning: {finding}")
        before = routing.installed(config.kernel, hops)
        try:
            routing.add_missing(routing.wanted(plan, links), before)
            self._take_over(plan, links, earlier, adopting)
        except BaseException:
            routing.restore(config.kernel, before)
            if not adopting:
                with suppress(KernelError):
                    self._dataplane.remove()
            if self._upkeep.links:
                self._monitor.follow(self.steering.plan, self._upkeep.links)
            raise
        self._survey(time.monotonic())
        self._releaser.untranslated(plan)
        self._releaser.run(time.monotonic(), plan, self._monitor, self.steering.active)
        if earlier and earlier.mode != "routed":
            was_active, gone = earlier_health(plan, earlier)
            self._releaser.evict(plan, was_active & ~self.steering.active & self.steering.up)
            for version, mark in itertools.product(VERSIONS, gone):
                self._releaser.apply(conntrack.forget, version, mark, plan.mask)

    def _take_over(self, plan: Plan, links: Links, earlier: State | None, adopting: bool) -> None:
        steering, monitor = Steering(plan), self._monitor
        inherited = inheritance(plan, earlier, self._dataplane.slots() if adopting else None)
        if inherited and self.journal.samples:
            inherited = inherited._replace(rates=self.steering.balancer.gauges.rates)
        if not adopting:  # no path is active yet, but the probes' answers need their marks
            self._dataplane.install(plan, steering.table[:0], Situation(steering.active, links))
        monitor.follow(plan, links)
        monitor.settle()
        moves = steering.begin(time.monotonic(), monitor.usable(), inherited)
        self._dataplane.install(
            plan, steering.table, Situation(steering.active, links, self._spread)
        )
        self.steering, self._upkeep.links, self.changed = steering, links, True
        self._meter, self.journal.samples, self._next_sample = RateMeter(), {}, 0.0
        self._paths, self._up = PathMeter(plan), monitor.up()
        self._doubtful, self._targets = monitor.doubtful(0.0), steering.targets
        policy = steering.balancer.policy
        self._placer = (
            Placer(plan, policy, self._placer)
            if isinstance(policy, ConnectionPolicy) and policy.places
            else None
        )
        for index, row in enumerate(monitor.rows):
            for watcher in row:
                watcher.on_answer = partial(self._probed, index, watcher is row[0])
        self.journal.configured(steering, monitor.rows, adopting)
        self.journal.moved(moves)

    def tick(self, now: float) -> float:
        """Do whatever is due, and return when to be called next at the latest."""
        surveyed, tallied = now >= self._upkeep.due, now >= self._next_tally
        if surveyed:
            self._survey(now)
        if tallied:
            self._tally(now)
        if (
            surveyed
            or tallied
            or now >= min(self._next_probe, self._next_sample)
            or self._dataplane.damaged
        ):
            self._judge(time.monotonic())
        if now >= self._next_sample:
            self._sample(now)
        if self._placer and now >= self._placer.due:
            self._place(self._placer)
        placing = self._placer.due if self._placer else math.inf
        return min(self._next_probe, self._next_tally, self._next_sample, self._upkeep.due, placing)

    def stop(self, now: float) -> None:
        self._push(now, self.steering.stop(now))

    def _judge(self, now: float) -> None:
        steering, monitor = self.steering, self._monitor
        self._next_probe = monitor.tick(now)
        was_active, moves, up, usable = steering.active, [], monitor.up(), monitor.usable()
        news = self.journal.health_changed(monitor.rows)
        if (usable != steering.up).any():
            moves = steering.set_health(now, usable, news)
        moves += steering.advance(now)
        if news or steering.active is not was_active or (up != self._up).any():
            self._push(now, moves)
            if news or (steering.active != was_active).any():
                self._survey(now)  # for the router's own traffic
            self._releaser.evict(steering.plan, was_active & ~steering.active & usable)
        elif self._dataplane.damaged:
            self._push(now, moves)
        self._up, self._doubtful, self._targets = up, monitor.doubtful(now), steering.targets
        self._releaser.run(now, steering.plan, monitor, steering.active)

    def _survey(self, now: float) -> None:
        steering, before = self.steering, self._upkeep.links
        keys = list(itertools.product((path.name for path in steering.plan.paths), VERSIONS))
        masks = (self._monitor.up(), steering.up, steering.active)
        standing = routing.Standing(*(set(itertools.compress(keys, m.ravel())) for m in masks))
        self._upkeep.run(steering.plan, now, standing)
        self._monitor.follow(steering.plan, self._upkeep.links)
        if self._upkeep.links != before:
            self._push(now, [])
        self._releaser.follow(steering.plan, self._upkeep.links)

    def _tally(self, now: float) -> None:
        """Show the monitor the traffic."""
        plan, channel = self.steering.plan, self._dataplane.channel
        self._next_tally = now + _TALLY_EVERY
        try:
            tallies = counters.read_tallies(channel, plan)
            rates, capacities = self._paths.rates(now, tallies), stated_sizes(plan)
            if self._placer and (view := self._placer.view) and plan.watching:
                capacities = np.transpose([view.received.capacities, view.sent.capacities])
            elif plan.paths[0].config.capacity is None:
                capacities = self._paths.peaks
            self._monitor.counted(now, tallies, rates, np.maximum(capacities, 1))
            self._monitor.inquire(now, partial(counters.read_contacts, channel, plan))
            if plan.config.pins:
                self._watch_strays(tallies["strays"].packets)
        except (KernelError, KeyError, OSError) as error:
            self.journal.complain("cannot watch the traffic", error)
            return
        self.journal.complain("cannot watch the traffic", None)
        if (
            plan.flowlets
            and abs((spread := self._monitor.delay_spread()) - self._spread) > _SPREAD_STEP / 2
        ):
            self._spread = round(spread / _SPREAD_STEP) * _SPREAD_STEP
            self._push(now, [])

    def _watch_strays(self, strays: int) -> None:
        """Packets that keep leaving by the wrong path, with all our rules in place, have a route
        of their own. Their connections must start again."""
        grew, self._strays = strays > self._strays, strays
        self._straying = (self._straying + grew) * self._upkeep.intact
        if self._straying >= _STRAYING:
            self._straying = 0
            self._dataplane.let_strays_pass()

    def _probed(self, path: int, first: bool, now: float, round_trip: float) -> None:
        """The two IP versions' round trips differ, so the policy hears of only one."""
        if self._placer and (first or not self._up[path, 0]):
            self._placer.probed(path, now, round_trip)

    def _place(self, placer: Placer) -> None:
        dataplane, problem = self._dataplane, None
        try:
            placer.run(dataplane.channel, dataplane.generation, self._targets, self._doubtful)
        except Exception as error:  # a user's policy must not take failover down with it
            problem = error if isinstance(error, KernelError) else repr(error)
        self.journal.complain("the policy failed, so connections go by round robin", problem)

    def _sample(self, now: float) -> None:
        plan = self.steering.plan
        # Keep the beat, but after a delay never measure a sliver of an interval.
        self._next_sample = max(self._next_sample, now - plan.config.interval / 2)
        self._next_sample += plan.config.interval
        try:
            counts = counters.read_counts(self._dataplane.channel, plan)
            samples = self._meter.sample(time.monotonic(), counts)
        except KernelError as error:
            self.journal.complain("nftables", error)
            self._dataplane.damaged = True
            return
        self.journal.complain("nftables", None)
        if samples:
            self.journal.samples, self.changed = samples, True
            doubt = bool((self._doubtful & (self._targets > 0)).any())
            try:
                moves = self.steering.step(now, samples, doubt)
            except Exception as error:  # a user's policy must not take failover down with it
                self.journal.complain("the policy failed, so bins stay", repr(error))
            else:
                self._push(now, moves)

    def _push(self, now: float, moves: list[Move]) -> None:
        steering, dataplane = self.steering, self._dataplane
        situation = Situation(steering.active, self._upkeep.links, self._spread)
        try:
            if not dataplane.damaged:
                dataplane.update(steering.plan, steering.table, situation)
        except KernelError as error:
            self.journal.complain("a change failed, so the table is installed anew", error)
            dataplane.damaged = True
        if dataplane.damaged and now >= self._next_repair:
            try:
                dataplane.install(steering.plan, steering.table, situation)
                self._meter = RateMeter()
                self._releaser.untranslated(steering.plan)
                self.journal.repaired(f"put back the nftables table {dataplane.name}")
                self.journal.complain("cannot repair", None)
            except KernelError as error:
                self._next_repair = now + _RETRY
                self.journal.complain("cannot repair", error)
        self.journal.moved(moves)
        self.changed = True
