"""How a call's datagrams are queued for the paths, at either end of the bond."""

import asyncio
import socket
import time
from collections import deque
from collections.abc import Sequence
from contextlib import suppress

from flowsplit.relay.carrier import Carrier
from flowsplit.relay.frames import Frame, Kind

# A flow that carries more than this many bit/s is heavy. One stream of video in a meeting takes
# about 2 Mbit/s.
_HEAVY = 2e6
_LONGEST_WAIT = 0.3  # seconds for a datagram: a keyframe's burst fits, and later is of no use
_MOST_QUEUED = 1 << 20  # bytes for one path, whatever its rate
_SPILL_AFTER = 0.05  # seconds of queue, from which a heavy flow takes the next path
_UNSENT = 1 << 14  # bytes that may wait in the kernel, where nothing can be dropped or overtaken
_TURN = 16  # frames that are sent before other work gets its turn


class Outbox:
    """A path's queue of frames, which makes nobody wait.

    Datagrams are dropped when they are stale, as on any full line. Other frames go before them and
    are never dropped, so that a full path does not pass for a dead one.
    """

    def __init__(self, carrier: Carrier) -> None:
        with suppress(OSError):
            carrier.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT)
        self.version = carrier.version  # of the protocol
        self._carrier = carrier
        self._urgent: dict[Kind, Frame] = {}  # only the latest of each kind says anything
        self._datagrams: deque[tuple[float, Frame]] = deque()  # each with when it was put
        self._size = 0
        self._filled = asyncio.Event()

    @property
    def wait(self) -> float:
        """Seconds for which its oldest datagram has waited."""
        return time.monotonic() - self._datagrams[0][0] if self._datagrams else 0.0

    def put(self, frame: Frame) -> None:
        if frame.kind not in (Kind.DATAGRAM, Kind.UNDELIVERED):
            self._urgent[frame.kind] = frame
        else:
            self._datagrams.append((time.monotonic(), frame))
            self._size += len(frame.body)
            self._drop_stale()
        self._filled.set()

    async def run(self) -> None:
        while await self._filled.wait():
            for _ in range(_TURN):
                if not (frame := self._next()):
                    self._filled.clear()
                    break
                await self._carrier.send(frame)
            await asyncio.sleep(0)

    def _next(self) -> Frame | None:
        if self._urgent:
            return self._urgent.pop(next(iter(self._urgent)))
        self._drop_stale()
        return self._take_datagram() if self._datagrams else None

    def _drop_stale(self) -> None:
        while self._size > _MOST_QUEUED or self.wait > _LONGEST_WAIT:
            self._take_datagram()

    def _take_datagram(self) -> Frame:
        _, frame = self._datagrams.popleft()
        self._size -= len(frame.body)
        return frame


class Pace:
    """Whether one direction of a flow is heavy: it has been in this second, or in the last."""

    def __init__(self) -> None:
        self._since = time.monotonic()
        self._bits = 0
        self._was_heavy = False

    @property
    def is_heavy(self) -> bool:
        return self._was_heavy or self._bits > _HEAVY

    def count(self, size: int) -> None:
        now = time.monotonic()
        if now - self._since >= 1:
            self._was_heavy = self._bits / (now - self._since) > _HEAVY
            self._since = now
            self._bits = 0
        self._bits += 8 * size


def post(frame: Frame, outboxes: Sequence[Outbox], pace: Pace) -> None:
    """Queue a flow's datagram for every path. Copies of a heavy flow would fill them all, so that
    takes the first path which has room, and leaves it when it is full or dies."""
    pace.count(len(frame.body))
    if pace.is_heavy and outboxes:
        outboxes = [min(outboxes, key=lambda outbox: max(outbox.wait, _SPILL_AFTER))]
    for outbox in outboxes:
        outbox.put(frame)
