"""How far a split is from its targets."""

import math

import numpy as np

from flowsplit.core.arrays import Floats


def ratio(above: float, below: float) -> float:
    """`above / below`, or NaN if there is nothing to divide by."""
    return float(above / below) if below else math.nan


def shares(loads: Floats) -> Floats:
    """Each path's part of the total along the last axis; zeros where there is no load."""
    total = loads.sum(axis=-1, keepdims=True)
    result: Floats = loads / np.where(total > 0, total, 1)
    return result


def inaccuracy(loads: Floats, targets: Floats) -> Floats:
    """The mean over paths of |share - target|, for each row of `loads` (Martin et al.'s I)."""
    result: Floats = np.abs(shares(loads) - targets).mean(axis=-1)
    return result


def mean_inaccuracy(loads: Floats, targets: Floats) -> float:
    """The average `inaccuracy` of those intervals (rows) that carried traffic."""
    busy = loads[loads.sum(axis=1) > 0]
    return float(inaccuracy(busy, targets).mean()) if len(busy) else 0.0


def deviation(totals: Floats, targets: Floats) -> float:
    """The sum over paths of |share - target| for a whole run (Chim and Yeung's measure)."""
    return float(np.abs(shares(totals) - targets).sum())
