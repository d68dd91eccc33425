"""sFlow version 5 (https://sflow.org/sflow_version_5.txt): each sample is a flow of one instant.

Sampled headers are decoded like captured frames. A sample counts its frame's length, as stated.
"""

import struct
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from flowsplit.core.keys import KEY
from flowsplit.inputs.traffic.exports.templates import Malformed
from flowsplit.inputs.traffic.frames import COUNTS, FRAME, decode_frames
from flowsplit.inputs.traffic.model import CHUNK, MAX_SAMPLING, Flows
from flowsplit.inputs.traffic.vantage import ReportingPoints

# By the format of a flow sample: its source, rate, output interface and number of records.
_SAMPLES = {1: struct.Struct("!4xII12xII"), 3: struct.Struct("!8xII16xI4xI")}
_DISCARDED = 1  # the format of an output interface
_RAW_HEADER = 1
_IPV4_DATA = 3
_IPV6_DATA = 4
_LINKS = {1: 1, 7: 9, 11: 101, 12: 101}  # header protocol to link type: Ethernet, PPP, IPv4, IPv6
_NO_LINK = 0xFFFF
_RAW_IP = 101
_PAIR = struct.Struct("!II")
_HEADER = struct.Struct("!II4xI")


class Sampler:
    """Takes datagrams, and gives flows when it is drained."""

    def __init__(self, sampling: float | None, skipped: Counter[str]) -> None:
        self._sampling = sampling
        self._skipped = skipped
        self._headers: list[bytes] = []
        self._facts: list[tuple[int, int, float, int, int]] = []
        self._size = 0
        self._vantages = ReportingPoints()
        self.repeated = 0  # samples of flows that another agent also samples
        self.applied: set[float] = set()  # the lowest and highest rate

    @property
    def is_full(self) -> bool:
        return len(self._headers) >= CHUNK // 2 or self._size > 8 << 20

    def add(self, datagram: bytes, time: float) -> None:
        """Raises `Malformed`."""
        try:
            version, address_kind = _PAIR.unpack_from(datagram)
            if version != 5:
                self._skipped[f"sFlow version {version}, not 5"] += 1
                return
            end = 12 if address_kind == 1 else 24
            agent: Hashable = datagram[8:end]
            (count,) = struct.unpack_from("!I", datagram, end + 12)
            for kind, sample in _items(datagram, end + 16, count):
                if kind in _SAMPLES:
                    self._add_sample(sample, kind, time, self._vantages.number(agent))
                else:
                    self._skipped["counters, not packets"] += 1
        except struct.error:
            raise Malformed from None

    def drain(self) -> Iterator[Flows]:
        if not (count := len(self._headers)):
            return
        lengths = np.fromiter(map(len, self._headers), np.int64, count)
        data = np.frombuffer(b"".join(self._headers), np.uint8).copy()
        frames = np.zeros(count, FRAME)
        frames["link"], frames["wire"], frames["time"], rates, agents = np.array(self._facts).T
        frames["end"] = np.cumsum(lengths)
        frames["start"] = frames["end"] - lengths
        self._headers = []
        self._facts = []
        self._size = 0
        keys = np.zeros(count, KEY)
        times = np.empty(count)
        sizes = np.empty(count, np.int64)
        used = decode_frames(data, frames, keys, times, sizes, np.zeros(1, COUNTS)[0])
        if used < count:
            self._skipped["not IP"] += count - used
        if not used:
            return
        rates = rates[frames["network"] >= 0]
        agents = agents[frames["network"] >= 0]
        if self._sampling is None:
            self.applied = {min(self.applied | {rates.min()}), max(self.applied | {rates.max()})}
        else:
            rates[:] = self._sampling
        if len(self._vantages) > 1:
            self.repeated += int(self._vantages.repeats(keys[:used], agents.astype(np.int64)).sum())
        yield Flows(keys[:used], times[:used], times[:used].copy(), sizes[:used] * rates, rates)

    def _add_sample(self, sample: bytes, kind: int, time: float, agent: int) -> None:
        layout = _SAMPLES[kind]
        _, rate, output, count = layout.unpack_from(sample)
        if rate > MAX_SAMPLING:
            raise Malformed
        if (output >> 30 if kind == 1 else output) == _DISCARDED:
            self._skipped["denied or dropped"] += 1
            return
        records = dict(_items(sample, layout.size, count))
        if record := records.get(_RAW_HEADER):
            protocol, wire, size = _HEADER.unpack_from(record)
            link = _LINKS.get(protocol, _NO_LINK)
            header = record[16 : 16 + size]
        elif record := records.get(_IPV4_DATA):
            wire, protocol, addresses, *ports = struct.unpack_from("!I3xB8s2xH2xH", record)
            link = _RAW_IP
            header = struct.pack("!B8xB2x8sHH", 0x45, protocol, addresses, *ports)
        elif record := records.get(_IPV6_DATA):
            wire, protocol, addresses, *ports = struct.unpack_from("!I3xB32s2xH2xH", record)
            link = _RAW_IP
            header = struct.pack("!B5xBx32sHH", 0x60, protocol, addresses, *ports)
        else:
            link = _NO_LINK
            wire = 1
            header = b""
        if not wire:
            self._skipped["no bytes"] += 1
            return
        self._headers.append(header)
        self._facts.append((link, wire, time, max(rate, 1), agent))
        self._size += len(header)


def _items(data: bytes, at: int, count: int) -> Iterator[tuple[int, bytes]]:
    """The format and body of each sample of a datagram, or each record of a sample."""
    for _ in range(count):
        kind, size = _PAIR.unpack_from(data, at)
        at += 8 + size
        if at > len(data):
            raise Malformed
        yield kind, data[at - size : at]
        at += -size % 4
