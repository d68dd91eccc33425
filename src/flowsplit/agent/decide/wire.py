"""The agents' messages as bytes. docs/dmlb.md lists the fields.

Only what has a valid signature gets here. It is checked all the same, since the sender may have a
fault, and nothing that it says may crash this router.

The first agents know only kinds 1 to 6, and discard a datagram that has any other. Later agents
are *extended*, say so in their load reports, and send the other kinds only to each other.
"""

import math
import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias, TypeVar

from flowsplit.agent.decide.addresses import AddressSet
from flowsplit.agent.decide.values import Barrier, DestinationName, LinkName, RouterPolicy
from flowsplit.network.dmlb.messages import Confirmation, Objection, OrderId, Rejection, Withdrawal
from flowsplit.network.dmlb.settings import MAX_HOPS
from flowsplit.service.datagrams import MAX_BODY

MAX_LEASE = 12.0  # seconds for which a dead agent's orders may go on, at the advertiser
MOST_RANGES = 4096  # of a list of addresses, which then takes 30 datagrams
# What fits one message: a router's addresses, and each of the parts of its policy.
MOST_ADDRESSES = 280
MOST_EXITS = 32
MOST_POLICY_RANGES = 60
LARGEST_MTU = 65_535  # that IPv4 can use

_KIND = struct.Struct("!B")
_COUNT = struct.Struct("!H")
_ID = struct.Struct("!IQ")
_LINK = struct.Struct("!III")
_HOP = struct.Struct("!II")  # a link whose router is known: its address and its neighbour
_LOAD = struct.Struct("!IIff")
_TERMS = struct.Struct("!ddddQ")
_NUMBER = struct.Struct("!d")
_ADDRESS = struct.Struct("!I")
_RANGE = struct.Struct("8s")
_DIGEST = struct.Struct("!Q")
_SCOPE = struct.Struct("!QQ")
_MTU = struct.Struct("!II?xH")
_PAGE = struct.Struct("!QHH")
_DESTINATION = struct.Struct("!I?")
_LOADS_IN_A_REPORT = (MAX_BODY - 2 * _KIND.size - _COUNT.size) // _LOAD.size - 1
_MTUS_IN_A_REPORT = (MAX_BODY - _KIND.size - _COUNT.size) // _MTU.size
_RANGES_IN_A_PAGE = (MAX_BODY - _KIND.size - _PAGE.size - _COUNT.size) // _RANGE.size
# An extended agent reports a link to router 0, which no router has and the first agents ignore.
# The link's address is one of these.
_EXTENDED = 1
_EXTENDED_AND_NEW = 2

_Choice = TypeVar("_Choice", bound=IntEnum)


class MalformedMessageError(ValueError):
    pass


class _MessageKind(IntEnum):
    LOADS = 1
    ADVERTISEMENT = 2
    CONFIRMATION = 3
    WITHDRAWAL = 4
    REJECTION = 5
    ALARM = 6
    SCOPED_ADVERTISEMENT = 7
    SCOPED_CONFIRMATION = 8
    LIST_PAGE = 9
    MTUS = 10
    ADDRESSES = 11
    POLICY = 12
    NOTICE = 13


class ReportedLoad(NamedTuple):
    """Of one of the sender's links, in bit/s."""

    address: int
    neighbour: int
    load: float
    capacity: float


class LoadReport(NamedTuple):
    watch_only: bool
    loads: tuple[ReportedLoad, ...]
    extended: bool = False
    has_just_started: bool = False  # and asks for the receiver's reports


class ReportedMtu(NamedTuple):
    """Of one of the sender's links."""

    address: int
    neighbour: int
    is_closed: bool  # to detours
    mtu: int


class MtuReport(NamedTuple):
    mtus: tuple[ReportedMtu, ...]


class AddressReport(NamedTuple):
    """The sender's own addresses."""

    addresses: tuple[int, ...]


class ListPage(NamedTuple):
    """Part of an `AddressSet` that a later message names by its digest."""

    digest: int
    pages: int
    number: int
    packed: bytes


class ScopeDigests(NamedTuple):
    """Names the addresses to and from which packets obey an order."""

    destinations: int
    # None in a basic order, the only kind that the first agents know. That is for any source, and
    # `destinations` must be the digest of the receiver's own addresses for the destination.
    sources: int | None = None


class NamedAdvertisement(NamedTuple):
    """An `Advertisement`, with names in place of one router's numbers."""

    id: OrderId
    path: tuple[LinkName, ...]
    bins: tuple[int, ...]
    relieves: LinkName
    emitted: float
    alarmed: float
    nearness: float
    lease: float
    scope: ScopeDigests
    passed_at: tuple[float, ...]
    to_exit: bool = False

    @property
    def destination(self) -> DestinationName:
        return DestinationName(self.path[-1].neighbour, self.to_exit)


class ScopedConfirmation(NamedTuple):
    """A confirmation, with the part of the advertised scope that its sender obeys."""

    confirmation: Confirmation
    scope: ScopeDigests


class NoticeKind(IntEnum):
    """The numbers are those on the wire."""

    FEWER_ADDRESSES = 1  # the sender has lost some: renew the orders, to take those out
    OTHER_EXIT = 2  # it routes all of the advertised addresses elsewhere
    PARTLY_TAKEN = 3  # it has taken some addresses out of the scope
    MTU = 4  # its own traffic needs a larger MTU than the path has
    POLICY = 5  # its own or another router's


class Notice(NamedTuple):
    """From a router on a detour straight to the advertiser, about its orders for a destination."""

    destination: DestinationName
    kind: NoticeKind


class NamedAlarm(NamedTuple):
    link: LinkName
    rate: float


OrderMessage: TypeAlias = (
    NamedAdvertisement
    | Confirmation
    | ScopedConfirmation
    | Withdrawal
    | Rejection
    | NamedAlarm
    | ListPage
    | Notice
)
WireMessage: TypeAlias = LoadReport | MtuReport | AddressReport | RouterPolicy | OrderMessage


def load_reports(watch_only: bool, loads: list[ReportedLoad]) -> list[LoadReport]:
    """As many as it takes, and one even for no links: it also says that the agent lives."""
    starts = range(0, max(len(loads), 1), _LOADS_IN_A_REPORT)
    parts = (tuple(loads[at : at + _LOADS_IN_A_REPORT]) for at in starts)
    return [LoadReport(watch_only, part, extended=True) for part in parts]


def mtu_reports(mtus: list[ReportedMtu]) -> list[MtuReport]:
    starts = range(0, len(mtus), _MTUS_IN_A_REPORT)
    return [MtuReport(tuple(mtus[at : at + _MTUS_IN_A_REPORT])) for at in starts]


def list_pages(addresses: AddressSet) -> list[ListPage]:
    size = _RANGES_IN_A_PAGE * _RANGE.size
    parts = [addresses.packed[at : at + size] for at in range(0, len(addresses.packed), size)]
    return [ListPage(addresses.digest, len(parts), at, part) for at, part in enumerate(parts)]


def bodies(encoded: Iterable[bytes]) -> Iterator[bytes]:
    """The messages in order, as many to a datagram as fit."""
    body = b""
    for message in encoded:
        if len(body) + len(message) > MAX_BODY:
            yield body
            body = b""
        body += message
    if body:
        yield body


def encode(message: WireMessage) -> bytes:
    match message:
        case NamedAdvertisement():
            fields = _advertisement_fields(message)
        case ScopedConfirmation(confirmation, scope):
            plain = encode(confirmation)[_KIND.size :]
            fields = [_KIND.pack(_MessageKind.SCOPED_CONFIRMATION), plain, _SCOPE.pack(*scope)]
        case Confirmation(id_, passed_at):
            times = _counted([_NUMBER.pack(time) for time in passed_at])
            fields = [_KIND.pack(_MessageKind.CONFIRMATION), _ID.pack(*id_), times]
        case Withdrawal(id_, bins):
            fields = [_KIND.pack(_MessageKind.WITHDRAWAL), _ID.pack(*id_), _bitmap(bins)]
        case Rejection(id_, objection):
            fields = [_KIND.pack(_MessageKind.REJECTION), _ID.pack(*id_), _KIND.pack(objection)]
        case LoadReport(watch_only, loads, extended, has_just_started):
            if extended:
                address = _EXTENDED_AND_NEW if has_just_started else _EXTENDED
                loads = (*loads, ReportedLoad(address, neighbour=0, load=0, capacity=1))
            listed = _counted([_LOAD.pack(*load) for load in loads])
            fields = [_KIND.pack(_MessageKind.LOADS), _KIND.pack(watch_only), listed]
        case NamedAlarm(link, rate):
            fields = [_KIND.pack(_MessageKind.ALARM), _LINK.pack(*link), _NUMBER.pack(rate)]
        case ListPage(digest, pages, number, packed):
            header = _PAGE.pack(digest, pages, number)
            fields = [_KIND.pack(_MessageKind.LIST_PAGE), header, _ranges(packed)]
        case MtuReport(mtus):
            fields = [_KIND.pack(_MessageKind.MTUS), _counted([_MTU.pack(*mtu) for mtu in mtus])]
        case AddressReport(addresses):
            fields = [_KIND.pack(_MessageKind.ADDRESSES), _addresses(addresses)]
        case RouterPolicy(barrier, exits, destinations, sources):
            fields = [_KIND.pack(_MessageKind.POLICY), _KIND.pack(barrier)]
            fields += [_addresses(sorted(exits)), _ranges(destinations.packed)]
            fields.append(_ranges(sources.packed))
        case Notice(destination, kind):
            about = _DESTINATION.pack(*destination)
            fields = [_KIND.pack(_MessageKind.NOTICE), about, _KIND.pack(kind)]
    return b"".join(fields)


def decode(body: bytes, bins: int) -> list[WireMessage]:
    """All of a datagram's messages, or else MalformedMessageError."""
    fields = _Fields(body, bins)
    messages = []
    while not fields.ended:
        messages.append(_message(fields))
    return messages


def _advertisement_fields(message: NamedAdvertisement) -> list[bytes]:
    terms = (message.emitted, message.alarmed, message.nearness, message.lease)
    fields = [
        _ID.pack(*message.id),
        _LINK.pack(*message.relieves),
        _TERMS.pack(*terms, message.scope.destinations),
        _counted([_HOP.pack(link.address, link.neighbour) for link in message.path]),
        _bitmap(message.bins),
        _counted([_NUMBER.pack(time) for time in message.passed_at]),
    ]
    if message.scope.sources is None:
        return [_KIND.pack(_MessageKind.ADVERTISEMENT), *fields]
    more = [_DIGEST.pack(message.scope.sources), _KIND.pack(message.to_exit)]
    return [_KIND.pack(_MessageKind.SCOPED_ADVERTISEMENT), *fields, *more]


def _addresses(addresses: Iterable[int]) -> bytes:
    return _counted([_ADDRESS.pack(address) for address in addresses])


def _ranges(packed: bytes) -> bytes:
    return _COUNT.pack(len(packed) // _RANGE.size) + packed


def _counted(items: list[bytes]) -> bytes:
    return _COUNT.pack(len(items)) + b"".join(items)


def _bitmap(bins: tuple[int, ...]) -> bytes:
    bits = sum(1 << bin_ for bin_ in bins)
    length = math.ceil(bits.bit_length() / 8)
    return _COUNT.pack(length) + bits.to_bytes(length, "little")


class _Fields:
    def __init__(self, body: bytes, bins: int) -> None:
        self._body = body
        self._bins = bins
        self._at = 0

    @property
    def ended(self) -> bool:
        return self._at == len(self._body)

    def one(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self._take(layout.size))

    def several(self, layout: struct.Struct) -> list[tuple[Any, ...]]:
        (count,) = self.one(_COUNT)
        return list(layout.iter_unpack(self._take(count * layout.size)))

    def addresses(self) -> tuple[int, ...]:
        return tuple(address for (address,) in self.several(_ADDRESS))

    def ranges(self) -> bytes:
        (count,) = self.one(_COUNT)
        return self._take(count * _RANGE.size)

    def choice(self, choices: type[_Choice]) -> _Choice:
        try:
            return choices(self.one(_KIND)[0])
        except ValueError:
            raise MalformedMessageError(f"its {choices.__name__} is unknown") from None

    def bins(self) -> tuple[int, ...]:
        (length,) = self.one(_COUNT)
        bits = int.from_bytes(self._take(length), "little")
        _require(bits.bit_length() <= self._bins, "a bin is out of range")
        bins = []
        while bits:
            lowest = bits & -bits
            bins.append(lowest.bit_length() - 1)
            bits ^= lowest
        return tuple(bins)

    def times(self) -> tuple[float, ...]:
        times = tuple(time for (time,) in self.several(_NUMBER))
        _require(1 <= len(times) <= MAX_HOPS, "it has passed no router, or too many")
        _require(all(map(math.isfinite, times)), "a time is no number")
        return times

    def _take(self, size: int) -> bytes:
        taken = self._body[self._at : self._at + size]
        _require(len(taken) == size, "it is cut short")
        self._at += size
        return taken


def _message(fields: _Fields) -> WireMessage:
    match fields.one(_KIND)[0]:
        case _MessageKind.ADVERTISEMENT:
            return _advertisement(fields)
        case _MessageKind.CONFIRMATION:
            return Confirmation(OrderId(*fields.one(_ID)), fields.times())
        case _MessageKind.WITHDRAWAL:
            return Withdrawal(OrderId(*fields.one(_ID)), fields.bins())
        case _MessageKind.REJECTION:
            return Rejection(OrderId(*fields.one(_ID)), fields.choice(Objection))
        case _MessageKind.LOADS:
            return _load_report(fields)
        case _MessageKind.ALARM:
            link = LinkName(*fields.one(_LINK))
            (rate,) = fields.one(_NUMBER)
            _require(0 <= rate < math.inf, "a rate is impossible")
            return NamedAlarm(link, rate)
        case _MessageKind.SCOPED_ADVERTISEMENT:
            basic = _advertisement(fields)
            scope = ScopeDigests(basic.scope.destinations, *fields.one(_DIGEST))
            return basic._replace(scope=scope, to_exit=bool(fields.one(_KIND)[0]))
        case _MessageKind.SCOPED_CONFIRMATION:
            confirmation = Confirmation(OrderId(*fields.one(_ID)), fields.times())
            return ScopedConfirmation(confirmation, ScopeDigests(*fields.one(_SCOPE)))
        case _MessageKind.LIST_PAGE:
            digest, pages, number = fields.one(_PAGE)
            _require(number < pages <= MOST_RANGES // _RANGES_IN_A_PAGE + 1, "it has no such page")
            return ListPage(digest, pages, number, fields.ranges())
        case _MessageKind.MTUS:
            return MtuReport(tuple(ReportedMtu(*mtu) for mtu in fields.several(_MTU)))
        case _MessageKind.ADDRESSES:
            return AddressReport(fields.addresses())
        case _MessageKind.POLICY:
            barrier = fields.choice(Barrier)
            exits = frozenset(fields.addresses())
            return RouterPolicy(barrier, exits, _set(fields.ranges()), _set(fields.ranges()))
        case _MessageKind.NOTICE:
            return Notice(DestinationName(*fields.one(_DESTINATION)), fields.choice(NoticeKind))
    raise MalformedMessageError("its kind is unknown")


@lru_cache(1024)  # each router reports the same ones at each step
def _set(packed: bytes) -> AddressSet:
    return AddressSet.unpack(packed)


def _load_report(fields: _Fields) -> LoadReport:
    (watch_only,) = fields.one(_KIND)
    loads = [ReportedLoad(*load) for load in fields.several(_LOAD)]
    for _, _, load, capacity in loads:
        _require(0 <= load < math.inf and 1 <= capacity < math.inf, "a rate is impossible")
    if not loads or loads[-1].neighbour:
        return LoadReport(bool(watch_only), tuple(loads))
    has_just_started = loads.pop().address == _EXTENDED_AND_NEW
    return LoadReport(bool(watch_only), tuple(loads), True, has_just_started)


def _advertisement(fields: _Fields) -> NamedAdvertisement:
    id_ = OrderId(*fields.one(_ID))
    relieves = LinkName(*fields.one(_LINK))
    emitted, alarmed, nearness, lease, prefixes = fields.one(_TERMS)
    _require(all(map(math.isfinite, (emitted, alarmed, nearness))), "its rank is no number")
    _require(0 < lease <= MAX_LEASE, "its lease is impossible")
    routers = [id_.advertiser]
    path = []
    for address, neighbour in fields.several(_HOP):
        path.append(LinkName(routers[-1], address, neighbour))
        routers.append(neighbour)
    _require(len(set(routers)) == len(routers), "its path passes a router twice")
    bins = fields.bins()
    _require(bool(bins), "it has no bins")
    passed_at = fields.times()
    _require(len(passed_at) <= len(path) <= MAX_HOPS, "its path is too short or too long")
    scope = ScopeDigests(prefixes)
    return NamedAdvertisement(
        id_, tuple(path), bins, relieves, emitted, alarmed, nearness, lease, scope, passed_at
    )


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise MalformedMessageError(otherwise)
