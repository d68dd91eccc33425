"""Packets that a capture of several interfaces holds more than once.

`tcpdump -i any` sees a forwarded packet come in and go out, and again at each bridge, bond or
VLAN. A packet is known by what routing and NAT leave alone: its length, its IPv4 identification
or IPv6 flow label, eight bytes after its checksum or ports, and one of its two ends. The same
packet at the same interface is a retransmission, and counts. Where frames do not say which way
they went, only a packet that has been routed, and so has another hop limit, is a repeat.
"""

import numpy as np

from flowsplit.core.arrays import Bytes, Record, Records
from flowsplit.core.hashes import scramble
from flowsplit.core.jit import bare_kernel
from flowsplit.core.keys import TCP
from flowsplit.inputs.traffic.frames import SLL, SLL2, big16, big32, big64, byte
from flowsplit.inputs.traffic.model import Packets

_SIGHTING = np.dtype([("fingerprint", "i8"), ("place", "i8"), ("time", "f8")])
_SLOTS = 1 << 19  # two sightings a packet: room for 0.1 s at a million packets a second
_WAYS = 4  # places that a sighting may take, so that a few collisions lose nothing
_LONGEST_QUEUE = 0.9  # seconds in the router; TCP first retransmits a SYN after one
# The older Linux header names no interface, so a bridge's copy is known by following at once.
_AT_ONCE = 20e-6


class Repeats:
    def __init__(self) -> None:
        self._sightings = np.zeros(0, _SIGHTING)
        self.count = self.bytes = 0

    def drop(self, data: Bytes, frames: Records, packets: Packets) -> int:
        """Take the repeats out of the `packets` decoded from `frames`; return how many are left."""
        if not len(self._sightings):
            self._sightings = np.zeros(_SLOTS, _SIGHTING)
        left, count, size = _drop(data, frames, packets, self._sightings)
        self.count += count
        self.bytes += size
        return left


@bare_kernel
def _drop(data: Bytes, frames: Records, packets: Packets, seen: Records) -> tuple[int, int, int]:
    keys, times, sizes, _ = packets
    read = left = size = 0
    for number in range(len(frames)):
        frame = frames[number]
        if frame.network < 0:
            continue
        key = keys[read]
        fingerprint = _fingerprint(data, frame, key)
        place = _place(data, frame, key)
        by_source = scramble(fingerprint ^ np.int64(key.src_low)) + np.int64(key.sport)
        by_destination = scramble(~fingerprint ^ np.int64(key.dst_low)) + np.int64(key.dport)
        numbered = frame.link == SLL and key.version == 4 and big16(data, frame.network + 4) != 0
        if _seen_elsewhere(
            seen, scramble(by_source), place, frame.time, numbered
        ) | _seen_elsewhere(seen, scramble(by_destination), place, frame.time, False):
            frame.network = -1
            size += frame.wire
        else:
            keys[left] = key
            times[left] = times[read]
            sizes[left] = sizes[read]
            left += 1
        read += 1
    return left, read - left, size


@bare_kernel
def _place(data: Bytes, frame: Record, key: Record) -> int:
    """A number for where a packet was seen: its interface and direction, or else its hop limit."""
    if frame.link == SLL2:
        return big32(data, frame.start + 4) << 1 | (byte(data, frame.start + 10) == 4)
    if frame.link == SLL:
        return int(frame.network - frame.start) << 1 | (big16(data, frame.start) == 4)
    return byte(data, frame.network + (8 if key.version == 4 else 7))


@bare_kernel
def _fingerprint(data: Bytes, frame: Record, key: Record) -> np.int64:
    at = frame.network
    if key.version == 4:
        header = big64(data, at) & 0xFFFFFFFF3FFF
        end = at + big16(data, at + 2)
    else:
        header = big64(data, at) >> 16 & 0xFFFFFFFFF
        end = at + 40 + big16(data, at + 4)
    fingerprint = scramble(header ^ np.int64(key.protocol) << 56)
    at = frame.transport + (4 if key.protocol == TCP else 8)
    if frame.transport >= 0 and at + 8 <= min(frame.end, end):
        fingerprint ^= big64(data, at)
    return scramble(fingerprint)


@bare_kernel
def _seen_elsewhere(
    seen: Records, fingerprint: np.int64, place: int, time: float, numbered: bool
) -> bool:
    """Whether the packet was just seen elsewhere. If not, it is noted over the oldest of a few."""
    first = oldest = int(fingerprint & (len(seen) - _WAYS))
    for at in range(first, first + _WAYS):
        if seen[at].fingerprint == fingerprint:
            age = abs(time - seen[at].time)
            if age < _LONGEST_QUEUE if seen[at].place != place else numbered and age < _AT_ONCE:
                return True
            oldest = at
            break
        if seen[at].time < seen[oldest].time:
            oldest = at
    seen[oldest].fingerprint = fingerprint
    seen[oldest].place = place
    seen[oldest].time = time
    return False
