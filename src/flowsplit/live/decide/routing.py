"""Policy routing: a rule and a table with one default route for each path."""

from collections.abc import Container, Iterator
from typing import NamedTuple

from flowsplit.linux.values import MAIN, Route, RoutingEntry, RoutingRule
from flowsplit.live.config.numbering import OWN_PRIORITIES
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed
from flowsplit.live.decide.links import Links, Uplink


class Availability(NamedTuple):
    """What the router's own traffic may use, by slot and IP version."""

    up: Container[tuple[int, int]]
    good: Container[tuple[int, int]]  # up, and not set aside for a better one
    active: Container[tuple[int, int]]


def wanted_routing(
    plan: Plan, links: Links, available: Availability, versions: tuple[int, ...]
) -> tuple[RoutingEntry, ...]:
    entries: list[RoutingEntry] = [
        route_of(path, version, links[path.slot, version])
        for version in versions
        for path in plan.paths
        if links[path.slot, version].routable
    ]
    for version in versions:
        entries += _marked_traffic(plan, version)
        if plan.config.local is not False:
            entries += _own_traffic(plan, version, links, available)
    return tuple(entries)


def route_of(path: PlannedPath, version: int, link: Uplink) -> Route:
    return Route(version, path.table, path.interface, link.gateway)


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
    plan: Plan, version: int, links: Links, available: Availability
) -> Iterator[RoutingRule]:
    """The router's own packets leave by the path whose address they bear. If the main table's path
    has failed, the rest take another. No mark is involved, so this holds for marked sockets too."""
    bound, failover = OWN_PRIORITIES
    keys = {path: (path.slot, version) for path in plan.paths}
    if main := [key for key in keys.values() if links[key].main]:
        stranded = not any(key in available.good for key in main)
    else:
        stranded = not links[keys[plan.paths[0]]].main_interfaces
    refuges = [path for path, key in keys.items() if key in available.active]
    for network in plan.destinations(version):
        to = network if network.prefixlen else None
        for path, key in keys.items():
            if key in available.up and not path.shared:
                for source in collapsed((*links[key].networks, *path.config.delegated), version):
                    yield RoutingRule(version, bound, path.table, to, iif="lo", source=source)
        if stranded and refuges:
            largest = max(refuges, key=lambda path: path.config.size("received"))
            yield RoutingRule(version, failover, largest.table, to, iif="lo")
