"""Sets of IPv4 addresses, and longest-prefix matching over many prefixes at once."""

import hashlib
from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache
from typing import Self

import numpy as np

from flowsplit.core.arrays import Bools, Ints

ADDRESS_BITS = 32
ALL_ADDRESSES = 1 << ADDRESS_BITS
# Every renewal of every order combines the same few sets again.
_RESULTS_REMEMBERED = 256


class AddressSet:
    """An immutable set of addresses. `edges` rise, and are in turn the first address of a range
    and the first after it."""

    def __init__(self, edges: Ints) -> None:
        self.edges = edges

    @classmethod
    def of(cls, ranges: Iterable[tuple[int, int]]) -> Self:
        """The union of ranges, each given by its first and last address."""
        pairs = np.array(list(ranges), np.int64).reshape(-1, 2)
        return cls.between(pairs[:, 0], pairs[:, 1] + 1)

    @classmethod
    def of_addresses(cls, addresses: Iterable[int]) -> Self:
        return cls.of((address, address) for address in addresses)

    @classmethod
    def union(cls, sets: Iterable["AddressSet"]) -> Self:
        edges = np.concatenate([np.zeros(0, np.int64), *(addresses.edges for addresses in sets)])
        return cls.between(edges[::2], edges[1::2])

    @classmethod
    def between(cls, starts: Ints, ends: Ints) -> Self:
        """The union of ranges that run from `starts` to just before `ends`, in any order."""
        if not len(starts):
            return cls(np.zeros(0, np.int64))
        order = np.argsort(starts, kind="stable")
        starts = starts[order]
        reach = np.maximum.accumulate(ends[order])
        is_gap = starts[1:] > reach[:-1]
        firsts = starts[np.append(True, is_gap)]
        return cls(np.column_stack([firsts, reach[np.append(is_gap, True)]]).ravel())

    @property
    def starts(self) -> Ints:
        return self.edges[::2]

    @property
    def ends(self) -> Ints:
        return self.edges[1::2]

    @property
    def ranges(self) -> list[tuple[int, int]]:
        """The first and last address of each range."""
        return list(zip(self.starts.tolist(), (self.ends - 1).tolist(), strict=True))

    @property
    def size(self) -> int:
        """How many addresses it has. Its `len` is the number of its ranges."""
        return int((self.ends - self.starts).sum())

    @cached_property
    def packed(self) -> bytes:
        """The ranges as they are sent: first and last address, in network byte order."""
        return np.column_stack([self.starts, self.ends - 1]).astype(">u4").tobytes()

    @classmethod
    def unpack(cls, packed: bytes) -> Self:
        """The reverse of `packed`. A range that ends before it starts is empty."""
        pairs = np.frombuffer(packed, ">u4").astype(np.int64).reshape(-1, 2)
        pairs = pairs[pairs[:, 0] <= pairs[:, 1]]
        return cls.between(pairs[:, 0], pairs[:, 1] + 1)

    @cached_property
    def digest(self) -> int:
        """Names the set in messages."""
        return int.from_bytes(hashlib.sha256(self.packed).digest()[:8])

    def holds(self, addresses: Ints) -> Bools:
        holds: Bools = np.searchsorted(self.edges, addresses, "right") % 2 == 1
        return holds

    def overlaps(self, starts: Ints, ends: Ints) -> Bools:
        """Whether it has any address of each of these ranges."""
        edges_passed = np.searchsorted(self.edges, starts, "right")
        has_edge_inside = np.searchsorted(self.edges, ends, "left") > edges_passed
        overlaps: Bools = (edges_passed % 2 == 1) | has_edge_inside
        return overlaps

    def widest(self, most: int) -> "AddressSet":
        """A subset that has only the `most` widest ranges."""
        if len(self) <= most:
            return self
        kept = np.argsort(self.starts - self.ends, kind="stable")[:most]
        return AddressSet.between(self.starts[kept], self.ends[kept])

    def coarsened(self, most: int) -> "AddressSet":
        """A superset of at most `most` ranges, made by closing the narrowest gaps."""
        if len(self) <= most:
            return self
        gaps = AddressSet(self.edges[1:-1]).widest(most - 1)
        return AddressSet(np.concatenate([self.edges[:1], gaps.edges, self.edges[-1:]]))

    def __and__(self, other: "AddressSet") -> "AddressSet":
        if other is EVERYWHERE or not self or other == self:
            return self
        return _combined(self, other, np.logical_and)

    def __or__(self, other: "AddressSet") -> "AddressSet":
        if not (self and other):
            return self or other
        return _combined(self, other, np.logical_or)

    def __sub__(self, other: "AddressSet") -> "AddressSet":
        if not other:
            return self
        return NOWHERE if other == self else _combined(self, other, _only_in_first)

    def __contains__(self, address: int) -> bool:
        return bool(self.edges.searchsorted(address, "right") % 2)

    def __len__(self) -> int:
        return len(self.edges) // 2

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, AddressSet) and self.packed == other.packed)

    def __hash__(self) -> int:
        return hash(self.packed)

    def __repr__(self) -> str:
        return f"AddressSet.of({self.ranges})"


NOWHERE = AddressSet.of([])
EVERYWHERE = AddressSet.of([(0, ALL_ADDRESSES - 1)])


def _only_in_first(first: Bools, second: Bools) -> Bools:
    return first & ~second


@lru_cache(_RESULTS_REMEMBERED)
def _combined(a: AddressSet, b: AddressSet, keep: Callable[[Bools, Bools], Bools]) -> AddressSet:
    edges = np.sort(np.concatenate([a.edges, b.edges]))
    inside = keep(a.holds(edges), b.holds(edges))
    return AddressSet(edges[np.diff(inside, prepend=False)])


def longest_match(first: Ints, length: Ints, label: Ints, window: range) -> tuple[Ints, Ints]:
    """Cut the `window` into runs of addresses whose longest matching prefixes have one label.

    The prefixes must all differ. Returns each run's first address and its label, which is zero
    where no prefix matches.
    """
    start = np.clip(first, window.start, window.stop)
    end = np.clip(first + (1 << (ADDRESS_BITS - length)), window.start, window.stop)
    edges = np.sort(np.concatenate([[window.start], start, end[end < window.stop]]))
    edges = edges[(np.diff(edges, prepend=-1) > 0) & (edges < window.stop)]
    labels = np.zeros(len(edges), np.int64)
    first_run = np.searchsorted(edges, start)
    runs = np.searchsorted(edges, end) - first_run
    for shortest in np.flatnonzero(np.bincount(length)):  # longer prefixes paint over shorter
        rows = length == shortest
        counts = runs[rows]
        offsets = np.repeat(first_run[rows] - (np.cumsum(counts) - counts), counts)
        labels[offsets + np.arange(len(offsets))] = np.repeat(label[rows], counts)
    changes = np.diff(labels, prepend=-1) != 0
    return edges[changes], labels[changes]
