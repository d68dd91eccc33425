"""FRR's `show ip ospf database router json`, and the same for `network`, `summary` and `external`.

The objects around the LSAs differ between FRR's versions and with `vrf`, `detail` and
`adv-router`, so they are searched for LSAs and not followed by name.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import (
    BACKBONE,
    BOUNDARY_BIT,
    ExternalLsa,
    LinkStateDatabase,
    LinkType,
    Lsa,
    NetworkLsa,
    RouterLink,
    RouterLsa,
    SummaryLsa,
    attached_in,
    dotted,
    field_value,
    prefix_of,
)

_AREA = re.compile(r"\d+\.\d+\.\d+\.\d+")  # perhaps followed by [Stub] or [NSSA]
_DOCUMENT_START = re.compile(r"^[ \t]*(?=\{)", re.MULTILINE)
_TOKEN = re.compile(r'"(?:[^"\\\n]|\\.)*"|[{}\[\]]')
_CLOSERS = {"{": "}", "[": "]"}
# A word of `linkType`; then the keys of the link's ID and data.
_LINKS = {
    "point-to-point": (LinkType.POINT_TO_POINT, "neighborRouterId", "routerInterfaceAddress"),
    "transit": (LinkType.TRANSIT, "designatedRouterAddress", "routerInterfaceAddress"),
    "stub": (LinkType.STUB, "networkAddress", "networkMask"),
    "virtual": (LinkType.VIRTUAL, "neighborRouterId", "routerInterfaceAddress"),
}


def recognises(text: str) -> bool:
    return bool(re.search(r'"(?:lsaType|(?:router|network)LinkStates)"\s*:', text))


def closed(text: str) -> str:
    """JSON that was cut short, up to its last whole object and with the brackets that it lacks."""
    closers = ""
    whole = (0, "")  # the end of the last object, and the closers that were due there
    for token in _TOKEN.finditer(text):
        if token[0] == "{" or (token[0] == "[" and closers):  # a prompt may have a [ too
            closers = _CLOSERS[token[0]] + closers
        elif closers.startswith(token[0]):
            closers = closers[1:]
            whole = (token.end(), closers) if token[0] == "}" else whole
    return text[: whole[0]] + whole[1] if closers else text


def read(text: str) -> LinkStateDatabase:
    """`text` holds one command's output or several, perhaps with prompts between them."""
    database = LinkStateDatabase()
    for document in documents(text):
        try:
            for area, fields in _advertisements(document, ""):
                if lsa := _lsa(fields, area or BACKBONE):
                    database.add(lsa)
            if "routerId" in document:
                database.printed_by = dotted(document["routerId"])
        except KeyError as error:
            raise InputError(f"an LSA has no {error}", fix="Save FRR's output unchanged.") from None
        except (AttributeError, TypeError, OverflowError, RecursionError):
            cause = "an LSA is not laid out as FRR prints them"
            raise InputError(cause, fix="Save FRR's output unchanged.") from None
    return database


def documents(text: str) -> Iterator[dict[str, Any]]:
    end = 0
    while start := _DOCUMENT_START.search(text, end):
        try:
            document, end = json.JSONDecoder().raw_decode(text, start.end())
        except json.JSONDecodeError as error:
            raise InputError(
                "the JSON is damaged or cut short",
                place=f"line {error.lineno}",
                fix="Save it again with vtysh -c 'show ip ospf database router json' > FILE.",
            ) from None
        yield document


def _advertisements(value: Any, area: str) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each LSA's fields, with its area: the outermost key that is a dotted quad."""
    if isinstance(value, list):
        for item in value:
            yield from _advertisements(item, area)
    elif isinstance(value, dict) and "lsaType" in value:
        yield area, value
    elif isinstance(value, dict):
        for key, item in value.items():
            if key.lower().startswith("asbr"):  # summaries of routers, typed like those of prefixes
                continue
            named = _AREA.match(key)
            yield from _advertisements(item, area or (named[0] if named else ""))


def _lsa(fields: dict[str, Any], area: str) -> Lsa | None:
    kind = fields["lsaType"]
    if kind not in ("router-LSA", "network-LSA", "summary-LSA", "AS-external-LSA"):
        return None
    router = dotted(fields["advertisingRouter"])
    age = field_value(fields.get("lsaAge", 0))
    sequence = field_value(fields.get("lsaSeqNumber", "0"), base=16)
    if kind == "router-LSA":
        entries = fields.get("routerLinks") or {}
        links = tuple(map(_link, entries.values() if isinstance(entries, dict) else entries))
        declared = field_value(fields.get("numOfLinks", 0))
        is_boundary = bool(field_value(fields.get("flags", 0)) & BOUNDARY_BIT)
        return RouterLsa(area, router, links, age, sequence, declared, is_boundary)
    identifier = dotted(fields["linkStateId"])
    if kind == "network-LSA":
        attached = fields.get("attchedRouters") or fields.get("attachedRouters") or {}  # sic
        if len(attached) < attached_in(field_value(fields.get("length", 0))):
            return None  # it was cut short
        prefix = prefix_of(identifier, fields["networkMask"])
        members = tuple(map(dotted, attached))
        return NetworkLsa(area, router, identifier, prefix, members, age, sequence)
    prefix = prefix_of(identifier, fields["networkMask"])
    if kind == "AS-external-LSA":
        metric_type = 1 if str(fields["metricType"]).startswith("E1") else 2
        metric = field_value(fields["metric"])
        return ExternalLsa(router, prefix, metric_type, metric, age, sequence)
    return SummaryLsa(area, router, prefix, field_value(fields["tos0Metric"]), age, sequence)


def _link(fields: dict[str, Any]) -> RouterLink:
    for word, (kind, id_key, data_key) in _LINKS.items():
        if word in fields["linkType"].lower():
            cost = field_value(fields["tos0Metric"])
            return RouterLink(kind, dotted(fields[id_key]), dotted(fields[data_key]), cost)
    raise InputError(f"unknown type of link {fields['linkType']!r}")
