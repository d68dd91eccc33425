"""Finds out whether a path is to blame for unanswered connections, or their destinations are.

It probes a few far ends that the LAN has lately tried to reach, both through the path and through
another, the control. Only one that answers the control and not this path counts against it. So a
host that connects to dead addresses proves nothing, and a modem that answers pings hides nothing.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from flowsplit.core.keys import TCP
from flowsplit.live.config.model import HealthConfig
from flowsplit.live.config.values import Target
from flowsplit.live.decide.health.quality import Fill, Quality
from flowsplit.live.decide.observation import Answer, FarEnd

# Seconds between rounds.
_QUICK = 0.1  # to one far end, until there is a verdict: 30 answers can clear a path
_SEARCHING = 0.25  # to all far ends, or to one that is only pinged
_SLOW = 1.0  # to a service, while the verdict stands
_LEAST_CONFIRMED = 3  # answers by the control, with none by this path: as many as for probes
_HURRIED = 60.0  # seconds after which rounds slow down, and the lack of an alarm clears a path
_GIVE_UP_AFTER = 3.0  # seconds without an answer by either path


def targets_at(far_ends: Iterable[FarEnd]) -> tuple[Target, ...]:
    """For each far end a ping, and in case that is blocked, the service that the LAN used."""
    targets = []
    for address, protocol, port in far_ends:
        targets.append(Target("ping", address))
        if protocol == TCP or port == 443:  # QUIC's servers answer TCP too
            targets.append(Target("tcp", address, port))
        elif port == 53:
            targets.append(Target("dns", address, port))
    return tuple(dict.fromkeys(targets))


@dataclass
class CrossProbe:
    start: float
    targets: tuple[Target, ...]  # once one has answered, that one alone
    control: int | None  # the other path's slot; without one, this path can only be cleared
    thorough: bool  # it goes on after the first answer, to measure the loss
    conclusive: bool = True  # or else silence proves nothing, and only an answer counts
    quality: Quality = field(default_factory=Quality)
    due: float = 0.0
    rounds: int = 0
    control_rounds: int = 0
    heard: float = -math.inf  # when a far end last answered through the path
    control_heard: float = -math.inf
    confirmed: list[float] = field(default_factory=list)  # the control's answers since `heard`

    @property
    def is_failing(self) -> bool:
        """Whether a far end has answered the control twice, and this path not at all."""
        return self.conclusive and len(self.confirmed) >= 2 and self.heard == -math.inf

    def has_failed(self, now: float, settings: HealthConfig) -> bool:
        silent = now - max(self.heard, self.start) >= settings.down_after
        return self.conclusive and silent and len(self.confirmed) >= _LEAST_CONFIRMED

    def is_over(self, now: float, settings: HealthConfig) -> bool:
        last = max(self.start, self.heard, self.control_heard if self.conclusive else self.start)
        if now - last > max(_GIVE_UP_AFTER, settings.down_after):
            return True
        enough = not self.thorough or self.quality.cleared or now - self.start >= _HURRIED
        return now - self.heard < _SLOW and enough and not self.quality.score

    def send(self, now: float, settings: HealthConfig) -> None:
        self.rounds += 1
        if now - max(self.heard, self.start) > 2 * _QUICK:
            self.control_rounds += 1
        chosen = self.heard > -math.inf
        if not self.has_failed(now, settings) and now - self.start < _HURRIED:
            pause = _QUICK if chosen else _SEARCHING
        else:
            pause = _SEARCHING if chosen and self.targets[0].kind == "ping" else _SLOW
        self.due = now + pause

    def answered(self, answer: Answer, fill: Fill, settings: HealthConfig) -> None:
        if self.heard == -math.inf:
            self.targets = (answer.target,)
        self.heard = answer.time
        self.confirmed.clear()
        if answer.target in self.targets:
            self.quality.answered(answer.time, answer.number, answer.round_trip, fill, settings)

    def control_answered(self, now: float) -> None:
        self.control_heard = now
        if not self.confirmed or now - self.confirmed[-1] > _QUICK / 2:  # one for each round
            self.confirmed = [*self.confirmed, now][-_LEAST_CONFIRMED:]
