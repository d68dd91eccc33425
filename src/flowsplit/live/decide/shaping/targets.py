"""Which of a shaped path's targets its rate follows."""

import math
from collections import defaultdict
from collections.abc import Sequence

from flowsplit.live.config.model import is_private
from flowsplit.live.config.values import Target
from flowsplit.live.decide.observation import Answer
from flowsplit.live.decide.shaping.delay import QueueDelay

_PATIENCE = 3.0  # seconds by which a target's last answer may be older than another's
_COMPARED = 3  # answers of each, at least


class TargetChoice:
    """Compares the targets by their answers to the path's usual probes."""

    def __init__(self) -> None:
        self.target: Target | None = None
        self.delays: dict[Target, QueueDelay] = defaultdict(QueueDelay)

    def hear(self, answer: Answer, targets: Sequence[Target], idle: bool) -> bool:
        """Returns whether it has chosen another."""
        self.delays[answer.target].hear(answer, idle)
        working = [t for t in targets if self._answered(t) >= answer.time - _PATIENCE]
        if not working:
            return False
        best = min(map(_drawbacks, working))
        fit = [target for target in working if _drawbacks(target) == best]
        before = self.target
        if before is None or before not in fit:
            self.target = fit[0]
        else:
            self.target = next((t for t in fit if self._is_slower(before, t)), before)
        return self.target != before

    def _answered(self, target: Target) -> float:
        waits = self.delays[target].waits
        return waits[-1].answered if waits else -math.inf

    def _is_slower(self, target: Target, other: Target) -> bool:
        """Whether it has lately always waited longer. The line's queue would delay both."""
        own, others = ([wait.seconds for wait in self.delays[t].waits] for t in (target, other))
        if min(len(own), len(others)) < _COMPARED:
            return False
        return min(own) > max(others) + self.delays[other].tolerance


def lightest(target: Target) -> Target:
    """A probe that takes as long as this one to be answered, and asks for no page."""
    return Target("tcp", target.address, target.port) if target.kind == "http" else target


def _drawbacks(target: Target) -> tuple[bool, bool]:
    """It may be the modem, before the queue. And some providers let pings pass their queues."""
    is_near = target.address.is_link_local or is_private(target.address)
    return is_near, target.kind == "ping"
