"""What a file's traffic asks of the paths: transfers, and streams that keep their own rate."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.compare.replay.flows import FlowIndex, with_room
from flowsplit.compare.replay.pieces import Piece
from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import kernel
from flowsplit.core.keys import KEY, TCP, UDP
from flowsplit.inputs.traffic.model import Flows

MAX_BURSTS = 5_000_000  # each takes about 300 bytes

# A sender with more to send is never silent for longer than TCP's first timeout (RFC 6298).
PAUSE = 1.0

# A flow that goes on for so long at less than this rate, which is ample for HD video, is taken to
# be held back by its application. So is a lasting one that is neither TCP nor QUIC, at any rate.
STREAM_SECONDS = 10.0
STREAM_RATE = 10e6
_QUIC_PORT = 443

_CONNECTION_TIMEOUT = 120.0  # seconds for which conntrack keeps even a UDP flow

_BURST = np.dtype([("flow", np.int64), *((name, np.float64) for name in ("start", "end", "size"))])
JOB = np.dtype(
    [
        ("start", np.float64),
        ("bits", np.float64),
        ("rate", np.float64),  # a stream's; zero for a transfer
        ("pause", np.float64),  # seconds since `previous` ended
        ("previous", np.int32),  # the connection's job before this one, or -1
        ("handshake", np.bool_),
    ],
    align=True,
)


class FlowBursts(NamedTuple):
    """Flow records, or a capture's flows cut at their pauses. Times count from the first."""

    keys: Records
    starts: Floats
    ends: Floats
    sizes: Floats

    def take(self, chosen: Ints | Bools) -> "FlowBursts":
        which = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
        return FlowBursts._make(column.take(which) for column in self)


class TransferDemand(NamedTuple):
    """FlowBursts in order of start, and the job that each gives a path."""

    bursts: FlowBursts
    jobs: Records
    span: float


class BurstRecorder:
    """Gathers the bursts during replay's pass over the input, unless there are too many."""

    def __init__(self) -> None:
        self.count = 0
        self._records: list[FlowBursts] = []
        self._bursts = np.zeros(0, _BURST)
        self._keys = np.zeros(0, KEY)
        self._latest: Ints = np.zeros(0, np.int64)  # per flow: its last burst, counted from 1

    def records(self, chunks: Iterator[Flows]) -> Iterator[Flows]:
        for chunk in chunks:
            self.count += len(chunk.keys)
            if self.count <= MAX_BURSTS:
                self._records.append(FlowBursts._make(column.copy() for column in chunk[:4]))
            else:
                self._records.clear()
            yield chunk

    def packets(self, piece: Piece, index: FlowIndex) -> None:
        if self.count > MAX_BURSTS:
            return
        self._latest = with_room(self._latest, index.count)
        self._bursts = with_room(self._bursts, self.count + len(piece.flows))
        new = slice(self.count, _gather(piece, self._latest, self._bursts, self.count))
        self.count = new.stop
        self._keys = with_room(self._keys, new.stop)
        self._keys[new] = index.keys.take(self._bursts["flow"][new])

    def bursts(self) -> FlowBursts | None:
        if self.count > MAX_BURSTS:
            return None
        if self._records:
            keys, starts, ends, sizes = map(np.concatenate, zip(*self._records, strict=True))
            self._records.clear()
            return FlowBursts(keys, starts - starts.min(), ends - starts.min(), sizes)
        found = self._bursts[: self.count]
        return FlowBursts(self._keys[: self.count], found["start"], found["end"], found["size"])


@kernel
def _gather(piece: Piece, latest: Ints, bursts: Records, count: int) -> int:
    for i in range(len(piece.flows)):
        flow = piece.flows[i]
        time = piece.firsts[i]
        if latest[flow] == 0 or time - bursts[latest[flow] - 1].end > PAUSE:
            bursts[count].flow = flow
            bursts[count].start = time
            count += 1
            latest[flow] = count
        bursts[latest[flow] - 1].end = time
        bursts[latest[flow] - 1].size += piece.sizes[i]
    return count


def scaled(bursts: FlowBursts, scale: float, rng: np.random.Generator) -> FlowBursts:
    """`scale` times the connections. Each copy has other addresses, and is shifted in time."""
    if scale == 1:
        return bursts
    if len(bursts.keys) * scale > MAX_BURSTS:
        raise InputError(
            f"--scale {scale:g} makes {len(bursts.keys) * scale:,.0f} flows, "
            f"and the limit is {MAX_BURSTS:,}",
            fix="Give a smaller scale, or a shorter file.",
        )
    _, flows = np.unique(flow_ids(bursts.keys), return_inverse=True)
    count = int(flows.max()) + 1
    span = float(bursts.ends.max())
    lasts = np.zeros(count)
    firsts = np.full(count, np.inf)
    np.maximum.at(lasts, flows, bursts.ends)
    np.minimum.at(firsts, flows, bursts.starts)
    # The same part of flows of every size gets one more copy, so that the bytes scale closely too.
    ranks = np.bincount(flows, bursts.sizes).argsort().argsort()
    copies = np.diff(np.floor(np.arange(count + 1) * scale + 0.5)).astype(np.int64)[ranks]
    each = copies[flows]
    owners = np.repeat(np.arange(len(flows)), each)
    number = np.arange(len(owners)) - np.repeat(each.cumsum() - each, each)
    grown = bursts.take(owners)
    flows = flows[owners]
    draws = rng.random(copies.sum())[(copies.cumsum() - copies)[flows] + number]
    shifts = np.where(number, draws * (span - (lasts - firsts)[flows]) - firsts[flows], 0.0)
    for side in ("src_low", "dst_low"):
        masks = rng.integers(1, 1 << 32, math.ceil(scale) + 1, np.uint64)
        masks[0] = 0  # the original keeps its addresses
        grown.keys[side] ^= masks[number]
    return grown._replace(starts=grown.starts + shifts, ends=grown.ends + shifts)


def make_demand(bursts: FlowBursts) -> TransferDemand:
    bursts = bursts.take(np.argsort(bursts.starts, kind="stable"))
    keys, starts, ends, sizes = bursts
    jobs = np.zeros(len(keys), JOB)
    lives = ends - starts
    jobs["start"] = starts
    jobs["bits"] = 8 * sizes
    rates = 8 * sizes / np.maximum(lives, PAUSE)
    tcp = keys["protocol"] == TCP
    web = (keys["sport"] == _QUIC_PORT) | (keys["dport"] == _QUIC_PORT)
    # Records that lack ports could be anything, so only their length and rate tell.
    other = ~tcp & ~(web & (keys["protocol"] == UDP)) & (keys["sport"] + keys["dport"] > 0)
    slow = (lives >= STREAM_SECONDS) & (rates < STREAM_RATE)
    jobs["rate"] = np.where(slow | (other & (lives >= PAUSE)), rates, 0)

    ids = flow_ids(keys)
    order = np.argsort(ids, kind="stable")
    before = order[:-1]
    after = order[1:]
    pauses = starts[after] - ends[before]
    same = (ids[after] == ids[before]) & (pauses < _CONNECTION_TIMEOUT)
    jobs["previous"] = -1
    jobs["pause"] = np.inf
    jobs["previous"][after[same]] = before[same]
    jobs["pause"][after[same]] = pauses[same]
    jobs["handshake"] = (jobs["previous"] < 0) & ~other
    return TransferDemand(bursts, jobs, float(ends.max()))


class Offered(NamedTuple):
    """Traffic at its recorded times, in runs of like intervals."""

    starts: Floats
    seconds: Floats
    rates: Floats  # a row for each run, and a column for each path
    flow_seconds: float


def offered(bursts: FlowBursts, paths: Ints, count: int, interval: float) -> Offered:
    """Each burst on its path, spread evenly over the intervals that it touches."""
    firsts = np.floor(bursts.starts / interval)
    stops = np.maximum(np.ceil(bursts.ends / interval), firsts + 1)
    edges = np.unique(np.concatenate((firsts, stops)))
    rates = 8 * bursts.sizes / ((stops - firsts) * interval)
    begun = np.searchsorted(edges, firsts)
    ended = np.searchsorted(edges, stops)
    cells = len(edges) * count
    steps = np.bincount(begun * count + paths, rates, cells)
    steps -= np.bincount(ended * count + paths, rates, cells)
    active = (np.bincount(begun, minlength=len(edges)) - np.bincount(ended)).cumsum()
    busy = np.flatnonzero(active)
    loads = np.maximum(steps.reshape(-1, count).cumsum(axis=0)[busy], 0)
    seconds = np.diff(edges)[busy] * interval
    return Offered(edges[busy] * interval, seconds, loads, float(seconds @ active[busy]))
