"""The capacity that a network needs under shortest paths, and under DMLB."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import check_seed
from flowsplit.core.results import PLOT_ONLY, Progress, Result, no_progress, one_of, part_of
from flowsplit.core.specs import listed, split_spec
from flowsplit.core.units import counted, show_rate
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.demands import DemandsLike
from flowsplit.inputs.topology.graph import Note, Topology
from flowsplit.inputs.topology.reader import LinksLike, TopologyLike, read_topology
from flowsplit.network.dmlb.scheme import Dmlb
from flowsplit.network.downsizing import DesignCase, Downsizing, PlanSimulator, circuit_loads
from flowsplit.network.estimation import demands_for
from flowsplit.network.modules import (
    USUAL_MODULES,
    Bundle,
    ModulesLike,
    cheapest_bundles,
    parse_modules,
)
from flowsplit.network.offer import Offer
from flowsplit.network.registry import check_limits, make_scheme, scheme_kind, scheme_name
from flowsplit.network.scheme import FULL, Scheme
from flowsplit.network.shortest import Shortest, reachable

MAX_CASES = 20_000  # each is simulated, and its loads are held in memory

_SCHEMES = ("shortest", "ecmp", "dmlb")
# DMLB sees only the usable part of each link. At the default utilisation, 90%, these parts of it
# are the protocol's usual 85% and 70% of the whole.
_THRESHOLDS = "threshold=0.944,back=0.778"
# A search's default budget, in nodes times links times simulations: 100 runs on GEANT.
_USUAL_WORK = 114_000


@dataclass(frozen=True)
class PlannedLink:
    """The plan for both directions of a link, which are built alike."""

    source: str
    target: str
    capacity: float
    cost: float
    load: float  # the most in either direction, in any case
    modules: Mapping[str, int]


@dataclass(frozen=True)
class CapacityPlan:
    name: str
    cost: float
    capacity: float  # the sum over links
    saving: float  # of the cost under shortest paths
    max_utilisation: float  # when the finished plan is simulated in every case
    verified: bool  # that is within the limit
    simulations: int
    links: tuple[PlannedLink, ...]


@dataclass(frozen=True)
class Dimensioning(Result):
    ROWS = "schemes"

    name: str
    scenarios: int
    cases: int  # scenarios times states of the network
    utilisation: float
    seed: int
    assumptions: tuple[str, ...]
    warnings: tuple[str, ...]
    schemes: tuple[CapacityPlan, ...]
    topology: Topology = field(metadata=PLOT_ONLY, repr=False, compare=False)


def dimension(
    topology: TopologyLike = None,
    *,
    demands: DemandsLike | Sequence[DemandsLike] = None,
    total: str | float | None = None,
    modules: ModulesLike | None = None,
    survive_failures: bool = False,
    utilisation: float = 0.9,
    schemes: str | Sequence[str] | None = None,
    effort: int | None = None,
    capacity: str | float | None = None,
    weights: str | None = None,
    links: LinksLike = None,
    area: str | int | None = None,
    process: str | int | None = None,
    seed: int = 0,
    progress: Progress = no_progress,
) -> Dimensioning:
    """Size every link from `modules` (`10G=4`) so that each scenario stays within `utilisation`.

    Each of `demands`, and each snapshot of a series, is a scenario; with `survive_failures` it
    must also fit with any one link down. `shortest` is always planned, as the yardstick. DMLB's
    search stops after `effort` simulations. The other arguments are those of `route_network`.
    """
    check_seed(seed)
    within("the utilisation", utilisation, 0.01, 1)
    within("the effort", 1 if effort is None else effort, 1, 1e7)
    with located("", "modules"):
        prices = parse_modules(modules or USUAL_MODULES)
    chosen = _schemes(schemes)
    network = read_topology(
        topology, capacity=capacity, weights=weights, links=links, area=area, process=process
    )
    wanted = [demands_for(source, network)[0] for source in listed(demands) or [None]]
    network = _unshared(network)
    check_limits(chosen, network, (matrix for one in wanted for matrix in one.matrices))
    offers = [Offer(network, one, total, network) for one in wanted]
    scenarios = [matrix for offer in offers for matrix in offer.matrices]
    planner = _CapacityPlanner(
        network, _cases(network, scenarios, survive_failures), prices, utilisation, seed
    )
    effort = effort or max(_USUAL_WORK // (len(network.nodes) * len(network.source)), 1)
    progress(0.0)
    plans = [
        planner.plan(name, scheme, effort, one_of(progress, n, len(chosen)))
        for n, (name, scheme) in enumerate(chosen.items())
    ]
    notes = [*network.assumptions, *(note for offer in offers for note in offer.assumptions)]
    if not modules:
        notes.append(f"Assumed the modules {USUAL_MODULES} (set them with --module).")
    warnings = [warning for offer in offers for warning in offer.warnings()]
    return Dimensioning(
        name=network.name,
        scenarios=len(scenarios),
        cases=len(planner.cases),
        utilisation=utilisation,
        seed=seed,
        assumptions=tuple(dict.fromkeys(notes)),
        warnings=(
            *network.warnings,
            *warnings,
            *_cuts(network, survive_failures),
            *planner.warnings,
        ),
        schemes=tuple(replace(plan, saving=1 - plan.cost / plans[0].cost) for plan in plans),
        topology=network,
    )


def _unshared(topology: Topology) -> Topology:
    if not any(interface.shared for interface in topology.interfaces):
        return topology
    interfaces = tuple(interface._replace(shared=False) for interface in topology.interfaces)
    note = Note("links", "Each link of a shared interface is nonetheless sized on its own.")
    return replace(topology, interfaces=interfaces, notes=(*topology.notes, note))


def _schemes(specs: str | Sequence[str] | None) -> dict[str, Scheme]:
    chosen: dict[str, Scheme] = {"shortest": Shortest()}
    for spec in listed(specs) or ["dmlb"]:
        if scheme_kind(spec) not in _SCHEMES:
            raise InputError(
                f"cannot dimension for {scheme_kind(spec)}",
                fix=f"Choose from: {', '.join(_SCHEMES)}.",
            )
        tuned = scheme_kind(spec) != "dmlb" or split_spec(spec)[1].keys() & {"threshold", "back"}
        joint = "," if "=" in spec else ":"
        chosen[scheme_name(spec)] = make_scheme(spec if tuned else spec + joint + _THRESHOLDS)
    return chosen


def _cases(topology: Topology, scenarios: Sequence[Floats], failures: bool) -> list[DesignCase]:
    failing = range(topology.circuits.max() + 1 if failures else 0)
    if (count := len(scenarios) * (len(failing) + 1)) > MAX_CASES:
        raise InputError(
            f"scenarios and failures make {count:,} cases", fix=f"Keep them to {MAX_CASES:,}."
        )
    states = [topology.circuits != circuit for circuit in (-1, *failing)]
    return [DesignCase(demand, up) for demand in scenarios for up in states]


def _cuts(topology: Topology, failures: bool) -> list[str]:
    """A warning if some single failure leaves pairs without a path, which no capacity mends."""
    joined = reachable(topology).sum() if failures else 0
    states = (topology.circuits != c for c in range(topology.circuits.max() + 1 if failures else 0))
    cuts = [int(up.argmin()) for up in states if reachable(topology.only(up)).sum() < joined]
    if not cuts:
        return []
    first = "-".join(topology.ends(cuts[0]))
    return [
        f"The network falls apart without {counted(len(cuts), 'link')}, such as {first}; "
        "what is then cut off is not carried."
    ]


@dataclass
class _CapacityPlanner:
    topology: Topology
    cases: list[DesignCase]
    prices: dict[float, float]
    utilisation: float
    seed: int
    warnings: list[str] = field(default_factory=list)

    def plan(self, name: str, scheme: Scheme, effort: int, progress: Progress) -> CapacityPlan:
        """The cheapest links found for a scheme. DMLB starts from the plan for shortest paths."""
        fixed = Shortest() if isinstance(scheme, Dmlb) else scheme
        loads = np.array(
            [circuit_loads(fixed.route, self.topology, c, self.seed) for c in self.cases]
        )
        needs = loads.max(axis=0) / FULL
        bundles = cheapest_bundles(self.prices, loads.max() / self.utilisation)
        simulator = PlanSimulator(self.topology, bundles, self.utilisation, self.seed)
        first = np.searchsorted(simulator.usable, needs)
        search = Downsizing(simulator, self.cases, first, loads)
        if isinstance(scheme, Dmlb) and not search.descend(
            scheme, effort, part_of(progress, 0, 0.8)
        ):
            self.warnings.append(
                f"The search for {name} stopped after {counted(effort, 'simulation')}; "
                "a higher --effort may save more."
            )
        search.verify(scheme, part_of(progress, 0.8, 0.2))
        links = self._links(bundles, search.plan, search.loads.max(axis=0))
        most = max(link.load / link.capacity for link in links)
        return CapacityPlan(
            name=name,
            cost=sum(link.cost for link in links),
            capacity=sum(link.capacity for link in links),
            saving=0.0,
            max_utilisation=most,
            verified=most <= self.utilisation * FULL,
            simulations=simulator.runs,
            links=links,
        )

    def _links(self, bundles: list[Bundle], plan: Ints, loads: Floats) -> tuple[PlannedLink, ...]:
        _, firsts = np.unique(self.topology.circuits, return_index=True)
        links = []
        for link, size, load in zip(firsts.tolist(), plan.tolist(), loads.tolist(), strict=True):
            capacity, cost, counts = bundles[size]
            modules = {show_rate(rate): n for rate, n in zip(self.prices, counts, strict=True) if n}
            links.append(PlannedLink(*self.topology.ends(link), capacity, cost, load, modules))
        return tuple(links)
