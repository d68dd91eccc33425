"""The health of all paths, and what can only be told by setting them side by side."""

import itertools
import math
import selectors
import time
from collections.abc import Callable, Mapping

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.values import Address
from flowsplit.live.health.inquiry import Inquiry, witnesses
from flowsplit.live.health.quality import Fill
from flowsplit.live.health.traffic import Contacts
from flowsplit.live.health.watcher import UNANSWERED, Watcher
from flowsplit.live.kernel.counters import Tallies
from flowsplit.live.kernel.links import Key, Links

ReadContacts = Callable[[str], list[tuple[Address, int, int]]]

_LEAST_QUEUEING_RATE = 500e3  # bit/s: a call or two cannot keep any usable line's queue full
_IDLE_RATE = 20e3  # bit/s: above our own probes by TCP, and below a call
_WITNESSES = 2  # of those that have answered, and as many of those that were called
_LEAST_SHORTFALL = 2  # calls


class Monitor:
    """`known` says which paths were up, if an earlier run has found that out."""

    def __init__(self, selector: selectors.BaseSelector, known: Mapping[Key, bool]) -> None:
        self.watchers: dict[Key, Watcher] = {}
        self._selector, self._known = selector, dict(known)

    def follow(self, plan: Plan, links: Links) -> None:
        """Take a new plan, or a new survey of the links."""
        self._plan, settings = plan, plan.config.health
        for key in self.watchers.keys() - links.keys():
            self.watchers.pop(key).close()
        for path, version in itertools.product(plan.paths, VERSIONS):
            if (key := (path.name, version)) not in self.watchers:
                self.watchers[key] = Watcher(self._selector, settings, self._known.pop(key, None))
            self.watchers[key].follow(path, links[key], settings)
        self.rows = [[self.watchers[path.name, v] for v in VERSIONS] for path in plan.paths]

    def tick(self, now: float) -> float:
        """Judge, and send what is due. Returns when the next probe is."""
        return min([watcher.tick(now) for watcher in self.watchers.values()])

    def settle(self) -> None:
        """Probe until every path has either answered or had its time to."""
        while True:
            wake = self.tick(time.monotonic())
            if all(watcher.health.up is not None for watcher in self.watchers.values()):
                return
            for key, _ in self._selector.select(max(wake - time.monotonic(), 0)):
                key.data(time.monotonic())

    def counted(self, now: float, tallies: Tallies, rates: Floats, capacities: Floats) -> None:
        """Take in the traffic. `rates` and `capacities` have a row for each path: in, and out."""
        # A path that has just gone quiet may need a metered one at any moment.
        needed = any(w.health.up and w.health.overdue for w in self.watchers.values())
        for row, used, limits in zip(self.rows, rates.tolist(), capacities.tolist(), strict=True):
            busy = [
                (rate, limit)
                for rate, limit in zip(used, limits, strict=True)
                if rate > _LEAST_QUEUEING_RATE
            ]
            part = max((rate / limit for rate, limit in busy), default=0)
            for version, watcher in zip(VERSIONS, row, strict=True):
                watcher.fill = Fill(bool(busy), part > 0.5, part > 0.9)
                idle = sum(used) < _IDLE_RATE and not needed
                watcher.thrifty = idle and watcher.path.config.quota is not None
                if watcher.link.routable:
                    names = (f"{name}{version}_{watcher.path.slot}" for name in Contacts._fields)
                    watcher.traffic.counted(now, Contacts(*(tallies[n].packets for n in names)))

    def inquire(self, now: float, read_contacts: ReadContacts) -> None:
        """Open an inquiry into each path whose traffic or probes go unanswered."""
        for version, column in zip(VERSIONS, zip(*self.rows, strict=True), strict=True):
            for watcher in column:
                if watcher.inquiry or now < watcher.next_inquiry or not _may_ask(watcher):
                    continue
                others = [w for w in column if w is not watcher and w.health.up and _may_ask(w)]
                thorough = now >= watcher.next_thorough and self._falls_short(now, watcher, others)
                control = min(
                    others, key=lambda w: (w.doubtful(now), w.path.config.level), default=None
                )
                if watcher.health.up and watcher.health.overdue:  # its probes will fail it anyway
                    control, thorough = None, False
                elif not (control and (thorough or self._is_suspect(now, watcher, column))):
                    continue
                found = [read_contacts(f"{name}{version}") for name in ("answered", "called")]
                beyond = [[c for c in some if self._is_beyond(c[0], column)] for some in found]
                watcher.next_inquiry = now + 1
                if targets := witnesses([c for some in beyond for c in some[:_WITNESSES]]):
                    other = control.prober if control else None
                    watcher.inquiry = Inquiry(now, targets, watcher.prober, other, thorough)
                    watcher.inquiry.binding = self._plan.config.pins or watcher.witnessed > 0

    def up(self) -> Bools:
        """Per path and IP version."""
        return np.array([[bool(w.health.up) for w in row] for row in self.rows], np.bool_)

    def usable(self) -> Bools:
        """Those that are up, less the degraded ones where there is a better."""
        usable = self.up()
        for version, column in enumerate(zip(*self.rows, strict=True)):
            working = [w for w in column if w.health.up and w.path.config.size("sent")]
            if bad := [watcher for watcher in working if watcher.complaint]:
                kept = min(bad, key=_badness) if len(bad) == len(working) else None
                for watcher in bad:
                    watcher.favoured = usable[column.index(watcher), version] = watcher is kept
        return usable

    def doubtful(self, now: float) -> Bools:
        """Per path."""
        return np.array([any(w.doubtful(now) for w in row) for row in self.rows], np.bool_)

    def delay_spread(self) -> float:
        """By how much the usual round trips of the paths that are up differ."""
        usual = [q.usual for w in self.watchers.values() if w.health.up and (q := w.quality)]
        return max(usual, default=0.0) - min(usual, default=0.0)

    def close(self) -> None:
        for watcher in self.watchers.values():
            watcher.close()

    def _is_suspect(self, now: float, watcher: Watcher, column: tuple[Watcher, ...]) -> bool:
        health = watcher.health
        if health.reason == UNANSWERED:
            return True
        if self._plan.config.pins or not health.up:
            return bool(health.up) and watcher.traffic.unanswered(now)
        # Answers may return by any path, and a path's own address need not reach beyond its far
        # end. So only the total tells, and only for a path that has once reached a witness.
        untried = watcher.witnessed < 0 and any(w.traffic.shortfall(now)[0] for w in column)
        return untried or _total_shortfall(now, column) >= _LEAST_SHORTFALL

    def _falls_short(self, now: float, watcher: Watcher, others: list[Watcher]) -> bool:
        """Whether clearly more of its calls go unanswered than of the best other path's."""
        calls, short = watcher.traffic.shortfall(now)
        if short < _LEAST_SHORTFALL or not watcher.health.up:
            return False
        if (
            not self._plan.config.pins
            and _total_shortfall(now, (watcher, *others)) < _LEAST_SHORTFALL
        ):
            return False
        best = min(
            (max(s, 0) / c for c, s in (w.traffic.shortfall(now) for w in others) if c), default=0
        )
        return short / calls > 2 * best + self._plan.config.health.max_loss / 2

    @staticmethod
    def _is_beyond(address: Address, column: tuple[Watcher, ...]) -> bool:
        """A modem, or anything else that only one path leads to, is no witness."""
        near = (n for watcher in column for n in watcher.link.attached)
        local = address.is_multicast or address.is_link_local or address.is_reserved
        return not (local or any(address in network for network in near))


def _may_ask(watcher: Watcher) -> bool:
    return not watcher.link.fault and watcher.path.config.probe != ()


def _total_shortfall(now: float, watchers: tuple[Watcher, ...]) -> int:
    return sum(watcher.traffic.shortfall(now)[1] for watcher in watchers)


def _badness(watcher: Watcher) -> tuple[bool, float]:
    """Delay is the lesser evil. The one in use stays unless another is twice as good."""
    if not (quality := watcher.quality):
        return True, math.inf
    return quality.lossy, (quality.loss if quality.lossy else quality.delay) / (
        1 + watcher.favoured
    )
