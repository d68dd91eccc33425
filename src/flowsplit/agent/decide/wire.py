"""The agents' messages as bytes. docs/dmlb.md lists the fields.

Only what `seal` has authenticated gets here. It is checked all the same, since the sender may have
a fault, and nothing that it says may crash this router.
"""

import math
import struct
from collections.abc import Iterable, Iterator
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

from flowsplit.agent.decide.values import LinkName
from flowsplit.network.dmlb.messages import Confirmation, Objection, OrderId, Rejection, Withdrawal
from flowsplit.network.dmlb.settings import MAX_HOPS
from flowsplit.service.datagrams import MAX_BODY

MAX_LEASE = 12.0  # seconds for which a dead agent's orders may go on, at the advertiser

_KIND = struct.Struct("!B")
_COUNT = struct.Struct("!H")
_ID = struct.Struct("!IQ")
_LINK = struct.Struct("!III")
_HOP = struct.Struct("!II")  # a link whose router is known: its address and its neighbour
_LOAD = struct.Struct("!IIff")
_TERMS = struct.Struct("!ddddQ")
_NUMBER = struct.Struct("!d")
_LOADS_IN_A_REPORT = (MAX_BODY - 2 * _KIND.size - _COUNT.size) // _LOAD.size


class MalformedMessageError(ValueError):
    pass


class _MessageKind(IntEnum):
    LOADS = 1
    ADVERTISEMENT = 2
    CONFIRMATION = 3
    WITHDRAWAL = 4
    REJECTION = 5
    ALARM = 6


class ReportedLoad(NamedTuple):
    """Of one of the sender's links, in bit/s."""

    address: int
    neighbour: int
    load: float
    capacity: float


class LoadReport(NamedTuple):
    watch_only: bool
    loads: tuple[ReportedLoad, ...]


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
    prefixes: int  # a digest of the addresses that the sender takes for the destination's
    passed_at: tuple[float, ...]


class NamedAlarm(NamedTuple):
    link: LinkName
    rate: float


WireMessage: TypeAlias = (
    LoadReport | NamedAdvertisement | Confirmation | Withdrawal | Rejection | NamedAlarm
)


def load_reports(watch_only: bool, loads: list[ReportedLoad]) -> list[LoadReport]:
    """As many as it takes, and one even for no links: it also says that the agent lives."""
    starts = range(0, max(len(loads), 1), _LOADS_IN_A_REPORT)
    return [LoadReport(watch_only, tuple(loads[at : at + _LOADS_IN_A_REPORT])) for at in starts]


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
            terms = (message.emitted, message.alarmed, message.nearness, message.lease)
            fields = [
                _KIND.pack(_MessageKind.ADVERTISEMENT),
                _ID.pack(*message.id),
                _LINK.pack(*message.relieves),
                _TERMS.pack(*terms, message.prefixes),
                _counted([_HOP.pack(link.address, link.neighbour) for link in message.path]),
                _bitmap(message.bins),
                _counted([_NUMBER.pack(time) for time in message.passed_at]),
            ]
        case Confirmation(id_, passed_at):
            times = _counted([_NUMBER.pack(time) for time in passed_at])
            fields = [_KIND.pack(_MessageKind.CONFIRMATION), _ID.pack(*id_), times]
        case Withdrawal(id_, bins):
            fields = [_KIND.pack(_MessageKind.WITHDRAWAL), _ID.pack(*id_), _bitmap(bins)]
        case Rejection(id_, objection):
            fields = [_KIND.pack(_MessageKind.REJECTION), _ID.pack(*id_), _KIND.pack(objection)]
        case LoadReport(watch_only, loads):
            listed = _counted([_LOAD.pack(*load) for load in loads])
            fields = [_KIND.pack(_MessageKind.LOADS), _KIND.pack(watch_only), listed]
        case NamedAlarm(link, rate):
            fields = [_KIND.pack(_MessageKind.ALARM), _LINK.pack(*link), _NUMBER.pack(rate)]
    return b"".join(fields)


def decode(body: bytes, bins: int) -> list[WireMessage]:
    """All of a datagram's messages, or else MalformedMessageError."""
    fields = _Fields(body, bins)
    messages = []
    while not fields.ended:
        messages.append(_message(fields))
    return messages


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
            id_ = OrderId(*fields.one(_ID))
            (objection,) = fields.one(_KIND)
            _require(objection in list(Objection), "its objection is unknown")
            return Rejection(id_, Objection(objection))
        case _MessageKind.LOADS:
            (watch_only,) = fields.one(_KIND)
            loads = tuple(ReportedLoad(*load) for load in fields.several(_LOAD))
            for _, _, load, capacity in loads:
                _require(0 <= load < math.inf and 1 <= capacity < math.inf, "a rate is impossible")
            return LoadReport(bool(watch_only), loads)
        case _MessageKind.ALARM:
            link = LinkName(*fields.one(_LINK))
            (rate,) = fields.one(_NUMBER)
            _require(0 <= rate < math.inf, "a rate is impossible")
            return NamedAlarm(link, rate)
    raise MalformedMessageError("its kind is unknown")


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
    return NamedAdvertisement(
        id_, tuple(path), bins, relieves, emitted, alarmed, nearness, lease, prefixes, passed_at
    )


def _require(condition: bool, otherwise: str) -> None:
    if not condition:
        raise MalformedMessageError(otherwise)
