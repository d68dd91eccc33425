"""Packets from a capture, streamed through one buffer: memory does not grow with the file."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bytes, Floats, Record, Records
from flowsplit.core.keys import KEY
from flowsplit.core.units import counted, show_size
from flowsplit.inputs.text import CutShort, Input
from flowsplit.inputs.traffic.containers import CURSOR, MAX_RECORD, Container
from flowsplit.inputs.traffic.frames import COUNTS, FRAME, decode_frames, read_segments
from flowsplit.inputs.traffic.model import CHUNK, SEGMENT, Packets, ReadTally
from flowsplit.inputs.traffic.repeats import Repeats

# Bytes and frames handled at a time: few enough to be in the cache when they are read again.
_READ = 1 << 19
_FRAMES = 1 << 13
_LINK_NAMES = {105: "802.11", 127: "802.11", 197: "ERF", 239: "NFLOG", 253: "netlink"}
_REPEATED = "seen before at another interface"


class Decoded(NamedTuple):
    """Part of a capture, valid until the next is asked for."""

    data: Bytes
    frames: Records  # of its IP packets
    keys: Records


def read_capture(
    source: Input,
    container: Container,
    tally: ReadTally,
    *,
    may_be_export: bool = False,
    with_segments: bool = False,
) -> Iterator[Packets]:
    """Chunks of IP packets. A file that is cut or damaged gives those before, and a warning."""
    decoder = _Decoder(source, container, tally)
    chunk = _empty_chunk(CHUNK)
    filled = 0
    used = 0
    for data, frames in decoder.frames:
        if filled + len(frames) > CHUNK:
            yield _finished(chunk, filled, decoder.cursor)
            chunk = _empty_chunk(CHUNK)
            filled = 0
        rest = Packets._make(column[filled:] for column in chunk)
        count = decoder.decode(data, frames, rest)
        if with_segments:
            read_segments(data, frames, rest.keys, rest.segments)
        filled += count
        used += count
    if filled:
        yield _finished(chunk, filled, decoder.cursor)
    decoder.tally_up()
    warnings = _count_warnings(decoder.counts, int(decoder.cursor["untimed"]))
    if may_be_export and 2 * decoder.counts["exports"] > used:
        warnings.append(
            "most of these packets are NetFlow, IPFIX or sFlow. For the traffic that they "
            "describe, use --read-as export."
        )
    tally.warnings += [f"{source.name}: {text}" for text in warnings]


def read_frames(source: Input, container: Container, tally: ReadTally) -> Iterator[Decoded]:
    """As `read_capture`, for a reader that looks inside the packets."""
    decoder = _Decoder(source, container, tally)
    packets = _empty_chunk(_FRAMES)
    for data, frames in decoder.frames:
        count = decoder.decode(data, frames, packets)
        yield Decoded(data, np.compress(frames["network"] >= 0, frames), packets.keys[:count])
    decoder.tally_up()


class _Decoder:
    def __init__(self, source: Input, container: Container, tally: ReadTally) -> None:
        self._name = source.name
        self._container = container
        self._tally = tally
        self.counts = np.zeros(1, COUNTS)[0]
        self.cursor = np.zeros(1, CURSOR)[0]
        self._repeats = Repeats()
        self.frames = _frames(source, container, self.cursor, tally)

    def decode(self, data: Bytes, frames: Records, into: Packets) -> int:
        count = decode_frames(data, frames, into.keys, into.times, into.sizes, self.counts)
        return self._repeats.drop(data, frames, into) if self._container.is_mixed else count

    def tally_up(self) -> None:
        name = self._name
        counts = self.counts
        tally = self._tally
        link = int(counts["foreign_link"])
        known_as = f" ({_LINK_NAMES[link]})" if link in _LINK_NAMES else ""
        foreign = f"unsupported link type {link}{known_as}"
        reasons = {"not_ip": "not IP", "foreign": foreign, "broken": "cut or invalid IP header"}
        tally.skipped.update({why: int(counts[key]) for key, why in reasons.items() if counts[key]})
        tally.skipped_bytes += int(counts["skipped_bytes"]) + self._repeats.bytes
        if counts["foreign"] and _LINK_NAMES.get(link) == "ERF":
            tally.warnings.append(
                f"{name}: it holds ERF. Convert it: editcap -F nsecpcap -T ether FILE out.pcap"
            )
        if repeats := self._repeats.count:
            tally.skipped[_REPEATED] += repeats
            tally.warnings.append(
                f"{name}: {counted(repeats, 'packet')} came by again at another interface. Each "
                "counts once, with the addresses that it arrived with. A capture of one interface "
                "alone is more exact."
            )


def _frames(
    source: Input, container: Container, cursor: Record, tally: ReadTally
) -> Iterator[tuple[Bytes, Records]]:
    """The buffer and the frames in it, both valid until the next are asked for."""
    buffer = np.empty(MAX_RECORD + _READ, np.uint8)
    frames = np.empty(_FRAMES, FRAME)
    held = 0
    seen = 0
    fault = ""
    cursor["time"] = np.nan
    try:
        if len(source.read(container.header_size)) < container.header_size:
            fault = "the file ends in its header"
        while not cursor["damaged"] and (fresh := source.readinto(buffer[held:][:_READ].data)):
            data = buffer[: held + fresh]
            cursor["at"] = 0
            while count := container.walk(data, cursor, frames):
                seen += count
                yield data, frames[:count]
            held = len(data) - cursor["at"]
            buffer[:held] = data[cursor["at"] :]
            tally.done = source.done
    except CutShort as error:
        fault = error.cause
    if cursor["damaged"]:
        fault = "the file is damaged"
    elif held and not fault:
        fault = "the file is cut short"
    if fault:
        tally.warnings.append(
            f"{source.name}: {fault} after {counted(seen, 'packet')}; only those are used."
        )


def _empty_chunk(size: int) -> Packets:
    return Packets(
        np.zeros(size, KEY), np.empty(size), np.empty(size, np.int64), np.zeros(size, SEGMENT)
    )


def _finished(chunk: Packets, count: int, cursor: Record) -> Packets:
    if cursor["untimed"]:
        _backdate(chunk.times[:count])
    return Packets._make(column[:count] for column in chunk)


def _backdate(times: Floats) -> None:
    """Packets that precede every timestamp take the first one."""
    unknown = np.isnan(times)
    times[unknown] = 0.0 if unknown.all() else times[~unknown][0]


def _count_warnings(counts: Record, untimed: int) -> list[str]:
    warnings = []
    if portless := int(counts["portless"]):
        warnings.append(
            f"the ports of {counted(portless, 'packet')} were not captured, so these are "
            "hashed by their addresses. Capture with a snapshot length of 128 or more."
        )
    if untimed:
        warnings.append(
            f"{counted(untimed, 'packet')} without a timestamp took that of the packet before."
        )
    if long := int(counts["long"]):
        warnings.append(
            f"it has {counted(long, 'packet')} of over 1,500 bytes, up to "
            f"{show_size(int(counts['longest']))}. Unless the network has jumbo frames, offload "
            "merged segments: the bytes hold, but packet counts, per-packet policies and "
            "reordering do not. Capture after ethtool -K INTERFACE gro off gso off tso off."
        )
    return warnings
