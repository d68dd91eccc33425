"""Graphviz's DOT."""

import re
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_size
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft
from flowsplit.inputs.topology.formats.dotsyntax import SKIPPED, graphs_in
from flowsplit.inputs.topology.formats.fields import link_from, node_from, only_graph
from flowsplit.inputs.topology.graph import LinkInterface

_MAX_BYTES = 500_000  # each may be a token, and this many take a second or two
_OPENING = re.compile(
    rf'{SKIPPED}(?:strict\s+)?(?:di)?graph\b\s*(?:"[^"]*"|[^\s\[{{]*)\s*\{{',
    re.IGNORECASE | re.DOTALL,
)


def recognises(text: str) -> bool:
    return bool(_OPENING.match(text))


def read(text: str, path: Path) -> Draft:
    """The graph. A digraph's edges are one-way, unless none of them has a reverse."""
    if len(text) > _MAX_BYTES:
        raise InputError(f"the DOT is over {show_size(_MAX_BYTES)}", fix="Convert it to GraphML.")
    graph = only_graph(list(graphs_in(text)))
    draft = Draft()
    numbered = all(key.isdigit() for key in graph.nodes)  # a label is often a caption, not a name
    for key, fields in graph.nodes.items():
        with located("", f"node {key}"):
            position = fields.get("pos", "").rstrip("!").split(",")
            label = fields.get("label") if numbered and fields.get("label") != r"\N" else None
            draft.add_node(key, node_from(key, {"label": label, "pos": position}))

    listed = {(source.node, target.node) for source, target, _ in graph.edges}
    directed = graph.directed
    if directed and not any((target, source) in listed for source, target in listed):
        directed = False
        draft.note("links", "No edge has a reverse, so each is read as both directions.")
    seen = set()
    for (source, port), (target, far_port), fields in graph.edges:
        ends = (source, target) if directed else frozenset((source, target))
        if graph.strict and ends in seen:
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
