"""Traffic as the engines take it: a stream of chunks, either of packets or of flow records."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

from flowsplit.core.arrays import Floats, Ints, Records

CHUNK = 1 << 16  # packets or records: few enough that a chunk stays in the cache
MAX_SAMPLING = 1 << 24

Sources: TypeAlias = str | Path | Sequence[str | Path]


class Packets(NamedTuple):
    """IP packets in file order, which need not be time order."""

    keys: Records  # of core.keys.KEY
    times: Floats  # seconds, finite, from any origin
    sizes: Ints  # bytes on the wire


class Flows(NamedTuple):
    """One record per direction of a flow, in file order, already scaled by any sampling rate."""

    keys: Records
    starts: Floats  # seconds, finite
    ends: Floats  # never before the start
    sizes: Floats  # bytes
    packets: Floats  # zero if the file does not say


@dataclass
class Tally:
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
    tally: Tally
    synthetic: bool = False


def columns_used(columns: Mapping[str, str]) -> str:
    """A sentence that gives `Tally.columns` as `--column` takes them, or nothing."""
    pairs = (name if name == header else f"{name}={header}" for name, header in columns.items())
    return f"Columns: {', '.join(pairs)}. " if columns else ""
