"""One scheme's figures on one network: its loads, headroom, failures and users."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.results import Progress, one_of, part_of
from flowsplit.inputs.topology.demands import Demands
from flowsplit.inputs.topology.graph import Topology, plain_weight
from flowsplit.network.exits import (
    ending_at_exits,
    without_internet,
)
from flowsplit.network.failures import (
    Failure,
    busiest_outages,
    reroute_failures,
    router_failures,
    screen_failures,
    try_failures,
)
from flowsplit.network.offer import Offer
from flowsplit.network.registry import SCHEMES, check_limits, make_scheme, scheme_entry
from flowsplit.network.results import (
    Experience,
    LinkLoad,
    SchemeResult,
)
from flowsplit.network.scheme import (
    Adaptive,
    CostPlan,
    Routing,
    Scheme,
    TooLargeError,
    Tuning,
    peak,
    routing_size,
)
from flowsplit.network.shortest import Ecmp, ecmp_loads
from flowsplit.network.weights.commands import script

if TYPE_CHECKING:
    from flowsplit.network.tcp.population import Users

_UNUSED = 1e-9  # of the busiest link's load: less is a solver's rounding

# Up to this routing size, ECMP tries all failures in seconds by mending only the routes they cut.
_REROUTED_UP_TO = 5_000_000
_REROUTED_FROM = 5_000_000  # size times failures: less is done before that compiled code has loaded


@dataclass
class Examiner:
    """Runs schemes on one network and its demand, and notes what is too slow to run."""

    topology: Topology
    offer: Offer
    failures: int | None
    users: "Users | None"
    seed: int
    vendor: str | None
    tuning: tuple[Tuning, CostPlan] | None = None  # the first search for costs, with what it found
    _skips: dict[str, list[str]] = field(default_factory=dict)  # the schemes, by reason

    def skipped(self) -> tuple[str, ...]:
        return tuple(f"{', '.join(names)}: {reason}" for reason, names in self._skips.items())

    def examine_all(
        self, schemes: Mapping[str, Scheme], progress: Progress
    ) -> tuple[SchemeResult, ...]:
        """The results of these schemes or, if there are none, of those that are quick enough."""
        inside = self
        if self.topology.exit_links:  # some schemes leave each router's exit as OSPF chose it
            routers = without_internet(self.topology)
            matrices = ending_at_exits(self.topology, self.offer.matrices)
            demands = Demands(self.offer.name, matrices, self.offer.times)
            inside = replace(self, topology=routers, offer=Offer(routers, demands, None, routers))
        if self.users:
            self.users.check_number(max(inside.offer.matrices, key=lambda matrix: matrix.sum()))
        chosen = schemes or inside._default_schemes()
        examiners = {name: self if scheme_entry(name).follows_exits else inside for name in chosen}
        for name, examiner in examiners.items():
            check_limits({name: chosen[name]}, examiner.topology, examiner.offer.matrices)
        progress(0.0)
        return tuple(
            examiners[name]._examine(name, scheme, one_of(progress, number, len(chosen)))
            for number, (name, scheme) in enumerate(chosen.items())
        )

    def _default_schemes(self) -> dict[str, Scheme]:
        size = sum(routing_size(self.topology, matrix) for matrix in self.offer.matrices)
        chosen = {}
        for name, entry in SCHEMES.items():
            if size <= entry.unasked_up_to:
                try:
                    scheme = make_scheme(name)
                    check_limits({name: scheme}, self.topology, self.offer.matrices)
                    chosen[name] = scheme
                except InputError as error:
                    self._skip(name, f"{error.cause}. {error.fix}")
            elif entry.unasked_up_to:
                self._skip(name, "slow on this much input, so run only if named with --scheme.")
        return chosen

    def _examine(self, name: str, scheme: Scheme, progress: Progress) -> SchemeResult:
        if isinstance(scheme, Tuning):
            return self._examine_tuned(name, scheme, progress)
        snapshot, routing, peaks = self._route_series(scheme, part_of(progress, 0, 0.3))
        demand = self.offer.matrices[snapshot]
        own = self.topology.own_links
        load = routing.load
        growth = self._growth(name, scheme, demand, peaks[snapshot])
        failures = self._try_failures(name, scheme, demand, load, part_of(progress, 0.4, 0.4))
        routers = self._fail_routers(demand, load) if failures and isinstance(scheme, Ecmp) else []
        tcp = self._experience(name, scheme, demand, part_of(progress, 0.8, 0.2))
        series = tuple(zip(self.offer.times, peaks, strict=True))
        return SchemeResult(
            name=name,
            max_utilisation=peaks[snapshot],
            carries=None if growth is None else growth * float(demand.sum()),
            headroom=None if growth is None else growth - 1,
            stretch=float(load[:own].sum() / self.offer.shortest_load(snapshot)[:own].sum()),
            unused_links=int((load[:own] <= _UNUSED * load[:own].max()).sum()),
            failure_utilisation=failures[0].max_utilisation if failures else None,
            loss=tcp.loss if tcp else None,
            goodput=tcp.goodput if tcp else None,
            fairness=tcp.fairness if tcp else None,
            round_trip=tcp.round_trip if tcp else None,
            time=self.offer.times[snapshot],
            details=dict(routing.details),
            tcp=tcp,
            failures=tuple(failures),
            timeline=series if len(series) > 1 else routing.history,
            links=tuple(self._links(load)),
            router_failures=tuple(routers),
        )

    def _examine_tuned(self, name: str, scheme: Tuning, progress: Progress) -> SchemeResult:
        """The result under weights that are chosen once, and not again when a link fails."""
        topology = self.topology
        plan = scheme.tune(topology, self.offer.matrices, self.seed, part_of(progress, 0, 0.9))
        self.tuning = self.tuning or (scheme, plan)
        if self.vendor:
            commands = script(self.vendor, topology, plan.changes)
            undo = script(self.vendor, topology, plan.changes, undo=True)
            plan = replace(plan, commands=commands, undo=undo)
        tuned = replace(self, topology=replace(topology, weight=plan.weight))
        own = topology.own_links
        plan = replace(plan, weight=plan.weight[:own], load_before=plan.load_before[:own])
        return replace(tuned._examine(name, Ecmp(), part_of(progress, 0.9, 0.1)), costs=plan)

    def _skip(self, name: str, reason: str) -> None:
        self._skips.setdefault(reason, []).append(name)

    def _route_series(self, scheme: Scheme, progress: Progress) -> tuple[int, Routing, list[float]]:
        """The worst snapshot, its routing, and the maximum utilisation of each."""
        topology = self.topology
        matrices = self.offer.matrices
        idle = Routing(topology.capacity * 0)
        if isinstance(scheme, Adaptive):
            routings = scheme.follow(topology, matrices, self.offer.times, self.seed)
        elif isinstance(scheme, Ecmp):
            routings = map(Routing, ecmp_loads(topology, matrices))
        else:
            routings = (scheme.route(topology, m, self.seed) if m.any() else idle for m in matrices)
        peaks = []
        worst = 0
        kept = idle
        for snapshot, routing in enumerate(routings):
            peaks.append(peak(topology, routing.load))
            if peaks[-1] > peaks[worst] or not snapshot:
                worst = snapshot
                kept = routing
            progress(len(peaks) / len(matrices))
        return worst, kept, peaks

    def _growth(self, name: str, scheme: Scheme, demand: Floats, most: float) -> float | None:
        if not isinstance(scheme, Adaptive):
            return 1 / most
        try:
            return scheme.growth(self.topology, demand, self.seed)
        except TooLargeError as error:
            self._skip(name, str(error))
            return None

    def _try_failures(
        self, name: str, scheme: Scheme, demand: Floats, load: Floats, progress: Progress
    ) -> list[Failure]:
        if self.failures == 0:
            return []
        topology = self.topology
        chosen = busiest_outages(topology, load)[: self.failures]
        work = len(chosen) * routing_size(topology, demand)
        if isinstance(scheme, Ecmp) and _pays_to_reroute(topology, demand, len(chosen)):
            return reroute_failures(topology, demand, chosen, progress)
        if work > scheme_entry(name).failures_up_to and self.failures is None:
            reason = f"trying all {len(chosen):,} single failures would be slow."
            self._skip(name, f"{reason} Use --failures all, or a number for the busiest links.")
            return []
        screened = self.failures is None and isinstance(scheme, Adaptive)
        search = screen_failures if screened else try_failures
        return search(scheme, topology, demand, chosen, self.seed, progress)

    def _fail_routers(self, demand: Floats, load: Floats) -> list[Failure]:
        topology = self.topology
        own = slice(topology.own_links)
        sent = np.bincount(topology.source[own], load[own])
        routers = np.unique(topology.source[own])
        busiest = routers[np.argsort(-sent[routers], kind="stable")][: self.failures]
        reroute = _pays_to_reroute(topology, demand, len(busiest))
        return router_failures(topology, demand, busiest, reroute=reroute)

    def _experience(
        self, name: str, scheme: Scheme, demand: Floats, progress: Progress
    ) -> Experience | None:
        if self.users is None:
            return None
        from flowsplit.network.tcp.population import control_for, simulate_users

        topology = self.topology
        if topology.exit_links:
            demand = ending_at_exits(topology, demand[None])[0]
            topology = without_internet(topology)
        control = control_for(scheme, topology, self.seed)
        if control is None:
            self._skip(name, "the TCP model needs a table of bins, which this scheme lacks.")
            return None
        return simulate_users(topology, demand, control, self.users, self.seed, progress)

    def _links(self, load: Floats) -> Iterator[LinkLoad]:
        topology = self.topology
        columns = (topology.capacity, load, topology.utilisation(load))
        for link, figures in enumerate(np.column_stack(columns)[: topology.own_links].tolist()):
            capacity, rate, utilisation = figures
            weight = plain_weight(topology.weight[link])
            yield LinkLoad(*topology.ends(link), capacity, rate, utilisation, weight)


def _pays_to_reroute(topology: Topology, demand: Floats, failures: int) -> bool:
    whole_weights = np.array_equal(topology.weight, np.round(topology.weight))
    size = routing_size(topology, demand)
    return whole_weights and size <= _REROUTED_UP_TO and size * failures > _REROUTED_FROM
