"""BIRD's `show ospf state`, or `show ospf topology`, which has no prefixes.

BIRD prints a block for each router and shared network, and no addresses of interfaces. It leaves
out LSAs that have aged out.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from ipaddress import IPv4Network

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import (
    BACKBONE,
    ExternalLsa,
    LinkStateDatabase,
    LinkType,
    NetworkLsa,
    RouterLink,
    RouterLsa,
    SummaryLsa,
    dotted,
    field_value,
    prefix_of,
)
from flowsplit.inputs.ospf.printout import QUAD
from flowsplit.inputs.ospf.terminal import numbered_lines

_REPLY_CODE = re.compile(r"^\d{4}[- ]\s*")  # as read straight from BIRD's socket
_AREA = re.compile(rf"area ({QUAD})")
_HEADING = re.compile(r"(router|network) (\S+)")
_ENTRY = re.compile(r"(router|vlink|network|stubnet|xnetwork) (\S+) metric (\d+)")
_EXTERNAL = re.compile(r"external (\S+) metric(2?) (\d+)")
# These follow the heading of a block, and so tell it from a router in a network's list.
_OPENING = re.compile(r"distance \d+|unreachable|dr \S+")
_NEIGHBOURS = {"router": LinkType.POINT_TO_POINT, "vlink": LinkType.VIRTUAL}


@dataclass
class _BirdBlock:
    area: str
    kind: str
    name: str
    place: str
    lines: list[str] = field(default_factory=list)


def recognises(text: str) -> bool:
    block = rf"\brouter {QUAD}\s+(?:distance \d|unreachable)"
    return bool(re.search(rf"{block}|^BIRD [\w.+-]+ ready", text, re.MULTILINE))


def read(text: str) -> LinkStateDatabase:
    database = LinkStateDatabase()
    blocks = sorted(_blocks(text), key=lambda block: block.kind != "network")
    networks: dict[tuple[str, str, str], str] = {}  # the ID, by area, prefix and attached router
    for block in blocks:
        try:
            if block.kind == "router":
                _add_router(database, block, networks)
            else:
                network = _network(block)
                database.add(network)
                for router in network.attached:
                    networks[block.area, network.prefix, router] = network.id
        except InputError as error:
            raise error.at(place=f"{block.kind} {block.name} at {block.place}") from None
    return database


def _blocks(text: str) -> Iterator[_BirdBlock]:
    lines = [(place, _REPLY_CODE.sub("", line)) for place, line in numbered_lines(text)]
    following = [line for _, line in lines[1:]] + [""]
    area = BACKBONE
    block = None
    for (place, line), after in zip(lines, following, strict=False):
        heading = _HEADING.fullmatch(line)
        if named := _AREA.fullmatch(line):
            area = dotted(named[1])
            block = None
        elif line == "other ASBRs":  # routers of other areas, with their external routes alone
            block = None
        elif heading and _OPENING.fullmatch(after):
            block = _BirdBlock(area, heading[1], heading[2], place)
            yield block
        elif block:
            block.lines.append(line)


def _network(block: _BirdBlock) -> NetworkLsa:
    prefix = _prefix(block.name)
    designated = next((line.split()[1] for line in block.lines if line.startswith("dr ")), "")
    attached = []
    for line in block.lines:
        if line.startswith("router "):
            with suppress(InputError):  # a line that was cut. The router's own block tells of it.
                attached.append(dotted(line.removeprefix("router ")))
    # BIRD does not print the ID, and a prefix whose network has split has two LSAs.
    return NetworkLsa(block.area, designated, f"{prefix} of {designated}", prefix, tuple(attached))


def _add_router(
    database: LinkStateDatabase, block: _BirdBlock, networks: dict[tuple[str, str, str], str]
) -> None:
    router = dotted(block.name)
    if "distance 0" in block.lines:
        database.printed_by = router
    links = []
    for entry in filter(None, map(_ENTRY.fullmatch, block.lines)):
        kind, name, metric = entry.groups()
        cost = field_value(metric)
        if kind in _NEIGHBOURS:
            links.append(RouterLink(_NEIGHBOURS[kind], dotted(name), "", cost))
        elif kind == "stubnet":
            stub = IPv4Network(_prefix(name))
            links.append(RouterLink(LinkType.STUB, str(stub[0]), str(stub.netmask), cost))
        elif kind == "xnetwork":
            database.add(SummaryLsa(block.area, router, _prefix(name), cost))
        elif not name.startswith("["):  # which is how BIRD prints a network that has no LSA
            prefix = _prefix(name)
            identifier = networks.get((block.area, prefix, router), prefix)
            links.append(RouterLink(LinkType.TRANSIT, identifier, "", cost))
    for entry in filter(None, map(_EXTERNAL.match, block.lines)):
        metric_type = 2 if entry[2] else 1
        database.add(ExternalLsa(router, _prefix(entry[1]), metric_type, field_value(entry[3])))
    database.add(RouterLsa(block.area, router, tuple(links)))


def _prefix(text: str) -> str:
    address, _, length = text.partition("/")
    return prefix_of(address, length)
