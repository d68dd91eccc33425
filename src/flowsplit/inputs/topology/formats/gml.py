"""GML, as the Topology Zoo writes it.

NetworkX's own reader refuses the Zoo's repeated labels and undeclared parallel edges.
"""

import html
import re
from pathlib import Path
from typing import Any

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft
from flowsplit.inputs.topology.formats.fields import (
    check_counts,
    draft_with_nodes,
    link_from,
    only_graph,
)
from flowsplit.inputs.topology.limits import check_items, check_nesting

_TOKEN = re.compile(r'#.*|"[^"]*"|[\[\]]|[^\s\[\]]+')

Pairs = list[tuple[str, Any]]  # a value is text, or more pairs


def recognises(text: str) -> bool:
    return bool(re.search(r"^[ \t]*graph\s*\[", text, re.MULTILINE))


def read(text: str, path: Path) -> Draft:
    check_counts(text, r"node\s*\[", r"edge\s*\[")
    check_items(_count_words(text) // 2, "values")
    graph = only_graph(_blocks(_parse(text), "graph"))
    nodes = map(_attributes, _blocks(graph, "node"))
    draft = draft_with_nodes((node.get("id", ""), node) for node in nodes)
    both_ways = _attributes(graph).get("directed", "0") == "0"
    for count, edge in enumerate(map(_attributes, _blocks(graph, "edge")), 1):
        with located("", f"edge {count}"):
            ends = edge.get("source", ""), edge.get("target", "")
            draft.add_link(link_from(*ends, edge, both_ways))
    return draft


def _count_words(text: str) -> int:
    """The brackets, and what lies between spaces. A value and its key are two of these."""
    is_space = np.frombuffer(text.encode(), np.uint8) <= ord(" ")
    return int(np.count_nonzero(is_space[:-1] > is_space[1:])) + text.count("[")


def _parse(text: str) -> Pairs:
    stack: list[Pairs] = [[]]
    key = None
    for match in _TOKEN.finditer(text):
        token = match[0]
        if token.startswith("#"):
            continue
        if key is None and token == "]" and len(stack) > 1:
            stack.pop()
        elif key is None and token[0].isalpha():
            key = token.lower()
        elif key is None or token == "]":
            line = text.count("\n", 0, match.start()) + 1
            raise InputError(
                f"unexpected {token[:40]!r}",
                place=f"line {line}",
                fix="GML is keys and values, with lists in square brackets.",
            )
        else:
            value: Any = [] if token == "[" else html.unescape(token.strip('"'))
            stack[-1].append((key, value))
            if token == "[":
                stack.append(value)
                check_nesting(len(stack))
            key = None
    if key is not None or len(stack) > 1:
        raise InputError("the file ends inside a list", fix="Check that it is complete.")
    return stack[0]


def _blocks(pairs: Pairs, name: str) -> list[Pairs]:
    return [value for key, value in pairs if key == name and isinstance(value, list)]


def _attributes(pairs: Pairs) -> dict[str, str]:
    return {key: value for key, value in pairs if isinstance(value, str)}
