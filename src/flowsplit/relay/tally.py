"""Counts of a connection's bytes."""

from dataclasses import dataclass


@dataclass(slots=True)
class Tally:
    """Bytes that have passed a plain socket. They are added to `total` too."""

    read: int = 0
    written: int = 0
    total: "Tally | None" = None

    def add(self, read: int = 0, written: int = 0) -> None:
        self.read += read
        self.written += written
        if self.total:
            self.total.add(read, written)
