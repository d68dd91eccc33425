"""What one direction of a path can carry, learnt from the traffic that it does carry.

Any rate that lasts proves that much capacity. To prove a limit, the path must be seen full, for a
slow server looks the same otherwise. There are two signs of that:

- Its connections take from each other. Where each has a bottleneck of its own, their changes of
  rate add up in the total. Where they share one, the changes cancel.
- Its probes queue. That alone would not do: a probe may end at the modem, or have its own queue.
"""

import math
from collections import deque
from typing import NamedTuple

SLICE = 0.1  # seconds of traffic in one observation

_SUSTAINED = 2  # slices that a rate must last, so that a shaper's burst does not count
_LEAST_CHANGE = 0.1  # of the total: changes below this are packets falling either side of a slice
_CANCELLED = 0.1  # the most of the changes' variance that is left in the total if they cancel
# They do so in about nine slices of ten on a full path, and by chance in one of four on another.
# The log-odds are summed until chance would take most of an hour to get as far.
_ODDS_FOR = math.log(0.9 / 0.25)
_ODDS_AGAINST = math.log(0.1 / 0.75)
_PROOF = 9.0

_MEAN_MEMORY = 100  # slices in which it was full
_LATEST_LASTS = 3.0  # seconds for which a radio link's latest rate says more than its mean
# Without fresh signs of being full, the estimate doubles in this many seconds and then grows ever
# faster, so that a path which was slow is tried again.
_RETRY_TIME = 20.0

FIRST_QUEUE = 0.05  # seconds, assumed until a probe has met this direction's queue


class Slice(NamedTuple):
    rate: float
    change: float  # the sum over connections of their rate's change since the last slice, squared
    unbroken: bool  # packets came without a pause


class Capacity:
    def __init__(self) -> None:
        self.peak = 0.0  # the most that it has sustained
        self.queue = FIRST_QUEUE
        self._unbroken = 0  # slices in a row
        self._evidence = 0.0  # log-odds that it is shared
        self._rates: deque[float] = deque([0.0], maxlen=_SUSTAINED)
        self._mean = self._latest = 0.0  # of its rate when full
        self._times_full = 0
        self._full_at = -math.inf

    @property
    def measured(self) -> bool:
        return self._times_full > 0

    @property
    def flowing(self) -> bool:
        """Whether traffic has been coming without a pause, as it does through a full queue."""
        return self._unbroken >= _SUSTAINED

    def observe(self, now: float, seen: Slice) -> None:
        self._rates.append(seen.rate)
        self._unbroken = self._unbroken + 1 if seen.unbroken else 0
        sustained = min(self._rates)
        self.peak = max(self.peak, sustained)
        if self._is_shared(seen):
            self._was_full(now, sum(self._rates) / _SUSTAINED)
        elif self.measured and sustained > self._known(now):
            self._latest = sustained
            self._mean = max(self._mean, (self._mean + sustained) / 2)

    def queued(self, now: float, seconds: float) -> None:
        """Note that a probe has waited this long in this direction's queue."""
        self.queue += (seconds - self.queue) / 4
        self._was_full(now, sum(self._rates) / _SUSTAINED, slices=4)

    def limited(self, now: float, rate: float) -> None:
        """Note that traffic takes all of the rate that a shaper allows."""
        self._was_full(now, rate)

    def estimate(self, now: float, guess: float) -> float:
        """The capacity in bit/s. `guess` is what to assume of a path that has never been full."""
        most = max(guess, self.peak)
        if not self.measured:
            return most
        growth = 2 ** min(((now - self._full_at) / _RETRY_TIME) ** 2, 64)
        return min(self._known(now) * growth, max(most, self._latest))

    def _known(self, now: float) -> float:
        fresh = math.exp((self._full_at - now) / _LATEST_LASTS)
        return self._mean + (self._latest - self._mean) * fresh

    def _was_full(self, now: float, rate: float, slices: int = 1) -> None:
        if now - self._full_at > _RETRY_TIME:  # what was known has run out
            self._times_full = 0
        self._times_full = min(self._times_full + slices, _MEAN_MEMORY)
        self._mean += (rate - self._mean) * slices / self._times_full
        self._latest = rate
        self._full_at = now

    def _is_shared(self, seen: Slice) -> bool:
        """Whether the newest slice adds to a proof that the connections share a bottleneck."""
        if not self.flowing or seen.change < (_LEAST_CHANGE * seen.rate) ** 2:
            return False
        cancelled = (seen.rate - self._rates[-2]) ** 2 < _CANCELLED * seen.change
        self._evidence = min(
            max(self._evidence + (_ODDS_FOR if cancelled else _ODDS_AGAINST), 0),
            _PROOF + 2 * _ODDS_FOR,
        )
        return cancelled and self._evidence >= _PROOF


class UsualDelay:
    """A path's round trip while its queues are empty."""

    _LEAST_QUEUE = 0.015  # seconds: less than this may be the radio's or the router's doing

    def __init__(self) -> None:
        self.usual = self._spread = 0.0

    def waited(self, round_trip: float, quiet: bool) -> float:
        """The seconds that this probe spent in a queue, or zero if that is within the noise."""
        if not self.usual:
            self.usual = round_trip
        extra = round_trip - self.usual
        if extra > self._LEAST_QUEUE + 4 * self._spread and not quiet:
            return extra
        # A queue that has only just drained must not pass for the path's own delay.
        extra = min(extra, self._LEAST_QUEUE + 4 * self._spread)
        self.usual += extra / (2 if extra < 0 else 16)
        if quiet:
            self._spread += (abs(extra) - self._spread) / 16
        return 0.0
