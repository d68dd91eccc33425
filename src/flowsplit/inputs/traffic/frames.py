"""From captured frames to flow keys, compiled.

Written by hand because packet libraries build an object for each layer of each packet, which is
a hundred times slower. Tunnels are keyed by their outer header, as a router hashes them. Nothing
outside a frame's captured bytes is ever read.
"""

import numpy as np

from flowsplit.core.arrays import Bytes, Floats, Ints, Record, Records
from flowsplit.core.jit import bare_kernel
from flowsplit.core.keys import KEY, TCP, UDP

# Where a captured frame lies in a buffer, and what its file says about it.
FRAME = np.dtype(
    [
        *(("start", "i8"), ("end", "i8"), ("wire", "u4"), ("link", "u4"), ("time", "f8")),
        ("network", "i4"),  # once decoded: where its IP header is, or -1 if it is not used;
        ("transport", "i4"),  # where the next header is, or -1 in a fragment;
        ("is_export", "?"),  # and whether it is a NetFlow, IPFIX or sFlow datagram
    ],
    align=True,
)
COUNTS = np.dtype(
    [
        ("not_ip", "i8"),
        ("foreign", "i8"),  # frames of a link type that we cannot read
        ("foreign_link", "i8"),  # the last such type
        ("broken", "i8"),  # frames whose IP header is cut short or invalid
        ("skipped_bytes", "i8"),  # the wire length of those three kinds
        ("portless", "i8"),  # TCP and UDP packets that were cut before their ports
        ("exports", "i8"),  # NetFlow, IPFIX and sFlow datagrams
        ("long", "i8"),  # TCP and UDP packets that Ethernet's usual frames cannot hold
        ("longest", "i8"),  # the wire length of the longest of those
    ]
)

# Link types, from https://www.tcpdump.org/linktypes.html
ETHERNET = 1
RAW_IP = 101
SLL = 113
SLL2 = 276
_CISCO_HDLC = 104
_PPP_ETHER = 51
_LOOPBACK = (0, 108)
_PPP = (9, 50)
_RAW = (12, 14, 101, 228, 229)

# Ethertypes.
_IPV4 = 0x0800
_IPV6 = 0x86DD
_PPPOE = 0x8864
_VLAN = (0x8100, 0x88A8, 0x9100, 0x9200)
_MPLS = (0x8847, 0x8848)
_LONGEST_LENGTH = 1500  # smaller values are the length of an 802.3 frame
# What else a frame can turn out to hold. No ethertype is negative.
_NOT_IP = -1
_FOREIGN = -2
_BROKEN = -3
_ANY_IP = -4
_IN_PPP = -5

_IP_FAMILIES = (2, 10, 23, 24, 28, 30)  # IPv4; IPv6 on Linux, Windows, NetBSD, FreeBSD, macOS
_IPV6_OPTIONS = (0, 43, 60)  # hop-by-hop, routing, destination
_IPV6_FRAGMENT = 44
_LONGEST_TRAILER = 64  # bytes of padding and checksum: no more than the shortest Ethernet frame
_LONGEST_FRAME = 1600  # 1,500 bytes, with room for tags, labels and a tunnel's header


@bare_kernel
def byte(data: Bytes, at: int) -> int:
    """The byte at `at`. An unsigned index spares a test, and lets loads be merged."""
    return np.int64(data[np.uint64(at)])  # type: ignore[return-value]


@bare_kernel
def big16(data: Bytes, at: int) -> int:
    return byte(data, at) << 8 | byte(data, at + 1)


@bare_kernel
def big32(data: Bytes, at: int) -> int:
    return big16(data, at) << 16 | big16(data, at + 2)


@bare_kernel
def big64(data: Bytes, at: int) -> int:
    return big32(data, at) << 32 | big32(data, at + 4)


@bare_kernel
def _link_layer(data: Bytes, at: int, end: int, link: int) -> tuple[int, int]:
    """What follows the link's own header, and where."""
    if link == ETHERNET:
        kind_at = 12
        size = 14
    elif link in _RAW:
        return _ANY_IP, at
    elif link == SLL:
        kind_at = 14
        size = 16
    elif link == SLL2:
        kind_at = 0
        size = 20
    elif link == _CISCO_HDLC:
        kind_at = 2
        size = 4
    elif link in _PPP:
        framed = at + 2 <= end and big16(data, at) == 0xFF03
        return _IN_PPP, at + 2 if framed else at
    elif link == _PPP_ETHER:
        return _PPPOE, at
    elif link in _LOOPBACK:
        if at + 4 > end:
            return _BROKEN, at
        family = byte(data, at) | byte(data, at + 3)  # in either byte order
        if family in _IP_FAMILIES:
            return _ANY_IP, at + 4
        kind_at = 2
        size = 4  # some systems write an ethertype
    else:
        return _FOREIGN, at
    return (big16(data, at + kind_at) if at + size <= end else _BROKEN), at + size


@bare_kernel
def _unwrap(data: Bytes, at: int, end: int, kind: int) -> tuple[int, int]:
    """Steps over tags, labels and PPP to `_IPV4`, `_IPV6` or a reason to skip the frame."""
    while kind not in (_IPV4, _IPV6, _NOT_IP, _FOREIGN, _BROKEN):
        if kind in _VLAN and at + 4 <= end:
            kind = big16(data, at + 2)
            at += 4
        elif kind == _ANY_IP and at < end:
            version = byte(data, at) >> 4
            kind = _IPV4 if version == 4 else _IPV6 if version == 6 else _NOT_IP
        elif kind in _MPLS and at + 4 <= end:
            kind = _ANY_IP if byte(data, at + 2) & 1 else kind
            at += 4
        elif kind == _PPPOE:
            kind = _IN_PPP
            at += 6
        elif kind == _IN_PPP and at + 2 <= end:
            short = byte(data, at) & 1  # RFC 1661, 6.5: the protocol may be one byte
            inner = byte(data, at) if short else big16(data, at)
            at = at + 2 - short
            kind = _ANY_IP if inner in (0x21, 0x57) else _MPLS[0] if inner == 0x281 else _NOT_IP
        elif 0 <= kind <= _LONGEST_LENGTH and at + 8 <= end and big32(data, at) == 0xAAAA0300:
            kind = _NOT_IP if big16(data, at + 4) else big16(data, at + 6)
            at = at + 8  # SNAP
        else:
            cut = kind < 0 or kind in _VLAN or kind in _MPLS
            kind = _BROKEN if cut else _NOT_IP
    return kind, at


@bare_kernel
def _ipv4(data: Bytes, at: int, key: Record) -> int:
    """Fills in `key` and returns where the transport header is, or -1 for a fragment."""
    key.src_high = 0
    key.src_low = big32(data, at + 12)
    key.dst_high = 0
    key.dst_low = big32(data, at + 16)
    key.protocol = byte(data, at + 9)
    key.version = 4
    return -1 if big16(data, at + 6) & 0x3FFF else at + 4 * (byte(data, at) & 15)


@bare_kernel
def _ipv6(data: Bytes, at: int, end: int, key: Record) -> int:
    """As `_ipv4`. The protocol is the one after the extension headers."""
    key.src_high = big64(data, at + 8)
    key.src_low = big64(data, at + 16)
    key.dst_high = big64(data, at + 24)
    key.dst_low = big64(data, at + 32)
    protocol = byte(data, at + 6)
    at += 40
    while protocol in _IPV6_OPTIONS and at + 2 <= end:
        protocol = byte(data, at)
        at = at + 8 + 8 * byte(data, at + 1)
    if protocol == _IPV6_FRAGMENT and at < end:
        protocol = byte(data, at)
        at = -1
    key.protocol = protocol
    key.version = 6
    return at


@bare_kernel
def is_export(data: Bytes, udp: int) -> bool:
    """Whether a datagram, of which 32 bytes are at hand, is flow export. Any port will do."""
    size = big16(data, udp + 4) - 8
    version = big16(data, udp + 8)
    count = big16(data, udp + 10)
    if version == 9:
        first_set = big16(data, udp + 28)
        return (first_set < 2 or first_set > 255) and 4 <= big16(data, udp + 30) <= size - 20
    if version == 0:  # sFlow's version has 32 bits, and the kind of its agent's address follows
        return (count == 5 or count == 4 or count == 2) and 1 <= big32(data, udp + 12) <= 2
    if version == 10:
        return size == count
    return (
        (version == 5 and size == 24 + 48 * count)
        or (version == 7 and size == 24 + 52 * count)
        or (version == 1 and size == 16 + 48 * count)
    )


@bare_kernel
def _ports(data: Bytes, frame: Record, key: Record, counts: Record) -> None:
    key.sport = 0
    key.dport = 0
    key.ported = 0
    at = frame.transport
    if at < 0 or (key.protocol != TCP and key.protocol != UDP):
        return
    if frame.wire > _LONGEST_FRAME:
        counts.long += 1
        counts.longest = max(counts.longest, frame.wire)
    if at + 4 > frame.end:
        counts.portless += 1
        return
    key.sport = big16(data, at)
    key.dport = big16(data, at + 2)
    key.ported = 1
    if key.protocol == UDP and at + 32 <= frame.end and is_export(data, at):
        frame.is_export = True
        counts.exports += 1


@bare_kernel
def decode_frames(
    data: Bytes, frames: Records, keys: Records, times: Floats, sizes: Ints, counts: Record
) -> int:
    """Write the IP packets among `frames` to `keys`, `times` and `sizes`, and return how many."""
    used = 0
    for number in range(len(frames)):
        frame = frames[number]
        key = keys[used]
        start = frame.start
        end = frame.end
        frame.is_export = False
        kind, at = _link_layer(data, start, end, frame.link)
        if kind != _IPV4 and kind != _IPV6:
            kind, at = _unwrap(data, at, end, kind)
        if kind == _IPV4 and at + 20 <= end and 0x45 <= byte(data, at) <= 0x4F:
            frame.transport = _ipv4(data, at, key)
        elif kind == _IPV6 and at + 40 <= end and byte(data, at) >> 4 == 6:
            frame.transport = _ipv6(data, at, end, key)
        else:
            _count_skipped(frame, kind, counts)
            continue
        frame.network = at
        _ports(data, frame, key, counts)
        times[used] = frame.time
        sizes[used] = frame.wire
        used += 1
    return used


@bare_kernel
def read_segments(data: Bytes, frames: Records, keys: Records, segments: Records) -> None:
    """Fill in each used packet's payload length and TCP flags. Call `decode_frames` first."""
    used = 0
    for number in range(len(frames)):
        frame = frames[number]
        if frame.network < 0:
            continue
        key = keys[used]
        segment = segments[used]
        used += 1
        if key.version == 4:
            end = frame.network + big16(data, frame.network + 2)
        else:
            end = frame.network + 40 + big16(data, frame.network + 4)
        if frame.start + frame.wire - end > _LONGEST_TRAILER:  # offload leaves the length at zero
            end = frame.start + frame.wire
        at = max(frame.transport, frame.network)
        if key.protocol == TCP and frame.transport >= 0 and at + 14 <= frame.end:
            segment.flags = byte(data, at + 13)
            at += 4 * (byte(data, at + 12) >> 4)
        segment.payload = min(max(end - at, 0), 0xFFFF)


def decode_headers(data: Bytes, lengths: Ints, links: Ints | int) -> tuple[Records, Ints]:
    """The keys of sampled frames that lie one after another, and their sizes by their IP headers.

    The key's version is zero where a frame is not IP.
    """
    count = len(lengths)
    frames = np.zeros(count, FRAME)
    frames["link"] = links
    frames["end"] = np.cumsum(lengths)
    frames["start"] = frames["end"] - lengths
    found = np.zeros(count, KEY)
    counts = np.zeros(1, COUNTS)[0]
    used = decode_frames(data, frames, found, np.empty(count), np.empty(count, np.int64), counts)
    is_ip = frames["network"] >= 0
    keys = np.zeros(count, KEY)
    keys[is_ip] = found[:used]
    is_six = found["version"][:used] == 6
    network = frames["network"][is_ip]
    at = network + np.where(is_six, 4, 2)
    stated = data[at].astype(np.int64) << 8 | data[at + 1]
    sizes = np.zeros(count, np.int64)
    sizes[is_ip] = network - frames["start"][is_ip] + stated + np.where(is_six, 40, 0)
    return keys, sizes


@bare_kernel
def _count_skipped(frame: Record, kind: int, counts: Record) -> None:
    frame.network = -1
    counts.skipped_bytes += frame.wire
    if kind == _NOT_IP:
        counts.not_ip += 1
    elif kind == _FOREIGN:
        counts.foreign += 1
        counts.foreign_link = frame.link
    else:
        counts.broken += 1
