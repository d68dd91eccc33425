"""Whether one IP version of one path works."""

import math
from dataclasses import dataclass

from flowsplit.core.units import show_time
from flowsplit.live.config.model import HealthConfig
from flowsplit.live.decide.health.uplinks import Fault

# Fewer unanswered probes than this prove nothing, however long ago they left: the daemon may
# have been stopped. This many also end a run of good answers.
_LEAST_LOST = 3

# While an answer is overdue, probes go this much faster, so that loss on a full link does not
# pass for a failure.
_OVERDUE_SPEEDUP = 4

RECOVERING = "recovering"


@dataclass
class Verdict:
    """Whether a link is up. It goes down at once with a fault, or after `down_after` of silence,
    and comes up after working for `up_after`.

    While `up` is None nothing is known yet, and the first answer is enough.
    """

    up: bool | None = None
    reason: str = ""  # why it is down
    tried: bool = False  # it has had a chance to work
    fault: Fault = Fault.NONE
    probed: bool = False
    round_trip: float | None = None
    next_probe: float = 0.0
    lost: int = 0  # probes since the last answer
    lost_since: float = math.inf
    good_since: float = math.inf

    def set_link(self, fault: Fault, probed: bool) -> None:
        if (fault, probed) == (self.fault, self.probed):
            return
        self.fault = fault
        self.probed = probed
        self.round_trip = None
        self.good_since = math.inf
        self.forget_losses()
        if not self.tried:  # a first lease is no recovery, and need not wait like one
            self.up = None
        elif self.up is False:
            self.reason = RECOVERING

    def forget_losses(self) -> None:
        self.lost = 0
        self.lost_since = math.inf

    @property
    def overdue(self) -> bool:
        return self.lost >= _LEAST_LOST

    def answering_since(self) -> float:
        """When the present run of answers began; infinite if there is none."""
        return math.inf if self.fault or self.overdue else self.good_since

    def sent(self, now: float, settings: HealthConfig, speedup: float = 1.0) -> None:
        """Count a round of probes. The next is due `speedup` times as soon as usual."""
        if self.lost and self.up is not False:
            speedup = max(speedup, _OVERDUE_SPEEDUP)
        self.next_probe = now + settings.interval / speedup
        if self.overdue:
            self.good_since = math.inf
        self.lost += 1
        self.lost_since = min(self.lost_since, now)

    def answered(self, now: float, round_trip: float, settings: HealthConfig) -> None:
        self.forget_losses()
        self.round_trip = round_trip
        if not self.fault:
            self._works(now, settings)

    def judge(self, now: float, settings: HealthConfig, traffic_seen: bool = False) -> None:
        """Update the verdict. With `traffic_seen`, silent probes do not fail a path that is up."""
        silent = self.overdue and now - self.lost_since >= settings.down_after
        if self.fault:
            self.up = False
            self.reason = str(self.fault)
        elif not self.probed:
            self._works(now, settings)
        elif silent and not (traffic_seen and self.up):
            self.up = False
            self.tried = True
            self.reason = f"no answer to probes for {show_time(settings.down_after)}"
            self.round_trip = None
            self.good_since = math.inf

    def _works(self, now: float, settings: HealthConfig) -> None:
        self.tried = True
        self.good_since = min(self.good_since, now)
        self.up = self.up is not False or now - self.good_since >= settings.up_after
        self.reason = "" if self.up else RECOVERING
