"""Topologies by name or from a file, whose format is told by its content."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import TypeAlias

from flowsplit.core.errors import InputError, refuse_unused, unknown, within
from flowsplit.core.specs import listed
from flowsplit.core.units import parse_rate
from flowsplit.inputs.text import located, read_text
from flowsplit.inputs.topology.draft import MAX_RATE, WEIGHTS, Draft, finish, reweighted
from flowsplit.inputs.topology.formats import isis, nodelink, ospf
from flowsplit.inputs.topology.geant import geant
from flowsplit.inputs.topology.graph import MAX_FILE_BYTES, Topology
from flowsplit.inputs.topology.limits import MAX_PRINTED_LINES, check_items

# Modules of `formats`, asked in this order. A table of links is whatever the others are not.
FORMATS = (
    "graphml",
    "sndlib",
    "ospf",
    "isis",
    "dot",
    "nodelink",
    "repetita",
    "gml",
    "containerlab",
    "matrix",
    "rocketfuel",
    "unread",
    "linktable",
)

# Characters by which the format is told. A router's database may follow pages of a terminal's log.
_OPENING = 1_000_000

TopologyLike: TypeAlias = Topology | str | Path | None
LinksLike: TypeAlias = str | Path | Sequence[str | Path] | None


def read_topology(
    source: TopologyLike = None,
    *,
    capacity: str | float | None = None,
    weights: str | None = None,
    links: LinksLike = None,
    area: str | int | None = None,
    process: str | int | None = None,
) -> Topology:
    """Read a file, `topohub:KEY` or `geant`, which is the default.

    `capacity` serves the links that have none. `weights` replaces the routing metric with `hops`,
    inverse `capacity` or `delay`. `links` is one file or several with the links' capacities and
    loads and the routers' names: tables, or what a monitoring system exports.
    `area` and `process` take one area or level, or one process or VRF, of a
    link-state database. Whatever had to be assumed is in the result's `assumptions`.
    """
    exports = [Path(path) for path in listed(links)]
    if isinstance(source, Topology):
        if exports or any(option is not None for option in (capacity, weights, area, process)):
            raise InputError(
                "a Topology has its capacities and weights already",
                fix="Pass them to read_topology instead.",
            )
        return source
    if weights is not None and weights not in WEIGHTS:
        raise unknown("choice of weights", weights, WEIGHTS)
    with located("", "capacity"):
        rate = None if capacity is None else parse_rate(capacity)
    if rate is not None:
        within("the capacity", rate, 1, MAX_RATE)
    name = "geant" if source is None else str(source)
    with located(name):
        if name.lower() == "geant" and (source is None or not Path(name).is_file()):
            _refuse_dump_options(area, process)
            draft = geant()
            weights = weights or "capacity"
        elif name.startswith("topohub:"):
            _refuse_dump_options(area, process)
            draft = _from_topohub(name)
        else:
            draft = _from_file(Path(name), area, process)
        if not exports:
            return finish(draft, rate, weights)
        return _with_links(draft, exports, rate, weights)


def _refuse_dump_options(area: str | int | None, process: str | int | None) -> None:
    refuse_unused("a link-state database", area=area is not None, process=process is not None)


def _with_links(
    draft: Draft, links: list[Path], capacity: float | None, rule: str | None
) -> Topology:
    from flowsplit.inputs.topology.monitoring.describing import described

    bare = finish(draft)
    notes = [note for note in bare.notes if note.topic != "capacity" or note in draft.notes]
    topology = described(replace(bare, notes=tuple(notes)), links, capacity)
    if rule is None:
        return topology
    has_weights = not all(math.isnan(link.weight) for link in draft.links)
    if topology.measured and has_weights:  # the loads are those of the file's weights
        topology = replace(topology, measured=topology.measured._replace(weight=topology.weight))
    return reweighted(topology, rule)


def _from_file(path: Path, area: str | int | None, process: str | int | None) -> Draft:
    text = read_text(path, limit=MAX_FILE_BYTES)
    lines = text.count("\n")
    check_items(lines, "lines")
    modules = (import_module(f"flowsplit.inputs.topology.formats.{name}") for name in FORMATS)
    reader = next(module for module in modules if module.recognises(text[:_OPENING]))
    if reader in (ospf, isis):
        if not text.lstrip().startswith("{"):  # JSON takes a line for each bracket
            check_items(lines, "lines", MAX_PRINTED_LINES)
        draft: Draft = reader.read(text, path, area, None if process is None else str(process))
        if reader is ospf and isis.recognises(text):
            draft.warnings.append("Took the file's OSPF database. For IS-IS's, save that alone.")
    else:
        _refuse_dump_options(area, process)
        draft = reader.read(text, path)
    draft.name = path.name
    return draft


def _from_topohub(name: str) -> Draft:
    try:
        import topohub
    except ImportError:
        raise InputError(
            "topohub is not installed", fix="Run: pip install 'flowsplit[topohub]'."
        ) from None
    key = name.removeprefix("topohub:")
    try:
        if not re.fullmatch(r"[\w-]+(/\w[\w.-]*)+", key):
            raise KeyError(key)
        draft = nodelink.from_document(topohub.get(key))
    except KeyError:
        raise InputError(
            "topohub has no such topology",
            fix="Keys look like sndlib/polska, topozoo/Abilene or gabriel/25/0.",
        ) from None
    draft.name = key
    draft.credit = f"{key} from TopoHub (Jurkiewicz, 2023)"
    draft.geographic = not key.startswith("gabriel/")
    return draft
