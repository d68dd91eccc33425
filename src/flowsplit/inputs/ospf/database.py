"""The link-state advertisements (LSAs) of RFC 2328, whoever printed them.

Router IDs, addresses and areas are dotted quads, and prefixes are written `10.0.0.0/24`. But
RouterOS prints areas by name, and `inputs.isis` fills the same model with its own names.
"""

import re
from dataclasses import dataclass, field
from enum import Enum
from ipaddress import IPv4Address, IPv4Network
from typing import Literal, NamedTuple, TypeAlias

from flowsplit.core.errors import InputError
from flowsplit.inputs.text import natural_order

# Constants of the protocol: RFC 2328, appendices B and C.
BACKBONE = "0.0.0.0"
DEFAULT_ROUTE = "0.0.0.0/0"
MAX_AGE = 3600  # seconds. An LSA of this age is being withdrawn.
MAX_COST = 65_535
UNREACHABLE = 0xFFFFFF  # the cost in a summary or external LSA that withdraws its prefix
BOUNDARY_BIT = 0x2  # bit E of a router LSA: RFC 2328, A.4.2
_DO_NOT_AGE = 0x8000  # a flag in the age field: RFC 1793

Igp: TypeAlias = Literal["OSPF", "IS-IS"]


class LinkType(Enum):
    POINT_TO_POINT = 1
    TRANSIT = 2
    STUB = 3
    VIRTUAL = 4


class RouterLink(NamedTuple):
    """One entry of a router LSA. What `id` and `data` hold depends on the type:

    point-to-point, virtual   the neighbour's router ID         this interface's address or index
    transit                   the network LSA's ID              this interface's address
    stub                      the network's address             its mask
    """

    type: LinkType
    id: str
    data: str  # empty where the printout leaves it out
    cost: int


@dataclass(frozen=True)
class RouterLsa:
    area: str
    router: str
    links: tuple[RouterLink, ...]
    age: int = 0
    sequence: int = 0
    links_declared: int = 0  # more than there are `links`, if the printout was cut
    is_boundary: bool = False  # it announces routes from outside OSPF


@dataclass(frozen=True)
class NetworkLsa:
    """A shared network, as its designated router describes it."""

    area: str
    router: str
    id: str  # the designated router's address on the network; BIRD's are made up
    prefix: str
    attached: tuple[str, ...]
    age: int = 0
    sequence: int = 0


@dataclass(frozen=True)
class SummaryLsa:
    """A prefix of another area, and a border router's cost to it."""

    area: str
    router: str
    prefix: str
    cost: int
    age: int = 0
    sequence: int = 0


@dataclass(frozen=True)
class ExternalLsa:
    """A route from outside OSPF. Of type 1, its metric adds to the cost of reaching its router.
    Of type 2, it alone counts, and that cost only breaks ties."""

    router: str
    prefix: str
    type: int
    metric: int
    age: int = 0
    sequence: int = 0
    area: str = ""  # it is flooded through all


Lsa: TypeAlias = RouterLsa | NetworkLsa | SummaryLsa | ExternalLsa


@dataclass
class LinkStateDatabase:
    """The newest copy of each LSA. The lists that it returns leave out those that aged out."""

    printed_by: str = ""  # a router ID, where the printout has it
    process: str = ""  # its name on that router
    protocol: Igp = "OSPF"
    # Areas and routers that are named in passing.
    mentioned: set[tuple[str, str]] = field(default_factory=set)
    _lsas: dict[tuple[object, ...], Lsa] = field(default_factory=dict)

    def add(self, lsa: Lsa) -> None:
        key = _identity(lsa)
        if key not in self._lsas or _recency(lsa) >= _recency(self._lsas[key]):
            self._lsas[key] = lsa

    def routers(self, area: str | None = None) -> list[RouterLsa]:
        return [lsa for lsa in self._current(area) if isinstance(lsa, RouterLsa)]

    def networks(self, area: str | None = None) -> list[NetworkLsa]:
        return [lsa for lsa in self._current(area) if isinstance(lsa, NetworkLsa)]

    def summaries(self, area: str | None = None) -> list[SummaryLsa]:
        return [lsa for lsa in self._current(area) if isinstance(lsa, SummaryLsa)]

    def externals(self) -> list[ExternalLsa]:
        current = (lsa for lsa in self._current(None) if isinstance(lsa, ExternalLsa))
        return [lsa for lsa in current if lsa.metric != UNREACHABLE]

    def absorb(self, other: "LinkStateDatabase") -> None:
        self.mentioned |= other.mentioned
        for lsa in other._lsas.values():
            self.add(lsa)

    def aged_out(self) -> list[Lsa]:
        return [lsa for lsa in self._lsas.values() if _has_aged_out(lsa)]

    def areas(self) -> list[str]:
        """Those that have routers, in numerical order: the backbone is first."""
        return sorted({lsa.area for lsa in self.routers()}, key=natural_order)

    def _current(self, area: str | None) -> list[Lsa]:
        in_area = (lsa for lsa in self._lsas.values() if area in (None, lsa.area))
        return [lsa for lsa in in_area if not _has_aged_out(lsa)]


def _identity(lsa: Lsa) -> tuple[object, ...]:
    match lsa:
        case RouterLsa():
            return RouterLsa, lsa.area, lsa.router
        case NetworkLsa():
            return NetworkLsa, lsa.area, lsa.router, lsa.id
        case SummaryLsa():
            return SummaryLsa, lsa.area, lsa.router, lsa.prefix
        case ExternalLsa():
            return ExternalLsa, lsa.router, lsa.prefix


def _has_aged_out(lsa: Lsa) -> bool:
    return lsa.age & ~_DO_NOT_AGE >= MAX_AGE


def _recency(lsa: Lsa) -> tuple[int, bool, int]:
    """RFC 2328, 13.1. Of two printouts of the same instance, the fuller one is kept."""
    signed = int.from_bytes(lsa.sequence.to_bytes(4), signed=True)
    entries = 0
    if isinstance(lsa, RouterLsa):
        entries = len(lsa.links)
    elif isinstance(lsa, NetworkLsa):
        entries = len(lsa.attached)
    return signed, _has_aged_out(lsa), entries


def attached_in(length: int) -> int:
    """How many routers a network LSA of this many bytes lists: RFC 2328, A.4.3."""
    header_and_mask = 24
    return (length - header_and_mask) // 4


def field_value(value: object, base: int = 10) -> int:
    """A number in an LSA. None has more than 32 bits."""
    try:
        number = int(str(value), base)
    except ValueError:
        number = -1
    if not 0 <= number < 1 << 32:
        raise InputError(f"an LSA has {str(value)[:40]!r} where a number belongs")
    return number


def dotted(value: str | int) -> str:
    """An address, router ID or area as a dotted quad. Areas are often written as one number."""
    text = str(value).strip()
    try:
        return str(IPv4Address(int(text) if text.isdecimal() else text))
    except ValueError:
        fix = "It should read A.B.C.D. On a router, turn off the look-up of names."
        raise InputError(f"{text[:40]!r} is not an address or ID", fix=fix) from None


def area_named(name: str | int) -> str:
    """An area's ID; or its name, unless that is one which people give the backbone."""
    text = str(name).strip()
    if re.fullmatch(r"[\d.]+", text):
        return dotted(text)
    is_backbone = re.search(r"^backbone|backbone$|^area[-_ ]?0[0.]*$", text, re.IGNORECASE)
    return BACKBONE if is_backbone else text


def prefix_of(address: str, mask: str | int) -> str:
    """The prefix that holds `address`. The mask is a length or a dotted quad."""
    try:
        return str(IPv4Network(f"{address}/{mask}", strict=False))
    except ValueError:
        raise InputError(f"{address}/{mask} is not a prefix") from None
