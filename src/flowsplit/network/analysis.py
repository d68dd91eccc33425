"""How much a whole network carries under each routing scheme."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from flowsplit.core.errors import InputError, known_name, within
from flowsplit.core.limits import check_seed
from flowsplit.core.results import Progress, no_progress, part_of
from flowsplit.core.specs import listed, parse_fraction
from flowsplit.core.units import is_bare, parse_rate, show_rate
from flowsplit.inputs.text import located
from flowsplit.inputs.topology.demands import DemandsLike
from flowsplit.inputs.topology.graph import Topology
from flowsplit.inputs.topology.reader import LinksLike, TopologyLike, read_topology
from flowsplit.network.estimation import demands_with_internet
from flowsplit.network.examiner import Examiner
from flowsplit.network.exits import describe_exits, with_exits, with_internet, without_internet
from flowsplit.network.failures import parse_failures
from flowsplit.network.offer import Offer
from flowsplit.network.registry import make_scheme, scheme_name
from flowsplit.network.results import NamedLink, NetworkInput, NetworkResult
from flowsplit.network.scheme import Tuning
from flowsplit.network.shortest import ecmp_loads
from flowsplit.network.tracing import route_ends, trace
from flowsplit.network.weights.commands import VENDORS, check_vendor
from flowsplit.network.whatif import Supposition

if TYPE_CHECKING:
    from flowsplit.network.tcp.population import Users

# A bare rate below a megabit, and this many times less than the rest, has lost its unit.
_ABSURD = 1000
_LEAST_RATE = 1e6


def route_network(
    topology: TopologyLike = None,
    *,
    demands: DemandsLike = None,
    total: str | float | None = None,
    percentile: float | None = None,
    capacity: str | float | None = None,
    weights: str | None = None,
    links: LinksLike = None,
    area: str | int | None = None,
    process: str | int | None = None,
    exits: str | Sequence[str] = (),
    schemes: str | Sequence[str] | None = None,
    commands: str | None = None,
    fail: str | Sequence[str] = (),
    drain: str | Sequence[str] = (),
    costs: str | Sequence[str] = (),
    growth: str | float | None = None,
    routes: str | Sequence[str] = (),
    upgrades: str | float | None = None,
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
    Of a series, `percentile` cuts off the peaks above it. `capacity` serves links that have none;
    `weights` is `hops`, `capacity` or `delay`. `failures` (`auto`, `all`, `none` or a count)
    chooses the single failures to try. With `users`, TCP users on lines of `line_rate` download
    files of mean `file_size` for `duration`, which adds loss, goodput, fairness and round trips.

    Four arguments ask "what if?". `fail` and `drain` name links (`A-B`) or routers, `costs` are
    like `A-B=20`, and `growth` is like `30%`. Each of `routes` (`A-B`) is traced. `upgrades`
    (`80%`) plans the capacity that keeps every link within that utilisation.

    `links` is a table of capacities, loads and names; its loads give the default demands. `area`
    and `process` take one area, or one process or VRF, of an OSPF database. `exits` names the
    routers that lead to the Internet, in place of those that announce a default route there.
    `commands` (`frr`, `cisco`, `iosxr`, `junos`, `routeros`, `routeros6`, `huawei` or `bird`) adds
    the lines to type to the `costs` of the scheme `weights`.
    """
    check_seed(seed)
    count = parse_failures(failures)
    with located("", "upgrades"):
        limit = None if upgrades is None else _parse_limit(upgrades)
    specs = listed(schemes)
    if not specs and (drain or costs or growth is not None or routes or limit):
        specs = ["ecmp", "weights"] if limit else ["ecmp"]
    named = {scheme_name(spec): make_scheme(spec) for spec in specs}
    vendor = None if commands is None else known_name("vendor for --commands", commands, VENDORS)
    if vendor and not any(isinstance(scheme, Tuning) for scheme in named.values()):
        raise InputError("--commands needs costs to set", fix="Add --scheme weights.")

    given = read_topology(
        topology, capacity=capacity, weights=weights, links=links, area=area, process=process
    )
    given = with_exits(given, listed(exits))
    check_vendor(vendor, given)
    _check_units(given, total, capacity)
    today = with_internet(given)
    supposed = Supposition(today)
    supposed.set_costs(listed(costs))
    supposed.drain(listed(drain))
    supposed.fail(listed(fail))
    supposed.grow(growth)
    network = supposed.network()
    pairs = [route_ends(today, name) for name in listed(routes)]

    wanted, load_fit = demands_with_internet(demands, given, percentile)
    before = ecmp_loads(today, wanted.matrices) if supposed.described else None
    offer = Offer(network, wanted, total, today, supposed.growth)
    after = ecmp_loads(network, offer.matrices) if supposed.described or pairs else np.zeros(0)
    what_if = None
    if before is not None:
        before *= offer.scale
        what_if = supposed.answer(before, after, [trace(today, *pair, before) for pair in pairs])

    population = (
        _users(without_internet(network), line_rate, file_size, duration) if users else None
    )
    examiner = Examiner(network, offer, count, population, seed, vendor)
    results = examiner.examine_all(named, part_of(progress, 0, 0.3 if limit else 1))
    upgrade_plan = None
    if limit:
        from flowsplit.network.weights.upgrades import plan_upgrades

        upgrade_plan = plan_upgrades(
            network, offer.matrices, limit, examiner.tuning, seed, part_of(progress, 0.3, 0.7)
        )

    routers = without_internet(network)
    return NetworkResult(
        input=NetworkInput(
            topology=routers.name,
            nodes=len(routers.nodes),
            links=len(routers.source),
            demands=offer.name,
            total_demand=offer.total,
            snapshots=len(offer.times),
            unreachable=offer.unreachable,
            credit=routers.credit,
            demand_model=wanted.relative,
            load_fit=load_fit,
        ),
        seed=seed,
        assumptions=(*routers.assumptions, *describe_exits(given), *offer.assumptions),
        skipped=examiner.skipped(),
        warnings=(
            *routers.warnings,
            *supposed.warnings,
            *(load_fit.warnings if load_fit else ()),
            *offer.warnings(),
        ),
        schemes=results,
        topology=routers,
        links=tuple(_named_links(routers)) if routers.interfaces or routers.hostnames else (),
        what_if=what_if,
        routes=tuple(trace(network, *pair, after) for pair in pairs),
        upgrades=upgrade_plan,
    )


def _parse_limit(upgrades: str | float) -> float:
    limit = parse_fraction(upgrades)
    within("the limit in percent", 100 * limit, 1, 100)
    return limit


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


def _users(
    topology: Topology, access: str | float, file_size: str | float, duration: str | float
) -> "Users":
    from flowsplit.network.tcp.population import check_nodes, parse_users

    check_nodes(topology)
    return parse_users(access, file_size, duration)
