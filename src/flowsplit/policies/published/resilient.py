"""Linux's resilient next-hop groups (net/ipv4/nexthop.c), whose buckets are our bins."""

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import within
from flowsplit.core.units import Seconds
from flowsplit.policies.base import FailoverPolicy, Moves, View

_LONGEST_TIMER = 86_400.0  # more is taken for a mistaken unit
_ROUNDING = 1e-9  # so that a half which floats put just below it still rounds up


class Resilient(FailoverPolicy):
    """Hashing by weight that spares running flows when the paths change. It ignores the load.

    A failed path's bins move at once. A bin of a path that has too many moves only when it has
    been silent for `idle_timer`, or when the table has been out of balance for `unbalanced_timer`,
    unless that is zero. The options and their defaults are those of `ip nexthop`.
    """

    def __init__(self, idle_timer: Seconds = 120.0, unbalanced_timer: Seconds = 0.0) -> None:
        within("idle_timer", idle_timer, 0, _LONGEST_TIMER)
        within("unbalanced_timer", unbalanced_timer, 0, _LONGEST_TIMER)
        self.idle_timer = idle_timer
        self.unbalanced_timer = unbalanced_timer
        self._unbalanced_since: float | None = None

    def layout(self, bins: int, targets: Floats) -> Ints:
        return _takers(_wanted(bins, targets))

    def decide(self, view: View) -> Moves:
        held = np.bincount(view.table, minlength=len(view.targets))
        surplus = held - _wanted(len(view.table), view.targets)
        if not surplus.any():
            self._unbalanced_since = None
            return ()
        if self._unbalanced_since is None:
            self._unbalanced_since = view.time
        is_overdue = 0 < self.unbalanced_timer < view.time - self._unbalanced_since
        movable = (view.idle >= self.idle_timer) | (view.targets[view.table] == 0) | is_overdue
        freed = [
            np.flatnonzero(movable & (view.table == path))[: surplus[path]]
            for path in np.flatnonzero(surplus > 0)
        ]
        bins = np.sort(np.concatenate(freed))
        takers = _takers(np.maximum(-surplus, 0))
        if len(bins) == len(takers):
            self._unbalanced_since = None
        return np.column_stack((bins, takers[: len(bins)]))


def _wanted(bins: int, targets: Floats) -> Ints:
    """Each path's due number of bins. The kernel rounds the running total of the weights."""
    bounds = np.floor(bins * targets.cumsum() / targets.sum() + 0.5 + _ROUNDING)
    counts: Ints = np.diff(bounds.astype(np.int64), prepend=0)
    return counts


def _takers(missing: Ints) -> Ints:
    """The path that gets each free bin in turn. The kernel fills the last path first."""
    paths: Ints = np.arange(len(missing)).repeat(missing)
    return paths[::-1].copy()
