"""Junos's `show ospf database extensive`, or `detail`."""

import re

from flowsplit.inputs.ospf.database import LinkStateDatabase, LinkType, dotted, field_value
from flowsplit.inputs.ospf.printout import QUAD, Patterns, PrintedLink, Printout, read_lines

_AREA = r"OSPF (?:link state )?database, [Aa]rea ([\d.]+)"
# Type, ID, advertising router, sequence, age, options, checksum and length. * marks one's own.
_HEADER = rf"(\w+)[ \t*]+({QUAD})\s+({QUAD})\s+(0x\w+)\s+(\d+)\s+0x\w+\s+0x\w+\s+(\d+)"
# Before a link's cost and a summary's; then the same in older versions.
_COST = r"(?:Default metric:|\(ID 0\) -> Metric:|TOS 0 metric|TOS 0x0, metric)"


def recognises(text: str) -> bool:
    """Its XML and JSON too, so that they are refused with the command to run."""
    return bool(re.search(rf'{_AREA}|bits 0x\w+, link count \d|["<]ospf-database-inform', text))


def read(text: str) -> LinkStateDatabase:
    return read_lines(text, _PATTERNS)


def _start(
    printout: Printout, kind: str, name: str, router: str, sequence: str, age: str, length: str
) -> None:
    printout.next_lsa()
    lsa = printout.lsa
    lsa.kind = "external" if kind == "Extern" else kind.lower()
    lsa.id = dotted(name)
    lsa.router = dotted(router)
    lsa.sequence = field_value(sequence, base=16)
    lsa.age = field_value(age)
    lsa.length = field_value(length)


def _declare_router(printout: Printout, flags: str, links: str) -> None:
    printout.set_flags(flags)
    printout.declare_links(links)


def _set_external_metric(printout: Printout, metric_type: str, metric: str) -> None:
    printout.set_metric_type(metric_type)
    printout.set_cost(metric)


def _add_link(printout: Printout, identifier: str, data: str, number: str) -> None:
    printout.lsa.links.append(PrintedLink(LinkType(int(number)), dotted(identifier), dotted(data)))


def _mention(printout: Printout, router: str) -> None:
    """Junos lists a router's neighbours a second time, which tells of those that were cut."""
    printout.database.mentioned.add((printout.area, dotted(router)))


_PATTERNS: Patterns = {
    _AREA: Printout.set_area,
    rf"\b{_HEADER}": _start,
    r"bits (0x\w+), link count (\d+)": _declare_router,
    r"Type:? ([12]), (?:TOS 0x0, )?Metric:? (\d+)": _set_external_metric,
    rf"\bid ({QUAD}), data ({QUAD}), Type [\w-]+ \(([1-4])\)": _add_link,
    rf"\bmask ({QUAD})": Printout.set_mask,
    rf"Type: PointToPoint, Node ID: ({QUAD})": _mention,
    r"attached router (\S+)": Printout.attach,
    rf"{_COST} (\d+)": Printout.set_cost,
}
