"""The daemon's account of itself: its log, its events, and tallies of what has happened."""

import logging
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from flowsplit.core.units import counted, show_rate, show_time
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.relay import RELAY
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import Dropout, Move
from flowsplit.live.decide.health.report import HealthReport, LinkReport
from flowsplit.live.saved.state import Dropouts
from flowsplit.relay.control import CONNECTING
from flowsplit.service.events import Event

log = logging.getLogger("flowsplit")

_MOVES_KEPT = 20  # they are in every writing of the state


class Journal:
    """Notes what each decision changes. `record` is `EventLog.add`, and
    `earlier` are the events that are on record already."""

    def __init__(self, record: Callable[..., None], earlier: Iterable[Event]) -> None:
        self.moves: deque[Move] = deque(maxlen=_MOVES_KEPT)
        self.failures: Counter[str] = Counter()
        self.bins_moved = 0
        self.repairs = 0
        self.dropouts = Dropouts()
        self._record = record
        # By path: the conditions of its IP versions, and since when it has had them.
        self._conditions: dict[str, tuple[list[str], float]] = {}
        self._aspects: dict[tuple[str, str], str] = {}  # each one's state, by subject and aspect
        for event in earlier:
            if event.subject == RELAY:
                self._aspects[RELAY, RELAY] = event.state
        self._all_down = False
        self._opening = ""  # to be logged once the paths are in use

    def configured(self, plan: Plan, adopted: bool) -> None:
        config = plan.config
        what = "the balancer" if plan.placing else counted(plan.bins, "bin")
        self._opening = (
            f"{'adopted' if adopted else 'installed'} {what} over"
            f" {counted(len(plan.paths), 'path')}: {config.mode} mode, policy {config.policy},"
            f" seed {plan.seed}"
        )
        self._conditions.clear()

    def decided(self, now: float, controller: Controller) -> bool:
        """Note what the last decision changed, and return whether it changed anything."""
        health, steering, *_ = controller.latest
        for dropout in controller.latest.tunnels.dropouts:
            self._note_dropout(dropout)
        if not (health.settled and (health.fresh or steering.moves)):
            return False
        if self._opening:
            log.info(self._opening)
            self._opening = ""
        logged = self._log_health(now, controller.plan, health)
        for event in steering.events:
            self._record(*event)
            if event.path not in logged:
                log.info(f"{event.path} is {event.state}: {event.reason}")
        changed = self._record_aspects(now, controller)
        if not controller.plan.placing:  # or else the bins hold no flows
            self._note_moves(steering.moves)
        return bool(logged or changed or steering.events or steering.moves)

    def repaired(self, repairs: Iterable[str]) -> None:
        for repair in repairs:
            self.repairs += 1
            log.info(repair)

    def _note_dropout(self, dropout: Dropout) -> None:
        hidden = 1 if dropout.hidden else 0
        before = self.dropouts
        used = before.backup_bytes + dropout.backup_bytes
        self.dropouts = Dropouts(before.count + 1, before.hidden + hidden, used)
        effect = "hidden from calls" if dropout.hidden else "which no other path could hide"
        self._record(
            dropout.path,
            "back from a dropout",
            f"{show_time(round(dropout.seconds, 1))}, {effect}",
            seconds=round(dropout.seconds, 2),
            hidden=hidden,
            backup_bytes=dropout.backup_bytes,
        )

    def _log_health(self, now: float, plan: Plan, health: HealthReport) -> list[str]:
        """Log each IP version whose condition has changed. Returns the names of their paths."""
        pairs = zip(plan.paths, health.paths, strict=True)
        logged = [path.name for path, links in pairs if self._log_path(now, path.name, links)]
        links = [link for row in health.paths for link in row]
        if all(link.judged for link in links):
            all_down = not any(link.up for link in links)
            if all_down and not self._all_down:
                log.warning("every path is down: traffic follows the main table")
            self._all_down = all_down
        return logged

    def _log_path(self, now: float, name: str, links: Sequence[LinkReport]) -> bool:
        conditions: list[str] = [link.condition for link in links]
        before, _ = self._conditions.get(name, (None, now))
        if conditions == before or (before is None and not all(link.judged for link in links)):
            return False
        self._conditions[name] = (conditions, now)
        if before is None:
            log.info(f"{name}: {', '.join(map(_describe, VERSIONS, links))}")
            return True
        if not any(link.up for link in links):
            self.failures[name] += 1
        for version, was, link in zip(VERSIONS, before, links, strict=True):
            if link.condition != was:
                reason = f": {link.reason}" if link.reason else ""
                log.info(f"{name} is {link.condition} for IPv{version}{reason}")
        return True

    def _record_aspects(self, now: float, controller: Controller) -> bool:
        """Record the changes that `on_change` is not told of. Returns whether there were any."""
        changed = False
        for subject, aspect, state, reason in self._present_aspects(now, controller):
            # The first state of an aspect is news only if it is a relay that does not work.
            before = self._aspects.get((subject, aspect), "up" if aspect == RELAY else state)
            self._aspects[subject, aspect] = state
            if state != before:
                self._record(subject, state, reason or f"it was {before}")
                changed = True
        return changed

    def _present_aspects(
        self, now: float, controller: Controller
    ) -> Iterator[tuple[str, str, str, str]]:
        """The subject, aspect, state and reason of each."""
        plan = controller.plan
        bond = controller.latest.bond.bond
        if bond and bond.trouble != CONNECTING:
            yield RELAY, RELAY, "down" if bond.trouble else "up", bond.trouble
        for path, links in zip(plan.paths, controller.latest.health.paths, strict=True):
            if controller.memory.steering.paths[path.slot].overflowing:
                yield path.name, "overflow", "taking overflow", "the paths before it are full"
            else:
                yield path.name, "overflow", "taking no overflow", ""
            # When a whole path fails or returns, its IP versions do so a moment apart.
            _, since = self._conditions.get(path.name, (None, now))
            if any(link.up for link in links) and now - since > plan.config.health.down_after:
                for version, link in zip(VERSIONS, links, strict=True):
                    state = f"{'up' if link.up else 'down'} for IPv{version}"
                    yield path.name, f"IPv{version}", state, "" if link.up else link.reason

    def _note_moves(self, moves: Iterable[Move]) -> None:
        for move in moves:
            self.bins_moved += move.count
            named = " ".join(map(str, move.bins)) + (" ..." if move.count > len(move.bins) else "")
            log.log(
                logging.DEBUG if move.routine else logging.INFO,
                f"moved {counted(move.count, 'bin')} ({named}; {show_rate(move.rate)})"
                f" from {move.source} to {move.destination}: {move.reason}",
            )
            if not move.routine:
                self.moves.append(replace(move, time=time.time()))


def _describe(version: int, link: LinkReport) -> str:
    via = f" via {link.uplink.gateway}" if link.uplink.gateway else ""
    return f"IPv{version}{via} {link.condition}" + (f" ({link.reason})" if link.reason else "")
