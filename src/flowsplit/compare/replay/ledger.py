"""Each flow's traffic, per interval and in all, and the file that keeps it for further trials."""

import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np

from flowsplit.compare.replay.flows import with_room
from flowsplit.compare.replay.pieces import Piece
from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.jit import kernel, prefetch
from flowsplit.core.limits import FLOW_TIMEOUT

# All that a packet touches is in one record, so that it costs one cache miss.
_ACCOUNT = np.dtype(
    [
        ("size", np.float64),  # bytes in the intervals that have closed
        ("expires", np.float64),  # a later packet starts the flow afresh
        ("open_size", np.float64),  # in this interval
        ("open_packets", np.float64),
        ("oversize", np.int32),  # intervals in which it was more than any path's target
        ("open", np.bool_),  # it has sent in this interval,
        ("continued", np.bool_),  # and had not timed out before that
    ],
    align=True,
)
_SLIGHT = 1e-3  # a part of an interval's bytes that is not worth a cache miss to note
_SPARSE = 16  # so many marks are scanned in the time that a sort spends on one number
_IN_MEMORY = 1 << 24  # bytes: a small capture needs no file


class Entries(NamedTuple):
    """The flows that sent in one interval."""

    flows: Ints
    sizes: Floats
    packets: Floats
    lasts: Floats  # the time of its last packet
    continued: Bools  # it had sent before, and not timed out


ENTRY_TYPES = (np.int64, np.float64, np.float64, np.float64, np.bool_)  # of those columns


class Ledger:
    def __init__(self) -> None:
        self.accounts: Records = np.zeros(0, _ACCOUNT)
        self.shares: Floats = np.zeros(0)  # per flow: its parts of the intervals' bytes, summed
        self._senders: Ints = np.zeros(0, np.int64)  # in this interval
        self._count = 0

    def add(self, piece: Piece, flow_count: int) -> Bools:
        """Book `piece`; return whether each of its items continues a flow."""
        self.accounts = with_room(self.accounts, flow_count)
        self.shares = with_room(self.shares, flow_count)
        self._senders = with_room(self._senders, flow_count + 1)
        self._count, continued = _book(piece, self.accounts, self._senders, self._count)
        return continued

    def close(self) -> Entries:
        """End the interval."""
        count = self._count
        self._count = 0
        senders = _in_order(self._senders[:count])  # so that arrays of flows are walked in order
        return _settle(senders, self.accounts, self.shares)

    def note_oversize(self, entries: Entries, targets: Floats) -> None:
        """Count an interval for each flow that was more than any path's target in it."""
        most = targets.max() * entries.sizes.sum()
        if entries.sizes.max() > most:
            self.accounts["oversize"][entries.flows[entries.sizes > most]] += 1


def _in_order(flows: Ints) -> Ints:
    """Distinct flow numbers, sorted. Where they lie close, marking them is quicker than a sort."""
    span = flows.max(initial=0) + 1
    if span > _SPARSE * len(flows):
        return np.sort(flows)
    is_present = np.zeros(span, np.bool_)
    is_present[flows] = True
    return np.flatnonzero(is_present)


def least_inaccuracy(sizes: Floats, targets: Floats) -> float:
    """A lower bound on an interval's inaccuracy if each of these flows keeps to one path.

    The j largest flows use at most j paths, so those are overloaded by at least what the flows
    exceed the j largest targets by, and the other paths are underloaded by as much again.
    """
    total = sizes.sum()
    if sizes.max() <= total * targets[targets > 0].min():
        return 0.0
    cut = max(len(sizes) - len(targets), 0)
    largest = np.sort(np.partition(sizes, cut)[cut:])[::-1] / total
    excess = np.cumsum(largest - np.sort(targets)[::-1][: len(largest)]).max()
    return 2 * max(float(excess), 0.0) / len(targets)


@kernel
def _book(piece: Piece, accounts: Records, senders: Ints, count: int) -> tuple[int, Bools]:
    """Add a piece to its flows' accounts. No branch depends on them, so cache misses overlap."""
    continued = np.empty(len(piece.flows), np.bool_)
    firsts = np.empty(len(piece.flows), np.bool_)
    for i in range(len(piece.flows)):
        prefetch(accounts, piece.flows, i)
        account = accounts[np.uint64(piece.flows[i])]
        continued[i] = piece.firsts[i] < account.expires
        first = firsts[i] = not account.open
        account.open = True
        account.continued |= first & continued[i]
        account.expires = max(account.expires, piece.lasts[i] + FLOW_TIMEOUT)
        account.open_size += piece.sizes[i]
        account.open_packets += piece.packets[i]
    for i in range(len(piece.flows)):
        senders[count] = piece.flows[i]
        count += 1 if firsts[i] else 0
    return count, continued


@kernel
def _settle(flows: Ints, accounts: Records, shares: Floats) -> Entries:
    count = len(flows)
    sizes = np.empty(count)
    packets = np.empty(count)
    lasts = np.empty(count)
    continued = np.empty(count, np.bool_)
    total = 0.0
    for i in range(count):
        prefetch(accounts, flows, i)
        account = accounts[np.uint64(flows[i])]
        sizes[i] = account.open_size
        packets[i] = account.open_packets
        lasts[i] = account.expires - FLOW_TIMEOUT
        continued[i] = account.continued
        account.size += account.open_size
        total += account.open_size
        account.open_size = account.open_packets = 0.0
        account.open = account.continued = False
    for i in range(count):
        if sizes[i] > _SLIGHT * total:
            shares[flows[i]] += sizes[i] / total
    return Entries(flows, sizes, packets, lasts, continued)


class Spool:
    """A capture's entries in a temporary file. If that cannot be written, `whole` turns false."""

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
