"""Tells people what the daemon does: the log, the state, the page, and the metrics."""

import functools
import json
import math
import os
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from flowsplit.linux.process import process_identity
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState, Forwarding
from flowsplit.live.saved.memory import save_memory
from flowsplit.live.saved.state import (
    HEARTBEAT,
    Dropouts,
    RouterEvent,
    RuleState,
    SavedMemory,
    State,
)
from flowsplit.live.status.history import History
from flowsplit.live.status.journal import Journal
from flowsplit.live.status.metrics import exposition
from flowsplit.live.status.snapshot import rule_states, snapshot
from flowsplit.service.service import Service
from flowsplit.service.warnings import DaemonWarning
from flowsplit.service.webserver import Response

# Seconds between savings of the memory while nothing is decided differently. Only its measurements
# then change, and a restart can take them again.
_SAVE_EVERY = 5.0
_EVENTS_SHOWN = 50  # in the state, and so on the page
_DAY = 86400.0  # seconds
_PAGE_FILES = {"/": ("page.html", "text/html"), "/page.js": ("page.js", "text/javascript")}


class Reporter:
    _state: State  # the latest, once there is one

    def __init__(
        self, service: Service, config_file: Path, read_hosts: Callable[[], dict[str, int]]
    ) -> None:
        self.journal = Journal(service.events.add, service.events.all())
        self.due = 0.0  # when to publish, even without news
        self._service = service
        self._config_file = str(config_file)
        self._read_hosts = read_hosts
        self._history = History()
        self._process = process_identity(os.getpid())
        self._rules: tuple[RuleState, ...] = ()
        self._forwarding: Forwarding | None = None
        self._saved: SavedMemory | None = None
        self._next_save = 0.0
        service.on_scrape(lambda: exposition(self._state))
        service.pages["/page.json"] = self._page_data
        for place, (name, kind) in _PAGE_FILES.items():
            service.pages[place] = functools.partial(_page_file, name, kind)

    def configured(self, controller: Controller, adopted: bool) -> None:
        self.journal.configured(controller.plan, adopted)
        self._service.web.follow(controller.plan.config)
        self._rules = rule_states(controller.plan)
        self.due = 0.0

    def report(
        self,
        controller: Controller,
        desired: DesiredState,
        warnings: Iterable[DaemonWarning | None],
        sampled: bool,
    ) -> None:
        """Call it after every pass. `sampled` says that there are new figures."""
        news = [
            self.journal.decided(time.monotonic(), controller),
            self._service.warn(warnings),
            self._service.has_news,
            desired.endings,
            controller.latest.tunnels.dropouts,
            desired.forwarding is not self._forwarding,
        ]
        if any(news):
            self._forwarding = desired.forwarding
            self._next_save = self.due = 0.0
        if not controller.latest.health.settled:  # there is nothing to tell yet
            self.due = math.inf
        elif not desired.requests.busy_at:  # the policy has yet to answer for the paths now in use
            self.due = 0.0
        elif sampled or not self._saved or time.monotonic() >= self.due:
            self.publish(controller)

    def publish(self, controller: Controller, stopped: bool = False) -> None:
        service = self._service
        self.due = time.monotonic() + HEARTBEAT
        if stopped or time.monotonic() >= self._next_save:
            self._next_save = time.monotonic() + _SAVE_EVERY
            self._saved = save_memory(controller.memory)
        state = self._state = snapshot(
            controller,
            self.journal,
            process=None if stopped else self._process,
            rules=self._rules,
            memory=self._saved,
            events=tuple(map(RouterEvent.of, service.events.all()[-_EVENTS_SHOWN:])),
            problems=tuple(map(str, service.warnings)),
            config_file=self._config_file,
            reloads=service.reloads,
            reload_error=service.reload_error,
        )
        if controller.plan.config.metrics_port:
            self._history.add(state, self._read_hosts)
        summary = ", ".join(f"{path.name} is {path.state}" for path in state.paths)
        service.publish(state.model_dump_json().encode(), summary)

    def _page_data(self) -> Response:
        recent = (event for event in self._service.events.all() if event.time > time.time() - _DAY)
        document = self._history.document(self._state, Dropouts.among(recent))
        return Response(json.dumps(document), "application/json")


def _page_file(name: str, kind: str) -> Response:
    return Response(Path(__file__).with_name(name).read_text(encoding="utf-8"), kind)
