"""SNDlib's networks and demand matrices, in its native format and in XML.

A link has its installed capacity in each direction. Where none is installed, as in most of the
planning problems, it is given its largest module.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink, DraftNode
from flowsplit.inputs.topology.formats import xmltree
from flowsplit.inputs.topology.formats.fields import check_counts, content_lines, first_line, number

_UNITS = {"BITPERSEC": 1.0, "KBITPERSEC": 1e3, "MBITPERSEC": 1e6, "GBITPERSEC": 1e9}
_SECTION = re.compile(r"([A-Z_]+)\s*\(\s*(\))?")
_FORMS = {
    "NODES": "id ( longitude latitude )",
    "LINKS": "id ( source target ) capacity cost routing_cost setup_cost ( capacity cost ... )",
    "DEMANDS": "id ( source target ) routing_unit value max_path_length",
}


def recognises(text: str) -> bool:
    opening = first_line(text)
    native = opening.startswith("?SNDlib") or bool(_SECTION.fullmatch(opening))
    return native or xmltree.has_root(text, "networkStructure")


def read(text: str, path: Path) -> Draft:
    builder = _SndlibBuilder()
    (_read_xml if text.lstrip().startswith("<") else _read_native)(text, builder)
    draft = builder.draft
    if not builder.unit_given:
        draft.note("capacity", "The file gives no unit: its capacities are read as Mbit/s.")
        draft.note("demand", "The file gives no unit: its demands are read as Mbit/s.")
    if builder.unbuilt:
        links = counted(builder.unbuilt, "link")
        draft.note(
            "capacity", f"Assumed the largest module for {links} with no capacity installed."
        )
    return draft


class _SndlibBuilder:
    """What the two spellings of the format have in common."""

    def __init__(self) -> None:
        self.draft = Draft(geographic=True)
        self.unit = 1e6
        self.unit_given = False
        self.unbuilt = 0

    def set_unit(self, name: str) -> None:
        if name.upper() not in _UNITS:
            raise unknown("unit", name, _UNITS)
        self.unit = _UNITS[name.upper()]
        self.unit_given = True

    def add_node(self, name: str, position: list[str]) -> None:
        self.draft.add_node(name, DraftNode(name, *map(number, position)))

    def add_link(self, source: str, target: str, installed: str, modules: list[str]) -> None:
        capacity = number(installed) or max(map(number, modules), default=math.nan)
        if modules and not number(installed):
            self.unbuilt += 1
        self.draft.add_link(DraftLink(source, target, capacity * self.unit))

    def add_demand(self, source: str, target: str, value: str) -> None:
        self.draft.add_demand(source, target, number(value) * self.unit)


def _read_xml(text: str, builder: _SndlibBuilder) -> None:
    check_counts(text, r"<node\s", r"<link\s")
    root = xmltree.parse(text)
    if unit := root.findtext("meta/unit", "").strip():
        builder.set_unit(unit)
    builder.draft.geographic = root.find(".//nodes[@coordinatesType='pixel']") is None
    for node in root.iterfind("networkStructure/nodes/node"):
        with located("", f"node {node.get('id')}"):
            position = [node.findtext(f"coordinates/{axis}", "") for axis in "xy"]
            builder.add_node(node.get("id", ""), position if all(position) else [])
    for link in root.iterfind("networkStructure/links/link"):
        with located("", f"link {link.get('id')}"):
            source, target = (xmltree.child_text(link, end) for end in ("source", "target"))
            modules = [size.text or "" for size in link.iterfind("additionalModules/*/capacity")]
            installed = link.findtext("preInstalledModule/capacity", "0")
            builder.add_link(source, target, installed, modules)
    for demand in root.iterfind("demands/demand"):
        with located("", f"demand {demand.get('id')}"):
            parts = ("source", "target", "demandValue")
            builder.add_demand(*(xmltree.child_text(demand, part) for part in parts))


def _read_native(text: str, builder: _SndlibBuilder) -> None:
    for place, section, words in _native_rows(text):
        with located("", place):
            if section == "META" and len(words) == 2 and words[0] == "unit":
                builder.set_unit(words[1])
            elif section == "NODES" and len(words) in (1, 3):
                builder.add_node(words[0], words[1:])
            elif section == "LINKS" and len(words) >= 7 and len(words) % 2:
                builder.add_link(words[1], words[2], words[3], words[7::2])
            elif section == "DEMANDS" and len(words) == 6:
                builder.add_demand(words[1], words[2], words[4])
            elif section in _FORMS:
                raise InputError("cannot read the row", fix=f"Write: {_FORMS[section]}.")


def _native_rows(text: str) -> Iterator[tuple[str, str, list[str]]]:
    section = ""
    depth = 0
    for place, whole_line in content_lines(text):
        line = whole_line.partition("#")[0].strip()
        if depth == 0 and (opening := _SECTION.fullmatch(line)):
            section = opening[1]
        elif depth == 0 and not line.startswith("?"):
            raise InputError("text outside any section", place=place, fix="Start it with #.")
        elif words := re.findall(r"[^\s()=]+", line) if depth else []:
            yield place, section, words
        depth += line.count("(") - line.count(")")
    if depth:
        raise InputError(f"the file ends inside {section}", fix="Check that it is complete.")
