"""Flows that are reported from more than one place, such as both ends of a cloud network."""

from collections.abc import Hashable

import numpy as np

from flowsplit.core.arrays import Bools, Ints, Records
from flowsplit.core.hashes import flow_ids


class ReportingPoints:
    """A flow belongs to the place that reported it first."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}
        # Sorted flow ids with their places. Each part is under half the size of the one before.
        self._parts: list[tuple[Ints, Ints]] = []

    def __len__(self) -> int:
        return len(self._numbers)

    def number(self, place: Hashable) -> int:
        return self._numbers.setdefault(place, len(self._numbers))

    def repeats(self, keys: Records, places: Ints) -> Bools:
        """For each record, whether its flow belongs to another place."""
        ids, firsts, which = np.unique(flow_ids(keys), return_index=True, return_inverse=True)
        owners = places[firsts]
        is_new = np.ones(len(ids), np.bool_)
        for known, their_places in self._parts:
            at = np.minimum(np.searchsorted(known, ids), len(known) - 1)
            found = known[at] == ids
            owners[found] = their_places[at[found]]
            is_new[found] = False
        if is_new.any():
            self._remember(ids[is_new], owners[is_new])
        return owners[which] != places  # type: ignore[no-any-return]

    def _remember(self, ids: Ints, places: Ints) -> None:
        while self._parts and len(self._parts[-1][0]) <= 2 * len(ids):
            known, their_places = self._parts.pop()
            at = np.searchsorted(known, ids)
            ids = np.insert(known, at, ids)
            places = np.insert(their_places, at, places)
        self._parts.append((ids, places))
