"""A network: named nodes and directed links."""

import unicodedata
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.errors import unknown

MAX_NODES = 10_000  # a demand matrix of this order takes 800 MB
MAX_LINKS = 500_000
MAX_FILE_BYTES = 64_000_000

Topic: TypeAlias = Literal["links", "capacity", "weight", "delay", "demand"]


class Note(NamedTuple):
    """A sentence on what a file did not say, or on how it was read."""

    topic: Topic
    text: str


@dataclass(frozen=True, eq=False)
class Topology:
    """Each array has one entry per directed link. Links may be parallel, or lack a reverse."""

    name: str
    nodes: tuple[str, ...]
    source: Ints  # index into `nodes`
    target: Ints
    capacity: Floats  # bit/s
    weight: Floats  # the routing metric, above zero
    delay: Floats  # seconds, one way
    positions: Floats | None = None  # x and y of each node; NaN where unknown
    geographic: bool = False  # the positions are longitudes and latitudes
    demand: Floats | None = None  # bit/s from row to column, if the file came with demands
    notes: tuple[Note, ...] = ()
    credit: str = ""

    @property
    def assumptions(self) -> tuple[str, ...]:
        """The notes on the network itself. Those on its demands matter only if they are used."""
        return self.notes_on("links", "capacity", "weight", "delay")

    def notes_on(self, *topics: Topic) -> tuple[str, ...]:
        return tuple(note.text for note in self.notes if note.topic in topics)

    @cached_property
    def circuits(self) -> Ints:
        """A number for each link, shared with its reverse: the two are built and fail together.

        Of parallel links, the n-th in one direction is paired with the n-th in the other.
        """
        seen: dict[tuple[int, int], int] = defaultdict(int)
        numbers: dict[tuple[int, int, int], int] = {}
        circuits = []
        for a, b in zip(self.source.tolist(), self.target.tolist(), strict=True):
            circuits.append(numbers.setdefault((min(a, b), max(a, b), seen[a, b]), len(numbers)))
            seen[a, b] += 1
        return np.array(circuits, np.int64)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        spellings = defaultdict(list)
        for number, name in enumerate(self.nodes):
            spellings[_folded(name)].append(number)
        folded = {name: found[0] for name, found in spellings.items() if len(found) == 1}
        return folded | {name: number for number, name in enumerate(self.nodes)}

    def find(self, name: str) -> int | None:
        """The node called `name`, in any case or Unicode form if that leaves no doubt."""
        return self._numbers.get(name, self._numbers.get(_folded(name)))

    def index(self, name: str) -> int:
        """`find`, for a node that must exist."""
        number = self.find(name)
        if number is None:
            raise unknown("node", name, self.nodes)
        return number

    def ends(self, link: int) -> tuple[str, str]:
        return self.nodes[self.source[link]], self.nodes[self.target[link]]

    def adjacency(self, weight: Floats) -> sparse.csr_array:
        """The `weight` of the lightest link from each node (row) to each neighbour, for SciPy."""
        size = len(self.nodes)
        lightest = np.argsort(weight, kind="stable")
        _, first = np.unique((self.source * size + self.target)[lightest], return_index=True)
        links = lightest[first]  # a sparse matrix would add up the weights of parallel links
        ends = (self.source[links].astype(np.int32), self.target[links].astype(np.int32))
        return sparse.csr_array((weight[links], ends), (size, size))

    def only(self, links: Bools) -> "Topology":
        """The same nodes with just these links."""
        return replace(
            self,
            source=self.source[links],
            target=self.target[links],
            capacity=self.capacity[links],
            weight=self.weight[links],
            delay=self.delay[links],
        )


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()
