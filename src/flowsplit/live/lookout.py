"""Reads the traffic a few times a second, and tells whoever needs to know of it."""

from functools import partial

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.live.config.plan import Plan
from flowsplit.live.control import Drains
from flowsplit.live.duty import Duty
from flowsplit.live.health.monitor import Monitor
from flowsplit.live.kernel import counters
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.meter import PathMeter
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.placer import stated_sizes
from flowsplit.live.quota import Quotas
from flowsplit.live.status.journal import Journal
from flowsplit.policies.connections.base import ConnectionView

_SHORTEST, _LONGEST = 0.1, 0.5  # seconds between readings, which otherwise go with the probes
_SPREAD_STEP = 0.02  # seconds: a smaller change in the paths' delays is not worth new rules
_STRAYING = 6  # readings, with nothing to repair, after which a flow's new route is for good


class Lookout:
    def __init__(
        self, plan: Plan, dataplane: Dataplane, monitor: Monitor, quotas: Quotas, journal: Journal
    ) -> None:
        self._plan, self._dataplane, self._monitor = plan, dataplane, monitor
        self._quotas, self._journal = quotas, journal
        self.duty, self.due, self.delay_spread = Duty(plan), 0.0, 0.0
        self._meter, self._drains = PathMeter(plan), Drains(plan.config.name)
        self._stated, self._limits = stated_sizes(plan), [path.config.quota for path in plan.paths]
        self.every = min(max(plan.config.health.interval, _SHORTEST), _LONGEST)
        self._strays = self._straying = 0
        if any(self._limits):
            quotas.load()

    def take_orders(self, now: float) -> None:
        """Find out which paths are drained or spent."""
        plan, quotas = self._plan, self._quotas
        if self._drains.changed():
            self.duty.drain(self._drains.names())
        if any(self._limits):
            quotas.update(
                now, plan, {row[0].path.name: row[0].link.ifindex for row in self._monitor.rows}
            )
            pairs = zip(plan.paths, self._limits, strict=True)
            self.duty.spent = np.array(
                [bool(limit and quotas.used(p.name) >= limit) for p, limit in pairs]
            )
            self._journal.complain("quotas will not outlast a restart", quotas.problem)

    def run(self, now: float, view: ConnectionView | None, routes_intact: bool) -> None:
        plan, monitor, channel, problem = self._plan, self._monitor, self._dataplane.channel, None
        self.due = now + self.every
        try:
            self.take_orders(now)
            tallies = counters.read_tallies(channel, plan)
            rates, capacities = self._meter.rates(now, tallies), self._capacities(view)
            monitor.counted(now, tallies, rates, capacities)
            monitor.inquire(now, partial(counters.read_contacts, channel, plan))
            self.duty.weigh(now, monitor.usable(), rates, capacities)
            if plan.config.pins:
                self._watch_strays(tallies["strays"].packets, routes_intact)
        except (KernelError, KeyError, OSError) as error:
            problem = None if self._dataplane.damaged else error
        self._journal.complain("cannot watch the traffic", problem)
        if plan.flowlets and abs(monitor.delay_spread() - self.delay_spread) > _SPREAD_STEP * 0.75:
            self.delay_spread = round(monitor.delay_spread() / _SPREAD_STEP) * _SPREAD_STEP

    def _capacities(self, view: ConnectionView | None) -> Floats:
        """As learnt, else as stated, else the most that each path has lately carried."""
        if view:
            return np.array([view.received.capacities, view.sent.capacities]).T
        stated = self._plan.paths[0].config.capacity is not None
        return np.maximum(self._stated if stated else self._meter.peaks, 1)

    def _watch_strays(self, strays: int, routes_intact: bool) -> None:
        """Packets that keep leaving by the wrong path, with all our rules in place, have a route
        of their own. Their connections must start again."""
        grew, self._strays = strays > self._strays, strays
        self._straying = (self._straying + grew) * routes_intact
        if self._straying >= _STRAYING:
            self._straying = 0
            self._dataplane.let_strays_pass()
