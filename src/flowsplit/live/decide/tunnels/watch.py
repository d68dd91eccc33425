"""Whether one tunnel delivers, as its probes show."""

import math
from dataclasses import dataclass, field

from flowsplit.live.decide.observation import TunnelAnswer
from flowsplit.relay.tunnels import NARROW_MTU, WIDE_MTU

QUICK = 0.05  # seconds between probes while it matters at once
# A tunnel falters when this many probes in a row are overdue, the first of them by this long. With
# quick probes that is a quarter of a second without an answer, which a queue seldom causes.
_LOST = 3
_LATE = 0.2
_UNKNOWN_ROUND_TRIP = 1.0  # seconds: enough for a handshake over a satellite
_STEADY_AFTER = 1.0  # seconds of answers after faltering, since dropouts come in clusters
_WIDE_TRIES = 4
_MOST_UNANSWERED = 64
# Seconds of silence before each change of port: a dropout has mostly ended by then.
_PORT_PATIENCE = 3.0
_LONGEST_SIZE_PAUSE = 300.0  # seconds between tries of a full packet, which double up to this


@dataclass
class TunnelWatch:
    heard: float = -math.inf
    round_trip: float = _UNKNOWN_ROUND_TRIP  # of the last answer
    least_round_trip: float = math.inf
    last_sent: float = -math.inf
    unanswered: list[float] = field(default_factory=list)  # when each such probe was sent
    falters: bool = False
    answers_since: float = -math.inf  # after it last faltered
    takes_full_size: bool = False
    takes_fragments: bool = False
    size_tries: int = 0
    next_size_try: float = 0.0
    port_changed: float = -math.inf

    def hear(self, answer: TunnelAnswer) -> None:
        if answer.size >= NARROW_MTU:
            self.takes_full_size = True
            self.takes_fragments = self.takes_fragments or answer.size >= WIDE_MTU
            return
        if self.falters:
            self.answers_since = answer.time
        self.falters = False
        self.heard = answer.time
        self.round_trip = answer.time - answer.sent
        self.least_round_trip = min(self.least_round_trip, self.round_trip)
        self.unanswered = [sent for sent in self.unanswered if sent > answer.sent]

    def judge(self, now: float) -> None:
        self.falters = self.falters or now >= self.verdict_due

    @property
    def verdict_due(self) -> float:
        """When it falters, unless an answer comes first."""
        if self.falters or len(self.unanswered) < _LOST:
            return math.inf
        late = max(self.unanswered[0] + _LATE, self.unanswered[_LOST - 1] + QUICK)
        return late + self.round_trip

    @property
    def answers(self) -> bool:
        return self.heard > -math.inf and not self.falters

    @property
    def works(self) -> bool:
        return self.answers and self.takes_full_size

    def is_steady(self, now: float) -> bool:
        return self.works and now - self.answers_since >= _STEADY_AFTER

    def next_probe(self, gap: float) -> float:
        """When a probe is due: after `gap`, or sooner to find out why an answer is overdue."""
        due = self.last_sent + gap
        if self.unanswered and not self.falters and len(self.unanswered) < _LOST:
            overdue = self.unanswered[0] + self.round_trip + QUICK
            return min(due, max(overdue, self.last_sent + QUICK))
        return due

    def note_sent(self, now: float) -> None:
        self.last_sent = now
        if len(self.unanswered) < _MOST_UNANSWERED:
            self.unanswered.append(now)

    def changes_port(self, now: float) -> bool:
        """Whether it is to send from another port now. A NAT whose mapping for the old one has gone
        bad would keep that for as long as the probes come."""
        if not (self.falters and self.unanswered):
            return False
        if now - max(self.unanswered[0], self.port_changed) < _PORT_PATIENCE:
            return False
        self.port_changed = now
        return True

    def sizes_to_try(self, now: float) -> list[int]:
        """Those of the large probes that are to be sent now. They count as sent."""
        sizes = [] if self.takes_full_size else [NARROW_MTU]
        if not self.takes_fragments and self.size_tries < _WIDE_TRIES:
            sizes.insert(0, WIDE_MTU)
        if not (sizes and self.answers and now >= self.next_size_try):
            return []
        self.next_size_try = now + min(2.0 ** min(self.size_tries, 16), _LONGEST_SIZE_PAUSE)
        self.size_tries += 1
        return sizes
