"""The proxy's link to one relay: its paths, its spare carriers, and whether it is still there."""

import asyncio
import math
import time
from collections.abc import Iterator
from dataclasses import replace

from flowsplit.relay.carrier import GONE_AFTER
from flowsplit.relay.control import BondPath, Member, PathReport, ProxyOrders
from flowsplit.relay.frames import LONGEST_BODY, Hello, Pong
from flowsplit.relay.outbox import Outbox
from flowsplit.relay.proxy.calls import ProxiedCalls
from flowsplit.relay.proxy.chooser import DOWN, UP, BondLine, Chooser
from flowsplit.relay.proxy.paths import PATIENCE, Dialler, PathWatch
from flowsplit.relay.proxy.pool import CarrierPool
from flowsplit.relay.proxy.trial import PathTrials

_COPIES = 2  # of each datagram of a call: any one path may die


class RelayBond:
    def __init__(self, orders: ProxyOrders, calls: ProxiedCalls) -> None:
        self.watches: dict[BondPath, PathWatch] = {}
        self.chooser = Chooser()
        self.hello: Hello | None = None  # a relay of version 1 sends none
        self.connections: set[asyncio.Task[None]] = set()
        self._calls = calls
        self.dialler = Dialler(orders, self._hear)
        self.pool = CarrierPool(self.dialler, self.first_path)
        self.trials = PathTrials(self.dialler)
        self._members: dict[int, Member] = {}  # by slot
        self._usable: set[tuple[BondPath, int]] = set()  # each with its count of reconnections
        self._changed = -math.inf  # when a path last left the bond, or came back anew
        self._heard = time.monotonic()

    @property
    def pong(self) -> Pong | None:
        """What the relay last said of itself, if it answers."""
        return next((watch.pong for watch in self._answering()), None)

    @property
    def is_prompt(self) -> bool:
        """Whether nothing hints that the relay, or a path to it, has just failed."""
        return all(watch.is_prompt for watch in self._bonded())

    def follow(self, orders: ProxyOrders | None) -> None:
        """Take the paths to use. Without orders there are none, but connections go on."""
        paths = orders.paths if orders else ()
        self._members = {member.slot: member for member in orders.members} if orders else {}
        for path in self.watches.keys() - set(paths):
            self.watches.pop(path).task.cancel()
        for path in paths:
            if path not in self.watches:
                self.watches[path] = PathWatch(path, self.dialler, self._calls.hear)
            self.watches[path].is_barred = bool(orders and path.slot in orders.barred)
        self.tend()

    def tend(self) -> None:
        """Call it a few times a second."""
        answering = self._answering()
        for watch in self.watches.values():
            watch.carry_calls(watch in answering[:_COPIES])
            self._heard = max(self._heard, watch.heard)
        if time.monotonic() - self._heard > GONE_AFTER:
            self._reset_connections()
        bonded = self._bonded()
        usable = {(watch.path, watch.reconnections) for watch in bonded}
        if not usable >= self._usable:
            self._changed = time.monotonic()
            self.pool.start_afresh()
        self._usable = usable
        self.pool.tend()
        # Not while a path is still connecting, which would need a trial of its own.
        if self.hello and not any(watch.is_connecting for watch in self.watches.values()):
            self.trials.tend([watch for watch in answering if not watch.strips_mptcp])
        is_lopsided = len(bonded) > 1 and not self.chooser.can_gain(DOWN)
        if self.chooser.shortfall or is_lopsided or any(watch.is_barred for watch in answering):
            self.trials.doubt()
        self.chooser.follow([self._line(watch) for watch in bonded])

    def has_answered_since(self, moment: float) -> bool:
        """Whether the relay has since answered by every path in the bond, and none has changed."""
        heard = min((watch.heard for watch in self._bonded()), default=moment)
        return heard > moment and self._changed < moment - PATIENCE

    def reports(self) -> Iterator[PathReport]:
        for watch in self.watches.values():
            download, upload = self.trials.rates(watch.path.slot)
            yield replace(watch.report(), download=download, upload=upload)

    def call_outboxes(self) -> list[Outbox]:
        return [w.outbox for w in self.watches.values() if w.carries_calls and w.outbox]

    def first_path(self) -> PathWatch | None:
        """The path in the bond that brings one frame soonest. A short connection takes no other."""

        def delay(watch: PathWatch) -> float:
            line = self._line(watch)
            return line.round_trip + (8 * LONGEST_BODY / line.rates[0] if line.rates[0] else 0.0)

        return min(self._bonded(), key=delay, default=None)

    def _answering(self) -> list[PathWatch]:
        """The paths by which the relay answers, the nearest first."""
        watches = (watch for watch in self.watches.values() if watch.round_trip is not None)
        return sorted(watches, key=lambda watch: watch.round_trip or 0)

    def _bonded(self) -> list[PathWatch]:
        members = (watch for watch in self._answering() if watch.path.slot in self._members)
        return [watch for watch in members if not watch.strips_mptcp]

    def _line(self, watch: PathWatch) -> BondLine:
        slot = watch.path.slot
        member = self._members[slot]
        rates = [member.download, member.upload]
        may_be_faster = [False, False]
        for way, tried in enumerate(self.trials.rates(slot)):
            if tried and tried >= (rates[way] or 0) and self.trials.was_too_fast(slot, way == UP):
                rates[way] = tried
                may_be_faster[way] = True
        return BondLine(watch.round_trip or 0.0, rates, may_be_faster)

    def _hear(self, hello: Hello) -> None:
        if self.hello and hello.instance != self.hello.instance:  # the relay has started again
            self._reset_connections()
            self.pool.start_afresh()
        self.hello = hello

    def _reset_connections(self) -> None:
        for task in self.connections:
            task.cancel()
