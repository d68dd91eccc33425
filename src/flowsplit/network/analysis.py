"""How much a whole network carries under each routing scheme."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, known_name
from flowsplit.core.limits import check_seed
from flowsplit.core.results import Progress, no_progress, one_of, part_of
from flowsplit.core.specs import listed
from flowsplit.core.units import is_bare, parse_rate, show_rate
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.demands import DemandsLike
from flowsplit.inputs.topology.graph import Topology, plain_weight
from flowsplit.inputs.topology.reader import TopologyLike, read_topology, with_exits, without_links
from flowsplit.network.estimation import demands_with_internet
from flowsplit.network.exits import (
    checked_exits,
    describe_exits,
    ending_at_exits,
    with_internet,
    without_internet,
)
from flowsplit.network.failures import (
    Failure,
    busiest_outages,
    parse_failures,
    reroute_failures,
    screen_failures,
    try_failures,
)
from flowsplit.network.offer import Offer
from flowsplit.network.registry import SCHEMES, check_limits, make_scheme, scheme_kind, scheme_name
from flowsplit.network.results import (
    Experience,
    LinkLoad,
    NamedLink,
    NetworkInput,
    NetworkResult,
    SchemeResult,
)
from flowsplit.network.scheme import (
    Adaptive,
    Routing,
    Scheme,
    TooLargeError,
    Tuning,
    peak,
    routing_size,
)
from flowsplit.network.shortest import Ecmp
from flowsplit.network.weights.commands import VENDORS, script

if TYPE_CHECKING:
    from flowsplit.network.tcp.population import Users

_UNUSED = 1e-9  # of the busiest link's load: less is a solver's rounding

# A bare rate below a megabit, and this many times less than the rest, has lost its unit.
_ABSURD = 1000
_LEAST_RATE = 1e6

# Up to this routing size, ECMP tries all failures in seconds by mending only the routes they cut.
_REROUTED_UP_TO = 5_000_000


def route_network(
    topology: TopologyLike = None,
    *,
    demands: DemandsLike = None,
    total: str | float | None = None,
    capacity: str | float | None = None,
    weights: str | None = None,
    links: str | Path | None = None,
    area: str | int | None = None,
    process: str | int | None = None,
    exits: str | Sequence[str] = (),
    schemes: str | Sequence[str] | None = None,
    commands: str | None = None,
    fail: str | Sequence[str] = (),
    failures: str | int = "auto",
    users: bool = False,
    line_rate: str | float = "2M",
    file_size: str | float = "700kB",
    duration: str | float = "400s",
    seed: int = 0,
    progress: Progress = no_progress,
) -> NetworkResult:
    """Route `demands` over `topology` (a file, `topohub:KEY` or by default GEANT).

    `demands` is `uniform`, `gravity`, `hotspot:NODE`, a file or a matrix, and `total` rescales it.
    `capacity` serves links that have none; `weights` is `hops`, `capacity` or `delay`. Links named
    `A-B` in `fail` are down. `failures` (`auto`, `all`, `none` or a count) chooses the single
    failures to try. With `users`, TCP users on lines of `line_rate` download files of mean
    `file_size` for `duration`, which adds loss, goodput, fairness and round-trip time.

    `links` is a table of capacities, loads and names; its loads give the default demands. `area`
    and `process` take one area, or one process or VRF, of an OSPF database. `exits` names the
    routers that lead to the Internet, in place of those that announce a default route there.
    `commands` (`frr`, `cisco`, `iosxr`, `junos`, `routeros`, `routeros6`, `huawei` or `bird`) adds
    the lines to type to the `costs` of the scheme `weights`.
    """
    check_seed(seed)
    count = parse_failures(failures)
    named = {scheme_name(spec): make_scheme(spec) for spec in listed(schemes)}
    vendor = None if commands is None else known_name("vendor for --commands", commands, VENDORS)
    if vendor and not any(isinstance(scheme, Tuning) for scheme in named.values()):
        raise InputError("--commands needs costs to set", fix="Add --scheme weights.")
    whole = read_topology(
        topology, capacity=capacity, weights=weights, links=links, area=area, process=process
    )
    whole = checked_exits(with_exits(whole, listed(exits)))
    _check_units(whole, total, capacity)
    network = without_links(whole, listed(fail))
    outbound, load_fit = demands_with_internet(demands, whole)
    wanted = outbound
    if has_exits := len(whole.exits) > 1:
        wanted = replace(
            outbound, matrices=ending_at_exits(with_internet(whole), outbound.matrices)
        )
    check_limits(named, network, wanted.matrices)
    population = _users(network, line_rate, file_size, duration) if users else None
    offer = Offer(network, wanted, total, whole)
    if population:
        population.check_number(max(offer.matrices, key=lambda matrix: matrix.sum()))
    study = _Analysis(network, offer, count, population, seed, vendor)
    chosen = named or study.default_schemes()
    studies = dict.fromkeys(chosen, study)
    if has_exits:
        outside = with_internet(network)
        offered = Offer(outside, outbound, offer.total, with_internet(whole))
        following = (name for name in chosen if SCHEMES[scheme_kind(name)].follows_exits)
        studies |= dict.fromkeys(following, replace(study, topology=outside, offer=offered))
    progress(0.0)
    results = tuple(
        studies[name].examine(name, scheme, one_of(progress, n, len(chosen)))
        for n, (name, scheme) in enumerate(chosen.items())
    )
    described = NetworkInput(
        topology=network.name,
        nodes=len(network.nodes),
        links=len(network.source),
        demands=offer.name,
        total_demand=offer.total,
        snapshots=len(offer.times),
        unreachable=offer.unreachable,
        credit=network.credit,
        demand_model=wanted.relative,
        load_fit=load_fit,
    )
    return NetworkResult(
        input=described,
        seed=seed,
        assumptions=(*network.assumptions, *describe_exits(whole), *offer.assumptions),
        skipped=study.skipped(),
        warnings=(*network.warnings, *(load_fit.warnings if load_fit else ()), *offer.warnings()),
        schemes=results,
        topology=network,
        links=tuple(_named_links(network)) if network.interfaces or network.hostnames else (),
    )


def _named_links(topology: Topology) -> Iterator[NamedLink]:
    for link, ends in enumerate(zip(topology.source, topology.target, strict=True)):
        source, target = (topology.node_label(int(end)) for end in ends)
        interface = topology.interface(link)
        label = topology.link_label(link)
        yield NamedLink(label, source, target, interface.name, interface.address, interface.area)


def _check_units(
    topology: Topology, total: str | float | None, capacity: str | float | None
) -> None:
    """Refuse a bare number, which is in bit/s, if the network's other rates are far larger."""
    if total is None:
        return
    with located("", "total"):
        demand = parse_rate(total)
        least = float(topology.capacity.min())
    for name, given, other in (("total", total, least), ("capacity", capacity, demand)):
        if is_bare(given) and 0 < (rate := parse_rate(given or 0)) < min(
            other / _ABSURD, _LEAST_RATE
        ):
            beside = "the slowest link has" if name == "total" else "the total is"
            raise InputError(
                f"--{name} {rate:g} would be {show_rate(rate)}, and {beside} {show_rate(other)}",
                fix=f"Did you mean {rate:g}M or {rate:g}G? If not, write {rate:g}bit/s.",
            )


def _can_reroute(topology: Topology, demand: Floats) -> bool:
    whole_weights = np.array_equal(topology.weight, np.round(topology.weight))
    return whole_weights and routing_size(topology, demand) <= _REROUTED_UP_TO


def _users(
    topology: Topology, access: str | float, file_size: str | float, duration: str | float
) -> "Users":
    from flowsplit.network.tcp.population import check_nodes, parse_users

    check_nodes(topology)
    return parse_users(access, file_size, duration)


@dataclass
class _Analysis:
    topology: Topology
    offer: Offer
    failures: int | None
    users: "Users | None"
    seed: int
    vendor: str | None
    _skips: dict[str, list[str]] = field(default_factory=dict)  # the schemes, by reason

    def skipped(self) -> tuple[str, ...]:
        return tuple(f"{', '.join(names)}: {reason}" for reason, names in self._skips.items())

    def default_schemes(self) -> dict[str, Scheme]:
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

    def examine(self, name: str, scheme: Scheme, progress: Progress) -> SchemeResult:
        if isinstance(scheme, Tuning):
            return self._examine_tuned(name, scheme, progress)
        snapshot, routing, peaks = self._route_series(scheme, part_of(progress, 0, 0.3))
        demand = self.offer.matrices[snapshot]
        own = self.topology.own_links
        load = routing.load
        growth = self._growth(name, scheme, demand, peaks[snapshot])
        failures = self._try_failures(name, scheme, demand, load, part_of(progress, 0.4, 0.4))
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
        )

    def _examine_tuned(self, name: str, scheme: Tuning, progress: Progress) -> SchemeResult:
        """The result under weights that are chosen once, and not again when a link fails."""
        topology = self.topology
        plan = scheme.tune(topology, self.offer.matrices, self.seed, part_of(progress, 0, 0.9))
        if self.vendor:
            commands = script(self.vendor, topology, plan.changes)
            undo = script(self.vendor, topology, plan.changes, undo=True)
            plan = replace(plan, commands=commands, undo=undo)
        tuned = replace(self, topology=replace(topology, weight=plan.weight))
        own = topology.own_links
        plan = replace(plan, weight=plan.weight[:own], load_before=plan.load_before[:own])
        return replace(tuned.examine(name, Ecmp(), part_of(progress, 0.9, 0.1)), costs=plan)

    def _skip(self, name: str, reason: str) -> None:
        self._skips.setdefault(reason, []).append(name)

    def _route_series(self, scheme: Scheme, progress: Progress) -> tuple[int, Routing, list[float]]:
        """The worst snapshot, its routing, and the maximum utilisation of each."""
        topology = self.topology
        matrices = self.offer.matrices
        idle = Routing(topology.capacity * 0)
        if isinstance(scheme, Adaptive):
            routings = scheme.follow(topology, matrices, self.offer.times, self.seed)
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
        if work > SCHEMES[scheme_kind(name)].failures_up_to:
            if isinstance(scheme, Ecmp) and _can_reroute(topology, demand):
                return reroute_failures(topology, demand, chosen, progress)
            if self.failures is None:
                reason = f"trying all {len(chosen):,} single failures would be slow."
                self._skip(name, f"{reason} Use --failures all, or a number for the busiest links.")
                return []
        screened = self.failures is None and isinstance(scheme, Adaptive)
        search = screen_failures if screened else try_failures
        return search(scheme, topology, demand, chosen, self.seed, progress)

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
