"""Carriers that are opened ahead, so that a new connection waits for no handshake."""

import asyncio
import select
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

from flowsplit.linux.mptcp import is_multipath
from flowsplit.linux.system import KernelError
from flowsplit.relay.carrier import HEARTBEAT_EVERY, Carrier, start_task
from flowsplit.relay.frames import HEARTBEAT
from flowsplit.relay.proxy.paths import Dialler, PathWatch

MOST_SPARE = 128  # each holds a subflow on every path, and memory at both ends
OPENING_AT_ONCE = 16  # well within what the relay allows one address

_LEAST_SPARE = 12  # a browser opens six connections to each of a page's first two hosts
_SURPLUS_LASTS = 60.0  # seconds for which an unused one beyond those is kept
_RETRY = 0.25  # seconds after an attempt has failed, so that failing costs little


class _Spare(NamedTuple):
    carrier: Carrier
    since: float


class CarrierPool:
    """`first_path` gives the path to open the next carrier by, if there is any."""

    def __init__(self, dialler: Dialler, first_path: Callable[[], PathWatch | None]) -> None:
        self.generation = 0  # rises whenever the carriers that exist can no longer be trusted
        self.room = MOST_SPARE  # the most spares for which there are files
        self._dialler = dialler
        self._first_path = first_path
        self._spares: list[_Spare] = []
        self._wanted = _LEAST_SPARE
        self._waiting = 0
        self._opening: set[asyncio.Task[None]] = set()
        self._beating: set[asyncio.Task[None]] = set()
        self._arrival = asyncio.Event()

    def __len__(self) -> int:
        return len(self._spares)

    def take(self) -> Carrier | None:
        """The spare that was used last, whose subflows know their paths best, if there is one."""
        carrier = None
        while self._spares and not carrier:
            carrier = self._spares.pop().carrier
            if _has_ended(carrier):
                carrier.close()
                carrier = None
        if not carrier:
            self._wanted = min(self._wanted + 1, MOST_SPARE)
        self._fill()
        return carrier

    async def wait_for_one(self, patience: float) -> Carrier:
        """A spare, as soon as there is one. Raises TimeoutError if none comes."""
        self._waiting += 1
        try:
            async with asyncio.timeout(patience):
                while not (carrier := self.take()):
                    self._arrival.clear()
                    await self._arrival.wait()
                return carrier
        finally:
            self._waiting -= 1

    def give_back(self, carrier: Carrier, generation: int) -> None:
        """Keep a free carrier. One of version 1 is never known to be free: its relay may be about
        to close it, for something that happened to the last connection."""
        if generation == self.generation and carrier.version > 1 and len(self) < self.room:
            self._spares.append(_Spare(carrier, time.monotonic()))
            self._arrival.set()
        else:
            carrier.close()

    def start_afresh(self) -> None:
        """Drop all spares, since they may have lost their subflows without knowing."""
        self.generation += 1
        while self._spares:
            self._spares.pop().carrier.close()

    def tend(self) -> None:
        """Keep the spares alive, and their number right. Call it a few times a second."""
        for spare in list(self._spares):
            carrier = spare.carrier
            idle = time.monotonic() - spare.since
            is_surplus = len(self) > _LEAST_SPARE and idle > _SURPLUS_LASTS
            cannot_last = carrier.version == 1 and not carrier.has_keepalive
            if is_surplus or len(self) > self.room or (cannot_last and idle > HEARTBEAT_EVERY):
                self._spares.remove(spare)
                carrier.close()
                self._wanted = max(self._wanted - 1, _LEAST_SPARE)
            elif carrier.version > 1 and carrier.needs_heartbeat:
                self._spares.remove(spare)
                start_task(self._beating, self._beat(spare, self.generation))
        self._fill()

    def _fill(self) -> None:
        lacking = min(max(self._wanted, self._waiting), self.room) - len(self) - len(self._beating)
        while len(self._opening) < min(lacking, OPENING_AT_ONCE) and (path := self._first_path()):
            start_task(self._opening, self._open(path, self.generation))

    async def _open(self, watch: PathWatch, generation: int) -> None:
        with suppress(OSError, KernelError):  # the path's watch says why
            carrier = await self._dialler.open(watch.path, multipath=True)
            if is_multipath(carrier.socket):
                self._keep(_Spare(carrier, time.monotonic()), generation)
                return
            carrier.close()
        watch.doubt_mptcp()
        await asyncio.sleep(_RETRY)

    async def _beat(self, spare: _Spare, generation: int) -> None:
        try:
            await spare.carrier.send(HEARTBEAT)
        except OSError:
            spare.carrier.close()
        else:
            self._keep(spare, generation)

    def _keep(self, spare: _Spare, generation: int) -> None:
        if generation == self.generation:
            self._spares.insert(0, spare)
            self._arrival.set()
        else:
            spare.carrier.close()


def _has_ended(carrier: Carrier) -> bool:
    """Whether the relay has closed a spare, on which it has nothing else to say."""
    watcher = select.poll()
    watcher.register(carrier.socket, select.POLLIN)
    return bool(watcher.poll(0))
