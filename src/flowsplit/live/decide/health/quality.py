"""Loss, delay and jitter towards one probe target, and whether they make a path bad.

Loss is judged by a running sum of log-likelihood ratios (Page's CUSUM), between a path that loses
a quarter of `max_loss` and one that loses one and a half times it. That needs the fewest probes
for a given rate of false alarms.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

from flowsplit.core.units import show_time
from flowsplit.live.config.model import HealthConfig

LOSSY = "it loses packets"

_LOST = "x"
_ANSWERED = "."
_ALARM = 7.0  # odds of about 1,000 to 1
_MOST_SCORE = 2 * _ALARM  # which takes about a hundred answers in a row to work off
_CLEAR = 4.0  # odds of about 50 to 1 the other way: 30 answers in a row at a `max_loss` of 10%
_OUTAGE = 6  # probes lost in a row: that is a silence, which is judged apart
_MOST_OF_A_RUN = 2  # one glitch is not many losses
_RESENT = 0.9  # seconds: a later answer may be to TCP's second try
_SHOWN = 100  # probes that `loss` is a fraction of
_QUEUED = 0.02  # seconds above the usual round trip that betray a queue
# The best of this many first round trips is the usual one. The very first may have waited for a
# neighbour lookup, for a radio to wake, or for the daemon to finish starting.
_FIRST_PROBES = 4
_SLOW_FOR = 3.0  # seconds for which every answer must be late
_USUAL_MEMORY = 600.0  # seconds in which a longer round trip becomes the usual one


class Fill(NamedTuple):
    """How far our own traffic can explain a path's delay and loss."""

    busy: bool = False  # it carries enough to keep a queue
    half: bool = False  # of its capacity, which a full path does even as TCP backs off
    full: bool = False


@dataclass
class Quality:
    delay: float = 0.0
    jitter: float = 0.0
    usual: float = math.inf  # round trip, with empty queues
    heard: float = -math.inf
    lossy: bool = False
    slow: bool = False
    score: float = 0.0
    balance: float = 0.0  # as `score`, but no loss is excused, and it can fall below zero
    last_round: int | None = None
    last_round_trip: float = 0.0
    outcomes: str = ""  # of recent probes, the latest last
    crossed: float = math.inf  # since when the delay has been on the other side of the limit
    queued_since: float = math.inf  # when it rose past half the limit

    @classmethod
    def degraded(cls, lossy: bool) -> Self:
        """One that loses packets, or else is slow, for a path whose figures were not saved."""
        return cls(lossy=lossy, slow=not lossy, score=_MOST_SCORE if lossy else 0.0)

    @property
    def loss(self) -> float:
        return self.outcomes.count(_LOST) / max(self.samples, 1)

    @property
    def samples(self) -> int:
        return len(self.outcomes)

    @property
    def doubtful(self) -> bool:
        """Whether more has been lost than one probe, and too little to be sure."""
        return self.score > _ALARM / 2

    @property
    def cleared(self) -> bool:
        """Whether so little has been lost that it is hardly a lossy path (Wald's test)."""
        return self.balance <= -_CLEAR

    @property
    def complaint(self) -> str:
        if self.lossy:
            return LOSSY
        if self.slow and self.usual < math.inf:
            return f"its delay is far above the usual {show_time(self.usual)}"
        return "its delay is far above the usual" if self.slow else ""

    def resume(self) -> None:
        """Carry on after a time in which nobody probed."""
        self.last_round = None
        self.crossed = math.inf
        self.queued_since = math.inf

    def answered(
        self, now: float, number: int, round_trip: float, fill: Fill, settings: HealthConfig
    ) -> None:
        missed = 0 if self.last_round is None else number - self.last_round - 1
        if missed == -1 or (missed < 0 and round_trip > _RESENT):
            return
        self.last_round = max(number, self.last_round or 0)
        queued = max(round_trip, self.last_round_trip) > self.usual + _QUEUED
        self._count(missed, fill.full or (fill.busy and queued), settings.max_loss)
        self._time(now, round_trip, fill.half, settings)

    def _count(self, missed: int, excused: bool, max_loss: float) -> None:
        if missed < 0:  # overtaken, and so not lost after all
            missed = -1 if _LOST in self.outcomes else 0
            self.outcomes = self.outcomes.replace(_LOST, "", 1)
        elif missed >= _OUTAGE:
            missed = 0
        self.outcomes = (self.outcomes + _LOST * missed + _ANSWERED)[-_SHOWN:]
        good = max_loss / 4
        bad = min(1.5 * max_loss, 0.9)
        answer = math.log((1 - bad) / (1 - good))
        losses = min(missed, _MOST_OF_A_RUN) * math.log(bad / good)
        evidence = answer + (0 if excused else losses)
        self.score = min(max(self.score + evidence, 0), _MOST_SCORE) if max_loss < 1 else 0.0
        self.balance = min(max(self.balance + answer + losses, -_CLEAR), _MOST_SCORE)
        self.lossy = self.score > (0 if self.lossy else _ALARM)

    def _time(self, now: float, round_trip: float, loaded: bool, settings: HealthConfig) -> None:
        if self.usual == math.inf:
            self.usual = self.delay = self.last_round_trip = round_trip
            self.heard = now
        elif self.samples <= _FIRST_PROBES and round_trip < self.usual:
            self.usual = self.delay = self.last_round_trip = round_trip
        self.delay += (round_trip - self.delay) / 4
        change = abs(round_trip - self.last_round_trip)
        self.jitter += (change - self.jitter) / 16  # as in RFC 3550, 6.4.1
        extra = round_trip - self.usual
        rise = 0 if loaded else min((now - self.heard) / _USUAL_MEMORY, 1)
        self.usual += extra * (0.25 if extra < 0 else rise)
        self.last_round_trip = round_trip
        self.heard = now
        # A satellite's round trip varies by more than a fibre's whole.
        limit = max(settings.max_delay, self.usual / 2)
        self.queued_since = min(self.queued_since, now) if extra > limit / 2 else math.inf
        crossed = extra < limit / 2 if self.slow else extra > limit and not loaded
        self.crossed = min(self.crossed, now) if crossed else math.inf
        if now - self.crossed >= (settings.up_after if self.slow else _SLOW_FOR):
            self.slow = not self.slow
            self.crossed = math.inf
