"""Finds out whether a path is to blame for unanswered connections, or their destinations are.

It asks a few witnesses, which are far ends that the LAN has lately called, both through the path
and through another. Only one that answers the other and not this one speaks against the path. So
a host that calls dead addresses proves nothing, and a modem that answers pings hides nothing.
"""

import math
from collections.abc import Callable, Sequence

from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.values import Address, Target
from flowsplit.live.health.probes import Answer, Prober
from flowsplit.live.health.quality import Fill, Quality

MakeProber = Callable[[Sequence[Target], Callable[[float, Answer], None]], Prober]

_QUICK, _SLOW = 0.1, 1.0  # seconds between rounds: until there is a verdict, and while it stands
_LEAST_CONFIRMED = 3  # answers by the other path, with none by this one
_HURRIED = 60.0  # seconds after which rounds slow down, and the lack of an alarm clears a path
_WITNESS_LOST = 3.0  # seconds without an answer by either path


def witnesses(contacts: Sequence[tuple[Address, int, int]]) -> list[Target]:
    """A ping, which troubles nobody, and in case that is blocked the service that was called."""
    targets = []
    for address, protocol, port in contacts:
        targets.append(Target("ping", address))
        if protocol == 6 or port == 443:  # QUIC's servers answer TCP too
            targets.append(Target("tcp", address, port))
        elif port == 53:
            targets.append(Target("dns", address, port))
    return list(dict.fromkeys(targets))


class Inquiry:
    """If `thorough`, it goes on after the first answer, to measure the loss. Without a
    `control` it can only clear the path."""

    def __init__(
        self,
        now: float,
        targets: Sequence[Target],
        suspect: MakeProber,
        control: MakeProber | None,
        thorough: bool,
    ) -> None:
        self.due, self.thorough, self.quality, self.fill = now, thorough, Quality(), Fill()
        self.settings = HealthConfig()
        self.binding = True  # or else silence proves nothing, and it only finds out if it would
        self.heard = -math.inf  # when a witness last answered through the path
        self._start = self._control_heard = now
        self._confirmed: list[float] = []  # answers by the other path since then
        self._witness: Target | None = None
        self._suspect = suspect(targets, self._answered)
        try:
            self._control = control(targets, self._control_answered) if control else None
        except OSError:
            self._suspect.close()
            raise

    @property
    def accusing(self) -> bool:
        """A witness has answered the other path twice, and this one not at all."""
        return self.binding and len(self._confirmed) >= 2 and self.heard == -math.inf

    def condemns(self, now: float) -> bool:
        silent = now - max(self.heard, self._start) >= self.settings.down_after
        return self.binding and silent and len(self._confirmed) >= _LEAST_CONFIRMED

    def is_over(self, now: float) -> bool:
        last = max(self.heard, self._control_heard if self.binding else self._start)
        if now - last > max(_WITNESS_LOST, self.settings.down_after):
            return True
        enough = not self.thorough or self.quality.cleared or now - self._start >= _HURRIED
        return now - self.heard < _SLOW and enough and not self.quality.score

    def send(self, now: float) -> None:
        self._suspect.send(now)
        if self._control and now - max(self.heard, self._start) > 2 * _QUICK:
            self._control.send(now)
        pinged = self._witness is not None and self._witness.kind == "ping"
        hurried = not self.condemns(now) and now - self._start < _HURRIED
        self.due = now + (
            _QUICK if self._witness and hurried else _SLOW / (4 if hurried or pinged else 1)
        )

    def close(self) -> None:
        self._suspect.close()
        if self._control:
            self._control.close()

    def _answered(self, now: float, answer: Answer) -> None:
        if not answer.good:
            return
        self.heard = now
        self._confirmed.clear()
        if self._witness is None:
            self._witness = answer.target
            for prober in filter(None, (self._suspect, self._control)):
                prober.targets = [answer.target]
        if answer.target == self._witness:
            self.quality.answered(now, answer.number, answer.round_trip, self.fill, self.settings)

    def _control_answered(self, now: float, answer: Answer) -> None:
        if not answer.good:
            return
        self._control_heard = now
        if not self._confirmed or now - self._confirmed[-1] > _QUICK / 2:  # one for each round
            self._confirmed = [*self._confirmed[1 - _LEAST_CONFIRMED :], now]
