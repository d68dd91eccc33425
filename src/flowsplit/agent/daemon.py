"""The agent's loop: observe, decide, apply, and only then send its messages."""

import logging
import os
import secrets
import socket
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from pathlib import Path

from flowsplit.agent.apply.dataplane import AgentDataplane
from flowsplit.agent.apply.ruleset import TABLES
from flowsplit.agent.config import AgentConfig, read_agent_config
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import (
    AgentObservation,
    AgentSettings,
    DesiredForwarding,
    Needs,
    OspfArea,
    dotted_quad,
)
from flowsplit.agent.observe.channel import AgentChannel
from flowsplit.agent.observe.counters import foreign_marks, read_traffic
from flowsplit.agent.observe.predecessor import (
    Inheritance,
    holds_orders,
    read_inheritance,
    tables_with_orders,
)
from flowsplit.agent.observe.survey import RouterSurvey
from flowsplit.agent.observe.watcher import RouterWatcher
from flowsplit.agent.state import STATE_FORMAT, AgentStatus
from flowsplit.agent.status.flow import FlowFinder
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
from flowsplit.service.saved import read_saved
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")

# Seconds for which datagrams gather once one has come. All routers speak at about the same time,
# and a pass costs far more than a datagram does.
_GATHER = 0.003
_TABLE_CHECK = 0.5  # seconds between looks at least; while it has orders, a pass comes each second
_OLD_ORDERS_POLL = 0.1  # seconds
_PUBLISH_GAP = 0.5  # seconds at least between showing changes of the detours
_LATEST_EVENTS = 5
_SERIAL_BITS = 63  # of the first order's number, which leaves room to count up in 64
_NEED_A_RESTART = ("scheme", "port", "kernel")


def check_interfaces(settings: AgentSettings, path: Path) -> None:
    """A tunnel may come up later, so only a config that names no present interface is refused."""
    present = [name for _, name in socket.if_nameindex()]
    named = sorted({*settings.capacities, *settings.closed_interfaces})
    absent = [name for name in named if name not in present]
    if absent and absent == named:
        raise unknown("interface", absent[0], present).at(path, "key link")
    for name in absent:
        log.warning(f"warning: {path} has a [[link]] for {name}, and there is no such interface")


def await_old_orders() -> None:
    """The routers upstream count on an earlier agent's orders until those have run out."""
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        if tables_with_orders(kernel):
            log.info("Waiting for the last agent's orders to run out.")
        while tables_with_orders(kernel):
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
        self._recorded: AgentStatus | None = None  # that which the events have led to
        self._counting_since = 0.0
        self._table_checked = 0.0
        self._inheritance: Inheritance | None = None
        self._foreign_marks: list[int] = []
        self._published = (0.0, 0)  # when, and with how many slots on detours

    def run(self) -> None:
        service = self._service
        with ExitStack() as stack:
            self._start(stack)
            while not service.stopping:
                self._pass()
                decision = time.monotonic() + self._decider.pause(time.time())
                service.wait(decision)
        log.info("Stopped. Any detours through this router run out within seconds.")

    def _start(self, stack: ExitStack) -> None:
        """All that can be refused comes before the first change to the kernel."""
        config = self._config
        service = self._service
        self._channel = stack.enter_context(closing(AgentChannel(config.port)))
        survey = RouterSurvey(config, self._settings.dmlb.interval)
        self._router = stack.enter_context(closing(RouterWatcher(survey)))
        self._netfilter = stack.enter_context(netlink.Netlink(netlink.NETFILTER))
        nftables = stack.enter_context(Nftables())
        area = self._router.area
        assert area
        seed = secrets.randbits(_SERIAL_BITS)
        self._decider = AgentDecider(self._settings, area, time.time(), seed)
        self._dataplane = stack.enter_context(closing(self._take_over(nftables, area)))
        self._counting_since = time.monotonic()
        self._pass()
        service.watch(self._channel.socket, lambda: time.sleep(_GATHER))
        for channel in self._router.sockets:
            service.watch(channel, lambda: None)
        service.on_reload(self._read_config, self._adopt_config)
        service.on_scrape(lambda: agent_exposition(self._status) if self._status else "")
        service.questions["flow"] = lambda flow: asdict(self._flows.find(flow))
        service.web.follow(config)
        self._publish()
        release_memory()
        doing = "Watching" if self._settings.watch_only else "Running DMLB"
        log.info(f"{doing} on router {dotted_quad(area.router)}.")

    def _take_over(self, nftables: Nftables, area: OspfArea) -> AgentDataplane:
        """Install a table beside the last agent's, or else wait until that has no orders."""
        numbers = self._config.kernel
        with suppress(ValueError, InputError):
            saved = STATE_FORMAT.validate_json(read_saved(self._service.instance.state_file) or b"")
            self._recorded = replace(saved, peers=())
            self._inheritance = read_inheritance(
                self._netfilter, saved, self._settings, numbers, area
            )
        if inherited := self._inheritance:
            log.info("Taking over the last agent's detours.")
            (table,) = set(TABLES) - {inherited.table}
            return AgentDataplane(nftables.run, self._settings, numbers, table, inherited.outlets)
        await_old_orders()
        dataplane = AgentDataplane(nftables.run, self._settings, numbers)
        dataplane.remove_predecessor()
        return dataplane

    def _pass(self) -> None:
        seen, needs = self._observe()
        forwarding, datagrams = self._decider.step(seen)
        self._apply(forwarding, needs)
        self._channel.send(datagrams)
        self._router.survey.wanted = self._decider.wanted
        self._router.survey.has_orders = bool(self._decider.router.orders)
        self._flows = FlowFinder.of(self._decider, forwarding)
        published, slots = self._published
        has_moved = len(forwarding.entries) != slots and seen.now > published + _PUBLISH_GAP
        if needs.new_interval or has_moved or self._service.has_news:
            self._publish()

    def _observe(self) -> tuple[AgentObservation, Needs]:
        if self._router.update() and self._decider.router.orders:
            self._dataplane.repair_routes()
        area = None if self._foreign_marks else self._router.area
        if area and area.router != self._decider.network.area.router:
            raise InputError("ospfd's router ID has changed", fix="Start the agent again.")
        if self._inheritance and not holds_orders(self._netfilter, self._inheritance.table):
            self._inheritance = None
            self._dataplane.remove_predecessor()
        datagrams = self._channel.receive()
        now = time.monotonic()
        wall = time.time()
        needs = self._decider.needs(wall)
        sent_bytes = None
        if needs.sent_bytes:
            sent_bytes = {name: sent for name, (_, sent) in interface_bytes().items()}
        table = self._dataplane.table
        traffic = None
        if needs.traffic:
            seconds = now - self._counting_since
            traffic = read_traffic(self._netfilter, table, seconds, self._dataplane.count_one_in)
        if needs.new_interval and not self._inheritance:
            self._foreign_marks = foreign_marks(self._netfilter, table)
        predecessor = self._inheritance.predecessor if self._inheritance else None
        down = self._router.down
        seen = AgentObservation(now, wall, area, down, datagrams, sent_bytes, traffic, predecessor)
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
        return all(table.name != self._dataplane.table for table in read_tables(self._netfilter))

    def _trouble(self) -> str:
        if not self._foreign_marks:
            return self._router.trouble
        return (
            f"another program sets the mark {self._foreign_marks[0]:#x} on packets, which has bits"
            " of the agent's. Choose others with mark_mask under [kernel]"
        )

    def _publish(self) -> None:
        service = self._service
        now = time.monotonic()
        exposure = key_exposure(self._path.parent / self._config.key_file)
        service.warn([*agent_warnings(self._decider, now, self._trouble()), exposure])
        status = replace(
            snapshot(self._decider, now, time.time()),
            process=process_identity(os.getpid()) or "",
            warnings=tuple(map(str, service.warnings)),
            reloads=service.reloads,
            reload_error=service.reload_error,
        )
        self._published = (now, len(self._flows.forwarding.entries))
        if not self._inheritance:  # or the detours that are being taken over would seem to end
            record_changes(self._recorded, status, service.events)
            self._recorded = status
        self._status = status = replace(status, events=service.events.all()[-_LATEST_EVENTS:])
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
        self._router.survey.config = self._config
        self._decider.reload(self._settings)
        self._service.web.follow(self._config)
        log.info(f"Reloaded {self._path}.")
