"""The running balancer: it keeps the kernel in step with the config, the paths and the policy."""

import itertools
import logging
import selectors
import time
from contextlib import suppress

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.health.monitor import Monitor
from flowsplit.live.kernel import conntrack, preflight, routing
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.links import Links, all_default_hops, survey
from flowsplit.live.kernel.meter import RateMeter
from flowsplit.live.kernel.ruleset import SIGNATURE
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.state import Move, State
from flowsplit.live.steering import Steering, try_policy
from flowsplit.live.takeover import earlier_health, inheritance, plan_after
from flowsplit.live.upkeep import Upkeep

log = logging.getLogger("flowsplit")

_LONGEST_SLEEP = 0.5
_RETRY = 1.0


class Router:
    steering: Steering  # from the first `configure`

    def __init__(self, name: str, earlier: State | None) -> None:
        self.selector = selectors.DefaultSelector()
        self.journal = Journal()
        self.changed = False  # there is news to publish
        self._dataplane, self._upkeep = Dataplane(table_name(name)), Upkeep(self.journal)
        for watch in (self._dataplane.watch, self._upkeep.watch):
            self.selector.register(watch.socket, selectors.EVENT_READ)
        paths = earlier.paths if earlier else ()
        known = {(path.name, link.version): link.up for path in paths for link in path.links}
        self._monitor = Monitor(self.selector, known)
        self._meter = RateMeter()
        self._next_sample = self._next_repair = 0.0

    def close(self) -> None:
        for part in (self._monitor, self._dataplane, self._upkeep.watch.socket, self.selector):
            part.close()

    def state(self) -> State:
        return self.journal.state(self.steering, self._upkeep.links, self._monitor.health)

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
        if earlier and earlier.mode != "routed":
            self._release_since(earlier)

    def _take_over(self, plan: Plan, links: Links, earlier: State | None, adopting: bool) -> None:
        steering = Steering(plan)
        inherited = inheritance(plan, earlier, self._dataplane.slots() if adopting else None)
        if inherited and self.journal.samples:
            inherited = inherited._replace(rates=self.steering.balancer.gauges.rates)
        if not adopting:  # no path is active yet, but the probes' answers need their marks
            self._dataplane.install(plan, steering.table[:0], steering.active)
        self._monitor.follow(plan, links)
        self._monitor.settle()
        moves = steering.begin(time.monotonic(), self._monitor.up(plan), inherited)
        self._dataplane.install(plan, steering.table, steering.active)
        self.steering, self._upkeep.links, self.changed = steering, links, True
        self._meter, self.journal.samples, self._next_sample = RateMeter(), {}, 0.0
        self.journal.configured(steering, links, self._monitor.health, adopting)
        self.journal.moved(moves)

    def _release_since(self, earlier: State) -> None:
        """Release the connections of paths that have failed or left the config since `earlier`."""
        up, active, gone = earlier_health(self.steering.plan, earlier)
        self._release_connections(up, active)
        for version, mark in itertools.product(VERSIONS, gone):
            self._release(conntrack.forget, version, mark)

    def tick(self, now: float) -> float:
        """Do whatever is due, and return when to be called next at the latest."""
        self._dataplane.listen()
        if self._upkeep.is_due(now):
            self._survey(now)
        next_probe = self._monitor.tick(time.monotonic())
        steering, up = self.steering, self._monitor.up(self.steering.plan)
        was_up, was_active, moves = steering.up, steering.active, []
        if (up != was_up).any():
            news = self.journal.health_changed(steering, up, self._monitor.health)
            moves, self.changed = steering.set_health(now, up, news), True
        moves += steering.advance(now)
        if moves or steering.active is not was_active or self._dataplane.damaged:
            self._push(now, moves)
            # Only now: a flow that was forgotten first could pin itself to the old path again.
            self._release_connections(was_up, was_active)
        if now >= self._next_sample:
            self._sample(now)
        return min(next_probe, self._next_sample, self._upkeep.due, now + _LONGEST_SLEEP)

    def stop(self, now: float) -> None:
        self._push(now, self.steering.stop(now))

    def _survey(self, now: float) -> None:
        self._upkeep.run(self.steering.plan, now)
        self._monitor.follow(self.steering.plan, self._upkeep.links)

    def _sample(self, now: float) -> None:
        plan = self.steering.plan
        # Keep the beat, but after a delay never measure a sliver of an interval.
        self._next_sample = max(self._next_sample, now - plan.config.interval / 2)
        self._next_sample += plan.config.interval
        try:
            samples = self._meter.sample(time.monotonic(), self._dataplane.read(plan))
        except KernelError as error:
            self.journal.complain("nftables", error)
            self._dataplane.damaged = True
            return
        self.journal.complain("nftables", None)
        if samples:
            self.journal.samples, self.changed = samples, True
            try:
                moves = self.steering.step(now, samples)
            except Exception as error:  # a user's policy must not take failover down with it
                self.journal.complain("the policy failed, so bins stay", repr(error))
            else:
                self._push(now, moves)

    def _push(self, now: float, moves: list[Move]) -> None:
        steering, dataplane = self.steering, self._dataplane
        try:
            if not dataplane.damaged:
                dataplane.update(steering.plan, steering.table, steering.active)
        except KernelError:
            dataplane.damaged = True
        if dataplane.damaged and now >= self._next_repair:
            try:
                dataplane.install(steering.plan, steering.table, steering.active)
                self._meter = RateMeter()
                self.journal.repaired(f"put back the nftables table {dataplane.name}")
                self.journal.complain("cannot repair", None)
            except KernelError as error:
                self._next_repair = now + _RETRY
                self.journal.complain("cannot repair", error)
        self.journal.moved(moves)
        self.changed = True

    def _release_connections(self, was_up: Bools, was_active: Bools) -> None:
        steering = self.steering
        if not steering.plan.config.pins:
            return
        # While nothing was active, the main table may have led flows onto a dead path.
        revived = steering.active.any(axis=0) & ~was_active.any(axis=0)
        dead, left = ~steering.up & (was_up | revived), was_active & ~steering.active
        for index, column in np.argwhere(dead | left):
            path = steering.plan.paths[index]
            if dead[index, column] or path.config.evict == "all":
                self._release(conntrack.forget, VERSIONS[column], path.mark)
            elif path.config.evict == "datagrams":
                self._release(conntrack.forget_datagrams, VERSIONS[column], path.mark)

    def _release(self, action: conntrack.Action, version: int, mark: int) -> None:
        try:
            action(version, mark, self.steering.plan.mask)
        except KernelError as error:
            self.journal.complain("connections stay on their old path", error)
