"""sFlow version 5 (https://sflow.org/sflow_version_5.txt): each sample is a flow of one instant.

Sampled headers are decoded like captured frames. A sample counts its frame's length, as stated.
"""

import struct
from collections import Counter
from collections.abc import Hashable, Iterator

import numpy as np

from flowsplit.core.arrays import Bools, Records
from flowsplit.inputs.traffic.exports.templates import Malformed
from flowsplit.inputs.traffic.frames import ETHERNET, RAW_IP, decode_headers
from flowsplit.inputs.traffic.model import CHUNK, MAX_SAMPLING, Flows
from flowsplit.inputs.traffic.totals import ReportingPoints

# A flow sample's source, rate, input and output interface, and number of records. The source and
# the interfaces are each a format and a value, which the compact kind packs into one word.
_COMPACT = 1
_EXPANDED = 3
_SAMPLES = {_COMPACT: struct.Struct("!4xII8xIII"), _EXPANDED: struct.Struct("!4xIII8xIIIII")}
_INDEX = 0  # the format of a source or an interface that is given by its ifIndex
_DISCARDED = 1  # the format of an output interface
_UNKNOWN = 0  # in place of an ifIndex

_FACTS = np.dtype(
    [
        *((name, np.int64) for name in ("link", "wire", "rate", "agent", "input", "output")),
        ("time", np.float64),
        ("leaving", np.bool_),  # it was taken at its output interface
    ]
)
_MOST_HELD = 8 << 20  # bytes of headers that are decoded together
_MOST_INTERFACES = 1 << 20  # of all agents: a damaged file must not fill the memory
_TWICE = "also sampled on the way in"

_RAW_HEADER = 1
_IPV4_DATA = 3
_IPV6_DATA = 4
_LINKS = {1: ETHERNET, 7: 9, 11: RAW_IP, 12: RAW_IP}  # by header protocol; the second is PPP
_NO_LINK = 0xFFFF
_PAIR = struct.Struct("!II")
_HEADER = struct.Struct("!II4xI")


class Sampler:
    """Takes datagrams, and gives flows when it is drained."""

    def __init__(self, sampling: float | None, skipped: Counter[str]) -> None:
        self._sampling = sampling
        self._skipped = skipped
        self._headers: list[bytes] = []
        self._facts: list[tuple[int, int, int, int, int, int, float, bool]] = []
        self._size = 0
        self._vantages = ReportingPoints()
        # Agents' interfaces at which arriving packets are sampled, and those that they left by.
        self._sampled_inputs: set[tuple[int, int]] = set()
        self._fed_outputs: set[tuple[int, int]] = set()
        self.repeated = 0  # samples of flows that another agent also samples
        self.applied: set[float] = set()  # the lowest and highest rate

    @property
    def is_full(self) -> bool:
        return len(self._headers) >= CHUNK // 2 or self._size > _MOST_HELD

    def add(self, datagram: bytes, time: float) -> None:
        """Take one datagram. Raises `Malformed`."""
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
        facts = np.array(self._facts, _FACTS)
        self._headers = []
        self._facts = []
        self._size = 0
        keys, _ = decode_headers(data, lengths, facts["link"])
        wanted = np.ones(count, np.bool_)
        for unwanted, reason in (
            (keys["version"] == 0, "not IP"),
            (self._seen_before(facts), _TWICE),
        ):
            if left_out := int(np.count_nonzero(unwanted & wanted)):
                self._skipped[reason] += left_out
                wanted &= ~unwanted
        if not wanted.any():
            return
        keys = keys[wanted]
        facts = facts[wanted]
        rates = facts["rate"].astype(np.float64)
        if self._sampling is None:
            self.applied = {min(self.applied | {rates.min()}), max(self.applied | {rates.max()})}
        else:
            rates[:] = self._sampling
        if len(self._vantages) > 1:
            self.repeated += int(self._vantages.repeats(keys, facts["agent"].copy()).sum())
        yield Flows(keys, facts["time"].copy(), facts["time"].copy(), facts["wire"] * rates, rates)

    def _seen_before(self, facts: Records) -> Bools:
        """Which samples were taken on the way out, of traffic that is sampled on its way in too.

        The two samplers take different packets, so this goes by interface and not by flow.
        """
        twice = np.zeros(len(facts), np.bool_)
        leaving = np.flatnonzero(facts["leaving"])
        twice[leaving] = [
            (agent, came_by) in self._sampled_inputs
            if came_by != _UNKNOWN
            else (agent, left_by) in self._fed_outputs
            for agent, came_by, left_by in facts[leaving][["agent", "input", "output"]].tolist()
        ]
        return twice

    def _add_sample(self, sample: bytes, kind: int, time: float, agent: int) -> None:
        layout = _SAMPLES[kind]
        if kind == _COMPACT:
            packed_source, rate, packed_input, packed_output, count = layout.unpack_from(sample)
            source_format, source = divmod(packed_source, 1 << 24)
            came_by = packed_input % (1 << 30)
            output_format, left_by = divmod(packed_output, 1 << 30)
        else:
            source_format, source, rate, _, came_by, output_format, left_by, count = (
                layout.unpack_from(sample)
            )
        if rate > MAX_SAMPLING:
            raise Malformed
        if output_format == _DISCARDED:
            self._skipped["denied or dropped"] += 1
            return
        records = dict(_items(sample, layout.size, count))
        if record := records.get(_RAW_HEADER):
            protocol, wire, size = _HEADER.unpack_from(record)
            link = _LINKS.get(protocol, _NO_LINK)
            header = record[16 : 16 + size]
        elif record := records.get(_IPV4_DATA):
            wire, protocol, addresses, *ports = struct.unpack_from("!I3xB8s2xH2xH", record)
            link = RAW_IP
            header = struct.pack("!B8xB2x8sHH", 0x45, protocol, addresses, *ports)
        elif record := records.get(_IPV6_DATA):
            wire, protocol, addresses, *ports = struct.unpack_from("!I3xB32s2xH2xH", record)
            link = RAW_IP
            header = struct.pack("!B5xBx32sHH", 0x60, protocol, addresses, *ports)
        else:
            link = _NO_LINK
            wire = 1
            header = b""
        if not wire:
            self._skipped["no bytes"] += 1
            return
        self._headers.append(header)
        # A packet for several interfaces does not name them, so any source but its input is one.
        is_output = source == left_by or (output_format != _INDEX and came_by != _UNKNOWN)
        leaving = source_format == _INDEX and source not in (_UNKNOWN, came_by) and is_output
        if not leaving and len(self._sampled_inputs) + len(self._fed_outputs) < _MOST_INTERFACES:
            self._sampled_inputs.add((agent, came_by))
            self._fed_outputs.add((agent, left_by))
        self._facts.append((link, wire, max(rate, 1), agent, came_by, left_by, time, leaving))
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
