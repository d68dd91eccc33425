"""Flow records in order of their start, which files do not keep, in bounded memory.

Runs of records are sorted and written to a temporary file in blocks. Reading all the blocks in
the order of their first records then leaves at most one block of each run waiting.
"""

import tempfile
import weakref
from collections.abc import Iterator
from typing import IO

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError

RECORD = np.dtype(
    [("start", "f8"), ("end", "f8"), ("size", "f8"), ("packets", "f8"), ("flow", "i8")]
)

_RUN = 1 << 18  # records
_BLOCK = 1 << 10  # records: 40 kB, of which each run keeps one waiting
_BLOCKS_AT_ONCE = 128  # half a run, so merging needs no more memory than sorting


class Ordering:
    """Sorts records by their start. Those that start together keep the order of their adding."""

    def __init__(self) -> None:
        self.count = 0
        self._held: list[Records] = []
        self._file: IO[bytes] | None = None
        self._written = 0
        self._blocks: list[tuple[float, int, int]] = []  # first start, position and length

    def add(self, records: Records) -> None:
        self._held.append(records)
        self.count += len(records)
        if self.count - self._written >= _RUN:
            self._write()

    def __iter__(self) -> Iterator[Records]:
        """All the records in parts, any number of times."""
        if self._file is None:
            self._held = [_sorted(self._held)]
            yield self._held[0]
            return
        if self._held:
            self._write()
        blocks = sorted(self._blocks)
        waiting = np.zeros(0, RECORD)
        for at in range(0, len(blocks), _BLOCKS_AT_ONCE):
            following = at + _BLOCKS_AT_ONCE
            waiting = _sorted(
                [waiting, *(self._read(*block[1:]) for block in blocks[at:following])]
            )
            until = blocks[following][0] if following < len(blocks) else np.inf
            if cut := np.searchsorted(waiting["start"], until, "right"):
                yield waiting[:cut]
            waiting = waiting[cut:]

    def _write(self) -> None:
        run = _sorted(self._held)
        self._held = []
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._file.write(run.view(np.uint8).data)
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"cannot sort the records in a temporary file ({error.strerror})",
                fix=f"Set TMPDIR to a folder with {RECORD.itemsize} bytes free for each record.",
            ) from None
        for at in range(0, len(run), _BLOCK):
            start = float(run["start"][at])
            self._blocks.append((start, self._written + at, min(_BLOCK, len(run) - at)))
        self._written += len(run)

    def _read(self, position: int, length: int) -> Records:
        assert self._file
        self._file.seek(position * RECORD.itemsize)
        return np.frombuffer(self._file.read(length * RECORD.itemsize), RECORD)


def _sorted(parts: list[Records]) -> Records:
    records = np.concatenate([part.view(np.uint8) for part in parts]).view(RECORD)
    return np.take(records, _order(np.ascontiguousarray(records["start"])))


def _order(times: Floats) -> Ints:
    """A stable `argsort`, several times as fast: NumPy sorts plain integers with vector code.

    Floats from zero up sort as their bits do. Each gives up its last bits to its position, and the
    few that this leaves out of order are put right by a sort that is quick on nearly sorted data.
    """
    places = (1 << len(times).bit_length()) - 1
    keys = (times - times.min(initial=np.inf) + 0.0).view(np.int64) & ~places | np.arange(
        len(times)
    )
    keys.sort()
    order: Ints = keys & places
    near = times.take(order)
    return order.take(near.argsort(kind="stable")) if (near[1:] < near[:-1]).any() else order
