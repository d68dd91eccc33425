"""Graphviz's DOT, parsed by pydot."""

import contextlib
import io
import itertools
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft
from flowsplit.inputs.topology.formats.fields import link_from, node_from, only_graph
from flowsplit.inputs.topology.graph import LinkInterface

_MAX_BYTES = 500_000  # pydot takes about a minute for this much
_COMMENTS = r"(?:\s|//[^\n]*\n|#[^\n]*\n|/\*.*?\*/)*+"
_OPENING = re.compile(
    rf'{_COMMENTS}(?:strict\s+)?(?:di)?graph\b\s*(?:"[^"]*"|[^\s\[{{]*)\s*\{{',
    re.IGNORECASE | re.DOTALL,
)
_ENDPOINT = re.compile(r'("(?:[^"\\]|\\.)*"|[^:]*)(?::("[^"]*"|[^:]*))?')
_COMPASS = ("n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_")

_Fields = dict[str, str]


def recognises(text: str) -> bool:
    return bool(_OPENING.match(text))


def read(text: str, path: Path) -> Draft:
    """The graph. A digraph's edges are one-way, unless none of them has a reverse."""
    graph = _parse(text)
    found = _DotContents()
    found.walk(graph.obj_dict, {})
    draft = Draft()
    numbered = all(key.isdigit() for key in found.nodes)  # a label is often a caption, not a name
    for key, fields in found.nodes.items():
        with located("", f"node {key}"):
            position = fields.get("pos", "").rstrip("!").split(",")
            label = fields.get("label") if numbered and fields.get("label") != r"\N" else None
            draft.add_node(key, node_from(key, {"label": label, "pos": position}))

    listed = {(source[0], target[0]) for source, target, _ in found.edges}
    directed = graph.get_type() == "digraph"
    if directed and not any((target, source) in listed for source, target in listed):
        directed = False
        draft.note("links", "No edge has a reverse, so each is read as both directions.")
    seen = set()
    for (source, port), (target, far_port), fields in found.edges:
        ends = (source, target) if directed else frozenset((source, target))
        if graph.get_strict() and ends in seen:
            continue
        seen.add(ends)
        if fields.keys() & {"cost", "metric"}:
            fields.pop("weight", None)  # Graphviz's own, for the layout
        with located("", f"edge from {source} to {target}"):
            both_ways = not directed or fields.get("dir") in ("both", "none")
            link = link_from(source, target, fields, both_ways)
            link = link._replace(interface=LinkInterface(port))
            draft.add_link(link._replace(far_interface=LinkInterface(far_port)))
    return draft


def _parse(text: str) -> Any:
    import pydot

    if len(text) > _MAX_BYTES:
        raise InputError(f"the DOT is over {show_size(_MAX_BYTES)}", fix="Convert it to GraphML.")
    complaint = io.StringIO()
    try:
        with contextlib.redirect_stdout(complaint):  # which is where pydot reports errors
            graphs = pydot.graph_from_dot_data(text)
    except RecursionError:
        raise InputError("the subgraphs are nested too deeply", fix="Flatten them.") from None
    if not graphs:
        line = re.search(r"line:(\d+)", complaint.getvalue())
        place = f"line {line[1]}" if line else ""
        raise InputError("broken DOT", place=place, fix="Check that Graphviz can draw the file.")
    return only_graph(graphs)


class _DotContents:
    """Nodes and edges, out of all subgraphs and with the defaults that were in force."""

    def __init__(self) -> None:
        self.nodes: dict[str, _Fields] = {}
        self.edges: list[tuple[tuple[str, str], tuple[str, str], _Fields]] = []
        self._walked: dict[int, list[str]] = {}  # a subgraph in a chain ends two edges

    def walk(self, graph: Mapping[str, Any], edge_defaults: _Fields) -> list[str]:
        """Returns the nodes that `graph` names."""
        kinds = ("nodes", "edges", "subgraphs")
        statements = (item for kind in kinds for items in graph[kind].values() for item in items)
        named = []
        for statement in sorted(statements, key=lambda item: item["sequence"]):
            fields = {k.lower(): _unquoted(v) for k, v in statement["attributes"].items() if v}
            if "points" in statement:
                sources, targets = (self._ends(end, edge_defaults) for end in statement["points"])
                for source, target in itertools.product(sources, targets):
                    self.edges.append((source, target, edge_defaults | fields))
                named += [node for node, _ in (*sources, *targets)]
            elif statement["type"] != "node":
                named += self.walk(statement, edge_defaults)
            elif statement["name"].lower() == "edge":
                edge_defaults = edge_defaults | fields
            elif statement["name"].lower() not in ("node", "graph"):
                named.append(_unquoted(statement["name"]))
                self.nodes.setdefault(named[-1], {}).update(fields)
        return list(dict.fromkeys(named))

    def _ends(self, end: Any, edge_defaults: _Fields) -> list[tuple[str, str]]:
        """The nodes at one end of an edge, each with its port."""
        if isinstance(end, Mapping):
            if id(end) not in self._walked:
                self._walked[id(end)] = self.walk(end, edge_defaults)
            return [(node, "") for node in self._walked[id(end)]]
        match = _ENDPOINT.match(str(end))
        assert match  # both of its parts may be empty
        node = _unquoted(match[1])
        port = _unquoted(match[2] or "")
        self.nodes.setdefault(node, {})
        return [(node, "" if port in _COMPASS else port)]


def _unquoted(value: object) -> str:
    text = str(value)
    quoted = len(text) > 1 and text[0] == text[-1] == '"'
    return text[1:-1].replace('\\"', '"') if quoted else text
