"""What a recording asks of the paths: transfers, and streams that keep their own rate."""

import math
from typing import NamedTuple

import numpy as np

from flowsplit.compare.transfers.bursts import MAX_BURSTS, PAUSE, FlowBursts
from flowsplit.core.arrays import Bools, Floats, Ints, Records, numbered
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import flow_ids
from flowsplit.core.keys import TCP, UDP

# Seconds. Nobody waits so long for a page, and a flow that lasts so long shows what holds it back.
STREAM_SECONDS = 10.0
STREAM_RATE = 10e6  # ample for HD video

# A flow whose busiest second is within this factor of its mean has a set rate. One that competes
# for a path swings by more, since CUBIC alone cuts its window by three tenths at each loss.
_STEADY = 1.2
_FILLS = (0.85, 1.05)  # of a path's capacity: what one download gets, whichever headers are counted

# A flow with less than this part of the smallest path was held back by something else, or so many
# shared its path that one more or less makes no difference.
_COMPETES = 0.1
_INSTANT = 0.01  # seconds over which a single packet is spread: far less than anybody notices

_QUIC_PORT = 443
_CONNECTION_TIMEOUT = 120.0  # seconds for which conntrack keeps even a UDP flow

UNTIMED = -1

JOB = np.dtype(
    [
        ("start", np.float64),
        ("bits", np.float64),
        ("rate", np.float64),  # that it keeps to; zero if it takes what it can get
        ("pause", np.float64),  # seconds since `previous` ended
        ("round_trip", np.float64),  # as recorded, for paths whose delay is not given
        ("previous", np.int32),  # the connection's job before this one, or -1
        ("handshake", np.bool_),
        ("under_way", np.bool_),  # since before the recording, so that it needs no slow start
    ],
    align=True,
)


class TransferDemand(NamedTuple):
    """Bursts in order of start, and the job that each gives a path."""

    bursts: FlowBursts
    jobs: Records
    span: float
    is_stream: Bools  # per job. Others that keep a rate were cut by the start of the recording.
    transfers: Ints  # per job: the transfer whose time it adds to, or UNTIMED

    def per_transfer(self, amounts: Floats) -> Floats:
        """Sum the jobs' seconds or bytes for each transfer."""
        timed = self.transfers != UNTIMED
        return np.bincount(self.transfers[timed], amounts[timed]).astype(np.float64)


def scaled(bursts: FlowBursts, scale: float, rng: np.random.Generator) -> FlowBursts:
    """The bursts with `scale` times the connections. A copy has other addresses and times."""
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
    owners, number = numbered(copies[flows])
    grown = bursts.take(owners)
    flows = flows[owners]
    draws = rng.random(copies.sum())[(copies.cumsum() - copies)[flows] + number]
    shifts = np.where(number, draws * (span - (lasts - firsts)[flows]) - firsts[flows], 0.0)
    for side in ("src_low", "dst_low"):
        masks = rng.integers(1, 1 << 32, math.ceil(scale) + 1, np.uint64)
        masks[0] = 0  # the original keeps its addresses
        grown.keys[side] ^= masks[number]
    return grown._replace(starts=grown.starts + shifts, ends=grown.ends + shifts)


def make_demand(bursts: FlowBursts, capacities: Floats) -> TransferDemand:
    """The bursts as jobs. The paths' `capacities` tell which flows a full path had held back."""
    bursts = bursts.take(np.argsort(bursts.starts, kind="stable"))
    keys, starts, ends, sizes, evidence = bursts
    jobs = np.zeros(len(keys), JOB)
    jobs["start"] = starts
    jobs["bits"] = 8 * sizes
    _link_connections(jobs, bursts)
    is_web = (keys["sport"] == _QUIC_PORT) | (keys["dport"] == _QUIC_PORT)
    is_quic = is_web & (keys["protocol"] == UDP)
    # Records that lack ports could be anything, so only their length and rate tell.
    has_ports = (keys["sport"] | keys["dport"]) > 0
    is_unresponsive = (keys["protocol"] != TCP) & ~is_quic & has_ports
    jobs["handshake"] = (jobs["previous"] < 0) & ~is_unresponsive

    lives = ends - starts
    rates = 8 * sizes / np.maximum(lives, _INSTANT)
    is_stream = is_unresponsive & (lives >= PAUSE)
    if evidence is None:
        is_stream |= (lives >= STREAM_SECONDS) & (rates < STREAM_RATE)
        jobs["rate"] = np.where(is_stream, rates, 0)
        transfers = np.where(is_stream, UNTIMED, np.cumsum(~is_stream) - 1)
        return TransferDemand(bursts, jobs, float(ends.max()), is_stream, transfers)

    is_stream |= _sets_own_rate(bursts, evidence, rates, capacities)
    is_head = evidence["cut_at_start"]
    competes = (
        np.maximum(evidence["peak_rate"], rates) >= _COMPETES * capacities[capacities > 0].min()
    )
    is_unknown = evidence["cut_at_end"] & (lives < STREAM_SECONDS)
    is_unknown |= evidence["idle"] >= lives / 2
    jobs["rate"] = np.where(is_stream | is_head & (is_unknown | ~competes), rates, 0)
    jobs["round_trip"] = evidence["round_trip"]
    jobs["under_way"] = is_head
    jobs["handshake"] = np.where(evidence["has_flags"], evidence["handshake"], jobs["handshake"])
    transfers = _number_transfers(jobs, evidence)
    return TransferDemand(bursts, jobs, float(ends.max()), is_stream, transfers)


def _sets_own_rate(
    bursts: FlowBursts, evidence: Records, rates: Floats, capacities: Floats
) -> Bools:
    """Which bursts of a capture would go no faster on a faster path.

    A download on a full path is slow too. But its packets are full, and its rate follows the
    coming and going of the others, unless it has the whole path to itself.
    """
    lives = bursts.ends - bursts.starts
    only_acknowledges = evidence["has_flags"] & (evidence["payload"] < bursts.sizes / 2)
    is_lasting = lives >= STREAM_SECONDS
    waits_for_data = evidence["idle"] > lives / 2
    is_steady = is_lasting & (evidence["peak_rate"] <= _STEADY * rates) & (rates < STREAM_RATE)
    for capacity in np.unique(capacities):
        is_steady &= (rates < _FILLS[0] * capacity) | (rates > _FILLS[1] * capacity)
    return only_acknowledges & (lives >= PAUSE) | is_lasting & waits_for_data | is_steady  # type: ignore[no-any-return]


def _number_transfers(jobs: Records, evidence: Records) -> Ints:
    """For each job of a capture, the transfer whose time it adds to.

    The capture's end cuts off the rest of some transfers, and most often of the largest. Its start
    leaves just such rests of earlier ones. In steady traffic the two are alike, so each rest from
    the start stands in for one that is missing at the end, and is no transfer of its own.
    """
    is_greedy = (jobs["rate"] == 0) & (evidence["payload"] > 0)
    is_transfer = is_greedy & ~evidence["cut_at_start"]
    transfers = np.where(is_transfer, np.cumsum(is_transfer) - 1, UNTIMED)
    rests = np.flatnonzero(is_greedy & evidence["cut_at_start"])
    unfinished = np.flatnonzero(is_transfer & evidence["cut_at_end"])
    if len(unfinished):
        largest_rests = rests[np.argsort(-jobs["bits"][rests])]
        largest_unfinished = unfinished[np.argsort(-jobs["bits"][unfinished])]
        transfers[largest_rests] = np.resize(transfers[largest_unfinished], len(rests))
    return transfers


def _link_connections(jobs: Records, bursts: FlowBursts) -> None:
    """Fill in each job's `previous` and `pause`."""
    keys, starts, ends, *_ = bursts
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
