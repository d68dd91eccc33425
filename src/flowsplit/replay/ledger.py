"""Each flow's traffic, per interval and in all. Every policy works from this one reduction."""

from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Bools, Floats, Ints, Records
from flowsplit.core.jit import kernel
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.replay.flows import with_room
from flowsplit.replay.pieces import Piece

_ACCOUNT = np.dtype(
    [
        ("size", np.float64),
        ("expires", np.float64),  # a later packet starts the flow afresh
        ("entry", np.int64),  # one more than its latest entry's serial number; zero if none
        ("oversize", np.int64),  # intervals in which it was more than any path's target
    ]
)


class Entries(NamedTuple):
    """The flows that sent in one interval."""

    flows: Ints
    sizes: Floats
    packets: Floats
    lasts: Floats  # the time of its last packet
    continued: Bools  # it had sent before, and not timed out


class Ledger:
    def __init__(self) -> None:
        self.accounts: Records = np.zeros(0, _ACCOUNT)
        self.closed_entries = 0  # flows that sent, summed over the intervals so far
        self._open_entries = 0
        self._entries = Entries(*(np.zeros(0, kind) for kind in (np.int64, *"ddd?")))

    def add(self, piece: Piece, flow_count: int) -> Bools:
        """Book `piece`; return whether each of its items continues a flow."""
        self.accounts = with_room(self.accounts, flow_count)
        most = min(self._open_entries + len(piece.flows), flow_count)
        if most > len(self._entries.flows):
            self._entries = Entries(*(with_room(column, most) for column in self._entries))
        self._open_entries, continued = _book(
            piece, self.accounts, self._entries, self.closed_entries, self._open_entries
        )
        return continued

    def close(self) -> Entries:
        """End the interval. The entries are valid until the next `add`."""
        count, self._open_entries = self._open_entries, 0
        self.closed_entries += count
        return Entries(*(column[:count] for column in self._entries))  # type: ignore[arg-type]

    def floor(self, entries: Entries, targets: Floats) -> float:
        """A lower bound on the interval's inaccuracy if every flow keeps to one path.

        The j largest flows use at most j paths, so those are overloaded by at least what the flows
        exceed the j largest targets by, and the other paths are underloaded by as much again.
        """
        total, cut = entries.sizes.sum(), max(len(entries.sizes) - len(targets), 0)
        targets = np.sort(targets)[::-1]
        if entries.sizes.max() <= total * targets[targets > 0].min():
            return 0.0
        self.accounts["oversize"][entries.flows[entries.sizes > targets[0] * total]] += 1
        largest = np.sort(np.partition(entries.sizes, cut)[cut:])[::-1] / total
        excess = np.cumsum(largest - targets[: len(largest)]).max()
        return 2 * max(float(excess), 0.0) / len(targets)


@kernel
def _book(
    piece: Piece, accounts: Records, entries: Entries, closed: int, count: int
) -> tuple[int, Bools]:
    continued = np.empty(len(piece.flows), np.bool_)
    for i in range(len(piece.flows)):
        account = accounts[piece.flows[i]]
        continued[i] = piece.firsts[i] < account.expires
        account.expires = max(account.expires, piece.lasts[i] + FLOW_TIMEOUT)
        account.size += piece.sizes[i]
        if account.entry <= closed:
            count += 1
            account.entry = closed + count
            at = count - 1
            entries.flows[at], entries.continued[at] = piece.flows[i], continued[i]
            entries.sizes[at] = entries.packets[at] = entries.lasts[at] = 0.0
        at = account.entry - closed - 1
        entries.sizes[at] += piece.sizes[i]
        entries.packets[at] += piece.packets[i]
        entries.lasts[at] = max(entries.lasts[at], piece.lasts[i])
    return count, continued
