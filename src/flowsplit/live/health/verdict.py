"""Whether one IP version of one path works. The caller supplies the clock."""

import math

from flowsplit.core.units import show_time
from flowsplit.live.config.model import HealthConfig

# Fewer unanswered probes than this prove nothing, however long ago they left: the daemon may
# have been stopped. This many also end a run of good answers.
_LEAST_LOST = 3

# While an answer is overdue, probes go this much faster, so that loss on a full link does not
# pass for a failure.
_HURRY = 4


class Health:
    """Falls at once with the link, or after `down_after` of silence; rises after `up_after`.

    While `up` is None nothing is known yet, and the first answer is enough.
    """

    def __init__(self, settings: HealthConfig, up: bool | None = None) -> None:
        self.settings, self.up = settings, up
        self.reason = "recovering" if up is False else ""  # why it is down
        self.round_trip: float | None = None
        self.next_probe = 0.0
        self._fault, self._probed = "", False
        self._lost, self._lost_since = 0, math.inf
        self._good_since = math.inf

    def set_link(self, fault: str, probed: bool) -> None:
        if (fault, probed) != (self._fault, self._probed):
            self._lost, self._lost_since, self._good_since = 0, math.inf, math.inf
            self._fault, self._probed, self.round_trip = fault, probed, None
            if self.up is False:
                self.reason = "recovering"

    @property
    def awaiting(self) -> bool:
        return self._lost > 0

    @property
    def overdue(self) -> bool:
        return self._lost >= _LEAST_LOST

    def answering_since(self) -> float:
        """When the present run of answers began; infinite if there is none."""
        return math.inf if self._fault or self.overdue else self._good_since

    def sent(self, now: float, haste: float = 1.0) -> None:
        """The next probe is due `haste` times as soon as usual."""
        overdue = self._lost > 0 and self.up is not False
        self.next_probe = now + self.settings.interval / max(_HURRY * overdue, haste)
        if self.overdue:
            self._good_since = math.inf
        self._lost, self._lost_since = self._lost + 1, min(self._lost_since, now)

    def answered(self, now: float, round_trip: float) -> None:
        self._lost, self._lost_since, self.round_trip = 0, math.inf, round_trip
        if not self._fault:
            self._thrive(now)

    def judge(self, now: float, vouched: bool = False) -> None:
        """If other signs have `vouched` for a path that is up, silent probes do not fail it."""
        if self._fault:
            self.up, self.reason = False, self._fault
        elif not self._probed:
            self._thrive(now)
        elif vouched and self.up:
            pass
        elif self.overdue and now - self._lost_since >= self.settings.down_after:
            self.up, self.round_trip, self._good_since = False, None, math.inf
            self.reason = f"no answer to probes for {show_time(self.settings.down_after)}"

    def _thrive(self, now: float) -> None:
        self._good_since = min(self._good_since, now)
        if self.up is not False or now - self._good_since >= self.settings.up_after:
            self.up, self.reason = True, ""
        else:
            self.reason = "recovering"
