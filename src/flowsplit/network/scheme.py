"""What a routing scheme is, and what it returns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.results import PLOT_ONLY, Progress
from flowsplit.inputs.topology.graph import Topology

# A link is overloaded above this utilisation. The excess allows for rounding.
FULL = 1 + 1e-9


@dataclass(frozen=True)
class CostChange:
    """A new cost for one interface. If that is shared, it holds for all its links."""

    source: str
    target: str
    link: int  # the interface's first link, as an index into the scheme's `links`
    old: float
    new: float
    step: int  # from 1. A step's changes are on one router, and are made together.
    max_utilisation: float  # once that step is done


@dataclass(frozen=True)
class Bottleneck:
    """A link that stays busier than all that costs can relieve. Only more capacity helps it."""

    source: str
    target: str
    link: int  # an index into the scheme's `links`
    utilisation: float
    only_way: bool  # that is certain; otherwise it is what the search found


@dataclass(frozen=True)
class CostPlan:
    """The costs to change. Utilisations are those of the busiest link, in the worst snapshot."""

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
    bottlenecks: tuple[Bottleneck, ...] = ()  # the busiest first
    # Of the busiest of the other links, if there are any such:
    others_utilisation_before: float | None = None
    others_utilisation_after: float | None = None


@dataclass(frozen=True)
class Upgrade:
    """More capacity for one link, in both directions."""

    source: str
    target: str
    label: str
    utilisation: float  # just before this upgrade
    capacity: float
    new_capacity: float  # a whole multiple, as with more members in a bundle
    max_utilisation: float  # of the busiest link after it, with these `changes`
    changes: tuple[CostChange, ...]  # from today's costs


@dataclass(frozen=True)
class UpgradePlan:
    limit: float  # the utilisation that no link may pass
    counted_failures: bool  # whether utilisations are those after the worst single failure
    tuned: bool  # whether costs may change
    max_utilisation: float  # before any upgrade
    steps: tuple[Upgrade, ...]


@dataclass(frozen=True)
class Routing:
    load: Floats  # bit/s on each link
    details: Mapping[str, float] = field(default_factory=dict)  # figures only this scheme has
    history: tuple[tuple[float, float], ...] = ()  # time and maximum utilisation, if it adapts


class Scheme(Protocol):
    """A way to route. Its constructor's keywords are the options in `--scheme NAME:key=value`."""

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        """Route `demand[source, target]` in bit/s. Unreachable pairs have been set to zero."""


@runtime_checkable
class Adaptive(Protocol):
    """A scheme whose routes depend on the size of the demand, and on the demands before it."""

    def follow(
        self, topology: Topology, demands: Floats, times: Sequence[float], seed: int
    ) -> Iterator[Routing]:
        """Route each matrix of a series, starting from the routes that the last one left."""

    def growth(self, topology: Topology, demand: Floats, seed: int) -> float:
        """The largest multiple of `demand` that overloads no link. May raise `TooLargeError`."""


@runtime_checkable
class Tuning(Protocol):
    """A scheme that chooses the links' weights once, and then routes as ECMP does."""

    def tune(self, topology: Topology, demands: Floats, seed: int, progress: Progress) -> CostPlan:
        """One set of weights for a whole series of matrices."""


@runtime_checkable
class Limited(Protocol):
    """A scheme that cannot take every network."""

    def check(self, topology: Topology, demand: Floats) -> None:
        """Refuse at once what `route` would refuse, so that no other work is done in vain."""


class TooLargeError(InputError):
    """The network is beyond a stated limit."""


def routing_size(topology: Topology, demand: Floats) -> int:
    """Destinations times links, which every scheme's work grows with."""
    return int(demand.any(axis=0).sum()) * len(topology.source)


def peak(topology: Topology, load: Floats) -> float:
    """The utilisation of the busiest link."""
    return float(topology.utilisation(load).max(initial=0))


def growth_of(scheme: Scheme, topology: Topology, demand: Floats, seed: int) -> float:
    """The largest multiple of `demand` that overloads no link."""
    if isinstance(scheme, Adaptive):
        return scheme.growth(topology, demand, seed)
    return 1 / peak(topology, scheme.route(topology, demand, seed).load)
