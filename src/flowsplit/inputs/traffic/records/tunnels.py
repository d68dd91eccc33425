"""Connections inside tunnels, which a router hashes by the outer header.

They count only if the tunnel has no record of its own, as GRE has none in Zeek. A tunnel ends after
the connections inside it, and so is logged later: they wait for it.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from flowsplit.core.arrays import Ints
from flowsplit.inputs.traffic.model import Flows, select

_MOST_WAITING = 2_000_000  # flows, of about 100 bytes each
_INSIDE = "inside a tunnel"


class Tunnels:
    def __init__(self, skipped: Counter[str]) -> None:
        self._skipped = skipped
        self._logged: list[pl.Series] = []  # the hash of each record's name
        self._waiting: list[tuple[Flows, pl.Series]] = []  # with the names of their tunnels

    def outer(self, flows: Flows, rows: Ints, names: pl.Series, parents: pl.Series) -> Flows:
        """Those `flows` that are in no tunnel. `names` and `parents` are by their `rows`."""
        self._logged.append(names.hash())
        parents = parents.str.replace("(empty)", "", literal=True).str.extract_all(r"\w+")
        is_inner = (parents.list.len() > 0).fill_null(False).to_numpy()[rows]
        if not len(inner := np.flatnonzero(is_inner)):
            return flows
        self._waiting.append((select(flows, inner), parents.gather(rows[inner])))
        return select(flows, np.flatnonzero(~is_inner))

    @property
    def is_full(self) -> bool:
        return sum(len(parents) for _, parents in self._waiting) > _MOST_WAITING

    def drain(self) -> Iterator[Flows]:
        """The waiting flows whose tunnels have not been logged."""
        waiting = self._waiting
        self._waiting = []
        logged = np.sort(pl.concat(self._logged).to_numpy()) if waiting else np.zeros(0)
        for flows, parents in waiting:
            names = parents.explode().hash().to_numpy()
            found = logged[np.minimum(np.searchsorted(logged, names), len(logged) - 1)] == names
            lengths = parents.list.len().to_numpy().astype(np.int64)
            covered = np.logical_or.reduceat(found, np.cumsum(lengths) - lengths)
            if covered.any():
                self._skipped[_INSIDE] += int(covered.sum())
            yield select(flows, np.flatnonzero(~covered))
