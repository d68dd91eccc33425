"""What `route_network` returns. Rates are bit/s, times seconds and ratios fractions."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from flowsplit.core.results import PLOT_ONLY, Result
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.estimation import LoadFit
from flowsplit.network.failures import Failure
from flowsplit.network.offer import Unreachable
from flowsplit.network.scheme import CostPlan, UpgradePlan
from flowsplit.network.tracing import TracedRoute
from flowsplit.network.whatif import WhatIf


@dataclass(frozen=True)
class LinkLoad:
    source: str
    target: str
    capacity: float
    load: float
    utilisation: float  # of the interface, if the link shares one with others
    weight: float


@dataclass(frozen=True)
class NamedLink:
    """How an operator knows a link. What the files do not say is empty."""

    label: str
    source_name: str
    target_name: str
    interface: str
    address: str
    area: str


@dataclass(frozen=True)
class Experience:
    """What TCP users get, over the second half of a run."""

    loss: float  # the part of the packets sent that links drop
    goodput: float  # of all users together
    session_goodput: float  # the mean rate of a download in progress
    fairness: float  # Jain's index of those rates
    round_trip: float
    users: int
    sessions: int  # finished in the whole run
    run_loss: float = 0.0  # `loss` over the whole run, the routers' time to react included
    overtaken: float = 0.0  # the part of the whole run's packets that a change of route reorders


@dataclass(frozen=True)
class SchemeResult:
    """One scheme's figures. With a time series of demands, those of its worst snapshot."""

    name: str
    max_utilisation: float
    carries: float | None  # the total demand, in these proportions, at which a link fills
    headroom: float | None  # how much the demand can grow until then
    stretch: float  # hops, weighted by traffic, relative to single shortest paths
    unused_links: int
    failure_utilisation: float | None  # the maximum after the worst single failure
    loss: float | None  # these four repeat `tcp`, for sweeps
    goodput: float | None
    fairness: float | None
    round_trip: float | None
    time: float  # of the snapshot
    details: Mapping[str, float]
    tcp: Experience | None
    failures: tuple[Failure, ...]  # those tried, the worst first
    timeline: tuple[tuple[float, float], ...]  # time and maximum utilisation
    links: tuple[LinkLoad, ...]
    costs: CostPlan | None = None  # of `weights`: what to change
    router_failures: tuple[Failure, ...] = ()  # of `ecmp` and `weights`, the worst first


@dataclass(frozen=True)
class NetworkInput:
    topology: str
    nodes: int
    links: int  # directed
    demands: str
    total_demand: float  # in a time series, at its peak
    snapshots: int
    unreachable: Unreachable
    credit: str
    demand_model: bool = False  # the demands are neither given nor estimated from loads
    load_fit: LoadFit | None = None  # if they are estimated


@dataclass(frozen=True)
class NetworkResult(Result):
    ROWS = "schemes"
    _REPORT = "network"

    input: NetworkInput
    seed: int
    assumptions: tuple[str, ...]
    skipped: tuple[str, ...]  # work left out because of the network's size, and how to ask for it
    warnings: tuple[str, ...]
    schemes: tuple[SchemeResult, ...]
    topology: Topology = field(metadata=PLOT_ONLY, repr=False, compare=False)
    links: tuple[NamedLink, ...] = ()  # in the order of the schemes' own, if any is known by more
    what_if: WhatIf | None = None
    routes: tuple[TracedRoute, ...] = ()
    upgrades: UpgradePlan | None = None
