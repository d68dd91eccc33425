"""Policies driven by hand, on a virtual clock."""

import numpy as np

from flowsplit.policies.balancer import Balancer
from flowsplit.policies.registry import make_policy


def balancer(spec, weights, table=None, bins=1024, interval=1.0):
    """With `table`, the first bins start on those paths."""
    made = Balancer(make_policy(spec), np.array(weights, float), bins=bins, interval=interval)
    if table is not None:
        made.table[: len(table)] = table
    return made


def step(made, rates, **measurements):
    """One interval in which the first bins carry `rates`; returns {bin: new path}."""
    padded = np.zeros(made.bins)
    padded[: len(rates)] = rates
    packets = measurements.pop("packets", padded * made.view.interval / 8000)
    time = made.view.time + made.view.interval
    return dict(made.step(time, padded, packets, **measurements).tolist())


def shares(made, rates):
    loads = np.bincount(made.table[: len(rates)], rates, len(made.targets))
    return loads / loads.sum()
