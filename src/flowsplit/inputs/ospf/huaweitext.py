"""Huawei's `display ospf lsdb router`, `network`, `summary` and `ase`. H3C prints the same."""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType, dotted, field_value
from flowsplit.inputs.ospf.printout import QUAD, Patterns, PrintedLink, Printout, read_lines

_KINDS = {"router": "router", "network": "network", "sum-net": "summary", "external": "external"}
_LINK_TYPES = {
    "p-2-p": LinkType.POINT_TO_POINT,
    "transnet": LinkType.TRANSIT,
    "stubnet": LinkType.STUB,
    "virtual": LinkType.VIRTUAL,
}


def recognises(text: str) -> bool:
    return bool(re.search(r"OSPF Process \d+ with Router ID|Link Type: (?:P-2-P|TransNet)", text))


def read(text: str) -> LinkStateDatabase:
    return read_lines(text, _PATTERNS)


def _start(printout: Printout, kind: str) -> None:
    printout.next_lsa()
    printout.lsa.kind = _KINDS.get(kind.lower(), "")


def _set_id(printout: Printout, identifier: str) -> None:
    printout.lsa.id = dotted(identifier)


def _set_router(printout: Printout, router: str) -> None:
    printout.lsa.router = dotted(router)


def _set_age(printout: Printout, age: str) -> None:
    printout.lsa.age = field_value(age)


def _start_link(printout: Printout, identifier: str) -> None:
    """The link's type comes later, but before the cost, without which it does not count."""
    printout.lsa.links.append(PrintedLink(LinkType.STUB, dotted(identifier)))


def _set_link_type(printout: Printout, name: str) -> None:
    if name.lower() not in _LINK_TYPES:
        raise InputError(f"unknown type of link {name[:40]!r}")
    if printout.lsa.links:
        printout.lsa.links[-1].type = _LINK_TYPES[name.lower()]


_PATTERNS: Patterns = {
    rf"OSPF Process \d+ with Router ID ({QUAD})": Printout.set_printer,
    rf"^Area *: +({QUAD})": Printout.set_area,
    r"^Type +: +([\w-]+)": _start,
    rf"^LS ID +: +({QUAD})": _set_id,
    rf"^Adv Rtr +: +({QUAD})": _set_router,
    r"^LS age +: +(\d+)": _set_age,
    r"^Len +: +(\d+)": Printout.set_length,
    r"^Options +:.*\bASBR\b": Printout.set_boundary,
    r"^Seq# +: +(\w+)": Printout.set_sequence,
    r"^Link count *: +(\d+)": Printout.declare_links,
    r"Link ID *: +(\S+)": _start_link,
    r"^Data +: +(\S+)": Printout.set_link_data,
    r"^Link Type *: +([\w-]+)": _set_link_type,
    r"^(?:(?:TOS|MTID) +0 +)?Metric *: +(\d+)": Printout.set_cost,
    rf"^Net mask +: +({QUAD})": Printout.set_mask,
    r"^Attached Router:? +(\S+)": Printout.attach,
    r"^E type +: +([12])": Printout.set_metric_type,
}
