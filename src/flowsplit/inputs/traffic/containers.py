"""The two capture containers, pcap and pcapng: where each frame lies in a buffer.

The formats are those of draft-ietf-opsawg-pcap and draft-ietf-opsawg-pcapng. Compiled code walks
the packets; Python reads the few headers that describe them.
"""

import struct
from typing import Protocol

import numpy as np

from flowsplit.core.arrays import Bytes, Record, Records
from flowsplit.core.jit import bare_kernel
from flowsplit.inputs.traffic.frames import SLL, SLL2

MAX_RECORD = 16 << 20  # bytes: Wireshark's bound on a pcapng block
MAX_INTERFACES = 1 << 16  # in one section

CURSOR = np.dtype(
    [
        ("at", "i8"),  # the next record, in the buffer
        ("damaged", "i8"),  # that record makes no sense
        ("swapped", "i8"),  # the file, or this section of it, is big-endian
        ("untimed", "i8"),  # packets without a timestamp so far
        ("time", "f8"),  # of the last packet that had one
    ]
)
_INTERFACE = np.dtype([("link", "i8"), ("snapshot", "i8"), ("ticks", "f8"), ("offset", "f8")])

# By magic number: ticks per second, and the size of a record's header.
_PCAP_KINDS = {0xA1B2C3D4: (1e6, 16), 0xA1B23C4D: (1e9, 16), 0xA1B2CD34: (1e6, 24)}
_PCAP_HEADER = 24
_USUAL_SNAPSHOT = 262_144  # writers that state a smaller snapshot length do not all keep to it

# Types of pcapng blocks.
_SECTION = 0x0A0D0D0A
_DESCRIPTION = 1
_OBSOLETE = 2
_SIMPLE = 3
_ENHANCED = 6
_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}

# Options of an interface.
_RESOLUTION = 9
_OFFSET = 14


class Container(Protocol):
    format: str
    header_size: int  # bytes before the first record
    is_mixed: bool  # it holds the packets of several interfaces

    def walk(self, data: Bytes, cursor: Record, frames: Records) -> int:
        """Fill `frames` from the whole records at the cursor, move it, and return how many."""


def recognise(head: bytes) -> Container | None:
    """The container of a file that starts with `head`, if it is a capture."""
    if head[:4] == b"\n\r\r\n" and head[8:12] in _BYTE_ORDERS:
        return Pcapng()
    for order in "<>":
        magic, snapshot, link = struct.unpack_from(f"{order}I12xII", head.ljust(_PCAP_HEADER))
        if magic in _PCAP_KINDS:
            return Pcap(magic, order == ">", snapshot, link)
    return None


class Pcap:
    format = "pcap"
    header_size = _PCAP_HEADER

    def __init__(self, magic: int, swapped: bool, snapshot: int, link: int) -> None:
        ticks, self._record_header = _PCAP_KINDS[magic]
        longest = min(max(snapshot, _USUAL_SNAPSHOT), MAX_RECORD - self._record_header)
        self._interface = np.array([(link & 0xFFFF, longest, ticks, 0)], _INTERFACE)[0]
        self._swapped = swapped
        self.is_mixed = link & 0xFFFF in (SLL, SLL2)

    def walk(self, data: Bytes, cursor: Record, frames: Records) -> int:
        cursor["swapped"] = self._swapped
        return _walk_pcap(data, cursor, frames, self._interface, self._record_header)


class Pcapng:
    format = "pcapng"
    header_size = 0

    def __init__(self) -> None:
        self._interfaces = np.zeros(MAX_INTERFACES, _INTERFACE)
        self._described = 0
        self._headers = 0  # since the last packet: at most a section's and its interfaces'
        self._order = "<"
        self.is_mixed = False

    def walk(self, data: Bytes, cursor: Record, frames: Records) -> int:
        count = 0
        while True:
            found = _walk_pcapng(data, cursor, frames[count:], self._interfaces[: self._described])
            count += found
            self._headers = 0 if found else self._headers
            if cursor["damaged"] or not self._read_header(data[cursor["at"] :].data, cursor):
                return count

    def _read_header(self, rest: memoryview, cursor: Record) -> bool:
        """Take in the block at the cursor, if it is whole and opens a section or an interface."""
        if len(rest) < 12:
            return False
        order = (
            _BYTE_ORDERS.get(bytes(rest[8:12]), "")
            if bytes(rest[:4]) == b"\n\r\r\n"
            else self._order
        )
        kind, size = struct.unpack_from(f"{order}II", rest)
        if kind not in (_SECTION, _DESCRIPTION):
            return False
        crowded = kind == _DESCRIPTION and self._described == MAX_INTERFACES
        crowded |= self._headers > MAX_INTERFACES
        cursor["damaged"] = not order or crowded or size % 4 or not 20 <= size <= MAX_RECORD
        if cursor["damaged"] or size > len(rest):
            return False
        if kind == _SECTION:
            self._order = order
            self._described = 0
            cursor["swapped"] = order == ">"
        else:
            self._interfaces[self._described] = _interface(rest[8 : size - 4], order)
            link = self._interfaces[self._described]["link"]
            self.is_mixed |= self._described > 0 or link in (SLL, SLL2)
            self._described += 1
        self._headers += 1
        cursor["at"] += size
        return True


def _interface(body: memoryview, order: str) -> tuple[int, int, float, float]:
    link, snapshot = struct.unpack_from(f"{order}H2xI", body)
    ticks = 1e6
    offset = 0
    at = 8
    while at + 4 <= len(body):
        code, size = struct.unpack_from(f"{order}HH", body, at)
        value = body[at + 4 : at + 4 + size]
        if code == 0:
            break
        if code == _RESOLUTION and len(value) == 1:
            ticks = (2.0 if value[0] & 0x80 else 10.0) ** (value[0] & 0x7F)
        elif code == _OFFSET and len(value) == 8:
            (offset,) = struct.unpack(f"{order}q", value)
        at += 4 + size + -size % 4
    return link, snapshot or MAX_RECORD, ticks, offset


@bare_kernel
def _word(data: Bytes, at: int, swapped: int) -> int:
    """The 32-bit integer at `at`. Unsigned indices let the four loads become one."""
    a = int(data[np.uint64(at)])
    b = int(data[np.uint64(at + 1)])
    c = int(data[np.uint64(at + 2)])
    d = int(data[np.uint64(at + 3)])
    word = a << 24 | b << 16 | c << 8 | d if swapped else d << 24 | c << 16 | b << 8 | a
    return np.int64(word)  # type: ignore[return-value]


@bare_kernel
def _walk_pcap(data: Bytes, cursor: Record, frames: Records, interface: Record, header: int) -> int:
    at = cursor.at
    swapped = cursor.swapped
    count = 0
    while count < len(frames) and at + header <= len(data):
        captured = _word(data, at + 8, swapped)
        cursor.damaged = captured > interface.snapshot
        if cursor.damaged or at + header + captured > len(data):
            break
        frame = frames[count]
        frame.time = _word(data, at, swapped) + _word(data, at + 4, swapped) / interface.ticks
        frame.wire = _word(data, at + 12, swapped)
        frame.link = interface.link
        frame.start = at + header
        frame.end = at + header + captured
        at += header + captured
        count += 1
    cursor.at = at
    return count


@bare_kernel
def _walk_pcapng(data: Bytes, cursor: Record, frames: Records, interfaces: Records) -> int:
    """As `_walk_pcap`, but it also stops at a block that opens a section or an interface."""
    at = cursor.at
    swapped = cursor.swapped
    count = 0
    while count < len(frames) and at + 12 <= len(data):
        kind = _word(data, at, swapped)
        size = _word(data, at + 4, swapped)
        if kind in (_SECTION, _DESCRIPTION):
            break
        cursor.damaged = size < 12 or size > MAX_RECORD or size % 4 != 0
        if cursor.damaged or at + size > len(data):
            break
        if kind in (_ENHANCED, _OBSOLETE, _SIMPLE):
            frames[count].start = at
            frames[count].end = at + size
            if not _packet_block(data, kind, cursor, frames[count], interfaces):
                cursor.damaged = True
                break
            count += 1
        at += size
    cursor.at = at
    return count


@bare_kernel
def _packet_block(
    data: Bytes, kind: int, cursor: Record, frame: Record, interfaces: Records
) -> bool:
    """Narrow `frame` from its block to its packet. False if the block contradicts itself."""
    at = frame.start
    swapped = cursor.swapped
    frame.start += 12 if kind == _SIMPLE else 28
    room = frame.end - 4 - frame.start
    number = 0 if kind == _SIMPLE else _word(data, at + 8, swapped)
    if kind == _OBSOLETE:  # the other half of the word counts drops
        number = number >> 16 if swapped else number & 0xFFFF
    if room < 0 or number >= len(interfaces):
        return False
    interface = interfaces[number]
    frame.wire = _word(data, frame.start - 4, swapped)
    frame.link = interface.link
    if kind == _SIMPLE:
        captured = min(frame.wire, interface.snapshot, room)
        cursor.untimed += 1
    else:
        captured = _word(data, at + 20, swapped)
        ticks = _word(data, at + 12, swapped) * 2.0**32 + _word(data, at + 16, swapped)
        cursor.time = ticks / interface.ticks + interface.offset
    frame.end = frame.start + captured
    frame.time = cursor.time
    return bool(captured <= room)
