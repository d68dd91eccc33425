"""A capture's entries, kept in a temporary file, so that further trials need not read it again."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

import numpy as np

from flowsplit.compare.replay.ledger import ENTRY_TYPES, Entries

_IN_MEMORY = 1 << 24  # bytes: a small capture needs no file


class Spool:
    """`whole` turns false if the file cannot be written, and then nothing is kept."""

    def __init__(self) -> None:
        self.whole = True
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._intervals: list[tuple[int, int]] = []  # each one's number, and how many entries
        self._reading = threading.Lock()
        weakref.finalize(self, _discard, self._file)

    def add(self, number: int, entries: Entries) -> None:
        if not self.whole:
            return
        try:
            for column in entries:
                self._file.write(column.view(np.uint8).data)
            self._file.flush()
        except OSError:
            self.whole = False
            _discard(self._file)
        self._intervals.append((number, len(entries.flows)))

    def __iter__(self) -> Iterator[tuple[int, Entries]]:
        """Each interval's number and entries. Threads may each make a pass at once."""
        position = 0
        for number, count in self._intervals:
            entries = Entries._make(np.empty(count, kind) for kind in ENTRY_TYPES)
            with self._reading:
                self._file.seek(position)
                for column in entries:
                    position += self._file.readinto(column.view(np.uint8).data)
            yield number, entries


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing retries a write that failed
        file.close()
