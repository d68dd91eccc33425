"""Whether a new connection should go by the relay, from what earlier ones have achieved.

Nothing here does I/O or reads a clock. Going directly does no harm, so any doubt is settled that
way. A connection is bonded unless one of these speaks against it:

1. The relay could not reach that service.
2. Long transfers have been slower by the relay than directly, or that has yet to be tried.
3. The other paths add too little to the best.
4. Connections of the sizes that this server has lately had would lose more by the detour, and by
   waiting for the slowest path, than they would gain.
"""

import math
import statistics
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from flowsplit.linux.values import Address
from flowsplit.relay.control import Shortfall
from flowsplit.relay.frames import LONGEST_BODY, Destination
from flowsplit.relay.proxy.recent import remember
from flowsplit.relay.tally import Tally

DOWN, UP = 0, 1  # the directions, as indices
WATCHED_FOR = 30.0  # seconds of a transfer in which its rate is measured

_TOLERANCE = 1.05  # times the direct way's time: half of what may be lost, as estimates are rough
_NOISE = 0.002  # seconds of a measured round trip that may be no more than the two processes' work
_MOST_SERVERS = 4096  # that are remembered, in about 4 MB

_JUST_ANSWERED = 10.0  # seconds for which a service that has answered is taken to be still there
_FIRST_SHUNNED_FOR = 40.0  # seconds for which one that the relay has not reached is called directly
_NAMED = 8  # of those, in a report
_NAMED_FOR = 3600.0  # seconds, so that the owner may find them there

_SIZES_KEPT = 4  # of a server's last connections, all of which must have been worth bonding
_SETTLING = 1.0  # seconds after which an open connection's size says something
_ROUND_TRIPS = 3  # before a reply begins: those of TCP, TLS and the request
_EXCHANGES = 2  # of those, that carry data
_EFFICIENCY = 0.96  # what is left of a path after the headers of MPTCP and TLS
_BLIND_BYTES = 1 << 17  # that MPTCP may give a path before it knows its rate: two of its bursts
# Seconds of detour that a server's first connection may be asked to bear. Nobody notices that once,
# and if it is a download it gains seconds.
_TRIFLING_DETOUR = 0.01
# How many times as fast as the best path the paths' sum must be. Below the first, the bond's own
# losses may be greater. Below the second, a connection of unknown size is not worth the risk.
_LEAST_GAIN = 1.15
_WORTH_A_GAMBLE = 4 / 3
_UNSEEN = 2  # times its seen rate that a path is taken to carry if it was too fast for the trial
_ROUND_TRIPS_KEPT = 3  # of a server, of which the least counts
_DETOURS_KEPT = 9  # servers' detours whose median stands for a new server's
# Seconds for which a finding is trusted. One measurement may have met a queue, so that is at first
# the shorter time, and grows fourfold with each that follows.
_SHORTEST_TRUST = 2.0
_LONGEST_TRUST = 600.0

_READINGS = 7  # in a row that must find a transfer moving; the first and last steps do not count
_LEAST_STEP = 8000  # bytes between two readings, below which it is not moving
_ENOUGH_SERVERS = 3  # that were all slow by the relay, so that it is hardly their fault
# Seconds for which a rate by the relay counts. This doubles each time the relay is found slower.
_SHORTEST_MEMORY = 120.0
_LONGEST_MEMORY = 7200.0


class BondLine(NamedTuple):
    """A path in the bond."""

    round_trip: float  # to the relay
    rates: Sequence[float | None]  # bit/s down and up, where known
    may_be_faster: Sequence[bool] = (False, False)  # that rate is only the most that a trial saw


class _Rate(NamedTuple):
    rate: float  # bit/s
    time: float  # when it was last measured


@dataclass(slots=True)
class WatchedTransfer:
    """A connection, bonded or not. Whoever carries or watches it keeps `tally` up to date."""

    server: Address
    bonded: bool
    began: float
    tally: Tally  # as the proxy sees it: it reads what goes up, and writes what comes down
    ended: bool = False

    @property
    def moved(self) -> tuple[int, int]:
        return self.tally.written, self.tally.read

    @property
    def way(self) -> int:
        """The direction in which it has moved more."""
        return UP if self.tally.read > self.tally.written else DOWN


class _ByteCounts(NamedTuple):
    time: float
    own: tuple[int, int]  # bytes down and up
    of_bond: tuple[int, int]


@dataclass(slots=True)
class _Trust:
    """How long a measurement holds before it must be taken again."""

    until: float = -math.inf
    seconds: float = _SHORTEST_TRUST

    def renew(self, now: float) -> None:
        self.until = now + self.seconds
        self.seconds = min(4 * self.seconds, _LONGEST_TRUST)


@dataclass(slots=True)
class _Server:
    transfers: list[WatchedTransfer] = field(default_factory=list)
    round_trips: list[tuple[float, float]] = field(default_factory=list)  # direct, and relayed
    trust: _Trust = field(default_factory=_Trust)

    @property
    def round_trip(self) -> float | None:
        return min((direct for direct, _ in self.round_trips), default=None)

    @property
    def detour(self) -> float:
        """From the least of each kind of round trip, which are those that met no queue."""
        direct, relayed = map(min, zip(*self.round_trips, strict=True))
        return float(relayed - direct)


class Chooser:
    def __init__(self) -> None:
        self._lines: Sequence[BondLine] = ()
        self._total = Tally()
        self._servers: dict[Address, _Server] = {}
        self._watched: list[tuple[WatchedTransfer, deque[_ByteCounts]]] = []
        self._answered: dict[Destination, float] = {}
        self._shunned: dict[Destination, _Trust] = {}
        self._unreachable: dict[Destination, float] = {}  # of those: when each answered the router
        self._detours: dict[Address, float] = {}  # of the servers that were measured last
        self._detour_trust = _Trust()
        # By direction and server: the best that a long transfer has achieved.
        self._bonded: tuple[dict[Address, _Rate], ...] = ({}, {})
        self._direct: tuple[dict[Address, _Rate], ...] = ({}, {})
        self._memory = _SHORTEST_MEMORY
        self._last_shortfall = -math.inf
        self._shortfalls: list[Shortfall | None] = [None, None]
        self._is_doubted = [False, False]

    # What it is asked.

    def can_reach(self, now: float, service: Destination) -> bool:
        """Whether the relay is worth asking for this service."""
        return service not in self._shunned or now >= self._shunned[service].until

    def has_just_answered(self, now: float, service: Destination) -> bool:
        """Whether the client may be answered at once, without waiting for the service."""
        return now - self._answered.get(service, -math.inf) < _JUST_ANSWERED

    def is_quicker(self, now: float, service: Destination) -> bool:
        """Whether a new connection to this service should be bonded."""
        if len(self._lines) < 2:
            return False
        server = self._servers.get(service.address) or _Server()
        known = [t for t in server.transfers if t.ended or now - t.began > _SETTLING]
        detour = self._expected_detour(now, server)
        ways = {transfer.way for transfer in known} or {DOWN}
        if any(self._seems_slower(service.address, way) or not self.can_gain(way) for way in ways):
            return False
        if not known:
            return detour < _TRIFLING_DETOUR and self._gain(DOWN) >= _WORTH_A_GAMBLE
        nearest = self._nearest
        waiting = _ROUND_TRIPS * (server.round_trip or max(nearest - detour, 0.0))
        delay = _ROUND_TRIPS * max(detour - _NOISE, 0.0)
        # MPTCP may send even a request or a short reply by its farthest path.
        delay += _EXCHANGES * (max(line.round_trip for line in self._lines) - nearest)
        if self.has_just_answered(now, service):
            delay -= nearest  # the request then travels with the order to connect
        times = (self._sending_times(max(transfer.moved), transfer.way) for transfer in known)
        return all(
            waiting + delay + bonded <= _TOLERANCE * (waiting + direct) + _NOISE
            for direct, bonded in times
        )

    def can_gain(self, way: int) -> bool:
        """Whether the other paths add enough to the best for any transfer to be bonded."""
        return self._gain(way) >= _LEAST_GAIN

    def wants_detour(self, now: float, address: Address) -> bool:
        """Whether it is time to measure this server's round trips."""
        return now >= self._server(address).trust.until

    @property
    def detour(self) -> float | None:
        """Seconds that the relay adds to a typical server's round trip."""
        return statistics.median(self._detours.values()) if self._detours else None

    @property
    def shortfall(self) -> Shortfall | None:
        return self._shortfalls[DOWN] or self._shortfalls[UP]

    @property
    def unreachable(self) -> list[Destination]:
        """The latest services that answer the router, but not the relay."""
        return list(self._unreachable)

    # What it is told.

    def follow(self, lines: Sequence[BondLine]) -> None:
        """Take the paths that are now in the bond."""
        if len(lines) != len(self._lines):  # what the bond achieved was that of other paths
            for rates in self._bonded:
                rates.clear()
        self._lines = lines

    def begin(self, now: float, address: Address, bonded: bool) -> WatchedTransfer:
        transfer = WatchedTransfer(
            address, bonded, now, Tally(total=self._total if bonded else None)
        )
        server = self._server(address)
        server.transfers = [*server.transfers, transfer][-_SIZES_KEPT:]
        self._watched.append((transfer, deque(maxlen=_READINGS)))
        return transfer

    def note_answer(self, now: float, service: Destination) -> None:
        """The relay has connected to the service."""
        remember(self._answered, service, now, _MOST_SERVERS)
        self._shunned.pop(service, None)
        self._unreachable.pop(service, None)

    def note_failure(self, service: Destination) -> None:
        """The relay has not connected to the service, or not in time."""
        self._answered.pop(service, None)

    def note_unreachable(self, now: float, service: Destination, answers_router: bool) -> None:
        """The relay has failed, and going directly has either worked or met silence too."""
        trust = self._shunned.get(service) or _Trust(seconds=_FIRST_SHUNNED_FOR)
        remember(self._shunned, service, trust, _MOST_SERVERS).renew(now)
        if answers_router:
            remember(self._unreachable, service, now, _NAMED)

    def note_round_trips(self, now: float, address: Address, direct: float, relayed: float) -> None:
        server = self._server(address)
        server.round_trips = [*server.round_trips, (direct, relayed)][-_ROUND_TRIPS_KEPT:]
        server.trust.renew(now)
        self._detour_trust.renew(now)
        remember(self._detours, address, server.detour, _DETOURS_KEPT)

    def tend(self, now: float) -> None:
        """Read the transfers' rates, and judge anew. Call it about four times a second."""
        self._watched = [
            (transfer, readings)
            for transfer, readings in self._watched
            if not transfer.ended and now - transfer.began < WATCHED_FOR
        ]
        for transfer, readings in self._watched:
            readings.append(
                _ByteCounts(now, transfer.moved, (self._total.written, self._total.read))
            )
            if len(readings) == _READINGS and readings[0].own != readings[-1].own:
                self._measure(transfer, list(readings))
        for way in (DOWN, UP):
            _expire(self._bonded[way], now - self._memory)
            _expire(self._direct[way], now - self._memory)
            self._judge(now, way)
        self._unreachable = {s: at for s, at in self._unreachable.items() if now - at < _NAMED_FOR}

    def _server(self, address: Address) -> _Server:
        return remember(
            self._servers, address, self._servers.get(address) or _Server(), _MOST_SERVERS
        )

    @property
    def _nearest(self) -> float:
        return min(line.round_trip for line in self._lines)

    def _expected_detour(self, now: float, server: _Server) -> float:
        """The server's own detour, or else a typical one.

        Only a bonded connection can measure it anew, so one that is out of date counts as none. But
        not if the relay itself is well farther than the server: it is then surely out of the way.
        """
        if now < server.trust.until:
            return server.detour
        recent = (self._servers.get(address) for address in self._detours)
        trips = [known.round_trip for known in recent if known and known.round_trip]
        direct = server.round_trip or statistics.median(trips or [math.inf])
        is_far = self._nearest - direct >= _TRIFLING_DETOUR
        if is_far and now < self._detour_trust.until + _LONGEST_TRUST:
            return server.detour if server.round_trips else self.detour or 0.0
        return (self.detour or 0.0) if now < self._detour_trust.until else 0.0

    def _gain(self, way: int) -> float:
        """The paths' sum over the best."""
        best = self._best_line(way) or 1.0
        return sum(self._rates(way, best)) / best

    def _rates(self, way: int, best: float) -> list[float]:
        """Each path's rate. One that is not known is taken to be as good as the best."""
        rates = (None if line.may_be_faster[way] else line.rates[way] for line in self._lines)
        return [rate or best for rate in rates]

    def _measure(self, transfer: WatchedTransfer, readings: Sequence[_ByteCounts]) -> None:
        """A bonded transfer is credited with all that the bond carried, which it had to share."""
        first, last = readings[1], readings[-2]
        for way in (DOWN, UP):
            sizes = [reading.own[way] for reading in readings]
            if min(map(int.__sub__, sizes[1:], sizes)) < _LEAST_STEP:
                continue
            moved = last.own[way] - first.own[way]
            if transfer.bonded:
                moved = last.of_bond[way] - first.of_bond[way]
            rates = (self._bonded if transfer.bonded else self._direct)[way]
            earlier = rates.get(transfer.server, _Rate(0.0, 0.0))
            rate = max(8 * moved / (last.time - first.time), earlier.rate)
            remember(rates, transfer.server, _Rate(rate, last.time), _MOST_SERVERS)

    def _judge(self, now: float, way: int) -> None:
        """Find whether the relay is slower for all servers, and not just some server slow."""
        bonded, direct = self._bonded[way], self._direct[way]
        best = _best(bonded) or math.inf
        if len(bonded) < _ENOUGH_SERVERS:
            direct = {address: direct[address] for address in bonded if address in direct}
        rival = _best(direct)
        shortfall = Shortfall(best, rival) if rival and rival > _TOLERANCE * best else None
        if shortfall and not self._shortfalls[way]:
            is_again = now - self._last_shortfall < _LONGEST_MEMORY
            self._memory = min(2 * self._memory, _LONGEST_MEMORY) if is_again else _SHORTEST_MEMORY
        if shortfall:
            self._last_shortfall = now
        self._shortfalls[way] = shortfall
        is_untried = len(bonded) >= _ENOUGH_SERVERS and not rival
        self._is_doubted[way] = is_untried and not self._beats_any_line(best, way)

    def _seems_slower(self, address: Address, way: int) -> bool:
        if self._shortfalls[way] or self._is_doubted[way]:
            return True
        if not (bonded := self._bonded[way].get(address)):
            return False
        if direct := self._direct[way].get(address):
            return direct.rate > _TOLERANCE * bonded.rate
        return not self._beats_any_line(bonded.rate, way)

    def _best_line(self, way: int) -> float | None:
        """The most that one path is taken to carry."""
        known = [
            _UNSEEN * rate if line.may_be_faster[way] else rate
            for line in self._lines
            if (rate := line.rates[way])
        ]
        return max(filter(None, [*known, _best(self._direct[way])]), default=None)

    def _beats_any_line(self, rate: float, way: int) -> bool:
        if any(line.may_be_faster[way] for line in self._lines):  # than the proxy's processor, even
            return False
        return _TOLERANCE * rate > _EFFICIENCY * (self._best_line(way) or math.inf)

    def _sending_times(self, size: int, way: int) -> tuple[float, float]:
        """Seconds that this many bytes take on the best path, and on the bond."""
        best = self._best_line(way) or math.inf
        rates = self._rates(way, best)
        piece = 8 * min(max(size / len(rates), min(size, LONGEST_BODY)), _BLIND_BYTES)
        # The end waits for the slowest path's piece.
        straggling = piece / min(rates) - piece / max(rates)
        return 8 * size / best, max(8 * size / sum(rates), piece / best) / _EFFICIENCY + straggling


def _best(rates: dict[Address, _Rate]) -> float | None:
    return max((entry.rate for entry in rates.values()), default=None)


def _expire(rates: dict[Address, _Rate], before: float) -> None:
    for address in [address for address, entry in rates.items() if entry.time < before]:
        del rates[address]
