"""From what a router can count to what a connection policy sees.

A router counts the bytes of each connection in a bucket that is chosen by its hash, so no number
of connections can fill the table. A direction of a path is a row of buckets: path p has the rows
2p for what it receives and 2p + 1 for what it sends.
"""

import math
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.policies.connections.base import ConnectionView, Load, Typical
from flowsplit.policies.connections.capacity import SLICE, Capacity, Slice, UsualDelay

BUCKETS = 1024  # in a row
BUCKET_TIMEOUT = 1.0  # seconds of silence after which a bucket is forgotten
LEAST_COUNTED = 512  # bytes: acknowledgements, calls and lookups come in smaller packets

_FIRST_WINDOW = 15_000  # bytes: TCP's ten segments (RFC 6928)
_FIRST_GUESS = 10e6  # bit/s for the weightiest path, until any path has carried more
_RATE_MEMORY = 0.2  # seconds: a few round trips
_CONNECTION_MEMORY = 300  # connections that `Typical` is a mean of
_PRIOR_CONNECTIONS = 4  # that its defaults count for
# Sizes are heavy-tailed: a connection that has carried much less than this many bytes will most
# likely be gone before the next is under way, and one that has carried more will not.
_YOUNG = 300_000
_SOON_OVER = 0.7
_LEAST_TRANSFERS = 0.05
_PAUSE = 0.012  # seconds: a full link is never silent for longer, by a clock that ticks at 100 Hz
_PACKET = 12_000  # bits


class Reading(NamedTuple):
    """The router's counters at one moment."""

    time: float
    buckets: Ints  # those in use, numbered row after row
    sizes: Floats  # per bucket in use: bytes since it came into use
    idle: Floats  # per bucket in use: seconds since its last packet
    opened: Floats  # per path: connections since the last reading


def download_rate(capacities: Floats, rates: Floats, usual: Floats) -> Floats:
    """The rate from which a connection counts as a whole download: half of what one would get.

    That is the capacity on a path with room, and on a crowded one the `usual` connection's rate.
    """
    crowded = np.minimum(np.maximum(4 * rates / capacities - 2, 0), 1)
    download: Floats = (crowded * usual + (1 - crowded) * capacities) / 2
    return download


class Observer:
    """Turns a router's counters into a `ConnectionView`. `stated` is each row's capacity in bit/s
    if `have_capacity`, and otherwise its weight."""

    def __init__(self, stated: Floats, have_capacity: bool, uploads: bool, seed: int) -> None:
        rows = len(stated)
        self._stated = stated
        self._have_capacity = have_capacity
        self.capacities = [Capacity() for _ in range(rows)]
        self.delays = [UsualDelay() for _ in range(rows // 2)]
        self._rng = np.random.default_rng(seed)
        self._time = 0.0
        self._slice_start = 0.0
        self._known: Ints = np.empty(0, np.int64)
        # Per bucket: its size and smoothed rate, and its bytes in this slice and rate in the last.
        self._sizes, self._rates, self._slice, self._last_slice = np.zeros((4, rows * BUCKETS))
        self._carried = np.zeros(rows)
        self._paused = np.zeros(rows, np.bool_)
        self._starting = np.zeros(rows // 2)  # connections that have yet to carry anything
        self._recent = _RecentConnections(uploads)
        self._estimate(0.0)

    def probed(self, now: float, path: int, round_trip: float) -> None:
        """Take in a probe's answer. Its wait counts for a direction if only that one is flowing."""
        flowing = [way for way in self.capacities[2 * path : 2 * path + 2] if way.flowing]
        waited = self.delays[path].waited(round_trip, quiet=not flowing)
        if waited and len(flowing) == 1:
            flowing[0].queued(now, waited)

    def take_over(self, path: int, earlier: "Observer", was: int) -> None:
        """Keep what the `earlier` observer has learnt of this path, which it numbered `was`."""
        self._time = self._slice_start = earlier._time
        self.capacities[2 * path : 2 * path + 2] = earlier.capacities[2 * was : 2 * was + 2]
        self.delays[path] = earlier.delays[was]
        self._estimate(self._time)

    def view(self, reading: Reading, targets: Floats, doubtful: Bools) -> ConnectionView:
        now, buckets, sizes, idle, opened = reading
        interval = max(now - self._time, 1e-6)
        self._time = now
        rows = buckets // BUCKETS
        count = len(self._stated)
        before = self._sizes[buckets]
        before[before > sizes] = 0  # forgotten and used again since the last reading
        fresh = before == 0
        grown = sizes - before
        rates = self._rates[buckets]
        rates += (8 / interval * grown - rates) * np.where(
            fresh, 1, -math.expm1(-interval / _RATE_MEMORY)
        )
        self._sizes[self._known] = 0
        self._sizes[buckets] = sizes
        self._rates[buckets] = rates
        self._known = buckets
        self._slice[buckets] += grown
        self._recent.add(opened.sum(), rows, before, sizes)

        carried = np.bincount(rows, grown, count)
        loads = carried.astype(np.float64) * (8 / interval)
        recent = idle <= _PAUSE + 2 * _PACKET / (loads[rows] + _PACKET * 10)
        flowing = np.bincount(rows[recent], minlength=count) > 0
        self._carried += carried
        self._paused |= ~flowing
        if now - self._slice_start >= SLICE * 0.99:
            self._end_slice(now)

        fullness = np.where(flowing, np.minimum(loads / self._estimates, 1), 0.0)
        waits = self._usual + (fullness * self._queues).reshape(-1, 2).sum(axis=1)
        busy = self._busy(rows, sizes, rates, idle, waits, fullness)
        typical = self._recent.typical
        appeared = np.bincount(rows[fresh] >> 1, minlength=count // 2)
        self._starting *= np.exp(-interval / (2 * waits + _PAUSE))
        self._starting = np.maximum(self._starting + opened - appeared, 0)
        busy[0::2] += self._starting * (typical.transfers * (1 - typical.uploads))
        busy[1::2] += self._starting * (typical.transfers * typical.uploads)

        stated = self._stated[1::2] if self._recent.sends else self._stated[0::2]
        weights = targets / np.maximum(stated, 1e-300)
        received, sent = (
            Load(
                self._estimates[way::2],
                loads[way::2],
                busy[way::2],
                self._queues[way::2],
                self._grounded[way::2],
            )
            for way in (0, 1)
        )
        return ConnectionView(
            time=now,
            interval=interval,
            targets=targets,
            allowed=weights / (weights.max() or 1),
            received=received,
            sent=sent,
            round_trips=self._usual,
            opened=opened,
            doubtful=doubtful,
            typical=typical,
            rng=self._rng,
        )

    def _busy(
        self, rows: Ints, sizes: Floats, rates: Floats, idle: Floats, waits: Floats, full: Floats
    ) -> Floats:
        """The number of busy connections in each row.

        Each counts by its rate against a download's, and by the chance that it is alive. One that
        has been silent for most of a round trip has probably ended.
        """
        count = len(full)
        total = np.bincount(rows, rates, count)
        squares = np.bincount(rows, rates**2, count)
        download = download_rate(self._estimates, total.astype(np.float64), squares / (total + 1))
        alive = np.exp(-((idle / (waits / 2 + _PAUSE)[rows >> 1]) ** 2))
        lasting = 1 - _SOON_OVER * _YOUNG / (sizes + _YOUNG)
        busy = np.bincount(rows, alive * lasting * np.minimum(rates / download[rows], 1), count)
        # Connections that share a bucket count once, which this undoes (linear counting).
        return -BUCKETS * np.log1p(-np.minimum(busy, BUCKETS - 1) / BUCKETS)

    def _end_slice(self, now: float) -> None:
        scale = 8 / (now - self._slice_start)
        self._slice_start = now
        rates = self._slice * scale
        change = (rates - self._last_slice).reshape(-1, BUCKETS)
        slices = zip(
            (self._carried * scale).tolist(),
            np.einsum("ij,ij->i", change, change).tolist(),
            (~self._paused).tolist(),
            strict=True,
        )
        for capacity, seen in zip(self.capacities, slices, strict=True):
            capacity.observe(now, Slice(*seen))
        self._last_slice = rates
        self._slice[:] = 0
        self._carried[:] = 0
        self._paused[:] = False
        self._estimate(now)

    def _estimate(self, now: float) -> None:
        """Update the capacities. An unknown path is taken to equal the best, weight for weight."""
        stated = self._stated.tolist()
        guesses = self._stated
        if not self._have_capacity:
            known = [c.peak / s if s else 0 for c, s in zip(self.capacities, stated, strict=True)]
            best = [
                max(known[way::2]) or max(known) or _FIRST_GUESS / max(stated) for way in (0, 1)
            ]
            guesses = self._stated * np.tile(best, len(stated) // 2)
        pairs = zip(self.capacities, guesses.tolist(), strict=True)
        self._estimates = np.array([max(c.estimate(now, guess), 1.0) for c, guess in pairs])
        self._grounded = np.array([self._have_capacity or c.measured for c in self.capacities])
        self._queues = np.array([capacity.queue for capacity in self.capacities])
        self._usual = np.array([delay.usual for delay in self.delays])


class _RecentConnections:
    """Sums over recent connections, from which `typical` follows."""

    def __init__(self, sends: bool) -> None:
        self.sends = sends
        self._assumed_uploads = 1.0 if sends else 0.0
        self.typical = Typical(uploads=self._assumed_uploads)
        size, round_trips, transfers, uploads = self.typical
        self._sums = _PRIOR_CONNECTIONS * np.array([1, size, round_trips - 2, transfers, uploads])

    def add(self, opened: float, rows: Ints, before: Floats, sizes: Floats) -> None:
        outgrown = rows[(before <= _FIRST_WINDOW) & (sizes > _FIRST_WINDOW)]
        # Slow start doubles the window in each round trip, until it fills the path.
        windows = np.minimum((before, sizes), 16 * _FIRST_WINDOW) + _FIRST_WINDOW
        doublings = np.log2(windows[1] / windows[0]).sum()
        self._sums *= math.exp(-max(opened, len(outgrown)) / _CONNECTION_MEMORY)
        self._sums += (
            opened,
            sizes.sum() - before.sum(),
            doublings,
            len(outgrown),
            (outgrown & 1).sum(),
        )
        count, size, doublings, transfers, uploads = self._sums.tolist()
        count = max(count, transfers)
        self.typical = Typical(
            max(size / count, 1.0),
            2 + doublings / count,
            max(transfers / count, _LEAST_TRANSFERS),
            uploads / transfers if transfers > 1e-9 else self._assumed_uploads,
        )
