"""A network as a file describes it, gaps and all, and how the gaps are filled."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted, show_rate, show_time
from flowsplit.inputs.ospf.database import BACKBONE, MAX_COST, Igp
from flowsplit.inputs.topology.graph import (
    MAX_LINKS,
    MAX_NODES,
    Areas,
    LinkInterface,
    Note,
    Topic,
    Topology,
)

WEIGHTS = ("hops", "capacity", "delay")
MAX_RATE = 1e18  # beyond any network, and small enough that sums and squares stay finite

_USUAL_CAPACITY = 10e9  # the commonest speed of a backbone link
_USUAL_DELAY = 1e-3  # 200 km of fibre
_LEAST_DELAY = 1e-6  # as a weight, which must be above zero
_SUSPECT_CAPACITY = 10_000  # slower than a modem: the file probably meant other units
# Within these bounds, rounding cannot lose the smallest weight in the largest path cost.
_LEAST_WEIGHT = 1e-9
_MOST_WEIGHT = 1e12
_WIDEST_WEIGHTS = 1e10
_EARTH_RADIUS = 6371e3  # metres
LIGHT_IN_FIBRE = 2e8  # m/s


class DraftLink(NamedTuple):
    """A link as a file gives it. NaN stands for a value that is missing."""

    source: str  # the key of a node
    target: str
    capacity: float = math.nan
    weight: float = math.nan
    delay: float = math.nan
    both_ways: bool = True
    up: bool = True
    interface: LinkInterface = LinkInterface()  # the source's
    far_interface: LinkInterface = LinkInterface()  # the target's, if the link goes both ways


class DraftNode(NamedTuple):
    name: str
    x: float = math.nan
    y: float = math.nan


class DraftAreas(NamedTuple):
    """OSPF's areas by name: see `Areas`. Each link's area is in its interface."""

    routed_as: Mapping[str, str]  # for each area: itself, or the one that it is taken for a part of
    home: Mapping[str, str]
    border: frozenset[str]


@dataclass
class Draft:
    """A network that is being read. Readers add nodes, then links and demands."""

    name: str = ""
    geographic: bool = False
    credit: str = ""
    notes: list[Note] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    nodes: dict[str, DraftNode] = field(default_factory=dict)
    links: list[DraftLink] = field(default_factory=list)
    demands: list[tuple[str, str, float]] = field(default_factory=list)
    prefixes: dict[str, str] = field(default_factory=dict)  # and the node that announces each
    areas: DraftAreas | None = None
    exits: dict[str, float] = field(default_factory=dict)  # see `Topology`
    possible_exits: list[str] = field(default_factory=list)
    max_cost: int = MAX_COST
    protocol: Igp = "OSPF"
    process: str = ""

    def note(self, topic: Topic, text: str) -> None:
        self.notes.append(Note(topic, text))

    def add_node(self, key: str, node: DraftNode) -> None:
        if key in self.nodes:
            raise InputError(f"node {key!r} is defined twice", fix="Give each its own identifier.")
        check_size(len(self.nodes) + 1, 0)
        self.nodes[key] = node

    def add_ends(self, link: DraftLink) -> None:
        """Add the link's nodes if they are new, for formats that name nodes only in links."""
        for key in (link.source, link.target):
            if key not in self.nodes:
                self.add_node(key, DraftNode(key))

    def add_link(self, link: DraftLink) -> None:
        self._require(link.source, link.target)
        check_size(0, len(self.links) + 1)
        if link.capacity != 0:
            check_capacity(link.capacity)
        _check("weight", link.weight, _LEAST_WEIGHT, _MOST_WEIGHT)
        _check("delay", link.delay, 0, 1e6)
        self.links.append(link)

    def add_demand(self, source: str, target: str, rate: float) -> None:
        self._require(source, target)
        self.demands.append((source, target, checked_demand(rate)))

    def _require(self, *keys: str) -> None:
        for key in keys:
            if key not in self.nodes:
                raise unknown("node", key, self.nodes)


def check_size(nodes: int, links: int) -> None:
    if nodes > MAX_NODES or links > MAX_LINKS:
        limit = f"{MAX_NODES:,} nodes" if nodes > MAX_NODES else f"{MAX_LINKS:,} links"
        raise InputError(f"more than {limit}", fix="Merge or leave out some.")


def check_capacity(rate: float) -> None:
    _check("capacity", rate, 1e-3, MAX_RATE)


def checked_demand(rate: float) -> float:
    if not 0 <= rate <= MAX_RATE:
        raise InputError(f"the demand is {rate:g} bit/s", fix=f"Give 0 to {MAX_RATE:g}.")
    return rate


def _check(name: str, value: float, low: float, high: float) -> None:
    if value < low or value > high:
        raise InputError(f"the {name} is {value:g}", fix=f"Give {low:g} to {high:g}.")


def finish(draft: Draft, capacity: float | None = None, weights: str | None = None) -> Topology:
    """The topology, with its gaps filled and noted. `capacity` serves links without one."""
    notes = list(draft.notes)
    links = _usable(draft.links, bool(draft.demands), notes)
    number = {key: index for index, key in enumerate(draft.nodes)}
    source = np.array([number[link.source] for link in links])
    target = np.array([number[link.target] for link in links])
    positions = np.array([(node.x, node.y) for node in draft.nodes.values()])
    geographic = draft.geographic and not (np.abs(positions) > (180, 90)).any()
    length = _metres(positions[source], positions[target]) if geographic else source * math.nan

    given_capacities = np.array([link.capacity for link in links])
    capacities = fill_capacities(given_capacities, capacity, notes)
    assumed = np.isnan(given_capacities) & (capacity is None)
    delays = _delays(np.array([link.delay for link in links]), length, notes)
    given_weights = np.array([link.weight for link in links], np.float64)
    metric = _weights(given_weights, weights, capacities, delays, notes)

    each = np.repeat(np.arange(len(links)), [2 if link.both_ways else 1 for link in links])
    reverse = np.diff(each, prepend=-1) == 0
    interfaces = tuple(
        links[link].far_interface if backwards else links[link].interface
        for link, backwards in zip(each.tolist(), reverse.tolist(), strict=True)
    )
    return Topology(
        name=draft.name,
        nodes=_distinct_names(draft.nodes),
        source=np.where(reverse, target[each], source[each]),
        target=np.where(reverse, source[each], target[each]),
        capacity=capacities[each],
        weight=metric[each],
        delay=delays[each],
        positions=positions if np.isfinite(positions).any() else None,
        geographic=geographic,
        demand=_matrix(draft, number),
        notes=tuple(notes),
        credit=draft.credit,
        warnings=tuple(draft.warnings),
        capacity_assumed=assumed[each],
        prefixes={prefix: number[key] for prefix, key in draft.prefixes.items()},
        exits={number[key]: cost for key, cost in draft.exits.items()},
        possible_exits=tuple(dict.fromkeys(number[key] for key in draft.possible_exits)),
        max_cost=draft.max_cost,
        protocol=draft.protocol,
        process=draft.process,
        interfaces=interfaces if any(map(any, interfaces)) else (),
        areas=_areas(draft.areas, list(draft.nodes), interfaces) if draft.areas else None,
    )


def reweighted(topology: Topology, rule: str) -> Topology:
    """The same network with the weights of one of `WEIGHTS`."""
    notes = [note for note in topology.notes if note.topic != "weight"]
    weight = _weights(topology.weight, rule, topology.capacity, topology.delay, notes)
    return replace(topology, weight=weight, notes=tuple(notes))


def _usable(links: list[DraftLink], has_demands: bool, notes: list[Note]) -> list[DraftLink]:
    joining = [link for link in links if link.source != link.target]
    working = [link for link in joining if link.up and link.capacity != 0]
    if loops := len(links) - len(joining):
        notes.append(Note("links", f"Left out {counted(loops, 'link')} from a node to itself."))
    if down := len(joining) - len(working):
        text = f"Left out {counted(down, 'link')} marked as down or with zero capacity."
        notes.append(Note("links", text))
    if not links and has_demands:
        fix = "Name the network's own file, and give this one to --demands."
        raise InputError("it has demands but no links", fix=fix)
    if not working:
        raise InputError("there are no working links", fix="List at least one.")
    return working


def _some(missing: int, links: int) -> str:
    return "every link" if missing == links else f"{missing:,} of {counted(links, 'link')}"


def _middle(values: Floats) -> float:
    """A median that is one of the `values`."""
    return float(np.sort(values)[len(values) // 2])


def fill_capacities(given: Floats, fallback: float | None, notes: list[Note]) -> Floats:
    missing = np.isnan(given)
    known = given[~missing]
    if len(known) and known.max() < _SUSPECT_CAPACITY:
        text = (
            f"Bare numbers are bit/s, so the fastest link has {show_rate(known.max())}; "
            "write units, as in 10G, if that is wrong."
        )
        notes.append(Note("capacity", text))
    if not missing.any():
        if fallback is not None:
            text = "--capacity was not used: every link has a capacity of its own."
            notes.append(Note("capacity", text))
        return given
    why = "as --capacity says"
    if fallback is None:
        fallback = _middle(known) if len(known) else _USUAL_CAPACITY
        why = ("the median of the rest; " if len(known) else "") + "set it with --capacity"
    which = _some(missing.sum(), len(given))
    text = f"Assumed a capacity of {show_rate(fallback)} for {which} ({why})."
    notes.append(Note("capacity", text))
    return np.where(missing, fallback, given)


def _delays(given: Floats, metres: Floats, notes: list[Note]) -> Floats:
    delays = np.where(np.isnan(given), metres / LIGHT_IN_FIBRE, given)
    missing = np.isnan(delays)
    if derived := np.isnan(given).sum() - missing.sum():
        which = _some(derived, len(given))
        text = f"Assumed the delay of fibre along the great circle for {which}."
        notes.append(Note("delay", text))
    if missing.any():
        usual = _USUAL_DELAY if missing.all() else _middle(delays[~missing])
        which = _some(missing.sum(), len(given))
        notes.append(Note("delay", f"Assumed a delay of {show_time(usual)} for {which}."))
        delays[missing] = usual
    return delays


def _weights(
    given: Floats, rule: str | None, capacity: Floats, delay: Floats, notes: list[Note]
) -> Floats:
    missing = np.isnan(given)
    if rule == "capacity":
        notes.append(Note("weight", "Weights are inverse to capacity."))
        weights: Floats = capacity.max() / capacity
    elif rule == "delay":
        notes.append(Note("weight", "Weights are the links' delays."))
        weights = np.maximum(delay, _LEAST_DELAY) * 1e3
    elif rule == "hops" or missing.all():
        text = "Routes go by hop count" + ("." if rule else ": no weights are given.")
        notes.append(Note("weight", text))
        weights = np.ones(len(given))
    else:
        usual = _middle(given[~missing])
        if missing.any():
            which = _some(missing.sum(), len(given))
            text = f"Assumed a weight of {usual:g}, the median of the rest, for {which}."
            notes.append(Note("weight", text))
        weights = np.where(missing, usual, given)
    if weights.max() > weights.min() * _WIDEST_WEIGHTS:
        raise InputError(
            f"weights run from {weights.min():g} to {weights.max():g}",
            fix=f"Keep them within a factor of {_WIDEST_WEIGHTS:g}, or use --weights hops.",
        )
    return weights


def _metres(start: Floats, end: Floats) -> Floats:
    """Great-circle distances between rows of longitude and latitude, by the haversine."""
    x1, y1 = np.radians(start).T
    x2, y2 = np.radians(end).T
    half = np.sin((y2 - y1) / 2) ** 2 + np.cos(y1) * np.cos(y2) * np.sin((x2 - x1) / 2) ** 2
    length: Floats = 2 * _EARTH_RADIUS * np.arcsin(np.sqrt(np.minimum(half, 1)))
    return length


def _distinct_names(nodes: dict[str, DraftNode]) -> tuple[str, ...]:
    """Labels, with the identifier added to those that repeat; or else the identifiers."""
    uses = Counter(node.name for node in nodes.values())
    names = tuple(
        node.name if uses[node.name] == 1 else f"{node.name}#{key}" for key, node in nodes.items()
    )
    return names if len(set(names)) == len(names) else tuple(nodes)


def _matrix(draft: Draft, number: dict[str, int]) -> Floats | None:
    if not draft.demands:
        return None
    matrix = np.zeros((len(number), len(number)))
    for source, target, rate in draft.demands:
        matrix[number[source], number[target]] += rate
    return matrix


def _areas(areas: DraftAreas, nodes: list[str], interfaces: tuple[LinkInterface, ...]) -> Areas:
    distinct = list(dict.fromkeys([BACKBONE, *areas.routed_as.values()]))
    number = {area: distinct.index(routed_as) for area, routed_as in areas.routed_as.items()}
    return Areas(
        of_link=np.array([number[interface.area] for interface in interfaces]),
        home=np.array([number[areas.home[node]] for node in nodes]),
        border=np.array([node in areas.border for node in nodes]),
    )
