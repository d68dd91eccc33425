"""A path's excess: its load less its target's share of the total, in bit/s."""

from flowsplit.core.arrays import Floats
from flowsplit.core.jit import part

# Loads within this fraction of the total are equal, so that rounding never decides a move.
_ROUNDING = 1e-9


@part
def find_excess(loads: Floats, targets: Floats, excess: Floats) -> float:
    """Fill in `excess`, and return the slack: the difference below which two loads are equal."""
    total = 0.0
    for load in loads:
        total += load
    for path in range(len(loads)):
        excess[path] = loads[path] - targets[path] * total
    return _ROUNDING * total
