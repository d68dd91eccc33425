"""`steady`: balance the load that will last, and move a flow only when that is worth its price."""

from typing import Literal

import numpy as np

from flowsplit.core.bins import weighted_table
from flowsplit.core.limits import FLOW_TIMEOUT
from flowsplit.core.units import Seconds
from flowsplit.policies.base import Moves, Policy, View


class Steady(Policy):
    """Moves a busy bin only if the gain beats `price`; points idle bins at underloaded paths."""

    def __init__(
        self,
        price: float = 1.0,
        moves: Literal["all", "idle"] = "all",
        quiet: Seconds = FLOW_TIMEOUT,
        repay: Seconds = 0.0,
    ) -> None:
        self.price, self.moves, self.quiet, self.repay = price, moves, quiet, repay

    def decide(self, view: View) -> Moves:
        total = view.path_rates.sum()
        if not total:
            return ()
        load, table = view.rates / total, view.table.copy()
        excess = np.where(view.targets > 0, view.path_rates / total - view.targets, np.inf)
        while self.moves == "all" and not view.pinned:
            path = excess.argmin()
            gain = 2 * load * (excess[table] - excess[path] - load)
            best = gain.argmax()
            if gain[best] <= self.price * 2e-4 + 1e-12:
                break
            excess[table[best]] -= load[best]
            excess[path] += load[best]
            table[best] = path
        free = np.flatnonzero((view.idle >= self.quiet) | view.pinned)
        if len(free):
            table[free] = weighted_table(len(free), np.maximum(0.02 * view.targets - excess, 0))
        changed = np.flatnonzero(table != view.table)
        return np.column_stack((changed, table[changed]))
