"""What the search for costs hands to an operator."""

from dataclasses import dataclass, field

from flowsplit.core.arrays import Floats
from flowsplit.core.results import PLOT_ONLY


@dataclass(frozen=True)
class CostChange:
    """Of one interface. If that is shared, the change holds for all its links."""

    source: str
    target: str
    link: int  # the interface's first link, as an index into the scheme's `links`
    old: float
    new: float
    step: int  # from 1. A step's changes are on one router, and are made together.
    max_utilisation: float  # once that step is done


@dataclass(frozen=True)
class CostPlan:
    """Utilisations are those of the busiest link, in the worst snapshot."""

    max_utilisation_before: float
    max_utilisation_after: float
    max_utilisation_on_the_way: float  # after any step but the last; 0 if there is only one
    failure_utilisation_before: float  # after the worst single failure, or none
    failure_utilisation_after: float
    failure_worse: bool
    failure_snapshots: int  # in how many of the busiest snapshots the failures were tried
    counted_failures: bool  # whether the search tried to lower that figure too
    changes: tuple[CostChange, ...]  # in the order in which to make them
    weight: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)  # of each link, after
    load_before: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)
    commands: tuple[str, ...] = ()  # the lines to type, if they were asked for
    undo: tuple[str, ...] = ()
