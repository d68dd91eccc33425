"""What routers tell each other."""

from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

from flowsplit.core.arrays import Bools, Floats, Ints

Path: TypeAlias = tuple[int, ...]  # links


class Flood(NamedTuple):
    """The link-state advertisements of one flood, bundled as OSPF bundles them."""

    links: Ints
    up: Bools
    load: Floats


class Priority(NamedTuple):
    """Of two orders for one bin the greater wins. Every field travels in the advertisement, so
    all routers rank alike."""

    emitted: float  # the latest advertisement,
    alarmed: float  # then the latest alarm at the advertiser,
    nearness: float  # then the advertiser nearest the destination (minus its distance),
    seniority: int  # then the smallest identifier (minus it)


@dataclass(frozen=True, eq=False, slots=True)
class Deviation:
    """Tells every router on `path` to send these bins of a destination along it."""

    advertiser: int
    destination: int
    path: Path
    bins: tuple[int, ...]
    priority: Priority
    relieves: int  # the critical link


class Withdrawal(NamedTuple):
    """Takes back some bins of a deviation, along the same path."""

    deviation: Deviation
    bins: tuple[int, ...]


class Alarm(NamedTuple):
    """Asks an advertiser upstream to take `rate` bit/s of its deviated traffic off `link`."""

    advertiser: int
    link: int
    rate: float


Message: TypeAlias = Flood | Deviation | Withdrawal | Alarm
