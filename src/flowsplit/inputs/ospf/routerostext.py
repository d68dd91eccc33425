"""MikroTik's `/routing ospf lsa print detail`, of RouterOS 6 and 7.

An LSA is a record of `key=value` that wraps wherever the terminal ends, so it is not read by lines.
It names its area, and only `/routing ospf area print detail` tells that area's ID.
"""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import (
    MAX_AGE,
    LinkStateDatabase,
    LinkType,
    area_named,
    dotted,
    field_value,
)
from flowsplit.inputs.ospf.printout import QUAD, PrintedLink, PrintedLsa, Printout

# Each record opens with its number and flags. With `detail`, version 6 has no numbers for LSAs.
_OPENING = re.compile(
    r"^[ \t]*(?:\d+[ \t]+([A-Z* \t]*)(?:;;;.*\s+)?(?=name=|instance=)|(?=instance=.*area=))",
    re.MULTILINE,
)
_FIELD = re.compile(r'([\w-]+)=("[^"\n]*"|\S*)')
_KINDS = {
    "router": "router",
    "network": "network",
    "summary-network": "summary",
    "inter-area-prefix": "summary",
    "as-external": "external",
    "external": "external",
}
_LINK_TYPES = {
    "point-to-point": LinkType.POINT_TO_POINT,
    "p2p": LinkType.POINT_TO_POINT,
    "ptp": LinkType.POINT_TO_POINT,
    "transit": LinkType.TRANSIT,
    "network": LinkType.TRANSIT,
    "stub": LinkType.STUB,
    "virtual": LinkType.VIRTUAL,
    "virtual-link": LinkType.VIRTUAL,
    "vlink": LinkType.VIRTUAL,
}
# The last releases of version 6 print a link without its keys.
_LINK = re.compile(rf"([\w-]+)\s+(?:id=)?({QUAD})\s+(?:data=)?({QUAD})\s+(?:metric=)?(\d+)")
_ATTACHED = re.compile(rf"router-?id=({QUAD})", re.IGNORECASE)
_BOUNDARY = re.compile(r"\bbits=[\w|]*E|\bflags=[\w|]*EXTERNAL")
_TYPE_1 = re.compile(r"\btype-?1\b")
_FEWEST_ATTACHED = 2  # no network has an LSA before it has two routers: RFC 2328, 12.4.2


def recognises(text: str) -> bool:
    """With `detail`, or as the table that version 6 prints without it."""
    return bool(re.search(rf"\boriginator={QUAD}|\bORIGINATOR +SEQ", text))


def read(text: str) -> LinkStateDatabase:
    openings = list(_OPENING.finditer(text))
    ends = [opening.start() for opening in openings[1:]] + [len(text)]
    records = [text[opening.end() : end] for opening, end in zip(openings, ends, strict=False)]
    areas = {
        fields["name"]: fields["area-id"]
        for fields in map(_fields, records)
        if "name" in fields and "area-id" in fields
    }
    printout = Printout()
    for opening, record in zip(openings, records, strict=True):
        try:
            printout.lsa = _lsa(record, opening[1] or "", areas)
            printout.next_lsa()
        except InputError as error:
            if opening is not openings[-1]:  # the last may have been cut in the middle
                line = text.count("\n", 0, opening.end()) + 1
                raise error.at(place=f"line {line}") from None
    return printout.database


def _fields(text: str) -> dict[str, str]:
    """The first value of each key."""
    return {key: value.strip('"') for key, value in reversed(_FIELD.findall(text))}


def _lsa(record: str, flags: str, areas: dict[str, str]) -> PrintedLsa:
    head, _, body = record.partition("body=")
    fields = _fields(body) | _fields(head)
    area = fields.get("area", "")
    lsa = PrintedLsa(area_named(areas.get(area, area)))
    if not body or fields.get("type") not in _KINDS:
        return lsa
    lsa.id = dotted(fields.get("id", ""))
    lsa.router = dotted(fields.get("originator", ""))
    lsa.sequence = field_value(fields.get("sequence") or fields.get("sequence-number", 0), base=16)
    lsa.age = MAX_AGE if "F" in flags else field_value(fields.get("age", 0))  # F is for flushing
    lsa.kind = _KINDS[fields["type"]]
    lsa.mask = fields.get("netmask", "")
    if lsa.kind == "router":
        lsa.links = [_link(*parts) for parts in _LINK.findall(body)]
        lsa.is_boundary = bool(_BOUNDARY.search(body))
    elif lsa.kind == "network":
        lsa.attached = [dotted(router) for router in _ATTACHED.findall(body)]
        if len(lsa.attached) < _FEWEST_ATTACHED:
            lsa.kind = ""
    elif "metric" in fields:
        lsa.cost = field_value(fields["metric"])
        lsa.metric_type = 1 if _TYPE_1.search(body) else 2
    return lsa


def _link(kind: str, identifier: str, data: str, cost: str) -> PrintedLink:
    if kind.lower() not in _LINK_TYPES:
        raise InputError(f"unknown type of link {kind[:40]!r}")
    link_type = _LINK_TYPES[kind.lower()]
    return PrintedLink(link_type, dotted(identifier), dotted(data), field_value(cost))
