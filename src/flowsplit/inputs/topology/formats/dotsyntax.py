"""The DOT language, as in https://graphviz.org/doc/info/lang.html, reduced to nodes and edges.

Written by hand because pydot's time doubles with each level of subgraphs, and is a minute for
500 kB without any. This reads each token once.
"""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.draft import check_size
from flowsplit.inputs.topology.formats.fields import LINK_FIELDS
from flowsplit.inputs.topology.limits import check_nesting

MAX_DOT_EDGES = 100_000  # an edge between two subgraphs is one for each pair of their nodes

SKIPPED = r"(?:\s|//[^\n]*|#[^\n]*|/\*.*?\*/)*+"
_QUOTED = r'(?P<quoted>"(?:[^"\\]|\\.)*+")'
_WORD = r"(?P<word>-?[\w.\x80-\U0010ffff]+)"
_TOKEN = re.compile(rf"{SKIPPED}(?P<token>{_QUOTED}|{_WORD}|--|->|.|\Z)", re.DOTALL)
_ANGLE = re.compile("[<>]")
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")
_USED = (*LINK_FIELDS, "dir", "label", "pos")
_NAME = "name"
_END = ""

Fields = dict[str, str]


class DotEnd(NamedTuple):
    node: str
    port: str = ""


class DotGraph(NamedTuple):
    directed: bool
    strict: bool
    nodes: dict[str, Fields]
    edges: list[tuple[DotEnd, DotEnd, Fields]]  # with the defaults that were in force


def graphs_in(text: str) -> Iterator[DotGraph]:
    tokens = _Tokens(text)
    while tokens.kind != _END:
        strict = tokens.skip("strict")
        directed = tokens.skip("digraph")
        if not directed:
            tokens.take("graph")
        tokens.skip(_NAME)
        graph = DotGraph(directed, strict, {}, [])
        _block(tokens, graph, {}, 0)
        tokens.skip(";")
        yield graph


class _Tokens:
    """The next token: its `kind` is `_NAME`, `_END`, or else the keyword or sign itself."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._start = self._end = 0
        self._advance()

    def skip(self, kind: str) -> bool:
        """Pass over the next token if it is of this kind, and return whether it was."""
        if self.kind != kind:
            return False
        self._advance()
        return True

    def take(self, kind: str) -> str:
        """The text of the next token, which must be of this kind."""
        value = self._value
        if not self.skip(kind):
            raise self.error("broken DOT", "Check that Graphviz can draw the file.")
        return value

    def name(self) -> str:
        parts = [self.take(_NAME)]
        while self.skip("+"):
            parts.append(self.take(_NAME))
        return "".join(parts)

    def error(self, cause: str, fix: str) -> InputError:
        line = self._text.count("\n", 0, self._start) + 1
        return InputError(cause, place=f"line {line}", fix=fix)

    def _advance(self) -> None:
        token = _TOKEN.match(self._text, self._end)
        assert token  # its last choices match anything
        self._start, self._end = token.span("token")
        self.kind = self._value = value = token["token"]
        if token["quoted"]:
            self.kind = _NAME
            self._value = value[1:-1].replace("\\\n", "").replace('\\"', '"')
        elif token["word"]:
            self.kind = value.lower() if value.lower() in _KEYWORDS else _NAME
        elif value == "<":
            self._read_html()

    def _read_html(self) -> None:
        depth = 0
        for angle in _ANGLE.finditer(self._text, self._start):
            depth += 1 if angle[0] == "<" else -1
            if not depth:
                self.kind = _NAME
                self._end = angle.end()
                self._value = self._text[self._start : self._end]
                return


def _block(tokens: _Tokens, graph: DotGraph, defaults: Fields, depth: int) -> list[DotEnd]:
    """Read the statements in braces, and return the nodes that they name."""
    check_nesting(depth)
    named: dict[str, None] = {}
    tokens.take("{")
    while not tokens.skip("}"):
        if tokens.skip("edge"):
            defaults = defaults | _attributes(tokens)
        elif tokens.skip("node") or tokens.skip("graph"):
            _attributes(tokens)
        elif not tokens.skip(";"):
            named |= dict.fromkeys(end.node for end in _statement(tokens, graph, defaults, depth))
    return [DotEnd(node) for node in named]


def _statement(tokens: _Tokens, graph: DotGraph, defaults: Fields, depth: int) -> list[DotEnd]:
    """Read some nodes, a chain of edges or a setting, and return the nodes that it names."""
    chain = [_ends(tokens, graph, defaults, depth)]
    while tokens.skip("--") or tokens.skip("->"):
        chain.append(_ends(tokens, graph, defaults, depth))
    fields = _attributes(tokens)
    for end in chain[0] if len(chain) == 1 else ():
        graph.nodes[end.node].update(fields)
    fields = defaults | fields
    for sources, targets in itertools.pairwise(chain):
        if len(graph.edges) + len(sources) * len(targets) > MAX_DOT_EDGES:
            raise tokens.error(f"more than {MAX_DOT_EDGES:,} edges", "Convert it to GraphML.")
        graph.edges.extend((*ends, fields) for ends in itertools.product(sources, targets))
    return [end for ends in chain for end in ends]


def _ends(tokens: _Tokens, graph: DotGraph, defaults: Fields, depth: int) -> list[DotEnd]:
    """Read a subgraph or a list of nodes. A setting such as `rankdir=LR` names none."""
    if tokens.skip("subgraph") or tokens.kind == "{":
        tokens.skip(_NAME)
        return _block(tokens, graph, defaults, depth + 1)
    ends: list[DotEnd] = []
    while not ends or tokens.skip(","):
        node = tokens.name()
        if tokens.skip("="):
            tokens.name()
            break
        port = tokens.name() if tokens.skip(":") else ""
        if tokens.skip(":"):
            tokens.name()
        graph.nodes.setdefault(node, {})
        check_size(len(graph.nodes), 0)
        ends.append(DotEnd(node, "" if port in _COMPASS else port))
    return ends


def _attributes(tokens: _Tokens) -> Fields:
    """Read any lists in square brackets, and keep what a node or a link can use."""
    fields = {}
    while tokens.skip("["):
        while not tokens.skip("]"):
            key = tokens.name().lower()
            value = tokens.name() if tokens.skip("=") else ""
            if key in _USED:
                fields[key] = value
            if not tokens.skip(","):
                tokens.skip(";")
    return fields
