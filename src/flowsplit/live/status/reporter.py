"""Tells people what the daemon does: the log, the state file, the page, and systemd."""

import math
import os
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from flowsplit.core.errors import InputError
from flowsplit.linux.process import process_identity
from flowsplit.linux.systemd import Supervisor
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState, Forwarding
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.saved import save_memory
from flowsplit.live.status.server import StatusServer
from flowsplit.live.status.snapshot import rule_states, snapshot
from flowsplit.live.status.state import HEARTBEAT, RuleState, SavedMemory, write_state

# Seconds between savings of the memory while nothing is decided differently. Only its measurements
# then change, and a restart can take them again.
_SAVE_EVERY = 5.0


@dataclass
class ConfigNews:
    """What `flowsplit run --reload` waits for."""

    config_file: str
    reloads: int = 0
    reload_error: str = ""


class Reporter:
    def __init__(
        self, supervisor: Supervisor, news: ConfigNews, read_hosts: Callable[[], dict[str, int]]
    ) -> None:
        self.journal = Journal()
        self.due = 0.0  # when to publish, even without news
        self._supervisor = supervisor
        self._news = news
        self._read_hosts = read_hosts
        self._server = StatusServer()
        self._process = process_identity(os.getpid())
        self._rules: tuple[RuleState, ...] = ()
        self._forwarding: Forwarding | None = None
        self._saved: SavedMemory | None = None
        self._next_save = 0.0
        self._unwritten = ""  # why the state file could not be written
        self._ready = False
        self._told = ""  # to systemd

    def close(self) -> None:
        self._server.port.close()

    def configured(self, controller: Controller, adopted: bool) -> None:
        self.journal.configured(controller.plan, adopted)
        self._server.follow(controller.plan.config)
        self._rules = rule_states(controller.plan)
        self.due = 0.0

    def report(
        self,
        controller: Controller,
        desired: DesiredState,
        problems: Iterable[str],
        sampled: bool,
    ) -> None:
        """`sampled` says that there are new figures."""
        news = self.journal.decided(controller, desired)
        problems = [*problems, str(self._server.port.warning or ""), self._unwritten]
        news = self.journal.complain(problems) or news
        if news or desired.endings or desired.forwarding is not self._forwarding:
            self._forwarding = desired.forwarding
            self._next_save = self.due = 0.0
        if not controller.memory.settled:  # there is nothing to tell yet
            self.due = math.inf
        elif not desired.requests.busy_at:  # the policy has yet to answer for the paths now in use
            self.due = 0.0
        elif sampled or not self._ready or time.monotonic() >= self.due:
            self.publish(controller)

    def publish(self, controller: Controller, stopped: bool = False) -> None:
        self.due = time.monotonic() + HEARTBEAT
        if stopped or time.monotonic() >= self._next_save:
            self._next_save = time.monotonic() + _SAVE_EVERY
            self._saved = save_memory(controller.memory)
        state = snapshot(
            controller,
            self.journal,
            process=None if stopped else self._process,
            rules=self._rules,
            memory=self._saved,
            **vars(self._news),
        )
        if controller.plan.config.metrics_port:
            self._server.history.add(state, self._read_hosts)
            self._server.state = state
            if self._server.port.warning:
                self._server.follow(controller.plan.config)
        try:
            write_state(state)
            self._unwritten = ""
        except InputError as error:
            self._unwritten = f"status will be out of date: {error}"
        if not self._ready:
            self._ready = True
            self._supervisor.ready()
        paths = ", ".join(f"{path.name} is {path.state}" for path in state.paths)
        if (summary := ". ".join((*state.problems[:1], paths))) != self._told:
            self._told = summary
            self._supervisor.status(summary)
