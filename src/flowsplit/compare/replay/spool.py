"""A piped capture's packets, kept in a temporary file for further passes."""

import dataclasses
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np

from flowsplit.inputs.traffic.model import Packets, ReadLog, Traffic

_IN_MEMORY = 1 << 24  # bytes: a small input needs no file


class Spool:
    """`whole` turns false if the file cannot be written, and then nothing is kept."""

    def __init__(self, traffic: Traffic) -> None:
        self.whole = True
        self._traffic = traffic
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._layouts: list[tuple[int, list[np.dtype[Any]]]] = []  # each chunk's length and types
        weakref.finalize(self, _discard, self._file)

    def watch(self) -> Iterator[Any]:
        for chunk in self._traffic.chunks:
            if self.whole:
                self._write(chunk)
            yield chunk

    def reopen(self) -> Traffic:
        """The same traffic again. Finish one pass before starting the next."""
        tally = ReadLog()
        return dataclasses.replace(self._traffic, chunks=self._read(tally), tally=tally)

    def _write(self, chunk: Any) -> None:
        try:
            for column in chunk:
                self._file.write(np.ascontiguousarray(column).view(np.uint8).data)
            self._file.flush()
        except OSError:
            self.whole = False
            _discard(self._file)
        self._layouts.append((len(chunk.keys), [column.dtype for column in chunk]))

    def _read(self, tally: ReadLog) -> Iterator[Any]:
        self._file.seek(0)
        for done, (length, types) in enumerate(self._layouts, 1):
            columns = [np.empty(length, dtype) for dtype in types]
            for column in columns:
                self._file.readinto(column.view(np.uint8).data)
            tally.done = done / len(self._layouts)
            yield Packets(*columns)


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # closing retries a write that failed
        file.close()
