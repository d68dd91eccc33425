"""A pcap file of the split packets as they reach their receivers: IP and TCP headers only."""

from collections.abc import Iterable, Iterator
from typing import BinaryIO

import numpy as np

from flowsplit.core.arrays import Bytes, Records
from flowsplit.core.keys import KEY, TCP
from flowsplit.inputs.traffic.pcap_writer import RAW_IP, write_header, write_pcap
from flowsplit.packetsim.model import Transfers

_SYN = 0x02
_ACK = 0x10
_DONT_FRAGMENT = 0x4000
_HOP_LIMIT = 64

_TCP = [
    ("sport", ">u2"),
    ("dport", ">u2"),
    ("sequence", ">u4"),
    ("acknowledgement", ">u4"),
    ("offset", "u1"),
    ("flags", "u1"),
    ("window", ">u2"),
    ("checksum_and_urgent", ">u4"),
]
_IPV4 = np.dtype(
    [
        ("version", ">u2"),
        ("length", ">u2"),
        ("identification", ">u2"),
        ("fragment", ">u2"),
        ("hops", "u1"),
        ("protocol", "u1"),
        ("checksum", ">u2"),
        ("src_low", ">u4"),
        ("dst_low", ">u4"),
        *_TCP,
    ]
)
_IPV6 = np.dtype(
    [
        ("version", ">u4"),
        ("length", ">u2"),
        ("protocol", "u1"),
        ("hops", "u1"),
        *((half, ">u8") for half in ("src_high", "src_low", "dst_high", "dst_low")),
        *_TCP,
    ]
)


class Capture:
    """The file's writer. Pass the flows through `noting`, and give `write` SIGHTING records."""

    def __init__(self, stream: BinaryIO, segment: int) -> None:
        write_header(stream, RAW_IP)
        self._stream = stream
        self._segment = segment
        self._keys: Records = np.zeros(0, KEY)

    def noting(self, chunks: Iterable[Transfers]) -> Iterator[Transfers]:
        for chunk in chunks:
            self._keys = np.concatenate([self._keys, chunk.keys])
            yield chunk

    def write(self, sightings: Records) -> None:
        keys = self._keys[sightings["number"]]
        payloads = sightings["payload"]
        ipv6 = keys["version"] == 6
        short = _ipv4(self._headers(_IPV4, keys, sightings), payloads)
        if not ipv6.any():
            write_pcap(self._stream, sightings["time"], short, _IPV4.itemsize + payloads)
            return
        long = _ipv6(self._headers(_IPV6, keys, sightings), payloads)
        frames = [(b if six else a).tobytes() for a, b, six in zip(short, long, ipv6, strict=True)]
        sizes = np.where(ipv6, _IPV6.itemsize, _IPV4.itemsize) + payloads
        write_pcap(self._stream, sightings["time"], frames, sizes)

    def _headers(self, layout: np.dtype[np.void], keys: Records, sightings: Records) -> Records:
        headers = np.zeros(len(keys), layout)
        segments = sightings["segment"]
        for name in {*(KEY.names or ())} & {*(layout.names or ())}:
            headers[name] = keys[name]
        headers["protocol"] = TCP
        headers["hops"] = _HOP_LIMIT
        headers["sequence"] = np.where(segments, 1 + (segments - 1) * self._segment, 0)
        headers["acknowledgement"] = segments > 0
        headers["flags"] = np.where(segments, _ACK, _SYN)
        headers["offset"] = 5 << 4
        headers["window"] = 0xFFFF
        return headers


def _ipv4(headers: Records, payloads: Records) -> Bytes:
    headers["version"] = 0x4500
    headers["fragment"] = _DONT_FRAGMENT
    headers["length"] = _IPV4.itemsize + payloads
    rows = headers.view(np.uint8).reshape(-1, _IPV4.itemsize)
    total = rows.view(">u2")[:, :10].sum(axis=1)
    headers["checksum"] = -total.astype(np.int64) % 0xFFFF  # the ones' complement of their sum
    return rows


def _ipv6(headers: Records, payloads: Records) -> Bytes:
    headers["version"] = 6 << 28
    headers["length"] = np.dtype(_TCP).itemsize + payloads
    return headers.view(np.uint8).reshape(-1, _IPV6.itemsize)
