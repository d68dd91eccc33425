"""The agent's loop: observe, decide, apply, and only then send its messages."""

import logging
import os
import secrets
import socket
import time
from contextlib import ExitStack, closing
from dataclasses import replace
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
from flowsplit.agent.state import STATE_FORMAT, AgentStatus
from flowsplit.agent.status.metrics import agent_exposition
from flowsplit.agent.status.snapshot import agent_warnings, record_changes, snapshot
from flowsplit.core.errors import InputError, unknown
from flowsplit.linux import netlink
from flowsplit.linux.devices import interface_bytes
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import read_tables
from flowsplit.linux.process import process_identity
from flowsplit.linux.system import KernelError, release_memory
from flowsplit.service.keys import key_exposure
from flowsplit.service.service import Service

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

    def __init__(
        self, service: Service, path: Path, config: AgentConfig, settings: AgentSettings
    ) -> None:
        self._service = service
        self._path = path
        self._config = config
        self._settings = settings
        self._status: AgentStatus | None = None
        self._counting_since = 0.0
        self._table_checked = 0.0

    def run(self) -> None:
        service = self._service
        with ExitStack() as stack:
            self._start(stack)
            while not service.stopping:
                self._pass()
                decision = time.monotonic() + self._decider.pause(time.time())
                service.wait(min(decision, self._ospf.due))
        log.info("Stopped. Any detours through this router run out within seconds.")

    def _start(self, stack: ExitStack) -> None:
        """All that can be refused comes before the first change to the kernel."""
        config = self._config
        service = self._service
        self._channel = stack.enter_context(closing(AgentChannel(config.port)))
        self._ospf = stack.enter_context(closing(OspfWatcher(config.vtysh, time.monotonic())))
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
        service.watch(self._channel.socket, lambda: time.sleep(_GATHER))
        for channel in self._ospf.sockets:
            service.watch(channel, lambda: None)
        service.on_reload(self._read_config, self._adopt_config)
        service.on_scrape(lambda: agent_exposition(self._status) if self._status else "")
        service.web.follow(config)
        self._publish()
        release_memory()
        doing = "Watching" if self._settings.watch_only else "Running DMLB"
        log.info(f"{doing} on router {dotted_quad(area.router)}.")

    def _pass(self) -> None:
        seen, needs = self._observe()
        forwarding, datagrams = self._decider.step(seen)
        self._apply(forwarding, needs)
        self._channel.send(datagrams)
        if needs.new_interval or self._service.has_news:
            self._publish()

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
        service = self._service
        now = time.monotonic()
        exposure = key_exposure(self._path.parent / self._config.key_file)
        service.warn([*agent_warnings(self._decider, now, self._ospf.trouble), exposure])
        status = replace(
            snapshot(self._decider, now, time.time()),
            process=process_identity(os.getpid()) or "",
            warnings=tuple(map(str, service.warnings)),
            reloads=service.reloads,
            reload_error=service.reload_error,
        )
        record_changes(self._status, status, service.events)
        self._status = status
        service.publish(STATE_FORMAT.dump_json(status), f"{len(status.detours)} detours")

    def _read_config(self) -> tuple[AgentConfig, AgentSettings]:
        config, settings = read_agent_config(self._path)
        check_interfaces(settings, self._path)
        changed = [k for k in _NEED_A_RESTART if getattr(config, k) != getattr(self._config, k)]
        if changed:
            cause = f"a reload cannot change {changed[0]}"
            raise InputError(cause, file=self._path, fix="Restart the agent for that.")
        return config, settings

    def _adopt_config(self, read: tuple[AgentConfig, AgentSettings]) -> None:
        self._config, self._settings = read
        self._ospf.vtysh = self._config.vtysh
        self._decider.reload(self._settings)
        self._service.web.follow(self._config)
        log.info(f"Reloaded {self._path}.")
