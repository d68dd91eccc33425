"""How much a whole network carries under each routing scheme."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError
from flowsplit.core.limits import check_seed
from flowsplit.core.results import Progress, no_progress, one_of, part_of
from flowsplit.core.specs import listed
from flowsplit.core.units import is_bare, parse_rate, show_rate
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.demands import DemandsLike, make_demands
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.reader import TopologyLike, read_topology, without_links
from flowsplit.network.failures import (
    Failure,
    busiest_circuits,
    parse_failures,
    screen_failures,
    try_failures,
)
from flowsplit.network.offer import Offer
from flowsplit.network.registry import SCHEMES, check_limits, make_scheme, scheme_kind, scheme_name
from flowsplit.network.results import (
    Experience,
    LinkLoad,
    NetworkInput,
    NetworkResult,
    SchemeResult,
)
from flowsplit.network.scheme import (
    Adaptive,
    Routing,
    Scheme,
    TooLargeError,
    peak,
    routing_size,
)

if TYPE_CHECKING:
    from flowsplit.network.tcp.population import Users

_UNUSED = 1e-9  # of the busiest link's load: less is a solver's rounding

# A bare rate below a megabit, and this many times less than the rest, has lost its unit.
_ABSURD, _LEAST_RATE = 1000, 1e6


def route_network(
    topology: TopologyLike = None,
    *,
    demands: DemandsLike = None,
    total: str | float | None = None,
    capacity: str | float | None = None,
    weights: str | None = None,
    schemes: str | Sequence[str] | None = None,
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
    """
    check_seed(seed)
    count = parse_failures(failures)
    named = {scheme_name(spec): make_scheme(spec) for spec in listed(schemes)}
    whole = read_topology(topology, capacity=capacity, weights=weights)
    _check_units(whole, total, capacity)
    network = without_links(whole, listed(fail))
    wanted = make_demands(demands, whole)
    check_limits(named, network, wanted.matrices)
    population = _users(network, line_rate, file_size, duration) if users else None
    offer = Offer(network, wanted, total, whole)
    if population:
        population.check_number(max(offer.matrices, key=lambda matrix: matrix.sum()))
    study = _Analysis(network, offer, count, population, seed)
    chosen = named or study.default_schemes()
    progress(0.0)
    results = tuple(
        study.examine(name, scheme, one_of(progress, n, len(chosen)))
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
    )
    assumptions = (*network.assumptions, *offer.assumptions)
    return NetworkResult(
        described, seed, assumptions, study.skipped(), tuple(offer.warnings()), results, network
    )


def _check_units(
    topology: Topology, total: str | float | None, capacity: str | float | None
) -> None:
    """A bare number is in bit/s. That suits only a network whose other rates lack units too."""
    if total is None:
        return
    with located("", "total"):
        demand, least = parse_rate(total), float(topology.capacity.min())
    for name, given, other in (("total", total, least), ("capacity", capacity, demand)):
        if is_bare(given) and 0 < (rate := parse_rate(given or 0)) < min(
            other / _ABSURD, _LEAST_RATE
        ):
            beside = "the slowest link has" if name == "total" else "the total is"
            raise InputError(
                f"--{name} {rate:g} would be {show_rate(rate)}, and {beside} {show_rate(other)}",
                fix=f"Did you mean {rate:g}M or {rate:g}G? If not, write {rate:g}bit/s.",
            )


def _users(
    topology: Topology, access: str | float, file_size: str | float, duration: str | float
) -> "Users":
    from flowsplit.network.tcp.control import check_nodes
    from flowsplit.network.tcp.population import parse_users

    check_nodes(topology)
    return parse_users(access, file_size, duration)


@dataclass
class _Analysis:
    topology: Topology
    offer: Offer
    failures: int | None
    users: "Users | None"
    seed: int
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
        snapshot, routing, peaks = self._route_series(scheme, part_of(progress, 0, 0.3))
        demand, load = self.offer.matrices[snapshot], routing.load
        growth = self._growth(name, scheme, demand, peaks[snapshot])
        failures = self._try_failures(name, scheme, demand, load, part_of(progress, 0.4, 0.4))
        tcp = self._experience(name, scheme, demand, part_of(progress, 0.8, 0.2))
        series = tuple(zip(self.offer.times, peaks, strict=True))
        return SchemeResult(
            name=name,
            max_utilisation=peaks[snapshot],
            carries=None if growth is None else growth * float(demand.sum()),
            headroom=None if growth is None else growth - 1,
            stretch=float(load.sum() / self.offer.shortest_load(snapshot).sum()),
            unused_links=int((load <= _UNUSED * load.max()).sum()),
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

    def _skip(self, name: str, reason: str) -> None:
        self._skips.setdefault(reason, []).append(name)

    def _route_series(self, scheme: Scheme, progress: Progress) -> tuple[int, Routing, list[float]]:
        """The worst snapshot, its routing, and the maximum utilisation of each."""
        topology, matrices = self.topology, self.offer.matrices
        idle = Routing(topology.capacity * 0)
        if isinstance(scheme, Adaptive):
            routings = scheme.follow(topology, matrices, self.offer.times, self.seed)
        else:
            routings = (scheme.route(topology, m, self.seed) if m.any() else idle for m in matrices)
        peaks, worst, kept = [], 0, idle
        for snapshot, routing in enumerate(routings):
            peaks.append(peak(topology, routing.load))
            if peaks[-1] > peaks[worst] or not snapshot:
                worst, kept = snapshot, routing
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
        count = self.failures
        if count is None:
            count = int(self.topology.circuits.max()) + 1
            work = count * routing_size(self.topology, demand)
            if work > SCHEMES[scheme_kind(name)].failures_up_to:
                reason = f"trying all {count:,} single failures would be slow."
                self._skip(name, f"{reason} Use --failures all, or a number for the busiest links.")
                return []
        circuits = busiest_circuits(self.topology, load)[:count]
        screened = self.failures is None and isinstance(scheme, Adaptive)
        search = screen_failures if screened else try_failures
        return search(scheme, self.topology, demand, circuits, self.seed, progress)

    def _experience(
        self, name: str, scheme: Scheme, demand: Floats, progress: Progress
    ) -> Experience | None:
        if self.users is None:
            return None
        from flowsplit.network.tcp.control import control_for
        from flowsplit.network.tcp.population import simulate_users

        control = control_for(scheme, self.topology, self.seed)
        if control is None:
            self._skip(name, "the TCP model needs a table of bins, which this scheme lacks.")
            return None
        return simulate_users(self.topology, demand, control, self.users, self.seed, progress)

    def _links(self, load: Floats) -> Iterator[LinkLoad]:
        rates = zip(self.topology.capacity.tolist(), load.tolist(), strict=True)
        for link, (capacity, rate) in enumerate(rates):
            yield LinkLoad(*self.topology.ends(link), capacity, rate, rate / capacity)
