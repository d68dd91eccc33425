"""Policy routing: a rule and a table with one default route for each path."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flowsplit.linux.values import MAIN, Network, RoutingEntry, RoutingRule
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.numbering import OWN_PRIORITIES
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.decide.desired import Forwarding
from flowsplit.live.decide.health.report import HealthReport
from flowsplit.live.decide.health.uplinks import Links, route_of
from flowsplit.live.decide.observation import Survey
from flowsplit.live.decide.steering.memory import PathUse
from flowsplit.live.decide.warnings import RoutesOverride


class _Availability(NamedTuple):
    """What the router's own traffic may use, by slot and IP version."""

    up: set[tuple[int, int]]
    good: set[tuple[int, int]]  # up, and not set aside for a better one
    active: set[tuple[int, int]]


class PolicyRouting:
    """The routes and rules that are wanted. `entries` is replaced only when they may differ."""

    def __init__(self, plan: Plan, paths: Sequence[PathUse]) -> None:
        self.entries: tuple[RoutingEntry, ...] = ()
        self.versions: tuple[int, ...] = VERSIONS  # of IP, that the kernel has
        self._plan = plan
        self._paths = paths
        self._made_for: object = None

    def follow(self, health: HealthReport, forwarding: Forwarding) -> None:
        available = _Availability(set(), set(), set())
        for index, (path, use) in enumerate(zip(self._plan.paths, self._paths, strict=True)):
            for at, version in enumerate(VERSIONS):
                if health.paths[index][at].up and index not in forwarding.closed:
                    available.up.add((path.slot, version))
                if use.share.usable[at] and not use.resting:
                    available.good.add((path.slot, version))
                if forwarding.active[index][at]:
                    available.active.add((path.slot, version))
        if (health.links, available, self.versions) != self._made_for:
            self._made_for = (health.links, available, self.versions)
            self.entries = tuple(self._wanted(health.links, available))

    def _wanted(self, links: Links, available: _Availability) -> Iterator[RoutingEntry]:
        for version in self.versions:
            for path in self._plan.paths:
                if links[path.slot, version].routable:
                    yield route_of(path, version, links[path.slot, version])
        for version in self.versions:
            yield from _marked_traffic(self._plan, version)
            if self._plan.config.local is not False:
                yield from _own_traffic(self._plan, version, links, available)


def overriding_routes(plan: Plan, survey: Survey) -> RoutesOverride | None:
    """The warning for routes of the main table that are more specific than the default, and yet
    take much of the internet from it. OpenVPN adds two halves."""
    routes = [
        f"{hop.to} by {hop.interface}"
        for hop in survey.routes
        if hop.table == MAIN
        and hop.interface
        and hop.to.prefixlen
        and not (hop.to.is_multicast or (hop.to.is_reserved and hop.to.version == 4))
        and _outranks_paths(plan, hop.to)
    ]
    return RoutesOverride(", ".join(dict.fromkeys(routes))) if routes else None


def kept_networks(plan: Plan, survey: Survey) -> tuple[Network, ...]:
    """The networks that the main table keeps for itself, such as the LANs."""
    kept = [prefix for prefix in survey.main_prefixes if _outranks_paths(plan, prefix)]
    return tuple(network for version in VERSIONS for network in collapsed(kept, version))


def _outranks_paths(plan: Plan, prefix: Network) -> bool:
    """Whether a route to it in the main table is more specific than what is balanced."""
    return any(
        balanced.prefixlen < prefix.prefixlen and prefix.network_address in balanced
        for balanced in plan.destinations(prefix.version)
    )


def _marked_traffic(plan: Plan, version: int) -> Iterator[RoutingRule]:
    first, second, last = plan.config.kernel.priorities
    for network in plan.destinations(version):
        to = network if network.prefixlen else None
        # The LAN, and whatever else has a more specific route, stays with the main table.
        yield RoutingRule(version, first, MAIN, to, suppress=network.prefixlen)
        for path in plan.paths:
            yield RoutingRule(version, second, path.table, to, path.mark, plan.mask)
        # The router's own packets need some route before they can be marked for the right one.
        if plan.config.local is not False:
            yield from (RoutingRule(version, last, path.table, to, iif="lo") for path in plan.paths)
    if all(network.prefixlen for network in plan.destinations(version)):
        for path in plan.paths:  # for probes, whose targets may lie elsewhere
            yield RoutingRule(
                version, second, path.table, None, path.mark, plan.mask, oif=path.interface
            )


def _own_traffic(
    plan: Plan, version: int, links: Links, available: _Availability
) -> Iterator[RoutingRule]:
    """Rules that send the router's own packets by the path whose address they bear, and the rest
    by another path if the main table's has failed. They use no mark, and so hold for any socket."""
    bound, failover = OWN_PRIORITIES
    keys = {path: (path.slot, version) for path in plan.paths}
    if main := [key for key in keys.values() if links[key].main]:
        stranded = not any(key in available.good for key in main)
    else:
        stranded = not links[keys[plan.paths[0]]].main_interfaces
    in_use = [path for path, key in keys.items() if key in available.active]
    for network in plan.destinations(version):
        to = network if network.prefixlen else None
        for path, key in keys.items():
            if key in available.up and not path.shared:
                for source in collapsed((*links[key].networks, *path.config.delegated), version):
                    yield RoutingRule(version, bound, path.table, to, iif="lo", source=source)
        if stranded and in_use:
            largest = max(in_use, key=lambda path: path.config.size("received"))
            yield RoutingRule(version, failover, largest.table, to, iif="lo")
