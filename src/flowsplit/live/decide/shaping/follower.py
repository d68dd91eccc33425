"""One shaped path: which of its directions a delay is in, and what its line then delivers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from statistics import median
from typing import NamedTuple

from flowsplit.live.decide.observation import Answer, QueueCounts
from flowsplit.live.decide.shaping.delay import SURELY_QUEUED, QueueDelay, Wait
from flowsplit.live.decide.shaping.inbound import InboundControl
from flowsplit.live.decide.shaping.rate import TCP_GROWTH, RateControl
from flowsplit.live.decide.shaping.standoff import Standoff

IN, OUT = WAYS = (0, 1)

_BUSY = 150e3  # bit/s: more than a call
_BUSY_LASTS = 2.0  # seconds, so that a line which has stalled is still watched closely
_LATE_PROBES = 2  # in a row that prove a queue. One may have met a retransmission by radio.
_MEASURED_OVER = 0.25  # seconds
_FRESH = 0.6  # seconds for which an answer says that there is no queue: more than between two
_SILENCE = 5.0  # seconds without an answer, after which nothing is known of the line
_SILENCE_IN_QUEUE = 20.0  # the same after late answers: the probes may all be in a stalled modem
_LEVEL_FOR = 0.6  # seconds in which a deep cut would have shrunk a queue of ours by 150 ms
_DOUBT = 0.4  # seconds of late probes before light traffic is slowed: longer than a radio's spikes
_FIRST_DOUBT = 1.5  # the same for short waits, if the line has never been found full
_LOAD_OVER = 1.0  # seconds
_LINE_FULL = 0.96  # of the rate before
_TRIAL = 0.3  # seconds, beyond two round trips, in which a cut shows if its direction was right
_LOADED_MEMORY = 40  # probes
_FRAME = 12_000  # bits


class Suspicion(NamedTuple):
    """A direction that is slowed down, to see whether the queue is its own."""

    way: int
    since: float
    arriving: float  # bit/s that then came in


@dataclass
class LateSpell:
    """A time in which all probes are late."""

    start: float
    crowded_at: float  # when a cut last left the line no room to drain a queue
    suspicions: list[Suspicion] = field(default_factory=list)


class LineFollower:
    """`stated` and `known` are capacities in bit/s, in and out: as in the config, where none is
    infinity, and as last measured."""

    def __init__(self, stated: Sequence[float], known: Sequence[float | None]) -> None:
        self.inbound = InboundControl(known[IN] or stated[IN])
        self.ways = [self.inbound, RateControl(known[OUT] or stated[OUT])]
        self.measured = list(known)
        self.loaded_delay: float | None = None  # the probes' mean wait, when it was last full
        self.standoff = Standoff()
        self._stated = stated
        self._delay = QueueDelay()
        self._spell: LateSpell | None = None
        self._busy_at = -math.inf
        self._counted_at: float | None = None
        self._unheard = 0.0  # seconds of traffic since the last answer
        self._judged_to = -math.inf  # the time of the last answer that was acted on

    @property
    def is_unheard(self) -> bool:
        """Whether traffic has long been flowing without any answer to a probe."""
        is_cut = any(way.is_cut for way in self.ways)
        return self._unheard > (_SILENCE_IN_QUEUE if is_cut else _SILENCE)

    @property
    def round_trip(self) -> float:
        """That of the empty line, or zero if no probe has been answered."""
        return self._delay.shortest

    def is_busy(self, now: float) -> bool:
        return now - self._busy_at < _BUSY_LASTS

    def retarget(self, delay: QueueDelay) -> None:
        """Prepare for the answers of another target, whose round trip is another."""
        self._delay = delay
        self._spell = None
        self.standoff = Standoff()

    def hear(self, answer: Answer) -> None:
        self._unheard = 0.0
        self._delay.hear(answer, idle=not self.is_busy(answer.time))
        if self._delay.waits and any(answer.time - way.full_at < _FRESH for way in self.ways):
            seconds = self._delay.waits[-1].seconds
            mean = seconds if self.loaded_delay is None else self.loaded_delay
            self.loaded_delay = mean + (seconds - mean) / _LOADED_MEMORY

    def count(self, now: float, queues: Sequence[QueueCounts]) -> None:
        """Take in our two queues' counters, and set the rates."""
        elapsed = min(now - (now if self._counted_at is None else self._counted_at), _FRESH)
        self._counted_at = now
        for way, queue in zip(self.ways, queues, strict=True):
            way.meter.count(now, queue)
            if way.meter.rates(now, _MEASURED_OVER).offered > _busy_rate(way):
                self._busy_at = now
        if not self.is_busy(now):  # a metered path is then hardly probed
            self._unheard = 0.0
        self._unheard += elapsed
        if self.is_unheard:
            self._forget()
        self.standoff.review(now, self._delay)
        self._judge(now, elapsed)
        waits = [_part(wait, IN) for wait in self._delay.waits]
        self.inbound.review(now, elapsed, median(waits) if waits else 0.0)

    def _judge(self, now: float, elapsed: float) -> None:
        waits = self._delay.waits
        late = [self._late(way) for way in WAYS]
        is_fresh = bool(waits) and now - waits[-1].answered < _FRESH
        for way, control in enumerate(self.ways):
            control.follow(now, elapsed, is_fresh and not late[way], self.round_trip)
        if self.standoff.is_on or not any(late):
            self._spell = None
        if self.standoff.is_on or not is_fresh or waits[-1].answered == self._judged_to:
            return
        self._judged_to = waits[-1].answered
        queued = [way for way in WAYS if len(late[way]) >= _LATE_PROBES]
        if not queued:
            return
        spell = self._spell = self._spell or LateSpell(start=now, crowded_at=now)
        loaded = self._loaded(now, queued)
        if self._is_vain(now, loaded, spell):
            self._give_up(now)
            return
        for way in self._blamed(now, loaded, spell):
            if self._is_passing(now, way, late[way]):
                continue
            seconds = _part(late[way][0], way)
            delivered = self._delivered(way, late[way])
            capacity = self.ways[way].capacity
            if delivered < capacity < math.inf and self._delay.may_be_jitter(seconds):
                delivered = capacity  # since jitter also holds packets back for a moment
            self.ways[way].queued(now, delivered, seconds, self.round_trip)
            self._note(way)

    def _undo(self, way: int) -> None:
        if self.ways[way].is_cut:
            self.ways[way].undo()
            self._note(way)

    def _note(self, way: int) -> None:
        capacity = self.ways[way].capacity
        self.measured[way] = capacity if capacity < math.inf else None

    def _forget(self) -> None:
        for control, capacity in zip(self.ways, self._stated, strict=True):
            control.restart(capacity)
        self.measured = [None, None]

    def _late(self, way: int) -> list[Wait]:
        """The probes that have been late in a row, the latest first. On a slow line they may
        wait for a packet or two without any queue."""
        limit = self._delay.tolerance + _FRAME / min(control.uncut_rate for control in self.ways)
        return list(takewhile(lambda w: _part(w, way) > limit, reversed(self._delay.waits)))

    def _is_passing(self, now: float, way: int, late: list[Wait]) -> bool:
        """Whether the delay may well end without a cut. Answers that come in a bunch were held
        by a radio's pause, which is over. And traffic below its limit is seldom the cause."""
        control = self.ways[way]
        last, before = late[:2]
        is_bunch = last.answered - before.answered < (last.sent - before.sent) / 2
        doubt = 0.0 if control.was_full(now) else _DOUBT
        if control.rate == math.inf and _part(last, way) < SURELY_QUEUED:
            doubt = _FIRST_DOUBT
        is_doubtful = last.answered - late[-1].answered < doubt
        return not control.is_cut and (is_bunch or is_doubtful)

    def _is_vain(self, now: float, loaded: list[int], spell: LateSpell) -> bool:
        """Whether the delay has stayed while the traffic was cut deeply. A queue of ours would
        have shrunk, so this is a longer route or someone else's queue."""
        if not loaded or not all(self.ways[way].has_room(now) for way in loaded):
            spell.crowded_at = now
        if now - spell.crowded_at < self._delay.base + _LEVEL_FOR:
            return False
        growth = self._delay.growth(now - _LEVEL_FOR)
        return -self._delay.tolerance < growth < TCP_GROWTH * _LEVEL_FOR

    def _give_up(self, now: float) -> None:
        if self._delay.growth(now - _LEVEL_FOR) > self._delay.tolerance / 2:  # as no route does
            self.standoff.begin(now, self._delay, any(way.is_restless for way in self.ways))
        self._delay.rebase()
        for way, control in enumerate(self.ways):
            self._undo(way)
            if self.standoff.is_on:
                control.stand_aside()
                self._note(way)

    def _loaded(self, now: float, queued: list[int]) -> list[int]:
        """Those of the directions with late probes whose traffic could be the cause."""
        rates = [way.meter.rates(now, _LOAD_OVER) for way in self.ways]
        if self._delay.waits[-1].outward is not None:
            return [way for way in queued if rates[way].offered > _busy_rate(self.ways[way])]
        # A round trip does not say where it waited. Acknowledgements alone seldom fill a line.
        return [way for way in queued if rates[way].data > _busy_rate(self.ways[way])]

    def _blamed(self, now: float, loaded: list[int], spell: LateSpell) -> list[int]:
        """Those that are to slow down."""
        is_unclear = len(loaded) == len(WAYS) and self._delay.waits[-1].outward is None
        return self._suspects(now, spell) if is_unclear else loaded

    def _suspects(self, now: float, spell: LateSpell) -> list[int]:
        """Try one direction. If that does not help, restore it and try the other, and then both."""
        arriving = self.ways[IN].meter.rates(now, _MEASURED_OVER).offered
        tried = spell.suspicions
        if not tried:
            tried.append(Suspicion(self._likelier(arriving), now, arriving))
        last = tried[-1]
        # What keeps coming as fast in spite of a cut comes out of a queue.
        is_draining = last.way == IN and arriving > _LINE_FULL * last.arriving
        # A queue goes on growing for a round trip after the cut, so it is its peak that counts.
        waits = [wait.seconds for wait in self._delay.waits if wait.answered > last.since]
        has_shrunk = bool(waits) and waits[-1] < max(waits) - self._delay.tolerance / 2
        helps = is_draining or has_shrunk
        trial = _TRIAL + 2 * self._delay.base
        if now - spell.start > 3 * trial:
            return list(WAYS)
        if helps or now - last.since < trial or len(tried) == len(WAYS):
            return [last.way]
        self._undo(last.way)
        tried.append(Suspicion(OUT if last.way == IN else IN, now, arriving))
        return [tried[-1].way]

    def _likelier(self, arriving: float) -> int:
        """The direction that is the further beyond its capacity, or not known to have one."""
        loads = (max(arriving, self.ways[IN].rate), self.ways[OUT].rate)
        parts = [
            load / known if known else math.inf
            for load, known in zip(loads, self.measured, strict=True)
        ]
        return IN if parts[IN] >= parts[OUT] else OUT

    def _delivered(self, way: int, late: list[Wait]) -> float:
        """The bit/s that the line has carried between two probes that both met its queue."""
        last = late[0]
        recent = sum(wait.answered >= last.answered - _MEASURED_OVER for wait in late)
        first = late[max(recent, _LATE_PROBES) - 1]
        meter = self.ways[way].meter
        if way == IN:  # the line was busy, too, for as long as the first of them waited
            start = first.answered - min(_part(first, IN), _MEASURED_OVER / 2)
            grown = meter.between(start, last.answered)
            return grown.offered / max(grown.time, 1e-3)
        through = (last.sent + _part(last, OUT)) - (first.sent + _part(first, OUT))
        sent = meter.between(first.sent, last.sent).sent
        return sent / max(through, (last.sent - first.sent) / 2, 1e-3)


def _busy_rate(control: RateControl) -> float:
    """The bit/s from which traffic may fill this direction."""
    return min(_BUSY, control.rate / 2)


def _part(wait: Wait, way: int) -> float:
    """The seconds that a probe may have waited in this direction."""
    if wait.outward is None:
        return wait.seconds
    return wait.outward if way == OUT else wait.seconds - wait.outward
