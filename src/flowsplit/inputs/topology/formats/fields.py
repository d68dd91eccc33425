"""Values and attributes, read the same way in every format."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

from flowsplit.core.errors import InputError
from flowsplit.core.units import parse_rate, parse_time
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import LIGHT_IN_FIBRE, Draft, DraftLink, DraftNode, check_size
from flowsplit.inputs.topology.graph import MAX_LINKS

Attributes = Mapping[str, Any]
T = TypeVar("T")

_ABSENT = (None, "")
_CAPACITY = ("linkspeedraw", "capacity", "bandwidth", "bw")
_WEIGHT = ("weight", "metric", "cost")
_DELAY = ("delay", "latency")
LINK_FIELDS = (*_CAPACITY, *_WEIGHT, *_DELAY, "dist")


def content_lines(text: str) -> Iterator[tuple[str, str]]:
    """The place and the text of each line that is neither blank nor a `#` comment."""
    for count, match in enumerate(re.finditer(r"^.*$", text, re.MULTILINE), 1):
        line = match[0].strip()
        if line and not line.startswith("#"):
            yield f"line {count}", line


def first_line(text: str) -> str:
    return next((line for _, line in content_lines(text)), "")


def check_counts(text: str, node: str, link: str) -> None:
    """Refuse too large a network before parsing it, by the patterns that open a node and a link."""
    found = (itertools.islice(re.finditer(start, text), MAX_LINKS + 1) for start in (node, link))
    check_size(*(sum(1 for _ in matches) for matches in found))


def number(value: object) -> float:
    try:
        parsed = float(str(value))
    except ValueError:
        parsed = math.nan
    if not math.isfinite(parsed):
        raise InputError(f"{str(value)[:40]!r} is not a number", fix="Write it like 12 or 2.5.")
    return parsed


def node_from(key: str, attributes: Attributes) -> DraftNode:
    """A node of a graph file. Its position serves only drawings and delays, so may be absent."""
    fields = _folded(attributes)
    position = fields.get("pos")
    if not (isinstance(position, list) and len(position) == 2):
        position = [_first(fields, "longitude", "lon", "x"), _first(fields, "latitude", "lat", "y")]
    x, y = (math.nan if value is None else number(value) for value in position)
    name = _first(fields, "label", "name")
    return DraftNode(key if name is None else str(name), x, y)


def draft_with_nodes(nodes: Iterable[tuple[str, Attributes]]) -> Draft:
    """A draft that has a graph file's nodes, each given by its key and its attributes."""
    draft = Draft()
    for count, (key, attributes) in enumerate(nodes, 1):
        with located("", f"node {count}"):
            draft.add_node(key, node_from(key, attributes))
        draft.geographic |= _first(_folded(attributes), "latitude", "lat") is not None
    return draft


def only_graph(graphs: Sequence[T]) -> T:
    if len(graphs) != 1:
        raise InputError(f"the file holds {len(graphs)} graphs", fix="Give a file with one.")
    return graphs[0]


def link_from(source: str, target: str, attributes: Attributes, both_ways: bool) -> DraftLink:
    """A link of a graph file. The Topology Zoo's speed is `LinkSpeedRaw`; topohub's km, `dist`."""
    fields = _folded(attributes)
    capacity = _first(fields, *_CAPACITY)
    weight = _first(fields, *_WEIGHT)
    delay = _first(fields, *_DELAY)
    kilometres = _first(fields, "dist")
    if delay is None and kilometres is not None:
        delay = number(kilometres) * 1e3 / LIGHT_IN_FIBRE
    return DraftLink(
        source,
        target,
        capacity=math.nan if capacity is None else parse_rate(capacity),
        weight=math.nan if weight is None else number(weight),
        delay=math.nan if delay is None else parse_time(delay),
        both_ways=both_ways,
    )


def _folded(attributes: Attributes) -> dict[str, Any]:
    return {key.lower(): value for key, value in attributes.items() if value not in _ABSENT}


def _first(fields: Attributes, *names: str) -> Any:
    return next((fields[name] for name in names if name in fields), None)
