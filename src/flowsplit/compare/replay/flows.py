"""Numbers for flows: 0, 1, 2... in the order of their first appearance.

An open-addressing table written by hand, since a dictionary costs ten times as much per packet.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flowsplit.core.arrays import Ints, Records
from flowsplit.core.hashes import flow_ids
from flowsplit.core.jit import kernel, prefetch
from flowsplit.core.keys import KEY

_SLOT = np.dtype([("id", np.int64), ("number", np.int64)])  # an id of zero marks a free slot


def with_room(array: NDArray[Any], length: int) -> NDArray[Any]:
    """`array` if it has `length` entries, or else a copy with room to spare, padded with zeros."""
    if len(array) >= length:
        return array
    larger = np.zeros(2 * length, array.dtype)  # which takes no memory until it is written to
    larger[: len(array)].view(np.uint8)[:] = array.view(np.uint8)  # records copy slowly by field
    return larger


class FlowIndex:
    """`keys` and `ids` are valid up to `count`, even while another thread adds flows."""

    def __init__(self) -> None:
        self.count = 0
        self.keys: Records = np.zeros(0, KEY)
        self.ids: Ints = np.zeros(0, np.int64)
        self._slots = np.zeros(1, _SLOT)

    def numbers(self, keys: Records) -> Ints:
        most = self.count + len(keys)
        if 3 * most > 2 * len(self._slots):  # keep a third free, so that probes stay short
            self._slots = np.zeros(1 << (3 * most // 2).bit_length(), _SLOT)
            _number(self._slots, self.ids[: self.count], 0)
        ids = flow_ids(keys)
        numbers, firsts = _number(self._slots, ids, self.count)
        new = slice(self.count, self.count + len(firsts))
        self.keys = with_room(self.keys, new.stop)
        self.ids = with_room(self.ids, new.stop)
        np.take(keys, firsts, out=self.keys[new], mode="clip")  # that mode needs no copy
        self.ids[new] = ids[firsts]
        self.count = new.stop
        return numbers


@kernel
def _number(slots: Records, ids: Ints, count: int) -> tuple[Ints, Ints]:
    """Each id's number, and the positions of the ids that are new."""
    numbers = np.empty(len(ids), np.int64)
    firsts = np.empty(len(ids), np.int64)
    mask = len(slots) - 1
    new = 0
    for i in range(len(ids)):
        numbers[i] = ids[i] & mask  # until its turn, the slot to look in first
    for i in range(len(ids)):
        prefetch(slots, numbers, i)
        at = numbers[i]
        while slots[at].id != ids[i] and slots[at].id != 0:
            at = (at + 1) & mask
        if slots[at].id == 0:
            slots[at].id = ids[i]
            slots[at].number = count + new
            firsts[new] = i
            new += 1
        numbers[i] = slots[at].number
    return numbers, firsts[:new]
