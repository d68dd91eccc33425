"""Policy routing: a rule and a table with one default route for each path.

Changes go through `ip`, so that what a dry run prints is the very command that a real run gives.
"""

import ipaddress
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.values import Address, Network
from flowsplit.live.kernel.links import MAIN, PROTOCOL, Links, NextHop, all_default_hops
from flowsplit.live.kernel.system import KernelError, execute, ip_show, ip_versions, program


class Route(NamedTuple):
    version: int
    table: int
    interface: str
    gateway: Address | None

    def command(self, add: bool) -> str:
        start = f"-{self.version} route {'replace' if add else 'delete'} default"
        via = f" via {self.gateway}" if self.gateway else ""
        onlink = " onlink" if add and self.gateway else ""
        return f"{start}{via} dev {self.interface}{onlink} table {self.table} protocol {PROTOCOL}"


class RoutingRule(NamedTuple):
    version: int
    priority: int
    table: int
    to: Network | None = None
    mark: int = 0
    mask: int = 0
    iif: str = ""
    oif: str = ""
    suppress: int | None = None

    def command(self, add: bool) -> str:
        words = (
            f"-{self.version} rule {'add' if add else 'delete'} priority {self.priority}",
            f"to {self.to}" if self.to else "",
            f"fwmark {self.mark:#x}/{self.mask:#x}" if self.mask else "",
            f"iif {self.iif}" if self.iif else "",
            f"oif {self.oif}" if self.oif else "",
            f"lookup {'main' if self.table == MAIN else self.table}",
            "" if self.suppress is None else f"suppress_prefixlength {self.suppress}",
            f"protocol {PROTOCOL}",
        )
        return " ".join(filter(None, words))


Entry: TypeAlias = Route | RoutingRule


def wanted(plan: Plan, links: Links) -> list[Entry]:
    routes = [
        Route(version, path.table, path.interface, links[path.name, version].gateway)
        for version in ip_versions()
        for path in plan.paths
        if links[path.name, version].routable
    ]
    return [*routes, *(rule for version in ip_versions() for rule in _rules(plan, version))]


def _rules(plan: Plan, version: int) -> Iterator[RoutingRule]:
    first, second, last = plan.config.kernel.priorities
    for network in plan.destinations(version):
        to = network if network.prefixlen else None
        # The LAN, and whatever else has a more specific route, stays with the main table.
        yield RoutingRule(version, first, MAIN, to, suppress=network.prefixlen)
        for path in plan.paths:
            yield RoutingRule(version, second, path.table, to, path.mark, plan.mask)
        # The router's own packets need some route before they can be marked for the right one.
        if plan.config.local:
            yield from (RoutingRule(version, last, path.table, to, iif="lo") for path in plan.paths)
    if all(network.prefixlen for network in plan.destinations(version)):
        for path in plan.paths:  # for probes, whose targets may lie elsewhere
            yield RoutingRule(
                version, second, path.table, None, path.mark, plan.mask, oif=path.interface
            )


def all_rules() -> list[tuple[RoutingRule, bool]]:
    """Every rule in the kernel, and whether it bears our protocol number."""
    return [
        (_parse_rule(version, entry), entry.get("protocol") == PROTOCOL)
        for version in ip_versions()
        for entry in ip_show(f"-{version}", "rule", "show")
    ]


def _parse_rule(version: int, entry: dict[str, Any]) -> RoutingRule:
    to = None
    if "dst" in entry and entry["dst"] != "0":
        length = f"/{entry['dstlen']}" if "dstlen" in entry else ""
        to = ipaddress.ip_network(entry["dst"] + length, strict=False)
    mask = entry.get("fwmask", "0xffffffff" if "fwmark" in entry else "0")
    return RoutingRule(
        version,
        entry["priority"],
        int(entry.get("table", 0)),
        to,
        int(entry.get("fwmark", "0"), 16),
        int(mask, 16),
        entry.get("iif", ""),
        entry.get("oif", ""),
        entry.get("suppress_prefixlen"),
    )


def installed(kernel: KernelConfig, hops: dict[int, list[NextHop]]) -> list[Entry]:
    """Our routes and rules as the kernel has them."""
    routes = [
        Route(version, hop.table, hop.interface, hop.gateway)
        for version, found in hops.items()
        for hop in found
        if hop.protocol == PROTOCOL and hop.table in kernel.tables
    ]
    rules = [rule for rule, tagged in all_rules() if tagged and rule.priority in kernel.priorities]
    return [*routes, *rules]


def missing(wanted: Iterable[Entry], present: Iterable[Entry]) -> list[Entry]:
    there = set(present)
    return [entry for entry in wanted if entry not in there]


def surplus(wanted: list[Entry], present: list[Entry]) -> list[Entry]:
    """What to delete, last first. A route that another replaces needs no deleting."""
    replaced = {(entry.version, entry.table) for entry in wanted if isinstance(entry, Route)}
    return [
        entry
        for entry in missing(reversed(present), wanted)
        if isinstance(entry, RoutingRule) or (entry.version, entry.table) not in replaced
    ]


def change(entry: Entry, *, add: bool) -> None:
    execute(program("ip"), *entry.command(add).split())


def add_missing(wanted: list[Entry], present: list[Entry]) -> None:
    """Add what is wanted, and delete as yet only what stands in its way."""
    for entry in missing(wanted, present):
        for old in present:
            # The kernel takes a new rule without `to` for a duplicate of one that has it.
            if isinstance(old, RoutingRule) and old._replace(to=None) == entry:
                change(old, add=False)
        change(entry, add=True)


def try_changes(add: list[Entry], delete: list[Entry]) -> dict[Entry, KernelError]:
    """Make all the changes that the kernel accepts, and return those that it refused."""
    refused = {}
    for entry in (*add, *delete):
        try:
            change(entry, add=entry in add)
        except KernelError as error:
            refused[entry] = error
    return refused


def restore(kernel: KernelConfig, entries: list[Entry]) -> dict[Entry, KernelError]:
    """Make `entries` our only routes and rules; returns what the kernel refused."""
    present = installed(kernel, all_default_hops())
    return try_changes(missing(entries, present), surplus(entries, present))


def without_refused(plan: Plan, links: Links, refused: Container[Entry]) -> Links:
    """`links`, in which a path whose route was refused is at fault."""
    result = dict(links)
    for path in plan.paths:
        for version in VERSIONS:
            link = links[path.name, version]
            if (
                Route(version, path.table, path.interface, link.gateway) in refused
                and link.routable
            ):
                result[path.name, version] = link._replace(fault="its route was refused")
    return result
