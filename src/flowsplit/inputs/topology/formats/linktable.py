"""A CSV or TSV table with one link on each row."""

import math
from pathlib import Path
from typing import Any

import polars as pl

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.units import counted
from flowsplit.inputs.tables.columns import simplified
from flowsplit.inputs.tables.reader import Column, read_table
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftLink
from flowsplit.inputs.topology.graph import MAX_LINKS

SOURCE = Column("source", ("src", "from", "origin", "node a", "a", "node 1", "a end", "ingress"))
TARGET = Column(
    "target", ("dst", "dest", "destination", "to", "node b", "b", "node 2", "z end", "egress")
)

_COLUMNS = (
    SOURCE,
    TARGET,
    Column("capacity", ("bandwidth", "speed", "bw", "rate"), "rate", required=False),
    Column("weight", ("metric", "cost", "igp metric", "ospf cost"), "number", required=False),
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
    """A row stands for both directions, unless it is `directed` or its reverse is listed too."""
    require_file(path)
    table = read_table(path, _COLUMNS, most_rows=MAX_LINKS)
    # Unicode has composed and decomposed forms of an accented letter, which look the same.
    rows = table.frame.with_columns(pl.col("source", "target").str.normalize("NFC")).to_dicts()
    listed = {(row["source"], row["target"]) for row in rows}
    draft, paired = Draft(), 0
    for row in rows:
        with located(table.name, f"line {row['line']}"):
            has_reverse = (row["target"], row["source"]) in listed
            paired += has_reverse and row["directed"] is None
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


def require_file(path: Path) -> None:
    """A table is read twice, the first time to tell its format."""
    if not path.is_file():
        raise InputError("a table cannot come from a pipe", fix="Save it to a file first.")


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
    if row[name].lower() not in words:
        raise unknown(f"value of {name}", row[name], words)
    return words[row[name].lower()]
