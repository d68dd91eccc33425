"""The agent's loop: observe, decide, apply, and only then speak."""

import logging
import os
import secrets
import select
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from http import HTTPStatus
from pathlib import Path

from flowsplit.agent.apply.dataplane import AgentDataplane
from flowsplit.agent.apply.ruleset import TABLE
from flowsplit.agent.config import AgentConfig, read_agent_config
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import (
    AgentObservation,
    AgentSettings,
    DesiredForwarding,
    Needs,
    dotted_quad,
)
from flowsplit.agent.observe.channel import AgentChannel
from flowsplit.agent.observe.counters import holds_orders, read_traffic
from flowsplit.agent.observe.watcher import OspfWatcher
from flowsplit.agent.status.metrics import agent_exposition
from flowsplit.agent.status.snapshot import log_changes, snapshot
from flowsplit.agent.status.state import AgentStatus, write_agent_state
from flowsplit.core.errors import InputError, unknown
from flowsplit.linux import netlink
from flowsplit.linux.devices import interface_bytes
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import read_tables
from flowsplit.linux.process import process_identity, signal_socket
from flowsplit.linux.system import KernelError, release_memory
from flowsplit.linux.systemd import Supervisor
from flowsplit.service import prometheus
from flowsplit.service.webserver import MetricsPort, Response, refusal

log = logging.getLogger("flowsplit")

# Seconds for which datagrams gather once one has come. All routers speak at about the same time,
# and a pass costs far more than a datagram does.
_GATHER = 0.003
_TABLE_CHECK = 0.5  # seconds between looks at least; while it has orders, a pass comes each second
_OLD_ORDERS_POLL = 0.1  # seconds
_SERIAL_BITS = 63  # of the first order's number, which leaves room to count up in 64
_NEED_A_RESTART = ("scheme", "port", "kernel")


def check_interfaces(settings: AgentSettings, path: Path) -> None:
    """A tunnel may come up later, so only a config that names no present interface is refused."""
    present = [name for _, name in socket.if_nameindex()]
    absent = [name for name in settings.capacities if name not in present]
    if absent and len(absent) == len(settings.capacities):
        raise unknown("interface", absent[0], present).at(path, "key link")
    for name in absent:
        log.warning(f"warning: {path} has a [[link]] for {name}, and there is no such interface")


def await_old_orders() -> None:
    """The routers upstream count on an earlier agent's orders until those have run out."""
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        if holds_orders(kernel):
            log.info("Waiting for the last agent's orders to run out.")
        while holds_orders(kernel):
            time.sleep(_OLD_ORDERS_POLL)


class AgentDaemon:
    """When it stops, for whatever reason, its orders run out in the kernel and OSPF is left."""

    def __init__(self, path: Path, config: AgentConfig, settings: AgentSettings) -> None:
        self._path = path
        self._config = config
        self._settings = settings
        self._supervisor = Supervisor()
        self._status: AgentStatus | None = None
        self._metrics = MetricsPort(self._respond)
        self._reloads = 0
        self._reload_error = ""
        self._counting_since = 0.0
        self._table_checked = 0.0

    def run(self) -> None:
        with ExitStack() as stack:
            signals = stack.enter_context(signal_socket())
            self._start(stack)
            self._supervisor.ready()
            sockets = [signals, self._channel.socket, *self._ospf.sockets]
            while self._obey(signals):
                self._pass()
                ready, _, _ = select.select(sockets, [], [], self._pause())
                if self._channel.socket in ready:
                    time.sleep(_GATHER)
        log.info("Stopped. Any detours through this router run out within seconds.")

    def _start(self, stack: ExitStack) -> None:
        """All that can be refused comes before the first change to the kernel."""
        config = self._config
        self._channel = stack.enter_context(closing(AgentChannel(config.port)))
        self._ospf = stack.enter_context(closing(OspfWatcher(config.vtysh, time.monotonic())))
        stack.callback(self._metrics.close)
        self._netfilter = stack.enter_context(netlink.Netlink(netlink.NETFILTER))
        nftables = stack.enter_context(Nftables())
        await_old_orders()
        self._dataplane = AgentDataplane(nftables.run, self._settings, config.kernel)
        stack.callback(self._dataplane.close)
        self._dataplane.repair_routes()
        self._counting_since = time.monotonic()
        area = self._ospf.area
        assert area
        seed = secrets.randbits(_SERIAL_BITS)
        self._decider = AgentDecider(self._settings, area, time.time(), seed)
        self._pass()
        self._publish()
        release_memory()
        doing = "Watching" if self._settings.watch_only else "Running DMLB"
        log.info(f"{doing} on router {dotted_quad(area.router)}.")

    def _pass(self) -> None:
        seen, needs = self._observe()
        forwarding, datagrams = self._decider.step(seen)
        self._apply(forwarding, needs)
        self._channel.send(datagrams)
        if needs.new_interval:
            self._publish()
        self._supervisor.alive(seen.now)

    def _pause(self) -> float:
        now = time.monotonic()
        due = min(self._ospf.due, self._supervisor.due)
        return max(min(self._decider.pause(time.time()), due - now), 0)

    def _observe(self) -> tuple[AgentObservation, Needs]:
        if self._ospf.update(time.monotonic()) and self._decider.router.orders:
            self._dataplane.repair_routes()
        area = self._ospf.area
        if area and area.router != self._decider.area.router:
            raise InputError("ospfd's router ID has changed", fix="Start the agent again.")
        datagrams = self._channel.receive()
        now = time.monotonic()
        wall = time.time()
        needs = self._decider.needs(wall)
        sent_bytes = None
        if needs.sent_bytes:
            sent_bytes = {name: sent for name, (_, sent) in interface_bytes().items()}
        traffic = None
        if needs.traffic:
            seconds = now - self._counting_since
            traffic = read_traffic(self._netfilter, seconds, self._dataplane.count_one_in)
        seen = AgentObservation(now, wall, area, self._ospf.down, datagrams, sent_bytes, traffic)
        return seen, needs

    def _apply(self, forwarding: DesiredForwarding, needs: Needs) -> None:
        """If even a new table is refused, the agent ends: it could not keep its promises."""
        try:
            if needs.new_interval:
                self._counting_since = time.monotonic()
                self._dataplane.restart_counts()
            elif forwarding.entries and self._has_lost_table():
                raise KernelError("the nftables table has been removed")
            self._dataplane.apply(forwarding)
        except KernelError as error:
            log.warning(f"warning: {error.cause}. Installing the table again.")
            self._dataplane.reset()
            self._dataplane.apply(forwarding)

    def _has_lost_table(self) -> bool:
        """A firewall that reloads with `flush ruleset` takes it away."""
        if time.monotonic() < self._table_checked + _TABLE_CHECK:
            return False
        self._table_checked = time.monotonic()
        return all(table.name != TABLE for table in read_tables(self._netfilter))

    def _publish(self) -> None:
        config = self._config
        self._metrics.follow(config)
        process = process_identity(os.getpid()) or ""
        status = snapshot(self._decider, time.monotonic(), time.time(), process, self._ospf.trouble)
        status = replace(
            status,
            warnings=(*status.warnings, *self._warnings()),
            reloads=self._reloads,
            reload_error=self._reload_error,
        )
        log_changes(self._status, status)
        self._status = status
        with suppress(InputError):  # a full disk is no reason to stop routing
            write_agent_state(status)
        self._supervisor.status(self._ospf.trouble or f"{len(status.detours)} detours")

    def _warnings(self) -> Iterator[str]:
        if self._metrics.warning:
            yield f"The agent {self._metrics.warning}."
        if self._reload_error:
            yield f"The last reload failed, so the old config still runs: {self._reload_error}"

    def _obey(self, signals: socket.socket) -> bool:
        """False once told to stop."""
        try:
            numbers = set(signals.recv(64))
        except BlockingIOError:
            return True
        if numbers != {signal.SIGHUP}:
            return False
        self._reloads += 1
        self._reload_error = ""
        try:
            self._reload()
        except InputError as error:
            self._reload_error = str(error)
        self._publish()
        return True

    def _reload(self) -> None:
        config, settings = read_agent_config(self._path)
        check_interfaces(settings, self._path)
        changed = [k for k in _NEED_A_RESTART if getattr(config, k) != getattr(self._config, k)]
        if changed:
            cause = f"a reload cannot change {changed[0]}"
            raise InputError(cause, file=self._path, fix="Restart the agent for that.")
        self._config = config
        self._settings = settings
        self._ospf.vtysh = config.vtysh
        self._decider.reload(settings)
        log.info(f"Reloaded {self._path}.")

    def _respond(self, path: str) -> Response:
        if path != "/metrics":
            return refusal(HTTPStatus.NOT_FOUND, "The metrics are at /metrics.")
        if self._status is None:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE)
        return Response(agent_exposition(self._status), prometheus.CONTENT_TYPE)
