"""One link's time in multipath mode: the deviations that relieve it, and their return."""

import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from flowsplit.network.dmlb.comeback import Comeback
from flowsplit.network.dmlb.messages import Deviation, Withdrawal
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.dmlb.view import NetworkView

# A change in utilisation of this size is taken to be real: a step moves 5% of the bins by default.
_NOTICEABLE = 0.05
# After a relapse (see `Episode`), retry in this many intervals even if no load has fallen. That is
# a quarter of an hour by default, so that the overload which a retry may cause stays rare.
_RETRY = 90
# A return is judged at the next step alone. Half an interval more allows for a late timer.
_JUDGED_WITHIN = 1.5


class Episode:
    """Bins return only where the router expects room. It can be wrong, as when others return
    theirs to the same link at once. Such a relapse would repeat for ever under the same load, so
    it suspends the return until the load falls."""

    def __init__(self, link: int, view: NetworkView, settings: DmlbSettings) -> None:
        self._link = link
        self._view = view
        self._settings = settings
        # For each destination, the deviation of each bin that has one, oldest first.
        self.standing: dict[int, dict[int, Deviation]] = defaultdict(dict)
        self._calm_since = math.inf
        self._returned = -math.inf  # when bins last came back,
        self._load_before = np.zeros(0)  # and every link's load until then
        self._suspended_until = -math.inf

    def add(self, deviation: Deviation) -> list[Withdrawal]:
        """Returns the withdrawals of this episode's earlier orders for the same bins."""
        standing = self.standing[deviation.destination]
        withdrawals = _take_back(standing, [b for b in deviation.bins if b in standing])
        standing |= dict.fromkeys(deviation.bins, deviation)
        return withdrawals

    def forget(self, deviation: Deviation) -> None:
        standing = self.standing[deviation.destination]
        for bin_ in deviation.bins:
            if bin_ in standing and standing[bin_].id == deviation.id:
                del standing[bin_]

    def resume(self) -> None:
        """Forget the last return, and any relapse that followed it."""
        self._returned = -math.inf
        self._suspended_until = -math.inf

    def wind_down(self, now: float, comeback: Comeback) -> list[Withdrawal]:
        """Once the link has been calm for the hold time, take some bins back, the latest first."""
        settings = self._settings
        if now - self._returned < _JUDGED_WITHIN * settings.interval and self._has_relapsed():
            self._suspended_until = now + _RETRY * settings.interval
        calm = self._view.utilisation(self._link) < settings.back
        self._calm_since = min(self._calm_since, now) if calm else math.inf
        if now - self._calm_since < settings.hold or not any(self.standing.values()):
            return []
        if now < self._suspended_until and not self._has_eased():
            return []
        withdrawals = []
        for standing in self.standing.values():
            latest = list(standing)[-settings.moves :]
            fitting = [b for b in reversed(latest) if comeback.admits(standing[b], b)]
            withdrawals += _take_back(standing, fitting)
        if withdrawals:
            self._returned = now
            self._load_before = self._view.load.copy()
            self._suspended_until = -math.inf
        return withdrawals

    def _has_relapsed(self) -> bool:
        capacity = self._view.capacity
        load = self._view.load
        critical = load > self._settings.threshold * capacity
        return bool((critical & (load - self._load_before > _NOTICEABLE * capacity)).any())

    def _has_eased(self) -> bool:
        """Whether this link and its detours together carry less than before the last return."""
        paths = (old.path for standing in self.standing.values() for old in standing.values())
        fall = (self._load_before - self._view.load)[list({self._link}.union(*paths))]
        return bool(fall.sum() > _NOTICEABLE * self._view.capacity[self._link])


def _take_back(standing: dict[int, Deviation], bins: Iterable[int]) -> list[Withdrawal]:
    taken = defaultdict(list)
    for bin_ in bins:
        taken[standing.pop(bin_).id].append(bin_)
    return [Withdrawal(id_, tuple(its_bins)) for id_, its_bins in taken.items()]
