"""Traffic as the engines take it: a stream of chunks, either of packets or of flow records."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records

CHUNK = 1 << 16  # packets or records: few enough that a chunk stays in the cache
MAX_SAMPLING = 1 << 24  # one in 16 million: a larger figure is a misread field
MAX_DURATION = 366 * 86_400.0  # of a flow record
LATEST = 1e11  # seconds: the year 5138

# What a packet says of its transfer. The flags are TCP's, and zero in any other protocol.
SEGMENT = np.dtype([("payload", np.uint16), ("flags", np.uint8)], align=True)
FIN = 0x01
SYN = 0x02
RST = 0x04
ACK = 0x10

Sources: TypeAlias = str | Path | Sequence[str | Path]


class Packets(NamedTuple):
    """IP packets in file order, which need not be time order."""

    keys: Records  # of core.keys.KEY
    times: Floats  # seconds, finite, from any origin
    sizes: Ints  # bytes on the wire
    segments: Records  # of SEGMENT; all zero unless the reader was asked for them

    def as_flows(self) -> "Flows":
        """Each packet as a flow record of one instant."""
        sizes = self.sizes.astype(np.float64)
        return Flows(self.keys, self.times, self.times, sizes, np.ones(len(sizes)))


class Flows(NamedTuple):
    """One record per direction of a flow, in file order, already scaled by any sampling rate."""

    keys: Records
    starts: Floats  # seconds, finite
    ends: Floats  # never before the start
    sizes: Floats  # bytes
    packets: Floats  # zero if the file does not say


Chunk = TypeVar("Chunk", Packets, Flows)


def both_ways(forward: Flows, back: Flows) -> tuple[Flows, Ints]:
    """Each direction of two-way records that has bytes, in their order, and its record's number.

    The keys of `back` are those of `forward`: they are turned round here.
    """
    if not back.sizes.any():
        rows = np.flatnonzero(forward.sizes)
        return (forward if len(rows) == len(forward.sizes) else select(forward, rows)), rows
    used = np.flatnonzero(np.column_stack((forward.sizes, back.sizes)))
    rows = used >> 1
    is_back = (used & 1).astype(np.bool_)
    keys = np.take(forward.keys, rows)
    for a, b in (("src_high", "dst_high"), ("src_low", "dst_low"), ("sport", "dport")):
        keys[a], keys[b] = np.where(is_back, keys[b], keys[a]), np.where(is_back, keys[a], keys[b])
    pairs = zip(forward[1:], back[1:], strict=True)
    return Flows(keys, *(np.column_stack(pair).ravel()[used] for pair in pairs)), rows


def select(chunk: Chunk, rows: Ints) -> Chunk:
    columns: tuple[Any, ...] = chunk
    return type(chunk)(*(np.take(column, rows) for column in columns))


@dataclass
class ReadTally:
    """What a reader has met so far. It is complete once the chunks are exhausted."""

    skipped: Counter[str] = field(default_factory=Counter)  # frames or records, by reason
    skipped_bytes: int = 0  # the wire length of the skipped frames of a capture
    warnings: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)  # a table's headers in use, by field
    done: float = 0.0  # the fraction of the input read; stays zero for a pipe


@dataclass(frozen=True)
class Traffic:
    """An opened input, which can be read once.

    The arrays of a chunk are contiguous, not empty, and the caller's to keep. An input without
    any usable IP traffic raises `InputError` instead of ending.
    """

    name: str
    format: str
    has_packets: bool  # the chunks are `Packets`, not `Flows`
    chunks: Iterator[Packets] | Iterator[Flows]
    tally: ReadTally
    synthetic: bool = False


def columns_used(columns: Mapping[str, str]) -> str:
    """A sentence that gives `ReadTally.columns` as `--column` takes them, or nothing."""
    pairs = (name if name == header else f"{name}={header}" for name, header in columns.items())
    return f"Columns: {', '.join(pairs)}. " if columns else ""
