"""Makes the kernel match a `DesiredState`, always in the same order:

1. routes, routing rules and nftables rules, so that nothing new takes a path that is given up;
2. ending connections, which can then no longer pin themselves to it again;
3. hooks, whose messages find the router already failed over.
"""

import math
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from flowsplit.linux import netlink, routes
from flowsplit.linux.system import KernelError
from flowsplit.live.apply import connections
from flowsplit.live.apply.bond_sync import BondSync
from flowsplit.live.apply.hooks import Hooks
from flowsplit.live.apply.resets import Resets
from flowsplit.live.apply.route_sync import RouteSync, installed
from flowsplit.live.apply.table import assignments
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.config.model import Config
from flowsplit.live.config.plan import table_name
from flowsplit.live.decide.desired import DesiredState
from flowsplit.live.decide.observation import Applied, Observation

_RETRY = 1.0  # seconds after a failure; trying on each pass would only fill the processor
_RETRY_STANDBY = 30.0  # its likely cause is a kernel that cannot have one
_STRAYS_PASS = "{ ipv4 timeout 1s, ipv6 timeout 1s }"


class Applier:
    """For one instance, whose name and `[kernel]` numbers are those of `config`."""

    def __init__(self, config: Config) -> None:
        self.kernel = netlink.Netlink(netlink.NETFILTER)
        self.tables = TableSync(self.kernel, table_name(config.name))
        self.resets = Resets(self.tables, config.kernel.mark_mask)
        self.bond = BondSync(config.name, self.kernel, self.tables)
        self.problems: dict[str, str] = {}  # by topic
        self._repairs: list[str] = []
        self._numbers = config.kernel
        self._routes = RouteSync(config.kernel)
        self._hooks = Hooks()
        self._renewed = False
        self._retry_at: dict[str, float] = {}  # by topic

    def close(self) -> None:
        self.bond.proxy.close()
        self.tables.close()
        self.kernel.close()

    @property
    def due(self) -> float:
        """When there is more to do, even if nothing new is desired."""
        failing = self._retry_at.keys() & {"nftables", "the standby table"}
        if self.tables.has_news and not failing:
            return 0.0
        return min(self.resets.due, self.bond.due, *self._retry_at.values())

    def outcome(self) -> Applied:
        """Since the last call."""
        applied = Applied(
            table_renewed=self._renewed,
            routes_intact=self._routes.intact,
            refused=frozenset(self._routes.refused),
            filled_sets=frozenset(self.tables.filled),
            proxy_reports=self.bond.proxy.reports(),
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
        """The first state of a new plan. If the kernel refuses it, all stays as it was and this
        raises. Unless it must be `whole`, a route that is refused only takes its path down."""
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
        self.apply(desired, seen)

    def apply(self, desired: DesiredState, seen: Observation) -> None:
        """Never raises: what fails is in `problems`, and is tried again."""
        self._apply_rules(desired, seen)
        if desired.heavy or desired.end_calls:
            with self._trying("calls stay with the relay", seen.now, math.inf):
                self.bond.send_directly(desired)
        if desired.endings or desired.resets or seen.now >= self.resets.due:
            self._end_connections(desired, seen.now)
        for event in desired.events if desired.plan.config.on_change else ():
            self._hooks.start(desired.plan.config.on_change, event)

    def _apply_rules(self, desired: DesiredState, seen: Observation) -> None:
        now = seen.now
        stale = seen.survey or "routing" in self._retry_at
        rerouting = bool(stale) or desired.routing is not self._routes.wanted
        if rerouting:
            with self._trying("routing", now):
                added = self._routes.add(desired.routing)
                self._repairs += [f"ran ip {entry.command(add=True)}" for entry in added]
        if seen.table_unreadable:
            self.tables.check()
        if self.tables.has_news or not self.tables.is_at(desired):
            self._apply_tables(desired, now)
        if rerouting and "routing" not in self._retry_at:
            with self._trying("routing", now):
                self._routes.prune()
                for error in self._routes.refused.values():
                    raise error
        if desired.bond or self.bond.in_use:
            with self._trying("bonding", now):
                self.bond.sync(now, desired)
        if desired.assignments:
            with self._trying("connections go by round robin", now, math.inf):
                _send_assignments(desired)
        if desired.let_strays_pass:  # for a moment, so that their connections can start again
            with suppress(KernelError):
                self.tables.run(
                    [f"add element inet {desired.plan.table} strays_pass {_STRAYS_PASS}"]
                )

    def _apply_tables(self, desired: DesiredState, now: float) -> None:
        if now >= self._retry_at.get("nftables", now):
            with self._trying("nftables", now):
                self._mend_main(desired)
        if now >= self._retry_at.get("the standby table", now):
            with self._trying("the standby table", now, _RETRY_STANDBY):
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
            with self._trying("connections stay on their old path", 0.0, math.inf):
                connections.end_untranslated(self.kernel)

    def _end_connections(self, desired: DesiredState, now: float) -> None:
        table = self.tables.main.reader
        for ending in desired.endings:
            with self._trying("connections stay on their old path", now, math.inf):
                connections.end_connections(self.kernel, table, self.resets, desired, ending)
        with self._trying("hosts are not told of ended connections", now, math.inf):
            if desired.resets:
                self.resets.expect(desired.resets, desired.plan.translates)
            self.resets.send(now)

    @contextmanager
    def _trying(self, topic: str, now: float, retry: float = _RETRY) -> Iterator[None]:
        try:
            yield
        except (KernelError, OSError) as error:
            self.problems[topic] = f"{topic}: {error}"
            self._retry_at[topic] = now + retry
        else:
            self.problems.pop(topic, None)
            self._retry_at.pop(topic, None)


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
