"""The export messages in a capture or an IPFIX file."""

import io
import struct
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Records
from flowsplit.core.keys import UDP
from flowsplit.core.units import counted
from flowsplit.inputs.text import CutShort, Input
from flowsplit.inputs.traffic import containers
from flowsplit.inputs.traffic.capture import Decoded, read_frames
from flowsplit.inputs.traffic.frames import is_export
from flowsplit.inputs.traffic.model import ReadTally

OTHER = "not flow export"

_SURVEYED = 1 << 20  # bytes at the start of a capture
_MOST_INCOMPLETE = 256  # datagrams whose fragments are awaited
_MOST_FRAGMENTS = 128  # of one datagram
_IPFIX_HEADER = 16


class Datagram(NamedTuple):
    payload: bytes
    size: int  # of the payload as it was sent
    time: float
    address: Hashable  # the exporter's,
    port: int
    collector: Hashable  # and the address and port that it was sent to


class CaptureSurvey(NamedTuple):
    """What the start of a capture holds."""

    time: float  # of its first IP packet
    export_share: float  # of its bytes
    starts: set[bytes]  # the first two bytes of its export messages, which tell their kind


def survey(source: Input) -> CaptureSurvey:
    head = source.peek(_SURVEYED)
    container = containers.recognise(head)
    assert container
    finder = _Finder()
    time = np.nan
    total = 0
    exported = 0
    starts = set()
    for part in read_frames(Input(io.BytesIO(head), "", owned=False), container, ReadTally()):
        if len(part.frames) and np.isnan(time):
            time = part.frames["time"][0]
        is_whole = (part.frames["transport"] >= 0) & ~part.frames["is_export"]
        total += int(part.frames["wire"][is_whole | (part.keys["protocol"] != UDP)].sum())
        for datagram in finder.datagrams(part):
            exported += datagram.size
            starts.add(datagram.payload[:2])
    total += exported + finder.other_bytes
    return CaptureSurvey(float(np.nan_to_num(time)), exported / (total or 1), starts)


def captured(parts: Iterable[Decoded], tally: ReadTally) -> Iterator[Datagram]:
    finder = _Finder()
    for part in parts:
        yield from finder.datagrams(part)
    if finder.unused:
        tally.skipped[OTHER] += finder.unused


def is_ipfix_file(head: bytes) -> bool:
    """Whether a file is IPFIX messages (RFC 5655). A rotated one need not open with a template."""
    version, size, first_set, set_size = struct.unpack_from("!HH12xHH", head.ljust(20, b"\0"))
    is_set = first_set in (2, 3) or first_set > 255
    chained = head[size : size + 2] in (b"", b"\0", b"\0\x0a") or first_set < 256
    return bool(version == 10 and is_set and chained and 4 <= set_size <= size - _IPFIX_HEADER)


def stored(source: Input, tally: ReadTally) -> Iterator[Datagram]:
    """The messages of an IPFIX file. One that is cut or damaged gives those before."""
    data = b""
    count = 0
    fault = ""
    try:
        while not fault and (fresh := source.read(1 << 20)):
            data = data + fresh
            at = 0
            while at + 4 <= len(data):
                version, size = struct.unpack_from("!HH", data, at)
                if version != 10 or size < _IPFIX_HEADER:
                    fault = "the file is damaged"
                if fault or at + size > len(data):
                    break
                yield Datagram(data[at : at + size], size, 0.0, None, 0, None)
                at += size
                count += 1
            data = data[at:]
            tally.done = source.done
    except CutShort as error:
        fault = error.cause
    if fault or data:
        tally.warnings.append(
            f"{source.name}: {fault or 'the file is cut short'} after "
            f"{counted(count, 'message')}; only those are used."
        )


def _addresses(keys: Records, side: str) -> Iterator[tuple[int, int]]:
    return zip(keys[f"{side}_high"].tolist(), keys[f"{side}_low"].tolist(), strict=True)


class _Finder:
    def __init__(self) -> None:
        self._fragments: dict[Hashable, dict[int, tuple[bytes, int, bool]]] = {}
        self.unused = 0  # packets
        self.other_bytes = 0  # in UDP fragments that have not turned out to be export

    def datagrams(self, part: Decoded) -> Iterator[Datagram]:
        is_fragment = (part.frames["transport"] < 0) & (part.keys["protocol"] == UDP)
        wanted = np.flatnonzero(part.frames["is_export"] | is_fragment)
        self.unused += len(part.frames) - len(wanted)
        if not len(wanted):
            return
        data = part.data.tobytes()
        frames = part.frames.take(wanted)
        keys = part.keys.take(wanted)
        for end, network, at, time, address, collector in zip(
            *(frames[name].tolist() for name in ("end", "network", "transport")),
            np.nan_to_num(frames["time"]).tolist(),
            *(_addresses(keys, side) for side in ("src", "dst")),
            strict=True,
        ):
            udp = data[at:end] if at >= 0 else self._joined(data[network:end], address, collector)
            if udp:
                port, to, size = struct.unpack_from("!HHH", udp)
                yield Datagram(udp[8:size], size - 8, time, address, port, (collector, to))

    def _joined(self, packet: bytes, *ends: Hashable) -> bytes:
        """The export datagram that this fragment completes, if any (RFC 791; RFC 8200, 4.5)."""
        if packet[0] >> 4 == 4:
            end, name, flags = struct.unpack_from("!2xHHH", packet)
            start = 4 * (packet[0] & 15)
            offset = 8 * (flags & 0x1FFF)
            more = flags & 0x2000
        else:
            length, flags, name = struct.unpack_from("!4xH36xHI", packet.ljust(48))
            start = 48
            end = 40 + length
            offset = flags & 0xFFF8
            more = flags & 1
        size = max(end - start, 0)
        key = (name, *ends)
        self.unused += 1
        self.other_bytes += size
        pieces = self._fragments.pop(key, {}) | {offset: (packet[start:end], size, bool(more))}
        whole = b""
        reach = 0
        while reach in pieces and pieces[reach][1]:
            body, size, more = pieces[reach]
            if len(whole) == reach:  # or else the capture cut an earlier fragment short
                whole += body
            reach += size
            if not more:
                if len(whole) < 32 or not is_export(np.frombuffer(whole, np.uint8).copy(), 0):
                    return b""
                self.unused = self.unused - len(pieces)
                self.other_bytes -= reach
                return whole
        if sum(len(body) + 512 for body, _, _ in pieces.values()) < 1024 * _MOST_FRAGMENTS:
            self._fragments[key] = pieces
        if len(self._fragments) > _MOST_INCOMPLETE:
            del self._fragments[next(iter(self._fragments))]
        return b""
