"""GraphML, as the Topology Zoo and NetworkX write it.

NetworkX's own reader would merge parallel edges that share a `key`, and expands entities.
"""

from pathlib import Path
from xml.etree.ElementTree import Element

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft
from flowsplit.inputs.topology.formats import xmltree
from flowsplit.inputs.topology.formats.fields import (
    check_counts,
    draft_with_nodes,
    link_from,
    only_graph,
)


def recognises(text: str) -> bool:
    return xmltree.has_root(text, "graphml")


def read(text: str, path: Path) -> Draft:
    check_counts(text, r"<node\s", r"<edge\s")
    root = xmltree.parse(text)
    graph = only_graph(root.findall("graph"))
    if root.find(".//hyperedge") is not None:
        raise InputError("the graph has hyperedges", fix="Replace each with a node and edges.")
    keys = {key.get("id", ""): key for key in root.findall("key")}
    names = {name: key.get("attr.name", name) for name, key in keys.items()}
    node_defaults, edge_defaults = (_defaults(keys, names, kind) for kind in ("node", "edge"))
    draft = draft_with_nodes(
        (node.get("id", ""), node_defaults | _data(node, names)) for node in root.iter("node")
    )
    directed = "true" if graph.get("edgedefault") == "directed" else "false"
    for count, edge in enumerate(root.iter("edge"), 1):
        with located("", f"edge {count}"):
            ends = edge.get("source", ""), edge.get("target", "")
            both_ways = edge.get("directed", directed) not in ("true", "1")
            draft.add_link(link_from(*ends, edge_defaults | _data(edge, names), both_ways))
    return draft


def _defaults(keys: dict[str, Element], names: dict[str, str], kind: str) -> dict[str, str]:
    return {
        names[name]: key.findtext("default", "").strip()
        for name, key in keys.items()
        if key.get("for", "all") in (kind, "all")
    }


def _data(element: Element, names: dict[str, str]) -> dict[str, str]:
    values = {data.get("key", ""): (data.text or "").strip() for data in element.findall("data")}
    return {names.get(key, key): value for key, value in values.items()}
