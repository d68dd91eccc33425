"""Rocketfuel's `weights.intra` and `latencies.intra`: a directed link and a number on each line."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located, read_text
from flowsplit.inputs.topology.draft import Draft, DraftLink
from flowsplit.inputs.topology.formats.fields import content_lines, first_line, number
from flowsplit.inputs.topology.graph import MAX_FILE_BYTES

_ROW = re.compile(r"[^\s;]*[^\s,;] +[^\s;]*[^\s,;] +\d+(\.\d+)?")


def recognises(text: str) -> bool:
    return bool(_ROW.fullmatch(first_line(text)[:1000]))


def read(text: str, path: Path) -> Draft:
    """A file of weights or, if its name says so, of latencies in ms.

    A file of weights takes its delays from the file of latencies beside it.
    """
    draft = Draft()
    holds_latencies = "latencies" in path.name
    latencies = {}
    if beside := latencies_beside(path):
        with located(str(beside)):
            rows = _rows(read_text(beside, limit=MAX_FILE_BYTES))
            latencies = {(source, target): value for _, source, target, value in rows}
        draft.note("delay", f"Delays come from {beside.name}.")
    for place, source, target, value in _rows(text):
        weight = math.nan if holds_latencies else value
        delay = value if holds_latencies else latencies.get((source, target), math.nan)
        link = DraftLink(source, target, weight=weight, delay=delay / 1e3, both_ways=False)
        with located("", place):
            draft.add_ends(link)
            draft.add_link(link)
    return draft


def latencies_beside(path: Path) -> Path | None:
    beside = path.parent / path.name.replace("weights", "latencies")
    return beside if beside != path and beside.is_file() else None


def _rows(text: str) -> Iterator[tuple[str, str, str, float]]:
    for place, line in content_lines(text):
        with located("", place):
            words = line.split()
            if len(words) != 3:
                raise InputError(f"the row has {len(words)} fields", fix="Write: from to number.")
            value = number(words[2])
        yield place, words[0], words[1], value
