"""A recording cut into bursts, and what a capture's packets show of each.

A burst is a flow record, or the packets of one flow from one pause to the next.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.compare.replay.flows import with_room
from flowsplit.core.arrays import Bools, Floats, Ints, Record, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import kernel, part
from flowsplit.core.keys import KEY, reversed_keys
from flowsplit.inputs.traffic.model import ACK, FIN, RST, SYN, Flows, Packets

MAX_BURSTS = 5_000_000  # each takes about 400 bytes

# A sender with more to send is never silent for longer than TCP's first timeout (RFC 6298).
PAUSE = 1.0

# Bytes. No full segment is smaller: IPv6 guarantees packets of 1,280, and QUIC of 1,200.
_LEAST_FULL = 1000

# A burst was under way at an edge of the capture if it is no further from that edge than so many
# times its longest gap. Of n gaps, a further one is seldom the longest, let alone twice as long.
_EDGE_GAPS = 2

EVIDENCE = np.dtype(
    [
        ("round_trip", np.float64),  # to its far end with empty queues; zero if none was seen
        ("took", np.float64),  # seconds from its request to its last byte of data
        ("peak_rate", np.float64),  # bit/s in its busiest second
        ("idle", np.float64),  # seconds in which its sender had nothing more to send
        ("payload", np.float64),  # bytes
        ("has_flags", np.bool_),  # it is TCP, so the next field can be trusted
        ("handshake", np.bool_),
        ("cut_at_start", np.bool_),  # it began before the capture did
        ("cut_at_end", np.bool_),
    ],
    align=True,
)
_GATHERED = np.dtype(
    [
        *((name, np.float64) for name in ("start", "end", "size", "payload", "idle")),
        ("data_end", np.float64),  # the time of its last packet with a payload
        ("longest_gap", np.float64),
        ("second_start", np.float64),  # the second whose bytes are being counted
        ("second_size", np.float64),
        ("peak_size", np.float64),  # the most bytes in such a second
        ("reply_time", np.float64),  # from its SYN to its next packet, which waits for an answer
        ("segment", np.uint16),  # the last payload that was large enough to be full
        ("flags", np.uint8),  # all that it has had
        ("first_flags", np.uint8),
        ("last_flags", np.uint8),
        ("is_full", np.bool_),  # its last packet was, so its sender had more
    ],
    align=True,
)


class FlowBursts(NamedTuple):
    """The bursts of a recording, one entry each. Times count from its start."""

    keys: Records
    starts: Floats
    ends: Floats
    sizes: Floats
    evidence: Records | None = None  # of EVIDENCE; flow records have none

    def take(self, chosen: Ints | Bools) -> "FlowBursts":
        which = np.flatnonzero(chosen) if chosen.dtype == np.bool_ else chosen
        return FlowBursts._make(None if column is None else column.take(which) for column in self)


class BurstRecorder:
    """Gathers the bursts during replay's pass over the input, unless there are too many."""

    def __init__(self) -> None:
        self.count = 0
        self._records: list[tuple[Records, Floats, Floats, Floats]] = []
        self._gathered = np.zeros(0, _GATHERED)
        self._keys = np.zeros(0, KEY)
        self._latest: Ints = np.zeros(0, np.int64)  # per flow: its last burst, counted from 1

    def records(self, chunks: Iterator[Flows]) -> Iterator[Flows]:
        for chunk in chunks:
            self.count += len(chunk.keys)
            if self.count <= MAX_BURSTS:
                keys, starts, ends, sizes, _ = chunk
                self._records.append((keys.copy(), starts.copy(), ends.copy(), sizes.copy()))
            else:
                self._records.clear()
            yield chunk

    def packets(self, chunk: Packets, flows: Ints) -> None:
        """Take packets whose times never decrease, with the number of each one's flow."""
        if self.count > MAX_BURSTS:
            return
        self._latest = with_room(self._latest, int(flows.max()) + 1)
        self._gathered = with_room(self._gathered, self.count + len(flows))
        self._keys = with_room(self._keys, self.count + len(flows))
        self.count = _gather(chunk, flows, self._latest, self._gathered, self._keys, self.count)

    def bursts(self) -> FlowBursts | None:
        """The bursts that were gathered, or None if too many. This can be asked only once."""
        if self.count > MAX_BURSTS:
            return None
        if self._records:
            keys, starts, ends, sizes = map(np.concatenate, zip(*self._records, strict=True))
            self._records.clear()
            return FlowBursts(keys, starts - starts.min(), ends - starts.min(), sizes)
        gathered = self._gathered[: self.count]
        self._gathered = np.zeros(0, _GATHERED)
        return _with_evidence(self._keys[: self.count], gathered)


@kernel
def _gather(
    chunk: Packets, flows: Ints, latest: Ints, bursts: Records, keys: Records, count: int
) -> int:
    for i in range(len(flows)):
        time = chunk.times[i]
        number = latest[flows[i]] - 1
        if number < 0 or time - bursts[number].end > PAUSE:
            number = count
            count += 1
            latest[flows[i]] = count
            keys[number] = chunk.keys[i]
            bursts[number].start = bursts[number].end = bursts[number].data_end = time
            bursts[number].second_start = time
            bursts[number].first_flags = chunk.segments[i].flags
        _add(bursts[number], time, chunk.sizes[i], chunk.segments[i])
    return count


@part
def _add(burst: Record, time: float, size: int, segment: Record) -> None:
    gap = time - burst.end
    burst.longest_gap = max(burst.longest_gap, gap)
    if burst.last_flags & SYN and not segment.flags & (SYN | RST):
        burst.reply_time = gap
    elif not burst.is_full:
        burst.idle += gap
    if time >= burst.second_start + 1:
        burst.second_start += math.floor(time - burst.second_start)
        burst.second_size = 0
    burst.second_size += size
    burst.peak_size = max(burst.peak_size, burst.second_size)
    burst.end = time
    burst.size += size
    burst.flags |= segment.flags
    burst.last_flags = segment.flags
    if segment.payload:
        burst.payload += segment.payload
        burst.data_end = time
    # Offload merges segments, so full packets are those whose payloads share a large factor.
    burst.is_full = segment.payload >= _LEAST_FULL
    if burst.is_full and segment.payload != burst.segment:
        burst.is_full = math.gcd(int(segment.payload), int(burst.segment)) >= _LEAST_FULL
        burst.segment = segment.payload


def _with_evidence(keys: Records, gathered: Records) -> FlowBursts:
    evidence = np.zeros(len(keys), EVIDENCE)
    evidence["peak_rate"] = 8 * gathered["peak_size"]
    evidence["idle"] = gathered["idle"]
    evidence["payload"] = gathered["payload"]
    evidence["has_flags"] = gathered["flags"] != 0
    evidence["handshake"] = gathered["first_flags"] & SYN != 0
    evidence["round_trip"] = _round_trips(keys, gathered["reply_time"])

    reach = _EDGE_GAPS * gathered["longest_gap"]
    # TCP that starts without a handshake is new only if a pause was seen before it.
    near_start = gathered["start"] <= np.where(evidence["has_flags"], PAUSE, reach)
    evidence["cut_at_start"] = (
        near_start & ~evidence["handshake"] & (evidence["has_flags"] | (reach > 0))
    )
    near_end = gathered["end"].max() - gathered["end"] <= reach
    evidence["cut_at_end"] = near_end & gathered["is_full"] & (gathered["flags"] & (FIN | RST) == 0)

    starts, is_paired = _requests(keys, gathered)
    # Unless its start is the client's SYN, a burst was asked for a round trip before it came.
    is_asked = ~is_paired & (gathered["first_flags"] & (SYN | ACK) != SYN)
    unseen = np.where(is_asked & ~evidence["cut_at_start"], evidence["round_trip"], 0.0)
    evidence["took"] = gathered["data_end"] - starts + unseen
    return FlowBursts(keys, starts, gathered["end"].copy(), gathered["size"].copy(), evidence)


def _requests(keys: Records, gathered: Records) -> tuple[Floats, Bools]:
    """The bursts' starts, with each server's moved back to its client's SYN; and which were moved.

    That is when the router chose a path, and when the user began to wait.
    """
    starts = gathered["start"].copy()
    is_paired = np.zeros(len(keys), np.bool_)
    opening = gathered["first_flags"] & (SYN | ACK)
    clients = np.flatnonzero(opening == SYN)
    servers = np.flatnonzero(opening == SYN | ACK)
    both = np.concatenate((clients, servers))
    connections = flow_ids(np.concatenate((keys[clients], reversed_keys(keys[servers]))))
    order = np.lexsort((starts[both], connections))
    asking = both[order[:-1]]
    answering = both[order[1:]]
    is_pair = np.diff(connections[order]) == 0
    is_pair &= (opening[asking] == SYN) & (opening[answering] == SYN | ACK)
    is_pair &= starts[answering] - starts[asking] <= PAUSE
    starts[answering[is_pair]] = starts[asking[is_pair]]
    is_paired[answering[is_pair]] = True
    return starts, is_paired


def _round_trips(keys: Records, reply_times: Floats) -> Floats:
    """For each burst, the quickest handshake with its server's network, which met the least queue.

    A network without any handshake gets the median of the others' bursts.
    """
    measured = reply_times > 0
    if not measured.any():
        return np.zeros(len(keys))
    is_from_server = keys["sport"] < keys["dport"]
    high = np.where(is_from_server, keys["src_high"], keys["dst_high"])
    low = np.where(is_from_server, keys["src_low"], keys["dst_low"])
    # No longer prefix than a /24 or a /48 is routed on the internet, so each is in one place.
    prefixes = np.where(keys["version"] == 4, low >> np.uint64(8), high >> np.uint64(16))
    distinct, networks = np.unique(prefixes, return_inverse=True)
    quickest = np.full(len(distinct), np.inf)
    np.minimum.at(quickest, networks[measured], reply_times[measured])
    trips = quickest[networks]
    return np.where(np.isfinite(trips), trips, np.median(trips[measured]))
