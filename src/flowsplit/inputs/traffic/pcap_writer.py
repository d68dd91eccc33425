"""Writes pcap files: little-endian, with nanosecond times.

with whole_file(path) as stream:
    write_header(stream, RAW_IP)
    write_pcap(stream, times, frames, wire_sizes)  # as often as needed
"""

import struct
from collections.abc import Sequence
from typing import BinaryIO

import numpy as np
from numpy.typing import ArrayLike

from flowsplit.core.arrays import Bytes

RAW_IP = 101  # the link type of packets without a link header

_NANOSECOND_MAGIC = 0xA1B23C4D
_SNAPSHOT_LENGTH = 262_144  # tcpdump's default


def write_header(stream: BinaryIO, link_type: int = RAW_IP) -> None:
    stream.write(struct.pack("<IHH8xII", _NANOSECOND_MAGIC, 2, 4, _SNAPSHOT_LENGTH, link_type))


def write_pcap(
    stream: BinaryIO,
    times: ArrayLike,
    frames: Bytes | Sequence[bytes],
    wire_sizes: ArrayLike | None = None,
) -> None:
    """Append packets. `frames` are the captured bytes: the rows of an array, or a list.

    `times` are seconds since 1970. `wire_sizes` default to the captured sizes.
    """
    records = np.empty((len(frames), 4), "<u4")
    fractions, seconds = np.modf(np.asarray(times, np.float64))
    carry, records[:, 1] = np.divmod(np.rint(fractions * 1e9), 1e9)
    records[:, 0] = seconds + carry
    records[:, 2] = frames.shape[1] if isinstance(frames, np.ndarray) else list(map(len, frames))
    records[:, 3] = records[:, 2] if wire_sizes is None else wire_sizes
    headers = records.view(np.uint8)
    if isinstance(frames, np.ndarray):
        stream.write(np.hstack((headers, frames), dtype=np.uint8).tobytes())
    else:
        stream.write(b"".join(h.tobytes() + f for h, f in zip(headers, frames, strict=True)))
