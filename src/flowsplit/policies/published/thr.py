"""Table-based hashing with reassignments (Chim and Yeung, 2004)."""

from typing import Literal

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import within
from flowsplit.policies.base import Moves, Policy, View


class Thr(Policy):
    """Each interval, move one bin from the most overloaded path to the most underloaded.

    `alpha` is the weight of the newest interval in the paths' smoothed loads (the paper's S).
    The bin moved is the one with the highest count (C) plus `beta` for each second that it has
    been quiet (CurrTime - L). A path whose buffer is `gamma` full or more receives nothing.
    `beta` is in packets; with byte counters it is converted at the interval's mean packet size.
    """

    def __init__(
        self,
        alpha: float = 0.5,
        beta: float = 100.0,
        gamma: float = 0.8,
        counters: Literal["bytes", "packets"] = "bytes",
    ) -> None:
        within("alpha", alpha, 0, 1)
        within("beta", beta, 0, np.inf)
        within("gamma", gamma, 0, 1)
        self.alpha = alpha
        self.beta = beta
        self.gamma = gamma
        self.counters = counters
        self._smoothed: Floats = np.zeros(1)

    def decide(self, view: View) -> Moves:
        if self.counters == "packets":
            counts = view.packets
            per_packet = 1.0
            loads = np.bincount(view.table, counts, len(view.targets)).astype(np.float64)
        else:
            counts = view.rates
            loads = view.path_rates
            per_packet = counts.sum() / (view.packets.sum() or 1)
        self._smoothed = (1 - self.alpha) * self._smoothed + self.alpha * loads

        excess = self._smoothed - view.targets * self._smoothed.sum()
        usable = view.targets != 0
        has_room = usable & (view.occupancy < self.gamma)
        if not has_room.any():
            return ()
        source = int(np.where(usable, excess, -np.inf).argmax())
        destination = int(np.where(has_room, excess, np.inf).argmin())
        candidates = np.flatnonzero(view.table == source)
        if excess[source] == excess[destination] or not len(candidates):
            return ()
        quiet = np.minimum(view.idle[candidates], view.interval)  # L is reset every interval
        scores = counts[candidates] + self.beta * per_packet * quiet
        return [(int(candidates[scores.argmax()]), destination)]
