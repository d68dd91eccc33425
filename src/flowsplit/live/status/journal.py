"""The daemon's account of itself: its log, and tallies of what has happened."""

import logging
import time
from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import replace

from flowsplit.core.units import counted, show_rate
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.conditions import is_judged, link_condition
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState, Move
from flowsplit.live.decide.memory import PathMemory
from flowsplit.live.status.state import RouterEvent

log = logging.getLogger("flowsplit")

_MOVES_KEPT = 20  # these and the events are in every writing of the state
_EVENTS_KEPT = 50


class Journal:
    def __init__(self) -> None:
        self.moves: deque[Move] = deque(maxlen=_MOVES_KEPT)
        self.events: deque[RouterEvent] = deque(maxlen=_EVENTS_KEPT)
        self.failures: Counter[str] = Counter()
        self.bins_moved = 0
        self.repairs = 0
        self.problems: tuple[str, ...] = ()
        self._words: dict[str, list[str]] = {}  # by path: how each IP version was last reported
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
        self._words.clear()

    def decided(self, controller: Controller, desired: DesiredState) -> bool:
        """Log what is new, and return whether anything is."""
        if not controller.memory.settled:
            return False
        if self._opening:
            log.info(self._opening)
            self._opening = ""
        news = desired.reviewed and self._note_health(controller)
        for event in desired.events:
            self.events.append(RouterEvent(time.time(), *event))
            if event.state in ("spent", "drained") or event.reason.endswith(("spent", "drained")):
                log.info(f"{event.path} is {event.state}: {event.reason}")
        if not desired.plan.placing:  # a rota's bins hold no flows
            self._note_moves(desired.moves)
        return bool(news or desired.events or desired.moves)

    def repaired(self, repairs: Iterable[str]) -> None:
        for repair in repairs:
            self.repairs += 1
            log.info(repair)

    def complain(self, problems: Iterable[str]) -> bool:
        """Log each problem once, however long it lasts. Returns whether they have changed."""
        before = self.problems
        self.problems = tuple(dict.fromkeys(filter(None, problems)))
        for problem in self.problems:
            if problem not in before:
                log.warning(f"warning: {problem}")
        return self.problems != before

    def _note_health(self, controller: Controller) -> bool:
        plan = controller.plan
        pairs = zip(plan.paths, controller.paths, strict=True)
        news = [self._note_path(plan, path.name, known) for path, known in pairs]
        if all(map(is_judged, controller.paths)):
            all_down = not any(link.health.up for path in controller.paths for link in path.links)
            if all_down and not self._all_down:
                log.warning("every path is down: traffic follows the main table")
            self._all_down = all_down
        return any(news)

    def _note_path(self, plan: Plan, name: str, path: PathMemory) -> bool:
        conditions = [link_condition(link.health, plan.config.health) for link in path.links]
        words: list[str] = [word for word, _ in conditions]
        before = self._words.get(name)
        if words == before or (before is None and not is_judged(path)):
            return False
        self._words[name] = words
        if before is None:
            log.info(f"{name}: {', '.join(_descriptions(path, conditions))}")
            return True
        if set(words) == {"down"}:
            self.failures[name] += 1
        for version, was, (word, reason) in zip(VERSIONS, before, conditions, strict=True):
            if word != was:
                log.info(f"{name} is {word} for IPv{version}" + (f": {reason}" if reason else ""))
        return True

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


def _descriptions(path: PathMemory, conditions: Iterable[tuple[str, str]]) -> Iterable[str]:
    for version, link, (word, reason) in zip(VERSIONS, path.links, conditions, strict=True):
        gateway = link.health.uplink.gateway
        via = f" via {gateway}" if gateway else ""
        yield f"IPv{version}{via} {word}" + (f" ({reason})" if reason else "")
