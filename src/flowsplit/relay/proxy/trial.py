"""A short test of what each path carries to the relay, so that no user's transfer has to find out.

It runs when a path first joins, and again only while its result keeps something out of the bond.
"""

import asyncio
import math
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

from flowsplit.relay.carrier import Carrier, start_task
from flowsplit.relay.frames import FrameError, Kind, burst, filler
from flowsplit.relay.proxy.paths import Dialler, PathWatch

_FIRST_BURST = 10_000  # bytes, within TCP's first window; they double as that does
_LAST_BURST = 640_000  # which bounds a trial to about 4 MB on a path, and sees 100 Mbit/s
# A burst shows a path's rate once it takes this long, beyond the round trip. A shorter one may have
# been let through at once by a token bucket, or been spread out by the sender.
_TELLING_SECONDS = 0.05
_TELLING_ROUND_TRIPS = 1.5
_PATIENCE = 15.0  # seconds for a whole trial
_FIRST_REPEAT = 5.0  # seconds until a result is checked; this grows tenfold each time
_LAST_REPEAT = 86400.0
_KEPT = 3  # results, of which the best counts: other traffic can only make one too low


class TrialResult(NamedTuple):
    """In bit/s. A path that was too fast to tell has the rate at which it was seen."""

    download: Mapping[int, float]  # by slot, each path alone
    upload: Mapping[int, float]
    together: float | None  # the download by all paths at once; None if one was too fast
    too_fast: frozenset[tuple[int, bool]] = frozenset()  # slots, each with whether that was upward

    @property
    def bottleneck(self) -> float | None:
        """The rate of a link that all paths share, such as the relay's own, if that is so narrow
        that they carry little more together than the best does alone."""
        rates = self.download.values()
        best = max(rates)
        others = sum(rates) - best
        # With less beside the best, the gain would be lost among the errors.
        is_narrow = self.together and others > best / 4 and self.together - best < others / 3
        return self.together if is_narrow else None


class PathTrials:
    def __init__(self, dialler: Dialler) -> None:
        self._dialler = dialler
        self._results: list[TrialResult] = []
        self._tried: set[int] = set()  # slots
        self._running: set[asyncio.Task[None]] = set()
        self._due = math.inf
        self._pause = 0.0

    @property
    def is_first_running(self) -> bool:
        return bool(self._running) and not self._pause

    @property
    def bottleneck(self) -> float | None:
        return self._results[-1].bottleneck if self._results else None

    def rates(self, slot: int) -> tuple[float | None, float | None]:
        """What a path has carried, down and up, if it has been tried."""
        results = [result for result in self._results if slot in result.download]
        down = max((result.download[slot] for result in results), default=None)
        return down, max((result.upload[slot] for result in results), default=None)

    def was_too_fast(self, slot: int, upward: bool) -> bool:
        """Whether a path may carry any rate above the one at which it was seen."""
        return any((slot, upward) in result.too_fast for result in self._results)

    def doubt(self) -> None:
        """Have another trial before long, since something is being kept out of the bond."""
        if self._pause:
            self._due = min(self._due, time.monotonic() + self._pause)

    def tend(self, watches: Sequence[PathWatch]) -> None:
        """Start a trial of these paths if one is due."""
        slots = {watch.path.slot for watch in watches}
        is_due = not slots <= self._tried or time.monotonic() >= self._due
        if len(slots) > 1 and is_due and not self._running:
            self._tried |= slots
            start_task(self._running, self._run(watches))

    async def _run(self, watches: Sequence[PathWatch]) -> None:
        result = None
        with suppress(OSError, ExceptionGroup), ExitStack() as stack:
            async with asyncio.timeout(_PATIENCE):
                ways = {}
                for watch in watches:
                    carrier = await self._dialler.open(watch.path, multipath=False)
                    stack.enter_context(closing(carrier))
                    ways[watch.path.slot] = _PathTrial(carrier, watch.round_trip or 0.0)
                result = await _try(ways)
            self._results = [*self._results, result][-_KEPT:]
        self._due = math.inf
        self._pause = min(10 * self._pause, _LAST_REPEAT) or _FIRST_REPEAT
        if not result or result.bottleneck:
            self.doubt()


class _PathTrial:
    def __init__(self, carrier: Carrier, round_trip: float) -> None:
        self._carrier = carrier
        self._round_trip = round_trip
        self.too_fast: set[bool] = set()  # each `upward` for which no burst was telling
        self.telling = max(_TELLING_SECONDS, _TELLING_ROUND_TRIPS * round_trip)

    async def find_rate(self, upward: bool) -> float:
        size = _FIRST_BURST
        while True:
            seconds = await self.time_burst(size, upward)
            if seconds >= self.telling:  # but that may have been a lost packet or a busy moment
                seconds = min(seconds, await self.time_burst(size, upward))
            if seconds >= self.telling or size >= _LAST_BURST:
                if seconds < self.telling:
                    self.too_fast.add(upward)
                return 8 * size / seconds
            size *= 2

    async def time_burst(self, size: int, upward: bool = False) -> float:
        """The seconds that this many bytes take, beyond the round trip."""
        began = time.monotonic()
        for frame in filler(size if upward else 0):
            await self._carrier.send(frame)
        await self._carrier.send(burst(0 if upward else size))
        while (kind := (await self._carrier.receive()).kind) != Kind.BURST:
            if kind != Kind.DATA:
                raise FrameError("a frame is out of place")
        return max(time.monotonic() - began - self._round_trip, 1e-4)


async def _try(ways: Mapping[int, _PathTrial]) -> TrialResult:
    download = {slot: await way.find_rate(upward=False) for slot, way in ways.items()}
    async with asyncio.TaskGroup() as group:
        uploads = {
            slot: group.create_task(way.find_rate(upward=True)) for slot, way in ways.items()
        }
    upload = {slot: task.result() for slot, task in uploads.items()}
    too_fast = frozenset((slot, upward) for slot, way in ways.items() for upward in way.too_fast)
    if any(not upward for _, upward in too_fast):
        return TrialResult(download, upload, None, too_fast)
    # Each path gets what it would take the same time over.
    seconds = 2 * min(way.telling for way in ways.values())
    sizes = {slot: min(int(download[slot] / 8 * seconds), _LAST_BURST) for slot in ways}
    together = 0.0
    for _ in range(2):
        async with asyncio.TaskGroup() as group:
            times = [group.create_task(way.time_burst(sizes[slot])) for slot, way in ways.items()]
        together = max(together, 8 * sum(sizes.values()) / max(task.result() for task in times))
    return TrialResult(download, upload, together, too_fast)
