"""`steady`: balance the load that will last, and disturb a flow only when that is worth it."""

import math
from typing import Literal

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import within
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.core.measures import shares
from flowsplit.core.units import Seconds
from flowsplit.policies.base import Moves, Policy, View
from flowsplit.policies.steady.forecast import Forecast, learn, new_forecast
from flowsplit.policies.steady.placement import differences, rebalance, steer

# At price 1 a move must lower the sum of the squared share errors by this much: what a flow of 4%
# of the traffic gains by closing a gap of 6.5% between two paths.
_UNIT_COST = 2e-3

# That holds for about a hundred flows of mixed sizes that come and go. The cost follows the
# forecast's error outside that range. It falls in calm traffic, where a small gain lasts; it falls
# among many flows, where one matters less; it rises in thin, bursty traffic, where most apparent
# gains are noise.
_CALM_ERROR = 0.009
_CROWDED_ERROR = 7e-5
_BURSTY_ERROR = 4e-4  # per active bin

# Flows often return after a pause, together with the same other flows, which earlier moves have
# spread out. So bins that have been silent for this many seconds are steered first.
_LONG_QUIET = 120.0

# Moving a quiet bin disturbs no flow, but it is not worth doing for a tiny gain.
_FREE_COST = 0.02

# A forecast this far off, as for one host's bursts, is no ground for touching quiet bins.
_UNRELIABLE_ERROR = 0.3

# Repaying a debt may shift a path's target by at most this part of itself.
_MOST_REPAID = 0.5


class Steady(Policy):
    """Forecast each bin, move busy bins if the gain beats `price`, and steer the quiet ones.

    A bin that has been silent for `quiet` is free to move, and is pointed where new flows will do
    the most good. With `moves=idle` no other bin ever moves. With `repay`, bytes that a path has
    carried above its share are made up for over about that time, which evens out the totals.
    """

    def __init__(
        self,
        price: float = 1.0,
        moves: Literal["all", "idle"] = "all",
        quiet: Seconds = FLOW_TIMEOUT,
        repay: Seconds = 0.0,
    ) -> None:
        within("price", price, 0, np.inf)
        within("quiet", quiet, 1e-6, np.inf)
        within("repay", repay, 0, np.inf)
        self.price = price
        self.moves = moves
        self.quiet = quiet
        self.repay = repay
        self._forecast: Forecast | None = None
        self._debt: Floats = np.zeros(1)  # per path: bits carried above its share
        self._mean_rate = 0.0

    def decide(self, view: View) -> Moves:
        if not view.rates.any():
            return ()
        if self._forecast is None:
            self._forecast = new_forecast(len(view.table))
        forecast = self._forecast
        learn(forecast, view.rates, view.pinned)
        np.greater_equal(view.idle, -np.inf if view.pinned else self.quiet, out=forecast.free)

        table = view.table.copy()
        excess = self._excess(view, forecast)
        cost = _cost(forecast)
        busy_cost = np.inf if self.moves == "idle" or view.pinned else self.price * cost
        if not view.pinned:
            loads = _without_oversized(view, forecast.shares) if self.repay else forecast.shares
            free_cost = cost if _is_unreliable(view, forecast) else _FREE_COST * cost
            rebalance(table, loads, forecast.free, excess, busy_cost, free_cost)
        _steer_fresh_flows(view, forecast, table, excess, busy_cost)
        return differences(view.table, table)

    def _excess(self, view: View, forecast: Forecast) -> Floats:
        """Each path's lasting load above its target; infinite for a path that is not to be used."""
        if view.pinned:  # a bin's bytes may be on any path, so only the paths' own counters tell
            excess = shares(view.path_rates) - view.targets
        else:
            excess = np.bincount(view.table, forecast.shares, len(view.targets)) - view.targets
        if self.repay:
            excess += self._owed(view)
        excess[view.targets == 0] = np.inf
        return excess

    def _owed(self, view: View) -> Floats:
        total = float(view.path_rates.sum())
        weight = min(view.interval / self.repay, 1) if self._mean_rate else 1
        self._mean_rate += weight * (total - self._mean_rate)
        horizon = max(self.repay, view.interval) * (self._mean_rate or 1)
        limit = _MOST_REPAID * view.targets * horizon
        surplus = (view.path_rates - view.targets * total) * view.interval
        self._debt = np.clip(self._debt + surplus, -limit, limit)
        return self._debt / horizon


def _is_unreliable(view: View, forecast: Forecast) -> bool:
    """Whether the forecast is too poor to steer by. Never behind NAT, which has no other means."""
    return bool(forecast.summary[0]["error"] > _UNRELIABLE_ERROR) and not view.pinned


def _steer_fresh_flows(
    view: View, forecast: Forecast, table: Ints, excess: Floats, busy_cost: float
) -> None:
    """Deal the free bins so that the flows to come leave the least expected squared error.

    If fresh traffic of share u is split by f, that error is |(1-u)excess + u(f - targets)|^2
    plus a term for flows being whole. It is least when excess - growth*targets + spread*f is
    level: flows that arrive one at a time all go to one path, and bursts of them are spread.
    """
    summary = forecast.summary[0]
    free = int(np.count_nonzero(forecast.free))
    if not free:
        return
    old = max(summary["fresh_with_old"] * summary["lasting"], 1e-6)
    growth = summary["fresh_squared"] / old
    spread = summary["fresh_pairs"] / old
    if _is_unreliable(view, forecast):  # split them by the targets alone
        excess = np.where(view.targets > 0, 0.0, np.inf)
        growth = 1.0
        spread = 1.0
    split = np.bincount(table, forecast.free, len(excess)) / free
    levels = excess - growth * view.targets + spread * split
    scales = np.ones(len(excess))
    if 2 * growth**2 > busy_cost:
        # A large flow that lands badly is worth moving, so steering is for the small ones. They
        # add up slowly, and are of most use on small paths, whose errors change most slowly.
        np.divide(1 / len(excess), view.targets, out=scales, where=view.targets > 0)
        levels *= scales
    loads = np.zeros(len(table)) if view.pinned else forecast.shares
    for bins in (view.idle >= _LONG_QUIET, forecast.free):
        steer(table, loads, spread / free, bins & forecast.free, levels, scales)


def _without_oversized(view: View, loads: Floats) -> Floats:
    """`loads` less the bin that alone overloads one of the largest paths, so that it stays there.

    Its debt would follow it to any other path, and chase it round them for ever.
    """
    most = view.targets.max()
    movable = loads.copy()
    oversized = np.flatnonzero((loads > most) & (view.targets[view.table] == most))
    _, firsts = np.unique(view.table[oversized], return_index=True)
    movable[oversized[firsts]] = 0
    return movable


def _cost(forecast: Forecast) -> float:
    """The gain that a move must bring at price 1."""
    error = float(forecast.summary[0]["error"])
    each = error / int(forecast.summary[0]["active"])
    calm = min(error / _CALM_ERROR, 1) ** 2
    crowded = min(each / _CROWDED_ERROR, 1)
    return _UNIT_COST * calm * crowded * math.sqrt(max(each / _BURSTY_ERROR, 1))
