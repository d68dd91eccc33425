"""What a path's own traffic says about it, for one IP version."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

_WINDOW = 10.0  # seconds over which attempts are set against answers
_ANSWER_TIME = 0.5  # seconds that most servers answer within
_LEAST_UNANSWERED = 2  # as one attempt is, once it has been repeated
_DELIVERING = 4  # packets in the last second: more than a stalled sender's retransmissions


class Contacts(NamedTuple):
    """Packets counted since the table was installed. An attempt asks for a first answer."""

    tried_tcp: int = 0
    answered_tcp: int = 0
    tried_udp: int = 0
    answered_udp: int = 0
    delivered: int = 0  # arrivals for connections that are under way


@dataclass
class _Unanswered:
    """Attempts by one protocol since its last answer."""

    attempts: int = 0
    since: float = math.inf  # when they had become too many

    def count(self, now: float, attempts: int, answers: int) -> None:
        self.attempts = 0 if answers else self.attempts + attempts
        self.since = min(self.since, now) if self.attempts >= _LEAST_UNANSWERED else math.inf


@dataclass
class TrafficSigns:
    history: list[tuple[float, Contacts]] = field(default_factory=list)
    tcp: _Unanswered = field(default_factory=_Unanswered)
    udp: _Unanswered = field(default_factory=_Unanswered)

    def counted(self, now: float, contacts: Contacts) -> None:
        before = self.history[-1][1] if self.history else contacts
        grown = Contacts(*(new - old for new, old in zip(contacts, before, strict=True)))
        if min(grown) < 0:  # the counters have restarted
            self.history.clear()
            grown = Contacts()
        self.history.append((now, contacts))
        while self.history[0][0] < now - _WINDOW:
            del self.history[0]
        self.tcp.count(now, grown.tried_tcp, grown.answered_tcp)
        self.udp.count(now, grown.tried_udp, grown.answered_udp)

    def unanswered(self, now: float) -> bool:
        """Whether attempts have gone out, and nothing has come back in time."""
        return now - min(self.tcp.since, self.udp.since) >= _ANSWER_TIME

    def explained(self) -> None:
        """Forget the unanswered attempts, which a cross probe has looked into."""
        self.tcp = _Unanswered()
        self.udp = _Unanswered()

    def shortfall(self, now: float) -> tuple[int, int]:
        """How many recent TCP attempts have had time for an answer, and how many lack one."""
        if not self.history:
            return 0, 0
        first = self.history[0][1]
        last = self.history[-1][1]
        attempts = self._ago(now - _ANSWER_TIME).tried_tcp - first.tried_tcp
        return attempts, attempts - (last.answered_tcp - first.answered_tcp)

    def delivering(self, now: float) -> bool:
        if not self.history:
            return False
        return self.history[-1][1].delivered - self._ago(now - 1).delivered >= _DELIVERING

    def _ago(self, time: float) -> Contacts:
        earlier = (contacts for when, contacts in reversed(self.history) if when <= time)
        return next(earlier, self.history[0][1])
