"""Makes the kernel match a `DesiredState`, always in the same order:

1. routes, routing rules and nftables rules, so that nothing new takes a path that is given up;
2. ending connections, which can then no longer pin themselves to it again;
3. hooks, whose messages find the router already failed over;
4. shapers, which nothing else waits for.
"""

import socket
import struct
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum

from flowsplit.linux import netlink, routes
from flowsplit.linux.system import KernelError
from flowsplit.live.apply.bond_sync import BondSync
from flowsplit.live.apply.connections import ConnectionEnder
from flowsplit.live.apply.hooks import Hooks
from flowsplit.live.apply.resets import Resets
from flowsplit.live.apply.route_sync import RouteSync, installed
from flowsplit.live.apply.shaper_sync import ShaperSync
from flowsplit.live.apply.table import assignments
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.apply.tunnel_sync import TunnelSync
from flowsplit.live.config.model import Config
from flowsplit.live.config.plan import table_name
from flowsplit.live.decide.desired import DesiredState, PathEvent
from flowsplit.live.decide.observation import Applied, Observation
from flowsplit.service.warnings import DaemonWarning

_STRAYS_PASS = "{ ipv4 timeout 1s, ipv6 timeout 1s }"
_HOOK_PATIENCE = 2.0  # seconds for which a hook waits while many connections are being ended


class _Step(StrEnum):
    """A part of the work that may fail by itself. Each value opens its warning."""

    ROUTING = "routing"
    TABLE = "nftables"
    STANDBY = "the standby table"
    BOND = "bonding"
    TUNNELS = "the tunnels stay"
    SHAPING = "no path is shaped"
    ASSIGNMENTS = "connections go by round robin"
    CALLS = "calls stay with the relay"
    ENDINGS = "connections stay on their old path"
    RESETS = "hosts are not told of ended connections"


# Seconds until a step that failed is tried again; trying on each pass would fill the processor.
# The likely cause for the last two is a kernel that cannot do them.
_RETRY = {
    _Step.ROUTING: 1.0,
    _Step.TABLE: 1.0,
    _Step.BOND: 1.0,
    _Step.STANDBY: 30.0,
    _Step.SHAPING: 30.0,
}
# The other steps are not repeated. Their warnings stay for this long, for somebody to see them.
_SHOWN_FOR = 600.0


@dataclass(frozen=True)
class KernelRefused(DaemonWarning):
    code = "kernel-refused"
    text = "{step}: {error}"

    step: _Step
    error: str


class Applier:
    """Applies for one instance, whose name and `[kernel]` numbers are those of `config`."""

    def __init__(self, config: Config) -> None:
        self.kernel = netlink.Netlink(netlink.NETFILTER)
        self.tables = TableSync(self.kernel, table_name(config.name))
        self.resets = Resets(self.tables, config.kernel.mark_mask)
        self._ender = ConnectionEnder(self.kernel, self.tables.main.reader, self.resets)
        self.bond = BondSync(config.name, self._ender, self.tables)
        self.tunnels = TunnelSync(config, self._ender, self.tables)
        self.shapers = ShaperSync(config.name)
        self.warnings: dict[_Step, KernelRefused] = {}
        self._repairs: list[str] = []
        self._numbers = config.kernel
        self._routes = RouteSync(config.kernel)
        self._hooks = Hooks()
        self._untold: deque[tuple[float, Sequence[str], PathEvent]] = deque()  # time and hook too
        self._renewed = False
        self._retry_at: dict[_Step, float] = {}

    def close(self) -> None:
        self.bond.proxy.close()
        self.shapers.close()
        self._ender.close()
        self.tables.close()
        self.kernel.close()

    @property
    def due(self) -> float:
        """When there is more to do, even if nothing new is desired."""
        failing = self._retry_at.keys() & {_Step.TABLE, _Step.STANDBY}
        if self.tables.has_news and not failing:
            return 0.0
        return min(self._ender.due, self.resets.due, self.bond.due, *self._retry_at.values())

    def finish(self) -> None:
        """End the connections that are still to be ended, since no successor will know of them.
        Nobody will follow the lines' rates either, so their shapers go."""
        with suppress(KernelError):
            self.shapers.remove()
        while not self._ender.due:
            with suppress(KernelError):
                self._ender.work()

    def outcome(self) -> Applied:
        """What has come of the decisions since the last call."""
        applied = Applied(
            table_renewed=self._renewed,
            routes_intact=self._routes.intact,
            refused=frozenset(self._routes.refused),
            filled_sets=frozenset(self.tables.filled),
            proxy_reports=self.bond.proxy.reports(),
            tunnel_trouble=self.tunnels.trouble,
            shapers=self.shapers.kinds,
        )
        self._renewed = False
        self.tables.filled.clear()
        return applied

    def take_repairs(self) -> list[str]:
        """What had to be put back or changed since the last call, in words."""
        repairs = self._repairs
        self._repairs = []
        return repairs

    def adopt(self, desired: DesiredState, seen: Observation, *, whole: bool = True) -> None:
        """Apply the first state of a new plan. If the kernel refuses it, all stays as it was and
        this raises. Unless it must be `whole`, a route that is refused only takes its path down."""
        before = installed(self._numbers)
        wanted = self._routes.wanted
        try:
            self._routes.add(desired.routing)
            if whole and self._routes.refused:
                raise next(iter(self._routes.refused.values()))
            self._sync_main(desired)
        except BaseException:
            self._routes.wanted = wanted
            self._routes.refused = routes.synchronise(before, installed(self._numbers))
            raise
        self._retry_at.clear()
        self.warnings.clear()
        self.apply(desired, seen)

    def apply(self, desired: DesiredState, seen: Observation) -> None:
        """Make the kernel match. It never raises: what fails is in `warnings`."""
        now = seen.now
        for step in self._retry_at.keys() - _RETRY.keys():
            if now >= self._retry_at[step]:
                self._forget_failure(step)
        self._apply_rules(desired, seen)
        if desired.end_calls:
            with self._trying(_Step.CALLS, now):
                self.bond.send_directly(desired)
        self._end_connections(desired, now)
        self._run_hooks(desired, now)
        self._apply_shaping(desired, seen)

    def _apply_rules(self, desired: DesiredState, seen: Observation) -> None:
        now = seen.now
        stale = seen.survey or _Step.ROUTING in self._retry_at
        rerouting = bool(stale) or desired.routing is not self._routes.wanted
        if rerouting:
            with self._trying(_Step.ROUTING, now):
                added = self._routes.add(desired.routing)
                self._repairs += [f"ran ip {entry.command(add=True)}" for entry in added]
        if seen.table_unreadable:
            self.tables.check()
        if self.tables.has_news or not self.tables.is_at(desired):
            self._apply_tables(desired, now)
        if rerouting and _Step.ROUTING not in self._retry_at:
            with self._trying(_Step.ROUTING, now):
                self._routes.prune()
                for error in self._routes.refused.values():
                    raise error
        if desired.tunnels or self.tunnels.in_use:
            with self._trying(_Step.TUNNELS, now):
                self.tunnels.sync(desired, seen, self.bond.proxy.tunnel_keys)
        if desired.bond or self.bond.in_use or _Step.BOND in self.warnings:
            with self._trying(_Step.BOND, now):
                self.bond.sync(now, desired)
        if desired.assignments:
            with self._trying(_Step.ASSIGNMENTS, now):
                _send_assignments(desired)
        if desired.let_strays_pass:  # for a moment, so that their connections can start again
            with suppress(KernelError):
                self.tables.run(
                    [f"add element inet {desired.plan.table} strays_pass {_STRAYS_PASS}"]
                )

    def _apply_shaping(self, desired: DesiredState, seen: Observation) -> None:
        is_wanted = desired.shaping or self.shapers.in_use or _Step.SHAPING in self.warnings
        if is_wanted and seen.now >= self._retry_at.get(_Step.SHAPING, seen.now):
            with self._trying(_Step.SHAPING, seen.now):
                if self.shapers.sync(desired, seen):
                    self._repairs.append("put back the shapers")

    def _apply_tables(self, desired: DesiredState, now: float) -> None:
        if now >= self._retry_at.get(_Step.TABLE, now):
            with self._trying(_Step.TABLE, now):
                self._mend_main(desired)
        if now >= self._retry_at.get(_Step.STANDBY, now):
            with self._trying(_Step.STANDBY, now):
                self.tables.sync_standby(desired)

    def _mend_main(self, desired: DesiredState) -> None:
        if not self.tables.damaged:
            try:
                self._sync_main(desired)
            except KernelError:
                self.tables.damaged = True
            else:
                return
        self._sync_main(desired)

    def _sync_main(self, desired: DesiredState) -> None:
        expected = self.tables.is_installed_for(desired.plan)
        if not self.tables.sync_main(desired):
            return
        self._renewed = True
        if expected:
            self._repairs.append(f"put back the nftables table inet {desired.plan.table}")
        if desired.plan.translates:
            self._ender.end_untranslated()

    def _end_connections(self, desired: DesiredState, now: float) -> None:
        for ending in desired.endings:
            self._ender.end(desired, ending)
        if now >= self._ender.due:
            try:
                self._ender.work()
            except (KernelError, OSError) as error:
                self._note_failure(_Step.ENDINGS, now, error)
        if desired.resets or now >= self.resets.due:
            with self._trying(_Step.RESETS, now):
                self.resets.expect(desired.resets, desired.plan.translates)
                self.resets.send(now)

    def _run_hooks(self, desired: DesiredState, now: float) -> None:
        if command := desired.plan.config.on_change:
            self._untold.extend((now, command, event) for event in desired.events)
        patience = _HOOK_PATIENCE if now >= self._ender.due else 0.0
        while self._untold and now >= self._untold[0][0] + patience:
            _, hook, event = self._untold.popleft()
            self._hooks.start(hook, event)

    @contextmanager
    def _trying(self, step: _Step, now: float) -> Iterator[None]:
        try:
            yield
        except (KernelError, OSError) as error:
            self._note_failure(step, now, error)
        else:
            self._forget_failure(step)

    def _note_failure(self, step: _Step, now: float, error: Exception) -> None:
        self.warnings[step] = KernelRefused(step, str(error))
        self._retry_at[step] = now + _RETRY.get(step, _SHOWN_FOR)

    def _forget_failure(self, step: _Step) -> None:
        self.warnings.pop(step, None)
        self._retry_at.pop(step, None)


def _send_assignments(desired: DesiredState) -> None:
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as channel:
        for assignment in desired.assignments:
            mark, destination = assignments.as_packet(desired.plan, assignment)
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", mark))
            try:
                channel.sendto(b"", destination)
            except PermissionError:  # which is how the sender hears that our rule has dropped it
                continue
            except OSError as error:
                fix = "Bring the loopback up: ip link set lo up."
                raise KernelError(str(error.strerror), fix=fix) from None
