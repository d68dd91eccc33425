"""Packets from a capture, streamed through one buffer: memory does not grow with the file."""

from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Bytes, Floats, Record, Records
from flowsplit.core.keys import KEY
from flowsplit.core.units import counted
from flowsplit.inputs.text import CutShort, Input
from flowsplit.inputs.traffic.containers import CURSOR, MAX_RECORD, Container
from flowsplit.inputs.traffic.conversions import decode_exports
from flowsplit.inputs.traffic.frames import COUNTS, FRAME, decode_frames
from flowsplit.inputs.traffic.model import CHUNK, Packets, Tally

# Bytes and frames handled at a time: few enough to be in the cache when they are read again.
_READ = 1 << 19
_FRAMES = 1 << 13
_MOSTLY = 0.9  # a collector's link also carries a little management traffic
_LINK_NAMES = {105: "802.11", 127: "802.11", 197: "ERF", 239: "NFLOG", 253: "netlink"}


def read_capture(source: Input, container: Container, tally: Tally) -> Iterator[Packets]:
    """Chunks of IP packets. A file that is cut or damaged gives those before, and a warning."""
    counts, cursor = np.zeros(1, COUNTS)[0], np.zeros(1, CURSOR)[0]
    chunk, filled, used = _empty_chunk(), 0, 0
    for data, frames in _frames(source, container, cursor, tally):
        if filled + len(frames) > CHUNK:
            yield _finished(chunk, filled, cursor)
            chunk, filled = _empty_chunk(), 0
        keys, times, sizes = chunk.keys[filled:], chunk.times[filled:], chunk.sizes[filled:]
        count = decode_frames(data, frames, keys, times, sizes, counts)
        filled, used = filled + count, used + count
    if filled:
        yield _finished(chunk, filled, cursor)
    _tally_up(source.name, counts, used, tally)
    if untimed := int(cursor["untimed"]):
        tally.warnings.append(
            f"{source.name}: {counted(untimed, 'packet')} without a timestamp took that of the "
            "packet before."
        )


def _frames(
    source: Input, container: Container, cursor: Record, tally: Tally
) -> Iterator[tuple[Bytes, Records]]:
    """The buffer and the frames in it, both valid until the next are asked for."""
    buffer, frames = np.empty(MAX_RECORD + _READ, np.uint8), np.empty(_FRAMES, FRAME)
    held, seen, fault = 0, 0, ""
    cursor["time"] = np.nan
    try:
        if len(source.read(container.header_size)) < container.header_size:
            fault = "the file ends in its header"
        while not cursor["damaged"] and (fresh := source.readinto(buffer[held:][:_READ].data)):
            data, cursor["at"] = buffer[: held + fresh], 0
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


def _empty_chunk() -> Packets:
    return Packets(np.zeros(CHUNK, KEY), np.empty(CHUNK), np.empty(CHUNK, np.int64))


def _finished(chunk: Packets, count: int, cursor: Record) -> Packets:
    if cursor["untimed"]:
        _backdate(chunk.times[:count])
    return Packets(chunk.keys[:count], chunk.times[:count], chunk.sizes[:count])


def _backdate(times: Floats) -> None:
    """Packets that precede every timestamp take the first one."""
    unknown = np.isnan(times)
    times[unknown] = 0.0 if unknown.all() else times[~unknown][0]


def _tally_up(name: str, counts: Record, used: int, tally: Tally) -> None:
    link = int(counts["foreign_link"])
    known_as = f" ({_LINK_NAMES[link]})" if link in _LINK_NAMES else ""
    foreign = f"unsupported link type {link}{known_as}"
    reasons = {"not_ip": "not IP", "foreign": foreign, "broken": "cut or invalid IP header"}
    tally.skipped.update({text: int(counts[key]) for key, text in reasons.items() if counts[key]})
    tally.skipped_bytes += int(counts["skipped_bytes"])
    if counts["foreign"] and _LINK_NAMES.get(link) == "ERF":
        tally.warnings.append(
            f"{name}: it holds ERF. Convert it: editcap -F nsecpcap -T ether FILE out.pcap"
        )
    if portless := int(counts["portless"]):
        tally.warnings.append(
            f"{name}: the ports of {counted(portless, 'packet')} were not captured, so these are "
            "hashed by their addresses. Capture with a snapshot length of 128 or more."
        )
    if used and counts["exports"] >= _MOSTLY * used:
        command = decode_exports(name, "-d udp.port==1-65535,cflow ")
        tally.warnings.append(
            f"{name}: these packets are NetFlow or IPFIX datagrams, so the result is for the "
            f"export stream, not the traffic that it describes. To get the flows: {command}"
        )
