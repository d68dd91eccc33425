"""What a path's own traffic says about it, for one IP version. The caller supplies the clock."""

import math
from collections import deque
from typing import NamedTuple

_WINDOW = 10.0  # seconds over which calls are set against answers
_ANSWER_TIME = 0.5  # seconds that most servers answer within
_LEAST_UNANSWERED = 2  # as one call is, once it has been repeated
_DELIVERING = 4  # packets in the last second: more than a stalled sender's retransmissions


class Contacts(NamedTuple):
    """Packets counted since the table was installed. A call asks for a first answer."""

    called_tcp: int = 0
    answered_tcp: int = 0
    called_udp: int = 0
    answered_udp: int = 0
    delivered: int = 0  # arrivals for connections that are under way


class TrafficSigns:
    def __init__(self) -> None:
        self._history: deque[tuple[float, Contacts]] = deque()
        self._unanswered = [0, 0]  # calls since the last answer, by TCP and by UDP
        self._since = [math.inf, math.inf]  # when they had become too many

    def counted(self, now: float, contacts: Contacts) -> None:
        history = self._history
        before = history[-1][1] if history else contacts
        if any(new < old for new, old in zip(contacts, before, strict=True)):  # they have restarted
            history.clear()
            before = contacts
        history.append((now, contacts))
        while history[0][0] < now - _WINDOW:
            history.popleft()
        for kind in (0, 1):
            calls, answers = (contacts[n] - before[n] for n in (2 * kind, 2 * kind + 1))
            self._unanswered[kind] = 0 if answers else self._unanswered[kind] + calls
            many = self._unanswered[kind] >= _LEAST_UNANSWERED
            self._since[kind] = min(self._since[kind], now) if many else math.inf

    def unanswered(self, now: float) -> bool:
        """Whether calls have gone out, and nothing has come back in time."""
        return now - min(self._since) >= _ANSWER_TIME

    def explained(self) -> None:
        """Those calls have been looked into."""
        self._unanswered, self._since = [0, 0], [math.inf, math.inf]

    def shortfall(self, now: float) -> tuple[int, int]:
        """The recent TCP calls that have had time for an answer, and how many too few there are."""
        if not self._history:
            return 0, 0
        first, last = self._history[0][1], self._history[-1][1]
        calls = self._ago(now - _ANSWER_TIME).called_tcp - first.called_tcp
        return calls, calls - (last.answered_tcp - first.answered_tcp)

    def delivering(self, now: float) -> bool:
        if not self._history:
            return False
        return self._history[-1][1].delivered - self._ago(now - 1).delivered >= _DELIVERING

    def _ago(self, time: float) -> Contacts:
        earlier = (contacts for when, contacts in reversed(self._history) if when <= time)
        return next(earlier, self._history[0][1])
