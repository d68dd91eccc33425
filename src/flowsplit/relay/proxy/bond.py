"""The proxy's dealings with one relay."""

import socket
import time
from collections.abc import Sequence

from flowsplit.relay.carrier import reset, splice
from flowsplit.relay.control import BondPath, ProxyOrders
from flowsplit.relay.frames import Destination, Frame, Kind
from flowsplit.relay.proxy.calls import ProxiedCalls
from flowsplit.relay.proxy.detour import DetourMeter
from flowsplit.relay.proxy.paths import Dialler, PathWatch
from flowsplit.relay.proxy.pool import CarrierPool

# Seconds without any answer from the relay after which its connections are reset. Until then they
# may still come back to life, as when all paths were down for a moment.
_GIVE_UP_AFTER = 60.0
_COPIES = 2  # of each datagram of a call: any one path may die


class RelayBond:
    def __init__(self, orders: ProxyOrders, calls: ProxiedCalls) -> None:
        self.orders = orders
        self.watches: dict[BondPath, PathWatch] = {}
        self.detour = DetourMeter()
        self._calls = calls
        self._dialler = Dialler(orders)
        self.pool = CarrierPool(self._dialler, self._first_path)
        self._bonded: set[BondPath] = set()
        self._heard = time.monotonic()

    def answering(self) -> list[PathWatch]:
        """The nearest first."""
        watches = (watch for watch in self.watches.values() if watch.round_trip is not None)
        return sorted(watches, key=lambda watch: watch.round_trip or 0)

    def follow(self, paths: Sequence[BondPath]) -> None:
        for path in self.watches.keys() - set(paths):
            self.watches.pop(path).task.cancel()
        for path in paths:
            if path not in self.watches:
                self.watches[path] = PathWatch(path, self._dialler, self._calls.deliver)
        self.tend()

    def tend(self) -> None:
        answering = self.answering()
        for watch in self.watches.values():
            watch.carries_calls = watch in answering[:_COPIES]
            self._heard = max(self._heard, watch.heard)
        bonded = {watch.path for watch in answering if not watch.strips_mptcp}
        if not bonded >= self._bonded:
            self.pool.start_afresh()
        self._bonded = bonded
        self.pool.tend()

    def is_lost(self) -> bool:
        return time.monotonic() - self._heard > _GIVE_UP_AFTER

    def send_call(self, frame: Frame) -> None:
        for watch in self.watches.values():
            if watch.carries_calls and watch.outbox:
                watch.outbox.put(frame)

    async def carry(self, client: socket.socket, destination: Destination) -> None:
        """The client's first bytes follow the order to connect at once."""
        try:
            carrier = await self.pool.take()
        except BaseException:
            reset(client)
            raise
        generation = self.pool.generation
        try:
            await carrier.send(Frame(Kind.OPEN, destination.pack()))
            await splice(client, carrier, lambda took: self._opened(destination, took))
        except BaseException:
            reset(client)
            carrier.close()
            raise
        self.pool.give_back(carrier, generation)

    def _opened(self, destination: Destination, took: float) -> None:
        for nearest in self.answering()[:1]:
            self.detour.sample(destination.address, (nearest.round_trip or 0) + took, nearest.path)

    def _first_path(self) -> BondPath | None:
        return next((watch.path for watch in self.answering() if not watch.strips_mptcp), None)
