"""`show ip ospf database router`, `network`, `summary` and `external`, as Cisco IOS lays them out.

FRR, Quagga, Arista, IOS XR and NX-OS print the same, but for small differences in wording.
"""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import (
    MAX_AGE,
    LinkStateDatabase,
    LinkType,
    dotted,
    field_value,
)
from flowsplit.inputs.ospf.printout import Patterns, PrintedLink, Printout, read_lines

# Each is a word of "Link connected to: ...".
_LINK_TYPES = {
    "stub": LinkType.STUB,
    "transit": LinkType.TRANSIT,
    "virtual": LinkType.VIRTUAL,
    "router": LinkType.POINT_TO_POINT,
    "point": LinkType.POINT_TO_POINT,
}


def recognises(text: str) -> bool:
    return bool(re.search(r"Link States \(Area |LS Type: +(?:Router Links|router-LSA)", text))


def read(text: str) -> LinkStateDatabase:
    return read_lines(text, _PATTERNS)


def _start(printout: Printout, withdrawn: str | None, age: str | None) -> None:
    printout.next_lsa()
    printout.lsa.age = MAX_AGE if withdrawn else field_value(age)


def _set_kind(printout: Printout, kind: str, rest: str) -> None:
    if "boundary" not in rest.lower():  # a summary of a router, not of a prefix
        printout.lsa.kind = kind.lower()


def _set_id(printout: Printout, identifier: str, rest: str) -> None:
    if "boundary" in rest.lower():  # where FRR says so
        printout.lsa.kind = ""
    if printout.lsa.kind:
        printout.lsa.id = dotted(identifier)


def _set_router(printout: Printout, router: str) -> None:
    if printout.lsa.kind in ("network", "summary", "external"):  # a router LSA has it as its ID
        printout.lsa.router = dotted(router)


def _start_link(printout: Printout, description: str) -> None:
    kinds = [kind for word, kind in _LINK_TYPES.items() if word in description.lower()]
    if not kinds:
        raise InputError(f"unknown type of link {description[:40]!r}")
    printout.lsa.links.append(PrintedLink(kinds[0]))


def _set_link_id(printout: Printout, identifier: str) -> None:
    if printout.lsa.links and not printout.lsa.links[-1].id:
        printout.lsa.links[-1].id = dotted(identifier)


_PATTERNS: Patterns = {
    r"OSPF Router with ID ?\(([\d.]+)\)": Printout.set_printer,
    r"Link States \(Area ([\d.]+)": Printout.set_area,
    r"LS age: +(?:(MAXAGE)|(\d+))": _start,
    r"LS Type: +(?:AS[ -])?(Router|Network|Summary|External)(.*)": _set_kind,
    r"Link State ID: +([^\s(]+)(.*)": _set_id,
    r"Advertising Router: +(\S+)": _set_router,
    r"LS Seq Number: +(\w+)": Printout.set_sequence,
    r"\bLength: +(\d+)": Printout.set_length,
    r"^Flags: +(0x[0-9a-f]+)": Printout.set_flags,
    r"^AS (?:Boundary|border) Router$": Printout.set_boundary,
    r"Metric Type: +([12])": Printout.set_metric_type,
    r"^Metric: +(\d+)": Printout.set_cost,
    r"Number of Links: +(\d+)": Printout.declare_links,
    r"Link connected to:(.*)": _start_link,
    r"\(Link ID\)(?:[^:]*:)? +(\S+)": _set_link_id,
    r"\(Link Data\)(?:[^:]*:)? +(\S+)": Printout.set_link_data,
    r"Network Mask: +/?([\d.]+)": Printout.set_mask,
    r"Attached Router:? +(\S+)": Printout.attach,
    r"(?:TOS|MTID):?\s+0\s+Metrics?:\s+(\d+)": Printout.set_cost,
}
