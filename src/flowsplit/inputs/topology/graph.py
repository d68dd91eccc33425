"""A network: named nodes and directed links."""

import unicodedata
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from ipaddress import IPv4Network
from itertools import compress
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Bools, Floats, Ints
from flowsplit.core.errors import unknown
from flowsplit.inputs.ospf.database import MAX_COST, Igp
from flowsplit.inputs.topology.channels import NO_CHANNEL, Channels, find_channels

MAX_NODES = 10_000  # a demand matrix of this order takes 800 MB
MAX_LINKS = 500_000  # fifty for each node: far more than a routed network has
MAX_FILE_BYTES = 64_000_000  # room for that many links, and little enough to parse in memory

Topic: TypeAlias = Literal["links", "capacity", "weight", "delay", "demand"]


class Note(NamedTuple):
    """A sentence on what a file did not say, or on how it was read."""

    topic: Topic
    text: str


class LinkInterface(NamedTuple):
    """Where a link leaves its router. What is not known is empty."""

    name: str = ""
    address: str = ""
    network: str = ""  # the prefix of its subnet; failing that, IS-IS's name for a shared one
    area: str = ""  # in IS-IS: level-1, level-2, or level-1-2 if it has one metric for both
    shared: bool = False  # several neighbours are reached through it, at one cost


class Areas(NamedTuple):
    """OSPF's areas, numbered from the backbone's 0."""

    of_link: Ints
    home: Ints  # for each node, the area of the address that traffic for it goes to
    border: Bools  # for each node, whether it passes routes between areas


class MeasuredLoads(NamedTuple):
    name: str  # of the file
    rates: Floats  # bit/s, indexed [snapshot, channel]; NaN where there is no counter
    times: tuple[float, ...]  # of the snapshots, in seconds after the first
    weight: Floats | None = None  # of the links at the time, if not the topology's own


@dataclass(frozen=True, eq=False)
class Topology:
    """A network. Arrays have an entry per directed link; links may be parallel or one-way."""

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
    warnings: tuple[str, ...] = ()  # on what is wrong with the files, or missing from them
    capacity_assumed: Bools | None = None  # where neither a file nor the user gave it
    hostnames: Mapping[int, str] = field(default_factory=dict)  # of nodes that are named by ID
    prefixes: Mapping[str, int] = field(default_factory=dict)  # that one node alone announces
    interfaces: tuple[LinkInterface, ...] = ()  # one for each link, or none
    areas: Areas | None = None  # if there are several
    measured: MeasuredLoads | None = None
    exits: Mapping[int, float] = field(default_factory=dict)  # to the Internet, with their costs
    possible_exits: tuple[int, ...] = ()  # they announce outside routes, which the dump lacks
    exit_links: int = 0  # of the last links, which lead to the Internet: see network/exits.py
    max_cost: int = MAX_COST  # the greatest that its routers take. Such a link is a last resort.
    protocol: Igp = "OSPF"  # whose costs the weights are taken for
    process: str = ""  # that protocol's name on the router that printed the database

    @property
    def own_links(self) -> int:
        """How many links are between the network's own routers."""
        return len(self.source) - self.exit_links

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
    def reverse(self) -> Ints:
        """The other link of each link's circuit, or the link itself if it is one-way."""
        links = np.arange(len(self.source))
        first = np.full(len(links), len(links))
        last = np.zeros(len(links), np.int64)
        np.minimum.at(first, self.circuits, links)
        np.maximum.at(last, self.circuits, links)
        return np.where(links == first[self.circuits], last[self.circuits], first[self.circuits])

    @cached_property
    def channels(self) -> Channels:
        count = len(self.source)
        if not any(interface.shared for interface in self.interfaces):
            return Channels(np.arange(count), np.full(count, NO_CHANNEL), self.capacity)
        numbers: dict[object, int] = {}
        sending = []
        for link, interface in enumerate(self.interfaces):
            key = (self.source[link], interface) if interface.shared else link
            sending.append(numbers.setdefault(key, len(numbers)))
        return find_channels(np.array(sending), self.reverse, self.capacity)

    def utilisation(self, load: Floats) -> Floats:
        """Each link's utilisation. One that shares an interface is as full as that interface."""
        return self.channels.utilisation(load)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        spellings = defaultdict(set)
        for number, name in (*enumerate(self.nodes), *self.hostnames.items()):
            spellings[folded(name)].add(number)
        unique = {name: min(found) for name, found in spellings.items() if len(found) == 1}
        return unique | {name: number for number, name in enumerate(self.nodes)}

    def find(self, name: str) -> int | None:
        """The node called `name`, in any case or Unicode form if that leaves no doubt.

        An address or a prefix stands for the node that announces it.
        """
        number = self._numbers.get(name, self._numbers.get(folded(name)))
        return self._announcer(name) if number is None and self.prefixes else number

    def _announcer(self, address: str) -> int | None:
        try:
            prefix = IPv4Network(address.strip(), strict=False)
        except ValueError:
            return None
        covering = (str(prefix.supernet(bits)) for bits in range(prefix.prefixlen + 1))
        return next((self.prefixes[key] for key in covering if key in self.prefixes), None)

    def index(self, name: str) -> int:
        """`find`, for a node that must exist."""
        number = self.find(name)
        if number is None:
            raise unknown("node", name, (*self.hostnames.values(), *self.nodes))
        return number

    def ends(self, link: int) -> tuple[str, str]:
        return self.nodes[self.source[link]], self.nodes[self.target[link]]

    def interface(self, link: int) -> LinkInterface:
        return self.interfaces[link] if self.interfaces else LinkInterface()

    def node_label(self, node: int) -> str:
        """What people call the node."""
        return self.hostnames.get(node, self.nodes[node])

    def link_label(self, link: int, joint: str = " > ") -> str:
        """The link's ends and, if others are parallel to it, what tells it from them."""
        ends = joint.join(self.node_label(int(end[link])) for end in (self.source, self.target))
        if link not in self._parallel_numbers:
            return ends
        interface = self.interface(link)
        mark = interface.name or interface.address or f"#{self._parallel_numbers[link]}"
        return f"{ends} ({mark})"

    @cached_property
    def _parallel_numbers(self) -> dict[int, int]:
        """The place of each link among those parallel to it, from 1. Others are left out."""
        pairs = list(zip(self.source.tolist(), self.target.tolist(), strict=True))
        totals = Counter(pairs)
        seen: Counter[tuple[int, int]] = Counter()
        numbers = {}
        for link, pair in enumerate(pairs):
            if totals[pair] > 1:
                seen[pair] += 1
                numbers[link] = seen[pair]
        return numbers

    def adjacency(self, weight: Floats) -> sparse.csr_array:
        """The `weight` of the lightest link from each node (row) to each neighbour, for SciPy."""
        size = len(self.nodes)
        lightest = np.argsort(weight, kind="stable")
        _, first = np.unique((self.source * size + self.target)[lightest], return_index=True)
        links = lightest[first]  # a sparse matrix would add up the weights of parallel links
        ends = (self.source[links].astype(np.int32), self.target[links].astype(np.int32))
        return sparse.csr_array((weight[links], ends), (size, size))

    def without(self, links: Ints) -> "Topology":
        """The same network after these links have failed."""
        return self.only(~np.isin(np.arange(len(self.source)), links))

    def only(self, links: Bools) -> "Topology":
        """The same nodes with just these links. Loads that were measured with the rest are gone."""
        assumed = self.capacity_assumed
        return replace(
            self,
            source=self.source[links],
            target=self.target[links],
            capacity=self.capacity[links],
            weight=self.weight[links],
            delay=self.delay[links],
            capacity_assumed=None if assumed is None else assumed[links],
            interfaces=tuple(compress(self.interfaces, links)),
            areas=self.areas._replace(of_link=self.areas.of_link[links]) if self.areas else None,
            measured=None,
            exit_links=int(links[self.own_links :].sum()),
        )


def plain_weight(weight: float) -> float:
    """The weight as an int if it is whole, which is how a router's cost reads in JSON."""
    return int(weight) if weight == int(weight) else float(weight)


def folded(name: str) -> str:
    """A form of a name that is the same whatever its case and Unicode form."""
    return unicodedata.normalize("NFKC", name).strip().casefold()
