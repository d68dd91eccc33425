"""Which paths are worth having in the bond.

MPTCP gives every path some of a transfer, which then cannot end before the slowest has delivered
its part. So a path costs the time that data waits on it, and adds its share of the rate. It stays
out if the cost is greater even for a transfer of `_LONG_TRANSFER`.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flowsplit.live.decide.bond.memory import Exclusion

_LONG_TRANSFER = 5.0  # seconds
_BURST = 8 * 65536  # bits that MPTCP may give a path at once
_NOTICEABLE = 0.25  # seconds of queue; less may be one lost ping
_DELIVERING = 1e5  # bit/s, above which a path is slow and not dead
# Seconds for which a path stays out. That doubles whenever it is found no better.
_SHORTEST_EXCLUSION = 60.0
_LONGEST_EXCLUSION = 3600.0


class BondCandidate(NamedTuple):
    """A path by which MPTCP reaches the relay. Rates are in bit/s."""

    capacity: float | None  # downstream, as stated or learnt
    rate: float  # what it has just carried for the bond
    peak: float  # the most that it has lately carried for it
    queue: float  # seconds that a ping waits on it


class Membership:
    """Is the only one to change `exclusions`, which are by slot."""

    def __init__(self, exclusions: dict[int, Exclusion]) -> None:
        self._exclusions = exclusions
        self._suspects: set[int] = set()

    def weigh(self, now: float, candidates: Mapping[int, BondCandidate]) -> None:
        """Take in new figures. A path must seem too slow twice in a row."""
        excluded = self.excluded(now, candidates)
        members = {slot: path for slot, path in candidates.items() if slot not in excluded}
        suspects = set(_holding_back(members))
        for slot in suspects & self._suspects:
            seconds = _SHORTEST_EXCLUSION
            last = self._exclusions.get(slot)
            if last and now - last.until < _LONGEST_EXCLUSION:
                seconds = min(2 * last.seconds, _LONGEST_EXCLUSION)
            self._exclusions[slot] = Exclusion(now + seconds, seconds)
        self._suspects = suspects

    def excluded(self, now: float, candidates: Mapping[int, BondCandidate]) -> set[int]:
        """The slots of those that stay out. If no better path is left, none does."""
        slow = {slot for slot, exclusion in self._exclusions.items() if now < exclusion.until}
        slow = (slow & candidates.keys()) | set(_too_narrow(candidates))
        return slow if len(slow) < len(candidates) else set()


def _too_narrow(candidates: Mapping[int, BondCandidate]) -> Iterator[int]:
    """Those on which even one burst waits too long."""
    capacities = {slot: path.capacity for slot, path in candidates.items() if path.capacity}
    for slot, capacity in capacities.items():
        cost = _BURST / capacity - _BURST / max(capacities.values())
        if cost > _LONG_TRANSFER * capacity / sum(capacities.values()):
            yield slot


def _holding_back(members: Mapping[int, BondCandidate]) -> Iterator[int]:
    """Those whose queue is too long for what they are delivering."""
    for slot, path in members.items():
        others = [other for other_slot, other in members.items() if other_slot != slot]
        if others and path.rate > _DELIVERING:
            cost = path.queue - max(others, key=lambda other: other.peak).queue
            share = path.rate / (path.rate + sum(other.peak for other in others))
            if cost > max(_LONG_TRANSFER * share, _NOTICEABLE):
                yield slot
