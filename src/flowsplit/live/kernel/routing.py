"""Policy routing: a rule and a table with one default route for each path.

Changes go through `ip`, so that what a dry run prints is the very command that a real run gives.
"""

import ipaddress
from collections.abc import Container, Iterable, Iterator
from typing import Any, NamedTuple, TypeAlias

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.numbering import OWN_PRIORITIES, KernelConfig
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.config.values import Address, Network
from flowsplit.live.kernel.links import MAIN, PROTOCOL, Key, Links, NextHop, all_default_hops
from flowsplit.live.kernel.system import KernelError, execute, ip_show, ip_versions, program


class Route(NamedTuple):
    version: int
    table: int
    interface: str
    gateway: Address | None

    def command(self, add: bool) -> str:
        start = f"-{self.version} route {'replace' if add else 'delete'} default"
        foreign = self.gateway and self.gateway.version != self.version  # as in BGP unnumbered
        via = f" via {'inet6 ' if foreign else ''}{self.gateway}" if self.gateway else ""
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
    source: Network | None = None

    def command(self, add: bool) -> str:
        words = (
            f"-{self.version} rule {'add' if add else 'delete'} priority {self.priority}",
            f"from {self.source}" if self.source else "",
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


class Standing(NamedTuple):
    """What the router's own traffic may use."""

    up: Container[Key]
    good: Container[Key]  # up, and not set aside for a better one
    active: Container[Key] = ()


def wanted(plan: Plan, links: Links, standing: Standing | None = None) -> list[Entry]:
    """Without `standing`, every path that has no fault is taken to work."""
    if standing is None:
        sound = {key for key, link in links.items() if not link.fault}
        standing = Standing(sound, sound)
    routes = [
        Route(version, path.table, path.interface, links[path.name, version].gateway)
        for version in ip_versions()
        for path in plan.paths
        if links[path.name, version].routable
    ]
    rules = [(*_rules(plan, v), *_own_rules(plan, v, links, standing)) for v in ip_versions()]
    return [*routes, *(rule for some in rules for rule in some)]


def _rules(plan: Plan, version: int) -> Iterator[RoutingRule]:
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


def _own_rules(plan: Plan, version: int, links: Links, standing: Standing) -> Iterator[RoutingRule]:
    """The router's own packets leave by the path whose address they bear. If the main table's path
    has failed, the rest take another. No mark is involved, so this holds for marked sockets too."""
    if plan.config.local is False:
        return
    bound, failover = OWN_PRIORITIES
    keys = {path: (path.name, version) for path in plan.paths}
    main = [key for key in keys.values() if links[key].main]
    stranded = (
        not any(key in standing.good for key in main)
        if main
        else links[keys[plan.paths[0]]].unrouted
    )
    others = [path for path, key in keys.items() if key in standing.active and stranded]
    for network in plan.destinations(version):
        to = network if network.prefixlen else None
        for path, key in keys.items():
            own = collapsed((*links[key].networks, *path.config.delegated), version)
            for source in own if key in standing.up and not path.shared else ():
                yield RoutingRule(version, bound, path.table, to, iif="lo", source=source)
        if others:
            largest = max(others, key=lambda path: path.config.size("received"))
            yield RoutingRule(version, failover, largest.table, to, iif="lo")


def is_for_own_traffic(entry: Entry) -> bool:
    """These come and go with the paths' addresses and health."""
    return isinstance(entry, RoutingRule) and entry.priority in OWN_PRIORITIES


def all_rules() -> list[tuple[RoutingRule, bool]]:
    """Every rule in the kernel, and whether it bears our protocol number."""
    return [
        (_parse_rule(version, entry), entry.get("protocol") == PROTOCOL)
        for version in ip_versions()
        for entry in ip_show(f"-{version}", "rule", "show")
    ]


def _parse_rule(version: int, entry: dict[str, Any]) -> RoutingRule:
    def network(side: str) -> Network | None:
        if entry.get(side, "all") in ("all", "0"):
            return None
        length = f"/{entry[f'{side}len']}" if f"{side}len" in entry else ""
        return ipaddress.ip_network(entry[side] + length, strict=False)

    mask = entry.get("fwmask", "0xffffffff" if "fwmark" in entry else "0")
    return RoutingRule(
        version,
        entry["priority"],
        int(entry.get("table", 0)),
        network("dst"),
        int(entry.get("fwmark", "0"), 16),
        int(mask, 16),
        entry.get("iif", ""),
        entry.get("oif", ""),
        entry.get("suppress_prefixlen"),
        network("src"),
    )


def installed(kernel: KernelConfig, hops: dict[int, list[NextHop]]) -> list[Entry]:
    """Our routes and rules as the kernel has them."""
    routes = [
        Route(version, hop.table, hop.interface, hop.gateway)
        for version, found in hops.items()
        for hop in found
        if hop.protocol == PROTOCOL and hop.table in kernel.tables
    ]
    rules = [
        rule
        for rule, tagged in all_rules()
        if tagged and (rule.priority in kernel.priorities or rule.table in kernel.tables)
    ]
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
