"""Policies that make a daemon's behaviour easy to see."""

import itertools

import numpy as np

from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy


class Rotate(Policy):
    """Moves every bin to the next usable path, every interval."""

    def decide(self, view):
        usable = np.flatnonzero(view.targets)
        following = usable[np.searchsorted(usable, view.table, "right") % len(usable)]
        return np.column_stack((np.arange(len(view.table)), following))


class Watch(Policy):
    """Has the bins counted, and moves none."""

    def decide(self, view):
        return ()


class Breaks(Policy):
    """Raises once it has run for a while."""

    calls = 0

    def decide(self, view):
        self.calls += 1
        if self.calls > 3:
            raise RuntimeError("out of ideas")


class CannotFailOver(Watch):
    """Raises as soon as a path is down."""

    stateless = True

    def layout(self, bins, targets):
        if not targets.all():
            raise RuntimeError("out of ideas")
        return super().layout(bins, targets)


class Scramble(Policy):
    """Deals all bins at random, every interval."""

    def decide(self, view):
        return enumerate(view.rng.choice(np.flatnonzero(view.targets), len(view.table)).tolist())


class Last(ConnectionPolicy):
    """Places every connection on the last usable path."""

    def place(self, view):
        return itertools.repeat(np.flatnonzero(view.targets)[-1])


class Alternate(ConnectionPolicy):
    """Round robin, for every burst of a flow."""

    gap = 0.05


class Babbles(Policy):
    """Returns what are no moves."""

    def decide(self, view):
        return "abc"


class Stumbles(Policy):
    """Raises while the paths are busy."""

    def decide(self, view):
        if view.path_rates.sum() > 2e6:
            raise RuntimeError("too much")
        return ()
