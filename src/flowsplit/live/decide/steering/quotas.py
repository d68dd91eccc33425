"""How much of its monthly allowance each path has used.

The interfaces' own counters are read, so headers, probes and what passes while the daemon is away
all count, as they do for the provider.

The date cannot be trusted: a router without a battery starts in the past, and a bad time server can
send it anywhere. So only the step to the next month is believed at once.
"""

import calendar
import datetime
from dataclasses import dataclass, field

from flowsplit.live.decide.observation import MeterReading

_PROBATION = 3600.0  # seconds for which any other month must last; NTP corrects a clock in minutes


@dataclass
class Usage:
    """What one path has used of its quota, as the usage file has it."""

    since: datetime.date  # the start of the period
    interface: str  # the `identity` of its counter
    counter: int  # the interface's bytes when `used` was last brought up to date
    used: int = 0
    left: tuple[datetime.date, int] | None = None  # the period before, in case the clock returns
    doubted: datetime.date | None = None  # the period that the clock says, if it is not believed

    @property
    def total(self) -> int:
        """The bytes used. While the date is in doubt, the larger of what they might be."""
        return self.used + self.left[1] if self.left and self.left[0] == self.doubted else self.used


@dataclass
class QuotaMemory:
    usage: dict[str, Usage] = field(default_factory=dict)  # by path name
    doubted_since: dict[str, float] = field(default_factory=dict)

    def used(self, name: str) -> int:
        return usage.total if (usage := self.usage.get(name)) else 0

    def count(self, now: float, name: str, day: int, reading: MeterReading) -> None:
        """Take in the counter of the path `name`, whose periods start on this `day`."""
        period = period_start(reading.today, day)
        if name not in self.usage:  # perhaps it was only renamed
            same = [key for key, old in self.usage.items() if old.interface == reading.identity]
            fresh = Usage(period, reading.identity, reading.total)
            self.usage[name] = self.usage.pop(same[0]) if same else fresh
        usage = self.usage[name]
        self._follow_date(now, name, period)
        restarted = reading.identity != usage.interface or reading.total < usage.counter
        usage.used += reading.total if restarted else reading.total - usage.counter
        usage.interface = reading.identity
        usage.counter = reading.total

    def _follow_date(self, now: float, name: str, period: datetime.date) -> None:
        usage = self.usage[name]
        if period == usage.since:
            usage.doubted = None
        elif _follows(usage.since, period) or (usage.doubted and _follows(usage.doubted, period)):
            _enter(usage, period, renew=True)
        elif period != usage.doubted or name not in self.doubted_since:
            usage.doubted = period
            self.doubted_since[name] = now
        elif now - self.doubted_since[name] >= _PROBATION:
            returning = usage.left is not None and usage.left[0] == period
            _enter(usage, period, renew=period > usage.since and not returning)


def period_start(today: datetime.date, day: int) -> datetime.date:
    """The first day of today's period. In a month that is too short for `day`, that is its last."""

    def in_month(date: datetime.date) -> datetime.date:
        return date.replace(day=min(day, calendar.monthrange(date.year, date.month)[1]))

    if in_month(today) <= today:
        return in_month(today)
    return in_month(today.replace(day=1) - datetime.timedelta(1))


def _follows(earlier: datetime.date, later: datetime.date) -> bool:
    return 0 < (later - earlier).days <= 31


def _enter(usage: Usage, period: datetime.date, renew: bool) -> None:
    used = usage.total
    usage.left = (usage.since, usage.used if renew else 0)
    usage.since = period
    usage.used = 0 if renew else used
    usage.doubted = None
