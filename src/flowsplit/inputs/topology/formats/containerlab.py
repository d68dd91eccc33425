"""containerlab's topology files. A link's `vars` or `labels` may give its capacity and cost."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.core.units import counted
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.draft import Draft, DraftNode, check_size
from flowsplit.inputs.topology.formats.fields import link_from
from flowsplit.inputs.topology.graph import LinkInterface
from flowsplit.inputs.topology.limits import check_items, check_nesting

_MOST_VALUES = 300_000  # those of a lab of some 50,000 links; PyYAML takes a second or two
_OUTSIDE = ("host", "mgmt-net", "macvlan")  # endpoints that are not nodes of the lab
_FORM = 'Under topology, list nodes, and links like - endpoints: ["r1:eth1", "r2:eth1"].'


def recognises(text: str) -> bool:
    return bool(re.search(r"^topology:\s*(?:#.*)?$", text, re.MULTILINE))


def read(text: str, path: Path) -> Draft:
    topology = _mapping(_parse(text)).get("topology")
    nodes = _mapping(topology).get("nodes")
    links = _mapping(topology).get("links") or []
    if not isinstance(nodes, dict) or not isinstance(links, list):
        raise InputError("the topology has no nodes, or its links are not a list", fix=_FORM)
    check_size(len(nodes), len(links))
    draft = Draft()
    for name in nodes:
        draft.add_node(name, DraftNode(name))
    outside = 0
    for count, link in enumerate(map(_mapping, links), 1):
        with located("", f"link {count}"):
            ends = [] if "endpoint" in link else _endpoints(link)
            if not ends or any(node in _OUTSIDE and node not in nodes for node, _ in ends):
                outside += 1
                continue
            (source, near), (target, far) = ends
            given = _mapping(link.get("labels")) | _mapping(link.get("vars"))
            fields = {key: value for key, value in given.items() if isinstance(value, str)}
            made = link_from(source, target, fields, both_ways=True)
            draft.add_link(made._replace(interface=near, far_interface=far))
    if outside:
        draft.note("links", f"Left out {counted(outside, 'link')} leading out of the lab.")
    return draft


def _parse(text: str) -> Any:
    """The YAML, with every scalar as text, so that a node called `no` or `010` keeps its name."""
    import yaml

    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # ten times as fast, where it was built
    try:
        _check_shape(yaml.parse(text, loader))
        return yaml.load(text, loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        place = f"line {mark.line + 1}" if mark else ""
        fix = "If it is a template, give the file that containerlab makes of it."
        raise InputError("broken YAML", place=place, fix=fix) from None


def _check_shape(events: Iterable[Any]) -> None:
    """Refuse YAML that is too large or deep to load. An alias counts as all that it repeats."""
    import yaml

    count = 0
    opened: list[tuple[str | None, int]] = []  # each collection's anchor, and the count before it
    sizes: dict[str | None, int] = {}
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
            continue
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            check_nesting(len(opened))
        count += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        check_items(count, "values", _MOST_VALUES)


def _mapping(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _endpoints(link: dict[str, Any]) -> list[tuple[str, LinkInterface]]:
    """A link's two nodes and interfaces, from the brief form `node:interface` or the long one."""
    ends = link.get("endpoints")
    if not isinstance(ends, list) or len(ends) != 2:
        raise InputError("it does not have two endpoints", fix=_FORM)
    found = []
    for end in ends:
        if isinstance(end, str):
            node, _, interface = end.partition(":")
        else:
            node = _mapping(end).get("node", "")
            interface = _mapping(end).get("interface", "")
        if not (node and isinstance(node, str) and isinstance(interface, str)):
            raise InputError("an endpoint names no node", fix=_FORM)
        found.append((node, LinkInterface(interface)))
    return found
