"""LSAs put together from the lines of a printout, in which any of them may be unfinished."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.database import (
    BACKBONE,
    BOUNDARY_BIT,
    ExternalLsa,
    LinkStateDatabase,
    LinkType,
    NetworkLsa,
    RouterLink,
    RouterLsa,
    SummaryLsa,
    attached_in,
    dotted,
    field_value,
    prefix_of,
)
from flowsplit.inputs.ospf.terminal import numbered_lines

QUAD = r"\d+\.\d+\.\d+\.\d+"


@dataclass
class PrintedLink:
    type: LinkType
    id: str = ""
    data: str = ""
    cost: int | None = None


@dataclass
class PrintedLsa:
    area: str
    kind: str = ""  # "router", "network", "summary" or "external"; anything else is passed over
    id: str = ""
    router: str = ""
    age: int = 0
    sequence: int = 0
    length: int = 0
    mask: str = ""
    cost: int | None = None
    metric_type: int = 2
    is_boundary: bool = False
    links_declared: int | None = None
    links: list[PrintedLink] = field(default_factory=list)
    attached: list[str] = field(default_factory=list)


class Printout:
    """The state of a reader. Its methods take the text that a vendor's patterns capture."""

    def __init__(self) -> None:
        self.database = LinkStateDatabase()
        self.area = BACKBONE
        self.lsa = PrintedLsa(BACKBONE)

    def set_printer(self, router: str) -> None:
        self.database.printed_by = dotted(router)

    def set_area(self, area: str) -> None:
        self.area = dotted(area)
        self.next_lsa()

    def next_lsa(self) -> None:
        lsa = self.lsa
        self.lsa = PrintedLsa(self.area)
        if lsa.kind == "router" and lsa.id:
            self.database.add(_router_lsa(lsa))
        elif not (lsa.id and lsa.router and lsa.mask):
            return
        elif lsa.kind == "network" and len(lsa.attached) >= attached_in(lsa.length):
            prefix = prefix_of(lsa.id, lsa.mask)
            attached = tuple(lsa.attached)
            self.database.add(
                NetworkLsa(lsa.area, lsa.router, lsa.id, prefix, attached, lsa.age, lsa.sequence)
            )
        elif lsa.kind == "summary" and lsa.cost is not None:
            prefix = prefix_of(lsa.id, lsa.mask)
            self.database.add(
                SummaryLsa(lsa.area, lsa.router, prefix, lsa.cost, lsa.age, lsa.sequence)
            )
        elif lsa.kind == "external" and lsa.cost is not None:
            prefix = prefix_of(lsa.id, lsa.mask)
            self.database.add(
                ExternalLsa(lsa.router, prefix, lsa.metric_type, lsa.cost, lsa.age, lsa.sequence)
            )

    def set_metric_type(self, number: str) -> None:
        self.lsa.metric_type = field_value(number)

    def set_flags(self, flags: str) -> None:
        self.lsa.is_boundary = bool(field_value(flags, base=16) & BOUNDARY_BIT)

    def set_boundary(self) -> None:
        self.lsa.is_boundary = True

    def set_sequence(self, sequence: str) -> None:
        self.lsa.sequence = field_value(sequence, base=16)

    def set_length(self, length: str) -> None:
        self.lsa.length = field_value(length)

    def set_link_data(self, data: str) -> None:
        if self.lsa.links and not self.lsa.links[-1].data:
            self.lsa.links[-1].data = dotted(data)

    def set_mask(self, mask: str) -> None:
        self.lsa.mask = mask

    def declare_links(self, count: str) -> None:
        self.lsa.links_declared = field_value(count)

    def attach(self, router: str) -> None:
        self.lsa.attached.append(dotted(router))

    def set_cost(self, cost: str) -> None:
        """The first cost that follows a link or a summary is its own. Others are for other TOS."""
        priced = self.lsa.links[-1] if self.lsa.links else self.lsa
        if priced.cost is None:
            priced.cost = field_value(cost)


Patterns: TypeAlias = Mapping[str, Callable[..., None]]


def read_lines(text: str, patterns: Patterns) -> LinkStateDatabase:
    """For each line, call the function of the first pattern that is found in it.

    Lines that have none are prompts, log messages or fields that routing does not depend on.
    """
    compiled = [(re.compile(key, re.IGNORECASE), action) for key, action in patterns.items()]
    printout = Printout()
    lines = list(numbered_lines(text))
    for place, line in lines:
        try:
            for pattern, action in compiled:
                if match := pattern.search(line):
                    action(printout, *match.groups())
                    break
        except InputError as error:
            if place != lines[-1][0]:  # the last line may have been cut in the middle
                raise error.at(place=place) from None
    printout.next_lsa()
    return printout.database


def _router_lsa(lsa: PrintedLsa) -> RouterLsa:
    links = tuple(
        RouterLink(link.type, link.id, link.data, link.cost)
        for link in lsa.links
        if link.id and link.data and link.cost is not None
    )
    # Cut before its count of links, an LSA lacks one at least.
    declared = max(len(lsa.links), 1) if lsa.links_declared is None else lsa.links_declared
    return RouterLsa(lsa.area, lsa.id, links, lsa.age, lsa.sequence, declared, lsa.is_boundary)
