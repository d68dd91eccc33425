"""REPETITA's graphs and demands: directed links, rates in kbit/s and delays in microseconds."""

import re
from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink, DraftNode
from flowsplit.inputs.topology.formats.fields import content_lines, first_line, number

_COLUMNS = {
    "NODES": "label x y",
    "EDGES": "label src dest weight bw delay",
    "DEMANDS": "label src dest bw",
}
_HEADING = re.compile(r"(NODES|EDGES|DEMANDS)\s+(\d{1,12})")


def recognises(text: str) -> bool:
    return bool(_HEADING.fullmatch(first_line(text)))


def read(text: str, path: Path) -> Draft:
    draft = Draft(geographic=True)
    for place, section, words in _rows(text):
        with located("", place):
            if section == "NODES":
                node = DraftNode(words[0], number(words[1]), number(words[2]))
                draft.add_node(str(len(draft.nodes)), node)
            elif section == "EDGES":
                weight, rate, delay = map(number, words[3:])
                draft.add_link(
                    DraftLink(words[1], words[2], rate * 1e3, weight, delay / 1e6, False)
                )
            elif draft.nodes:
                draft.add_demand(words[1], words[2], number(words[3]) * 1e3)
            else:
                raise InputError("this file holds demands", fix="Give it as --demands.")
    return draft


def demands(text: str) -> Iterator[tuple[str, str, str, float]]:
    """The place, the numbers of the source and the target, and the rate of each demand."""
    for place, section, words in _rows(text):
        if section == "DEMANDS":
            with located("", place):
                rate = number(words[3]) * 1e3
            yield place, words[1], words[2], rate


def _rows(text: str) -> Iterator[tuple[str, str, list[str]]]:
    section = ""
    announced = 0
    seen = 0
    for place, line in content_lines(text):
        words = line.split()
        if heading := _HEADING.fullmatch(line):
            _check_count(section, announced, seen)
            section = heading[1]
            announced = int(heading[2])
            seen = 0
        elif words != (columns := _COLUMNS[section].split()):
            if len(words) != len(columns):
                raise InputError(
                    f"the row has {len(words)} fields",
                    place=place,
                    fix=f"Write: {_COLUMNS[section]}.",
                )
            seen += 1
            yield place, section, words
    _check_count(section, announced, seen)


def _check_count(section: str, announced: int, seen: int) -> None:
    if seen != announced:
        raise InputError(
            f"{announced:,} rows are announced and {seen:,} follow",
            place=section,
            fix="Check that the file is complete.",
        )
