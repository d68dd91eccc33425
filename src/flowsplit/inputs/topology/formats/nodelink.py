"""Node-link JSON, as NetworkX and topohub write it."""

import json
import re
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, check_size
from flowsplit.inputs.topology.formats.fields import draft_with_nodes, link_from, number
from flowsplit.inputs.topology.limits import check_items, count_json_values

_FORM = 'Write {"nodes": [{"id": ...}], "links": [{"source": ..., "target": ...}]}.'


def recognises(text: str) -> bool:
    return bool(re.match(r"\s*((//|#|```).*\n\s*)?\{", text))


def read(text: str, path: Path) -> Draft:
    check_items(count_json_values(text), "values")
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"broken JSON: {error.msg}", place=f"line {error.lineno}", fix=_FORM
        ) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is too deep or has too long a number", fix=_FORM) from None
    return from_document(document)


def from_document(document: dict[str, Any]) -> Draft:
    nodes = _objects(document, "nodes")
    links = _objects(document, "edges" if "edges" in document else "links")
    check_size(len(nodes), len(links))
    draft = draft_with_nodes((str(node.get("id", place)), node) for place, node in enumerate(nodes))
    both_ways = not document.get("directed")
    for count, link in enumerate(links, 1):
        with located("", f"link {count}"):
            ends = str(link.get("source")), str(link.get("target"))
            draft.add_link(link_from(*ends, link, both_ways))
    graph = document.get("graph")
    if isinstance(graph, dict) and graph.get("demands"):
        with located("", "graph.demands"):
            _add_demands(draft, graph["demands"], both_ways)
    return draft


def _objects(document: dict[str, Any], key: str) -> list[dict[str, Any]]:
    items = document.get(key)
    if not (isinstance(items, list) and all(isinstance(item, dict) for item in items)):
        raise InputError(f'there is no list of objects called "{key}"', fix=_FORM)
    return items


def _add_demands(draft: Draft, demands: Any, both_ways: bool) -> None:
    """topohub's copy of SNDlib's demands, which its own loads route in both directions."""
    if not (isinstance(demands, dict) and all(isinstance(row, dict) for row in demands.values())):
        raise InputError("cannot read the demands", fix="Write {source: {target: Mbit/s}}.")
    for source, row in demands.items():
        for target, value in row.items():
            draft.add_demand(str(source), str(target), number(value) * 1e6)
            if both_ways:
                draft.add_demand(str(target), str(source), number(value) * 1e6)
    ways = ", each sent both ways" if both_ways else ""
    draft.note("demand", f"The graph's own demands are read as Mbit/s{ways}.")
