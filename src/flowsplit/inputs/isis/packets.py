"""The link-state packets (LSPs) of ISO 10589 and RFC 5305, as far as IPv4's routes need them."""

from dataclasses import dataclass, field
from enum import IntEnum

MAX_NARROW_METRIC = 63
MAX_WIDE_METRIC = 0xFFFFFE  # one more keeps a link out of all routes: RFC 5305, 3


class MetricStyle(IntEnum):
    """A router may list a neighbour in several styles. The greatest counts."""

    UNKNOWN = 0
    NARROW = 1
    WIDE = 2


@dataclass
class IsisNeighbour:
    system: str
    pseudonode: int  # 0 for the router itself, or the number of a shared network that it speaks for
    metric: int
    style: MetricStyle
    address: str = ""  # of the interface that leads to it, which only traffic engineering tells


@dataclass
class Lsp:
    """One fragment. Systems go by whatever was printed: an ID, a hostname, or the start of one."""

    system: str
    pseudonode: int
    fragment: int
    sequence: int
    is_purged: bool
    is_attached: bool = False  # it leads out of its area
    is_overloaded: bool | None = None  # it must carry no transit; None if the printout does not say
    hostname: str = ""
    areas: list[str] = field(default_factory=list)
    addresses: list[str] = field(default_factory=list)  # the router's own
    neighbours: list[IsisNeighbour] = field(default_factory=list)
    prefixes: list[tuple[str, int]] = field(default_factory=list)  # with their metrics

    @property
    def is_first(self) -> bool:
        """Whether it is a router's fragment 0, which alone has its flags."""
        return not (self.pseudonode or self.fragment)


@dataclass
class LspListing:
    """The LSPs under one heading of a printout, in their order."""

    instance: str
    level: int
    lsps: list[Lsp] = field(default_factory=list)
