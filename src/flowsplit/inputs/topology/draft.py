"""A network as a file describes it, gaps and all, and how the gaps are filled."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted, show_rate, show_time
from flowsplit.inputs.topology.graph import MAX_LINKS, MAX_NODES, Note, Topic, Topology

WEIGHTS = ("hops", "capacity", "delay")
MAX_RATE = 1e18

_USUAL_CAPACITY = 10e9
_USUAL_DELAY = 1e-3
_LEAST_DELAY = 1e-6  # as a weight, which must be above zero
_SUSPECT_CAPACITY = 10_000  # slower than a modem: the file probably meant other units
# Within these bounds, rounding cannot lose the smallest weight in the largest path cost.
_LEAST_WEIGHT, _MOST_WEIGHT = 1e-9, 1e12
_WIDEST_WEIGHTS = 1e10
_EARTH_RADIUS = 6371e3
LIGHT_IN_FIBRE = 2e8  # m/s


class DraftLink(NamedTuple):
    """NaN stands for a value that the file does not give."""

    source: str  # the key of a node
    target: str
    capacity: float = math.nan
    weight: float = math.nan
    delay: float = math.nan
    both_ways: bool = True
    up: bool = True


class DraftNode(NamedTuple):
    name: str
    x: float = math.nan
    y: float = math.nan


@dataclass
class Draft:
    """Readers add nodes, then links and demands, each checked as it comes."""

    name: str = ""
    geographic: bool = False
    credit: str = ""
    notes: list[Note] = field(default_factory=list)
    nodes: dict[str, DraftNode] = field(default_factory=dict)
    links: list[DraftLink] = field(default_factory=list)
    demands: list[tuple[str, str, float]] = field(default_factory=list)

    def note(self, topic: Topic, text: str) -> None:
        self.notes.append(Note(topic, text))

    def add_node(self, key: str, node: DraftNode) -> None:
        if key in self.nodes:
            raise InputError(f"node {key!r} is defined twice", fix="Give each its own identifier.")
        check_size(len(self.nodes) + 1, 0)
        self.nodes[key] = node

    def add_ends(self, link: DraftLink) -> None:
        """For formats that name nodes only in their links."""
        for key in link[:2]:
            if key not in self.nodes:
                self.add_node(key, DraftNode(key))

    def add_link(self, link: DraftLink) -> None:
        self._require(link.source, link.target)
        check_size(0, len(self.links) + 1)
        if link.capacity != 0:
            _check("capacity", link.capacity, 1e-3, MAX_RATE)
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


def checked_demand(rate: float) -> float:
    if not 0 <= rate <= MAX_RATE:
        raise InputError(f"the demand is {rate:g} bit/s", fix=f"Give 0 to {MAX_RATE:g}.")
    return rate


def _check(name: str, value: float, low: float, high: float) -> None:
    if value < low or value > high:
        raise InputError(f"the {name} is {value:g}", fix=f"Give {low:g} to {high:g}.")


def finish(draft: Draft, capacity: float | None = None, weights: str | None = None) -> Topology:
    """Fill the gaps, saying how. `capacity` serves links without one; see `WEIGHTS`."""
    said: dict[Topic, list[str]] = {"links": [], "capacity": [], "delay": [], "weight": []}
    links = _usable(draft.links, bool(draft.demands), said["links"])
    number = {key: index for index, key in enumerate(draft.nodes)}
    source = np.array([number[link.source] for link in links])
    target = np.array([number[link.target] for link in links])
    positions = np.array([node[1:] for node in draft.nodes.values()])
    geographic = draft.geographic and not (np.abs(positions) > (180, 90)).any()
    length = _metres(positions[source], positions[target]) if geographic else source * math.nan
    capacities = _capacities(np.array([k.capacity for k in links]), capacity, said["capacity"])
    delays = _delays(np.array([k.delay for k in links]), length, said["delay"])
    metric = _weights(
        np.array([k.weight for k in links]), weights, capacities, delays, said["weight"]
    )
    each = np.repeat(np.arange(len(links)), [1 + link.both_ways for link in links])
    reverse = np.diff(each, prepend=-1) == 0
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
        notes=(*draft.notes, *(Note(topic, text) for topic in said for text in said[topic])),
        credit=draft.credit,
    )


def _usable(links: list[DraftLink], has_demands: bool, notes: list[str]) -> list[DraftLink]:
    joining = [link for link in links if link.source != link.target]
    working = [link for link in joining if link.up and link.capacity != 0]
    if loops := len(links) - len(joining):
        notes.append(f"Left out {counted(loops, 'link')} from a node to itself.")
    if down := len(joining) - len(working):
        notes.append(f"Left out {counted(down, 'link')} marked as down or with zero capacity.")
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


def _capacities(given: Floats, fallback: float | None, notes: list[str]) -> Floats:
    missing = np.isnan(given)
    known = given[~missing]
    if len(known) and known.max() < _SUSPECT_CAPACITY:
        notes.append(
            f"Bare numbers are bit/s, so the fastest link has {show_rate(known.max())}; "
            "write units, as in 10G, if that is wrong."
        )
    if not missing.any():
        if fallback is not None:
            notes.append("--capacity was not used: every link has a capacity of its own.")
        return given
    why = "as --capacity says"
    if fallback is None:
        fallback = _middle(known) if len(known) else _USUAL_CAPACITY
        why = ("the median of the rest; " if len(known) else "") + "set it with --capacity"
    which = _some(missing.sum(), len(given))
    notes.append(f"Assumed a capacity of {show_rate(fallback)} for {which} ({why}).")
    return np.where(missing, fallback, given)


def _delays(given: Floats, metres: Floats, notes: list[str]) -> Floats:
    delays = np.where(np.isnan(given), metres / LIGHT_IN_FIBRE, given)
    missing = np.isnan(delays)
    if derived := np.isnan(given).sum() - missing.sum():
        which = _some(derived, len(given))
        notes.append(f"Assumed the delay of fibre along the great circle for {which}.")
    if missing.any():
        usual = _USUAL_DELAY if missing.all() else _middle(delays[~missing])
        which = _some(missing.sum(), len(given))
        notes.append(f"Assumed a delay of {show_time(usual)} for {which}.")
        delays[missing] = usual
    return delays


def _weights(
    given: Floats, rule: str | None, capacity: Floats, delay: Floats, notes: list[str]
) -> Floats:
    missing = np.isnan(given)
    if rule == "capacity":
        notes.append("Weights are inverse to capacity.")
        weights: Floats = capacity.max() / capacity
    elif rule == "delay":
        notes.append("Weights are the links' delays.")
        weights = np.maximum(delay, _LEAST_DELAY) * 1e3
    elif rule == "hops" or missing.all():
        notes.append("Routes go by hop count" + ("." if rule else ": no weights are given."))
        weights = np.ones(len(given))
    else:
        usual = _middle(given[~missing])
        if missing.any():
            which = _some(missing.sum(), len(given))
            notes.append(f"Assumed a weight of {usual:g}, the median of the rest, for {which}.")
        weights = np.where(missing, usual, given)
    if weights.max() > weights.min() * _WIDEST_WEIGHTS:
        raise InputError(
            f"weights run from {weights.min():g} to {weights.max():g}",
            fix=f"Keep them within a factor of {_WIDEST_WEIGHTS:g}, or use --weights hops.",
        )
    return weights


def _metres(start: Floats, end: Floats) -> Floats:
    """Great-circle distances between rows of longitude and latitude, by the haversine."""
    (x1, y1), (x2, y2) = np.radians(start).T, np.radians(end).T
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
