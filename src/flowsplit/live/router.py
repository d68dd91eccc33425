"""The running balancer: it keeps the kernel in step with the config, the paths and the policy."""

import itertools
import logging
import math
import selectors
import time
from contextlib import suppress
from functools import partial

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.live.choosing import Chooser
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.duty import Duty
from flowsplit.live.health.monitor import Monitor
from flowsplit.live.kernel import conntrack, counters, preflight, routing
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.links import Links, all_default_hops, survey
from flowsplit.live.kernel.meter import RateMeter
from flowsplit.live.kernel.ruleset import SIGNATURE
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.lookout import Lookout
from flowsplit.live.placer import Placer
from flowsplit.live.quota import Quotas, usage_file
from flowsplit.live.release import Releaser
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.snapshot import snapshot
from flowsplit.live.status.state import Move, State
from flowsplit.live.steering import Steering, try_policy
from flowsplit.live.takeover import earlier_health, inheritance, plan_after
from flowsplit.live.upkeep import Upkeep
from flowsplit.policies.connections.base import ConnectionPolicy

log = logging.getLogger("flowsplit")

_RETRY = 1.0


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
        self._meter, self._quotas = RateMeter(), Quotas(usage_file(name))
        self._next_sample = self._next_probe = self._next_repair = 0.0

    def close(self) -> None:
        for part in (
            self._monitor,
            self._quotas,
            self._dataplane,
            self._upkeep.watch.socket,
            self.selector,
        ):
            part.close()

    def state(self) -> State:
        view = self._placer.view if self._placer else None
        return snapshot(
            self.journal,
            self.steering,
            self._monitor.rows,
            view,
            self._lookout.duty,
            self._quotas,
            self._situation.choices,
        )

    def host_bytes(self) -> dict[str, int]:
        found = counters.read_hosts(self._dataplane.channel, self.steering.plan)
        own = [str(address) for link in self._upkeep.links.values() for address in link.addresses]
        found["this router"] = sum(found.pop(address, 0) for address in own)
        return found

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
            if not (adopting or plan.guarded):  # what is refused stays refused
                with suppress(KernelError):
                    self._dataplane.remove()
            if self._upkeep.links:
                self._monitor.follow(self.steering.plan, self._upkeep.links)
            raise
        self._survey(time.monotonic())
        self._releaser.untranslated(plan)
        self._releaser.run(
            time.monotonic(), plan, self._monitor, self.steering.active, self._lookout.duty.closed
        )
        if earlier and earlier.mode != "routed":
            was_active, gone = earlier_health(plan, earlier)
            self._releaser.evict(plan, was_active & ~self._used() & self.steering.up)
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
        now, lookout = (
            time.monotonic(),
            Lookout(plan, self._dataplane, monitor, self._quotas, self.journal),
        )
        lookout.take_orders(now)
        usable, chooser = self._usable(lookout.duty), Chooser(plan)
        steering.tiers = lookout.duty.tiers(usable)
        moves = steering.begin(now, usable, inherited)
        situation = self._assess(now, steering, lookout, chooser, links)
        self._dataplane.install(plan, steering.table, situation)
        self.steering, self._upkeep.links, self.changed = steering, links, True
        self._lookout, self._chooser, self._situation = lookout, chooser, situation
        self._meter, self.journal.samples, self._next_sample = RateMeter(), {}, 0.0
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
        self.journal.configured(steering, monitor.rows, lookout.duty, adopting)
        self.journal.moved(moves)

    def tick(self, now: float) -> float:
        """Do whatever is due, and return when to be called next at the latest."""
        soonest = min(self._upkeep.due, self._lookout.due, self._next_probe, self._next_sample)
        if now >= self._upkeep.due:
            self._survey(now)
        # A little early rather than in a waking of its own, which costs more than the work.
        if now >= self._lookout.due - self._lookout.every / 2 * (now >= self._next_probe):
            self._lookout.run(now, self._placer.view if self._placer else None, self._upkeep.intact)
        if now >= soonest or self._dataplane.damaged:
            self._judge(time.monotonic())
        if now >= self._next_sample:
            self._sample(now)
        if self._placer and now >= self._placer.due:
            self._place(self._placer)
        placing = self._placer.due if self._placer else math.inf
        return min(
            self._next_probe, self._lookout.due, self._next_sample, self._upkeep.due, placing
        )

    def stop(self, now: float) -> None:
        self._push(now, self.steering.stop(now))

    def _judge(self, now: float) -> None:
        """Bring the kernel up to date with the paths' health and duties."""
        steering, monitor, duty = self.steering, self._monitor, self._lookout.duty
        self._next_probe = monitor.tick(now)
        was, was_used, moves = self._situation, self._used(), []
        news, usable = self.journal.health_changed(monitor.rows, duty), self._usable(duty)
        if (usable != steering.up).any():
            moves = steering.set_health(now, usable, news)
        if ((tiers := duty.tiers(usable)) != steering.tiers).any():
            moves += steering.set_tiers(now, tiers, news or "the load has changed")
        moves += steering.advance(now)
        self._situation = self._assess(
            now, steering, self._lookout, self._chooser, self._upkeep.links
        )
        altered = self._situation.active is not was.active or self._situation[1:] != was[1:]
        if news or altered or self._dataplane.damaged:
            self._push(now, moves)
        if news or altered:
            if self._placer:  # its turns were given for other paths
                self._placer.due = 0.0
            self._releaser.evict(
                steering.plan, was_used & ~self._used() & usable & ~duty.drained[:, None]
            )
            if news or (steering.active != was.active).any():
                self._survey(now)  # for the router's own traffic
        self._doubtful, self._targets = monitor.doubtful(now), steering.targets
        self._releaser.run(now, steering.plan, monitor, steering.active, duty.closed)

    def _usable(self, duty: Duty) -> Bools:
        usable: Bools = self._monitor.usable() & ~duty.closed[:, None]
        return usable

    def _assess(
        self, now: float, steering: Steering, lookout: Lookout, chooser: Chooser, links: Links
    ) -> Situation:
        choices = chooser.choices(now, self._monitor.rows, steering.active, lookout.duty)
        closed = tuple(np.flatnonzero(lookout.duty.closed).tolist())
        return Situation(steering.active, links, lookout.delay_spread, choices, closed)

    def _used(self) -> Bools:
        """Per path and IP version: the policy or a rule gives it new flows."""
        used = self._situation.active.copy()
        for choice in self._situation.choices:
            for column, members in enumerate(choice):
                used[list(members), column] = True
        return used

    def _survey(self, now: float) -> None:
        steering, before = self.steering, self._upkeep.links
        keys = list(itertools.product((path.name for path in steering.plan.paths), VERSIONS))
        good = steering.up & ~self._lookout.duty.resting[:, None]
        masks = (self._monitor.up() & ~self._lookout.duty.closed[:, None], good, steering.active)
        standing = routing.Standing(*(set(itertools.compress(keys, m.ravel())) for m in masks))
        self._upkeep.run(steering.plan, now, standing)
        self._monitor.follow(steering.plan, self._upkeep.links)
        if self._upkeep.links != before:
            self._push(now, [])
        self._releaser.follow(steering.plan, self._upkeep.links)

    def _probed(self, path: int, first: bool, now: float, round_trip: float) -> None:
        """The two IP versions' round trips differ, so the policy hears of only one."""
        if self._placer and (first or not self._monitor.rows[path][0].health.up):
            self._placer.probed(path, now, round_trip)

    def _place(self, placer: Placer) -> None:
        problem = None
        try:
            placer.run(self._dataplane, self._targets, self._doubtful, self._situation.choices)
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
        situation = self._situation._replace(active=steering.active, links=self._upkeep.links)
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
