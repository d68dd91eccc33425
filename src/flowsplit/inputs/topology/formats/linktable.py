"""A CSV or TSV table with one link on each row."""

import math
from collections import Counter
from itertools import combinations
from pathlib import Path
from typing import Any

import polars as pl

from flowsplit.core.errors import InputError, known_name
from flowsplit.core.units import counted
from flowsplit.inputs.tables.columns import find_columns, simplified
from flowsplit.inputs.tables.delimited import guess_separator, split_line
from flowsplit.inputs.tables.reader import Column, read_table
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink
from flowsplit.inputs.topology.graph import MAX_LINKS
from flowsplit.inputs.topology.headers import is_value, opening_lines, require_file


def _end_headers(*words: str) -> tuple[str, ...]:
    """Each word alone, and before or after a word for a router: `from`, `from node`, `node a`."""
    nouns = ("node", "router", "device", "site", "end")
    joined = (pair for w in words for n in nouns for pair in (f"{w} {n}", f"{n} {w}"))
    return (*(word for word in words if not word.isdigit()), *joined)


SOURCE = Column("source", (*_end_headers("src", "from", "source", "a", "1"), "origin", "ingress"))
TARGET = Column(
    "target", (*_end_headers("dst", "to", "dest", "destination", "target", "b", "z", "2"), "egress")
)
CAPACITY = Column("capacity", ("bandwidth", "speed", "bw", "rate"), "rate", required=False)
WEIGHT = Column(
    "weight",
    ("metric", "cost", "igp metric", "ospf cost", "ospf metric", "ospf weight", "ospf", "igp"),
    "number",
    required=False,
)

_COLUMNS = (
    SOURCE,
    TARGET,
    CAPACITY,
    WEIGHT,
    Column("delay", ("latency",), "seconds", required=False),
    Column("directed", ("one way",), required=False),
    Column("status", ("state", "up"), required=False),
)
_YES_NO = {"yes": True, "no": False, "true": True, "false": False, "1": True, "0": False}
_STATES = {"up": True, "down": False, "failed": False} | _YES_NO
_SUSPECT_DELAY = 1.0  # seconds; the file probably meant milliseconds


def recognises(text: str) -> bool:
    return True


def read(text: str, path: Path) -> Draft:
    """The table. A row is both directions, unless it is `directed` or its reverse is listed."""
    require_file(path)
    draft = Draft()
    ends = _unusual_ends(text)
    if ends:
        draft.note("links", "Took the columns {source!r} and {target!r} as ends.".format(**ends))
    table = read_table(path, _COLUMNS, mapping=ends, most_rows=MAX_LINKS)
    # Unicode has composed and decomposed forms of an accented letter, which look the same.
    rows = table.frame.with_columns(pl.col("source", "target").str.normalize("NFC")).to_dicts()
    listed = {(row["source"], row["target"]) for row in rows}
    paired = 0
    for row in rows:
        with located(table.name, f"line {row['line']}"):
            has_reverse = (row["target"], row["source"]) in listed
            if has_reverse and row["directed"] is None:
                paired += 1
            link = _link(row, has_reverse)
            draft.add_ends(link)
            draft.add_link(link)
    if paired:
        draft.note(
            "links", f"Read {counted(paired, 'row')} as one-way, since the reverse is listed too."
        )
    if any(link.delay >= _SUSPECT_DELAY for link in draft.links):
        draft.note("delay", "Bare delays are seconds; write units, as in 5ms, if not.")
    spellings: dict[str, str] = {}
    for name in draft.nodes:
        if (first := spellings.setdefault(simplified(name), name)) != name:
            draft.note("links", f"Took {first!r} and {name!r} to be different nodes.")
            break
    for reason, count in table.skipped.items():
        draft.note("links", f"Skipped {counted(count, 'row')} of links: {reason}.")
    return draft


def _unusual_ends(text: str) -> dict[str, str]:
    """The headers of the links' ends, if they are none that we know.

    Nodes may be called A and B, or src and dst, and their row must not pass for the header.
    """
    lines = opening_lines(text)
    separator = guess_separator(lines)
    rows = [cells for line in lines if len(cells := split_line(line, separator)) > 1]
    lookalike = None
    for number, row in enumerate(rows):
        found = find_columns(row, _COLUMNS, {})
        if "source" in found and "target" in found:
            ends = (found["source"].position, found["target"].position)
            in_words = number == 0 and min(len(row[end]) for end in ends) > 1
            below = [] if in_words else rows[number + 1 :]  # a node may well be called src
            if len(found) > len(ends) or not _is_link(row, ends, below):
                return {}
            lookalike = lookalike or row

    width = max(Counter(map(len, rows)).most_common(1), default=(0, 0))[0]
    header, *body = [row for row in rows if len(row) == width and all(row[:2])] or [[]]
    if header is not lookalike and not any(map(is_value, header)):
        guessed = _columns_of_nodes(header, body)
        if guessed and not _is_link(header, guessed, body):
            return {"source": header[guessed[0]], "target": header[guessed[1]]}
    if lookalike:
        raise InputError(
            f"the row {separator.join(lookalike)!r} seems to be a link, and no header is above it",
            fix="Head the columns source, target and, if there is one, capacity.",
        )
    return {}  # the table reader says which column is missing


def _is_link(row: list[str], ends: tuple[int, int], others: list[list[str]]) -> bool:
    """Whether a row is a link and no header: it has values, or shares words with the nodes."""
    nodes = {other[end] for other in others if other != row for end in ends if end < len(other)}
    return any(map(is_value, row)) or any(row[end] in nodes for end in ends)


def _columns_of_nodes(header: list[str], body: list[list[str]]) -> tuple[int, int] | None:
    """The one pair of columns that have names in common, as the ends of a network's links do."""
    known = {match.position for match in find_columns(header, _COLUMNS[2:], {}).values()}
    names = {
        column: {row[column] for row in body if row[column]}
        for column in range(len(header))
        if column not in known
    }
    pairs = [
        (one, other)
        for one, other in combinations(names, 2)
        if names[one] & names[other] and all(row[one] != row[other] for row in body)
    ]
    return pairs[0] if len(pairs) == 1 else None


def _link(row: dict[str, Any], has_reverse: bool) -> DraftLink:
    capacity, weight, delay = (
        math.nan if row[name] is None else row[name] for name in ("capacity", "weight", "delay")
    )
    directed = _choice(row, "directed", _YES_NO, has_reverse)
    up = _choice(row, "status", _STATES, True)
    return DraftLink(row["source"], row["target"], capacity, weight, delay, not directed, up)


def _choice(row: dict[str, Any], name: str, words: dict[str, bool], default: bool) -> bool:
    if row[name] is None:
        return default
    return words[known_name(f"value of {name}", row[name], words)]
