"""Carriers that are opened ahead, so that a new connection waits for no handshake."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from flowsplit.linux.system import KernelError
from flowsplit.relay.carrier import Carrier
from flowsplit.relay.control import BondPath
from flowsplit.relay.proxy.paths import PATIENCE, Dialler

_LEAST_SPARE = 12  # a browser opens six connections to each of a page's first two hosts
_MOST_SPARE = 128  # each holds a subflow on every path, and memory at both ends
_OPENING_AT_ONCE = 16  # well within what the relay allows one address
_LONGEST_IDLE = 240.0  # seconds: some providers' NAT forgets a connection after five minutes


class _Spare(NamedTuple):
    carrier: Carrier
    since: float


class CarrierPool:
    """`first_path` gives the one to open the next carrier by, if there is any."""

    def __init__(self, dialler: Dialler, first_path: Callable[[], BondPath | None]) -> None:
        self.generation = 0  # of the paths in use
        self._dialler = dialler
        self._first_path = first_path
        self._spares: list[_Spare] = []
        self._wanted = _LEAST_SPARE
        self._waiting = 0
        self._opening: set[asyncio.Task[None]] = set()
        self._arrival = asyncio.Event()

    def __len__(self) -> int:
        return len(self._spares)

    async def take(self) -> Carrier:
        """The one that was used last, whose subflows know their paths best."""
        self._waiting += 1
        try:
            async with asyncio.timeout(2 * PATIENCE):
                while not self._spares:
                    self._wanted = min(self._wanted + 1, _MOST_SPARE)
                    self._fill()
                    self._arrival.clear()
                    await self._arrival.wait()
        finally:
            self._waiting -= 1
        carrier = self._spares.pop().carrier
        self._fill()
        return carrier

    def give_back(self, carrier: Carrier, generation: int) -> None:
        if generation == self.generation and len(self._spares) < _MOST_SPARE:
            self._spares.append(_Spare(carrier, time.monotonic()))
            self._arrival.set()
        else:
            carrier.close()

    def start_afresh(self) -> None:
        """The paths have changed, and a spare may have lost all its subflows without knowing."""
        self.generation += 1
        for task in self._opening:
            task.cancel()
        while self._spares:
            self._spares.pop().carrier.close()

    def tend(self) -> None:
        """Call it a few times a second."""
        for spare in [s for s in self._spares if time.monotonic() - s.since > _LONGEST_IDLE]:
            self._spares.remove(spare)
            spare.carrier.close()
            self._wanted = max(self._wanted - 1, _LEAST_SPARE)
        self._fill()

    def _fill(self) -> None:
        lacking = max(self._wanted, self._waiting) - len(self._spares)
        while len(self._opening) < min(lacking, _OPENING_AT_ONCE) and (path := self._first_path()):
            task = asyncio.create_task(self._open(path))
            self._opening.add(task)
            task.add_done_callback(self._opening.discard)

    async def _open(self, path: BondPath) -> None:
        with suppress(OSError, KernelError):  # the path's watch says why
            carrier = await self._dialler.open(path, multipath=True)
            self._spares.insert(0, _Spare(carrier, time.monotonic()))
            self._arrival.set()
