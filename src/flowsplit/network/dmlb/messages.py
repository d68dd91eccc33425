"""What routers tell each other.

Nodes and links are numbered as in the `LinkMap` of the router that holds the message. The
simulator's routers share one map. Agents do not, and translate to names on the wire.
"""

from enum import IntEnum
from typing import NamedTuple, TypeAlias

from flowsplit.core.arrays import Floats, Ints

LinkPath: TypeAlias = tuple[int, ...]


class Flood(NamedTuple):
    """The latest measurements of some links, in bit/s."""

    links: Ints
    load: Floats
    capacity: Floats


class OrderId(NamedTuple):
    advertiser: int  # its router ID
    serial: int


class Priority(NamedTuple):
    """Of two orders for one bin the greater wins. Every field travels in the advertisement, so
    all routers rank alike, and no two orders tie."""

    emitted: float  # the latest advertisement,
    alarmed: float  # then the latest alarm at the advertiser,
    nearness: float  # then the advertiser nearest the destination (minus its distance),
    seniority: int  # then the smallest router ID (minus it)
    serial: int


class Deviation(NamedTuple):
    """Every router on `path` is to send these bins of a destination along it."""

    id: OrderId
    destination: int
    path: LinkPath
    bins: tuple[int, ...]
    priority: Priority
    relieves: int  # the critical link


class Advertisement(NamedTuple):
    """Travels down a deviation's path, to set it up or to renew it. It moves no bin."""

    deviation: Deviation  # with the bins that are still wanted
    lease: float  # seconds, at the advertiser
    passed_at: tuple[float, ...]  # when each router so far sent it on, by that router's own clock


class Confirmation(NamedTuple):
    """Travels back from the destination. Each router puts the order in force and passes it on."""

    id: OrderId
    passed_at: tuple[float, ...]  # the advertisement's, up to the receiver's own


class Withdrawal(NamedTuple):
    """Travels down the path. Its sender no longer sends these bins along it."""

    id: OrderId
    bins: tuple[int, ...]  # none stands for the whole order


class Objection(IntEnum):
    """Why a router will not carry an order. The numbers are those on the wire."""

    NO_SUCH_PATH = 1
    OTHER_PREFIXES = 2
    TOO_MANY_ORDERS = 3
    NOT_TAKING_PART = 4


class Rejection(NamedTuple):
    """Travels back to the advertiser, which withdraws the order."""

    id: OrderId
    objection: Objection


class Alarm(NamedTuple):
    """Asks a router upstream to take `rate` bit/s of its traffic off `link`."""

    link: int
    rate: float


DmlbMessage: TypeAlias = Advertisement | Confirmation | Withdrawal | Rejection | Alarm


class Addressed(NamedTuple):
    receiver: int
    message: DmlbMessage
