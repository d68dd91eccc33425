"""The daemon's account of itself: its log, and tallies of what has happened."""

import logging
import os
import time
from collections import Counter, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from flowsplit.core.units import counted, show_rate, show_size
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.duty import Duty
from flowsplit.live.health.watcher import Watcher
from flowsplit.live.kernel.meter import Sample
from flowsplit.live.status.hooks import Hooks
from flowsplit.live.status.state import Condition, Event, Move, RuleState, process_identity
from flowsplit.live.steering import Steering

log = logging.getLogger("flowsplit")

_MOVES_KEPT, _EVENTS_KEPT = 20, 50
_ALL_DOWN = "every path is down: traffic follows the main table"


class Journal:
    def __init__(self) -> None:
        self.samples: Mapping[str, Sample] = {}  # the last interval's traffic
        self.process = process_identity(os.getpid())
        self.moves: deque[Move] = deque(maxlen=_MOVES_KEPT)
        self.failures: Counter[str] = Counter()
        self.bins_moved = self.repairs = 0
        self.events: deque[Event] = deque(maxlen=_EVENTS_KEPT)
        self.rules: tuple[RuleState, ...] = ()
        self.program: Sequence[str] = ()
        self._hooks, self._placing = Hooks(), False
        self._conditions: dict[str, str] = {}
        self._words: dict[str, list[str]] = {}  # by path: how each IP version was last reported
        self._complaints: dict[str, str] = {}

    def configured(
        self, steering: Steering, rows: Sequence[Sequence[Watcher]], duty: Duty, adopted: bool
    ) -> None:
        plan, config = steering.plan, steering.plan.config
        what = "the balancer" if plan.placing else counted(plan.bins, "bin")
        self._placing = plan.placing
        log.info(
            f"{'adopted' if adopted else 'installed'} {what} over"
            f" {counted(len(plan.paths), 'path')}: {config.mode} mode, policy {config.policy},"
            f" seed {plan.seed}"
        )
        for path, row in zip(plan.paths, rows, strict=True):
            log.info(f"{path.name}: {', '.join(map(_described, VERSIONS, row))}")
            self._words[path.name] = [_standing(watcher)[0] for watcher in row]
        self.program = config.on_change
        numbers = {preference: number for number, preference in enumerate(plan.preferences)}
        self.rules = tuple(
            RuleState(r.name, r.conditions, r.versions, numbers[r.preference]) for r in config.rule
        )
        self._conditions = {p.name: self._conditions.get(p.name, "up") for p in plan.paths}
        self._tell(rows, duty)
        if not steering.up.any():
            log.warning(_ALL_DOWN)

    def moved(self, moves: Iterable[Move]) -> None:
        for move in () if self._placing else moves:  # a rota's bins hold no flows
            self.bins_moved += move.count
            named = " ".join(map(str, move.bins)) + (" ..." if move.count > len(move.bins) else "")
            log.log(
                logging.DEBUG if move.routine else logging.INFO,
                f"moved {counted(move.count, 'bin')} ({named}; {show_rate(move.rate)})"
                f" from {move.source} to {move.destination}: {move.reason}",
            )
            if not move.routine:
                self.moves.append(replace(move, time=time.time()))

    def health_changed(self, rows: Sequence[Sequence[Watcher]], duty: Duty) -> str:
        """Log what has changed since the last call, and return that in a few words."""
        news = []
        for row in rows:
            name, standings = row[0].path.name, [_standing(watcher) for watcher in row]
            before, after = self._words[name], [word for word, _ in standings]
            if before == after:
                continue
            self._words[name] = after
            self.failures[name] += set(after) == {"down"}
            for version, was, (word, reason) in zip(VERSIONS, before, standings, strict=True):
                if word != was:
                    log.info(f"{name} is {word} for IPv{version}{reason and ': '}{reason}")
                    news.append(f"{name} is {word}{reason and f' ({reason})'}")
        if news and not any(watcher.health.up for row in rows for watcher in row):
            log.warning(_ALL_DOWN)
        told = self._tell(rows, duty)
        return "; ".join(dict.fromkeys(news or told))

    def _tell(self, rows: Sequence[Sequence[Watcher]], duty: Duty) -> list[str]:
        """Note, and pass to `on_change`, what has become of each path as a whole."""
        told = []
        for index, row in enumerate(rows):
            name, (word, reason) = row[0].path.name, condition(row, duty, index)
            if (was := self._conditions[name]) != word:
                self._conditions[name] = word
                event = Event(time.time(), name, word, reason or f"it was {was}")
                self.events.append(event)
                told.append(f"{name} is {word}")
                if {was, word} & {"spent", "drained"}:
                    log.info(f"{name} is {word}: {event.reason}")
                if self.program:
                    self._hooks.start(self.program, event)
        return told

    def repaired(self, what: str) -> None:
        self.repairs += 1
        log.info(what)

    def complain(self, topic: str, problem: object) -> None:
        """Log a problem once, however often it recurs; None says that it has passed."""
        if problem is None:
            self._complaints.pop(topic, None)
        elif self._complaints.get(topic) != str(problem):
            self._complaints[topic] = str(problem)
            log.warning(f"{topic}: {problem}")


def condition(row: Sequence[Watcher], duty: Duty, path: int) -> tuple[Condition, str]:
    """A word for the path as a whole, and the reason."""
    if not any(watcher.health.up for watcher in row):
        return "down", max(row, key=lambda watcher: watcher.link.routable).health.reason
    if duty.drained[path]:
        return "drained", "an operator asked for it"
    if duty.spent[path]:
        return "spent", f"it has used its quota of {show_size(row[0].path.config.quota or 0)}"
    complaint = next(filter(None, (watcher.complaint for watcher in row)), "")
    return "degraded" if complaint else "up", complaint


def _standing(watcher: Watcher) -> tuple[str, str]:
    """A word for it, and the reason."""
    if not watcher.health.up:
        return "down", watcher.health.reason
    return "degraded" if watcher.complaint else "up", watcher.complaint


def _described(version: int, watcher: Watcher) -> str:
    via = f" via {watcher.link.gateway}" if watcher.link.gateway else ""
    word, reason = _standing(watcher)
    return f"IPv{version}{via} {word}{reason and f' ({reason})'}"
