"""Tomogravity: the likeliest demands that give some loads.

Many matrices give the same loads. Zhang, Roughan, Duffield and Greenberg (2003) take the one that
is nearest to a gravity model, in which each pair's demand is in proportion to what its source
sends and its target receives. They read those totals from the network's edge. Few operators'
tables have them, so here they too are fitted to the loads. Nearness is relative entropy, which
keeps every demand positive.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from flowsplit.core.arrays import Floats

# Rates are in units of the mean counter.
_IDLE = 1e-6  # stands for a counter of 0, whose logarithm is needed
# How much a counter may be missed, as a part of it, to keep its demands a factor of e nearer to
# gravity. Without some slack, counters that contradict each other have no solution.
_SLACK = 1e-3
# The pull of each total towards its node's share of capacity. It decides only what no counter does.
_PULL = 1e-4
_ITERATIONS = 300  # of each of the two fits: seconds, on the largest networks
_LARGEST_EXPONENT = 40.0  # keeps a wild trial step of the solver finite

# The snapshots of a series are alike. So their mean is fitted first, and shows the solver the way.
_GUIDED_UP_TO = 4000  # counters: the guide is a dense matrix of their number squared
_GUIDED_GRAVITY_ITERATIONS = 6  # it is only a prior: more bring no demand nearer to the truth
_DAMPING = 1e-2  # added to the curvature, so that no step is long where the counters say little
_WELL_MET = 5e-3  # a guided fit ends when even the smallest counter is met to about this part

_Function = Callable[[Floats], tuple[float, Floats]]  # a value and its gradient


class _Guide(NamedTuple):
    """What the mean snapshot tells of the others. Each `steps` is a change of variables under which
    its fit is about as steep in every direction."""

    totals: Floats
    factors: Floats
    gravity_steps: Floats
    counter_steps: Floats


def tomogravity(
    crossing: sparse.csr_array, rates: Floats, shares: Floats, possible: Floats
) -> Iterator[tuple[Floats, Floats]]:
    """For each snapshot (row) of `rates`: the gravity model's demands, and the estimate.

    `crossing` is the part of each pair's demand (column) that each counter (row) sees. `shares` are
    the nodes' likely parts of the traffic, and `possible` has 1 for each pair that may have any.
    """
    units = rates.mean(axis=1) if rates.size else np.zeros(0)
    series = np.maximum(rates / units[:, None], _IDLE)
    fits = _Fits(crossing.tocsc(), shares, possible)  # by pair, products take half the time
    is_guided = len(series) > 1 and series.shape[1] <= _GUIDED_UP_TO
    guide = fits.guide(series.mean(axis=0)) if is_guided else None
    for counters, unit in zip(series, units, strict=True):
        gravity = fits.model(fits.totals(counters, guide)).ravel()
        demand = fits.demands(gravity, fits.factors(counters, gravity, guide))
        crosses_idle = crossing[np.flatnonzero(counters <= _IDLE)].sum(axis=0) > 0
        demand[crosses_idle & (demand < 10 * _IDLE)] = 0
        yield gravity * unit, demand * unit


class _Fits(NamedTuple):
    crossing: sparse.csc_array
    shares: Floats
    possible: Floats

    def model(self, totals: Floats) -> Floats:
        """The gravity model, from the logarithms of what each node receives and then sends."""
        received, sent = np.split(_exp(totals), 2)
        matrix: Floats = np.outer(received, sent) * self.possible
        return matrix

    def totals(self, counters: Floats, guide: _Guide | None) -> Floats:
        """Those of the gravity model whose loads are nearest to the counters."""
        crossing = self.crossing
        guess = np.log(np.maximum(self.shares, _IDLE))
        by_shares = crossing @ (np.outer(self.shares, self.shares) * self.possible).ravel()
        guess += np.log(counters.sum() / by_shares.sum()) / 2
        likely = np.tile(guess, 2)

        def misfit(totals: Floats) -> tuple[float, Floats]:
            matrix = self.model(totals)
            loads = crossing @ matrix.ravel() + _IDLE
            slopes = matrix * (crossing.T @ (1 - counters / loads)).reshape(matrix.shape)
            drift = totals - likely
            value = (loads - counters * np.log(loads / counters)).sum() + _PULL * drift @ drift / 2
            return value, np.concatenate([slopes.sum(axis=1), slopes.sum(axis=0)]) + _PULL * drift

        if guide is None:
            return _minimise(misfit, likely)
        steps = guide.gravity_steps
        return _minimise_by(steps, misfit, guide.totals, maxiter=_GUIDED_GRAVITY_ITERATIONS)

    def demands(self, prior: Floats, factors: Floats) -> Floats:
        """The prior times a factor for each counter on the way. `factors` are their logarithms."""
        return prior * _exp(self.crossing.T @ factors)

    def factors(self, counters: Floats, prior: Floats, guide: _Guide | None) -> Floats:
        """Those of the demands nearest to `prior` that give the counters. They minimise the
        problem's dual."""
        crossing = self.crossing
        scale = 1 / np.sqrt(counters + crossing @ prior)  # so that the dual is as steep along each

        def dual(scaled: Floats) -> tuple[float, Floats]:
            logarithms = scaled * scale
            demand = self.demands(prior, logarithms)
            value = demand.sum() - counters @ (logarithms - _SLACK * logarithms**2 / 2)
            return value, (crossing @ demand - counters * (1 - _SLACK * logarithms)) * scale

        if guide is None:
            found = _minimise(dual, np.zeros(len(counters)))
        else:
            enough = _WELL_MET * np.sqrt(counters[counters > _IDLE].min())
            found = _minimise_by(guide.counter_steps, dual, guide.factors / scale, gtol=enough)
        factors: Floats = found * scale
        return factors

    def guide(self, counters: Floats) -> _Guide:
        totals = self.totals(counters, None)
        gravity = self.model(totals).ravel()
        loads = self.crossing @ gravity + _IDLE
        by_pair = self.crossing.multiply(gravity).tocsr()
        nodes = sparse.eye_array(len(self.shares))
        ones = np.ones((len(self.shares), 1))
        ends = sparse.hstack([sparse.kron(nodes, ones), sparse.kron(ones, nodes)])
        slopes = (by_pair @ ends).toarray()  # of each load, by each total
        scale = 1 / np.sqrt(counters + loads)
        together = (by_pair @ self.crossing.T).toarray() * np.outer(scale, scale)
        gravity_steps = _steps(slopes.T @ (slopes / loads[:, None]))
        return _Guide(
            totals, self.factors(counters, gravity, None), gravity_steps, _steps(together)
        )


def _steps(curvature: Floats) -> Floats:
    damped = curvature + _DAMPING * np.eye(len(curvature))
    steps: Floats = np.linalg.inv(np.linalg.cholesky(damped)).T
    return steps


def _exp(exponents: Floats) -> Floats:
    return np.exp(np.minimum(exponents, _LARGEST_EXPONENT))


def _minimise(function: _Function, start: Floats, **options: float) -> Floats:
    from scipy.optimize import minimize

    options = {"maxiter": _ITERATIONS, **options}
    found: Floats = minimize(function, start, jac=True, method="L-BFGS-B", options=options).x
    return found


def _minimise_by(steps: Floats, function: _Function, start: Floats, **options: float) -> Floats:
    def stepped(counts: Floats) -> tuple[float, Floats]:
        value, gradient = function(start + steps @ counts)
        return value, gradient @ steps

    counts = _minimise(stepped, np.zeros(len(start)), **options)
    return start + steps @ counts
