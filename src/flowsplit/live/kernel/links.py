"""What the paths' interfaces look like now: carrier, addresses and gateways."""

import ipaddress
from collections.abc import Iterator
from typing import Any, NamedTuple

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed
from flowsplit.live.config.values import Address, Network, Target
from flowsplit.live.kernel.system import ip_show, ip_versions, sysctl

PROTOCOL = "177"  # tags our routes and rules; a number that no routing daemon has claimed
MAIN = 254  # the main routing table
NO_GATEWAY = "no gateway"
FILTERED = "strict rp_filter"

_FAMILIES = {4: "inet", 6: "inet6"}
_GLOBAL_SCOPE = ("0", "global")
_STRICT = 1  # of rp_filter


class Link(NamedTuple):
    """One IP version of one path."""

    ifindex: int = 0  # zero if there is no such interface
    gateway: Address | None = None  # None on a point-to-point link
    probes: tuple[Target, ...] = ()
    routable: bool = False  # its table can hold a route
    fault: str = ""  # why it cannot carry traffic, if it cannot
    addresses: tuple[Address, ...] = ()  # the interface's global ones
    attached: tuple[Network, ...] = ()  # the networks that it is on
    borrowed: Address | None = None  # without any: the router's own address among `sources`
    mtu: int = 0
    main: bool = False  # the main table's default route leads here
    main_interfaces: tuple[str, ...] = ()  # all that the main table's default route leads to

    @property
    def unrouted(self) -> bool:
        return not self.main_interfaces

    @property
    def networks(self) -> tuple[Network, ...]:
        return tuple(ipaddress.ip_network(address) for address in self.addresses)


Key = tuple[str, int]  # a path's name and an IP version
Links = dict[Key, Link]


class NextHop(NamedTuple):
    """A next hop of a default route."""

    interface: str
    gateway: Address | None
    table: int
    metric: int
    protocol: str


def default_hops(version: int) -> list[NextHop]:
    """The next hops of the default routes in all tables, best first."""
    hops, routes = [], ip_show(f"-{version}", "route", "show", "table", "all", "default")
    by_id = any("nhid" in route for route in routes)
    objects = {entry["id"]: entry for entry in ip_show("nexthop", "show")} if by_id else {}
    for route in routes:
        # With nexthop_compat_mode off, a route gives only the number of a next hop or a group.
        whole = objects.get(route.get("nhid"), route)
        members = [objects.get(member["id"], {}) for member in whole.get("group", ())]
        for hop in members or whole.get("nexthops", [whole]):
            if "dev" in hop and route.get("type", "1") == "1":  # unicast
                written = hop.get("gateway") or hop.get("via", {}).get("host")  # of either version
                gateway = ipaddress.ip_address(written) if written else None
                table, metric = int(route.get("table", MAIN)), route.get("metric", 0)
                hops.append(NextHop(hop["dev"], gateway, table, metric, route.get("protocol", "")))
    return sorted(hops, key=lambda hop: (hop.table != MAIN, hop.metric))


def all_default_hops() -> dict[int, list[NextHop]]:
    return {v: default_hops(v) if v in ip_versions() else [] for v in VERSIONS}


def main_hops(hops: list[NextHop]) -> list[NextHop]:
    """Those that the main table uses."""
    main = [hop for hop in hops if hop.table == MAIN]
    return [hop for hop in main if hop.metric == main[0].metric]


def survey(plan: Plan, hops: dict[int, list[NextHop]]) -> Links:
    interfaces = {entry.get("ifname"): entry for entry in ip_show("address", "show")}
    return {
        (path.name, version): _link(plan, path, version, interfaces, hops)._replace(
            main_interfaces=tuple(hop.interface for hop in main_hops(hops[version]))
        )
        for path in plan.paths
        for version in VERSIONS
    }


def _link(
    plan: Plan,
    path: PlannedPath,
    version: int,
    interfaces: dict[Any, dict[str, Any]],
    hops: dict[int, list[NextHop]],
) -> Link:
    if (interface := interfaces.get(path.interface)) is None:
        return Link(fault="no such interface")
    index, flags = interface["ifindex"], interface["flags"]
    if "UP" not in flags:
        return Link(index, fault="interface down")
    own, carrier = _global_addresses(interface, version), "LOWER_UP" in flags
    gateways = list(_gateways(path, version, hops[version]))
    if not gateways and "NOARP" in flags and own:
        gateways = [None]
    delegated = collapsed(path.config.delegated, version)
    main = any(
        hop.interface == path.interface and (not path.shared or hop.gateway in gateways)
        for hop in main_hops(hops[version])
    )
    entries = [e for e in interface["addr_info"] if e.get("family") == _FAMILIES[version]]
    attached = tuple(
        ipaddress.ip_network((e.get("address", e["local"]), e["prefixlen"]), strict=False)
        for e in entries
    )
    link = Link(index, addresses=own, attached=attached, mtu=interface.get("mtu", 0), main=main)
    if not gateways:
        return link._replace(fault=NO_GATEWAY if carrier else "no carrier")
    if plan.config.translates and not (own or delegated):
        return link._replace(fault="no address" if carrier else "no carrier")
    held = (a for other in interfaces.values() for a in _global_addresses(other, version))
    borrowed = None if own else next((a for a in held if any(a in n for n in delegated)), None)
    peers = [ipaddress.ip_address(entry["address"]) for entry in entries if "address" in entry]
    nearest = [Target("ping", address) for address in ([gateways[0]] if gateways[0] else peers[:1])]
    named = [target for target in path.config.probe or () if target.address.version == version]
    if delegated and not (own or borrowed):  # no source would pass this provider
        named = [target for target in named if target.address.is_link_local]
    probes = () if path.config.probe == () else tuple(named or nearest)
    # The gateway's answers pass the filter, so probes would not show this.
    filtered = version == 4 and drops_replies(plan, path.interface)
    fault = "no carrier" if not carrier else FILTERED if filtered else ""
    return link._replace(
        gateway=gateways[0], probes=probes, routable=True, fault=fault, borrowed=borrowed
    )


def _global_addresses(interface: dict[str, Any], version: int) -> tuple[Address, ...]:
    return tuple(
        ipaddress.ip_address(entry["local"])
        for entry in interface.get("addr_info", ())
        if entry.get("family") == _FAMILIES[version]
        and entry["scope"] in _GLOBAL_SCOPE
        and "tentative" not in entry
    )


def drops_replies(plan: Plan, interface: str) -> bool:
    """Whether the reverse path filter would; "default" stands for an interface yet to come."""
    folders = [f"ipv4/conf/{name}" for name in ("all", interface)]
    strict = max(sysctl(f"{folder}/rp_filter") for folder in folders) == _STRICT
    return strict and not (plan.config.pins and any(sysctl(f"{f}/src_valid_mark") for f in folders))


def _gateways(path: PlannedPath, version: int, hops: list[NextHop]) -> Iterator[Address | None]:
    """The configured gateway, then those that DHCP, PPP or router advertisements installed."""
    yield from (address for address in path.config.gateway if address.version == version)
    if not path.shared:
        for hop in hops:
            if hop.interface == path.interface and hop.protocol != PROTOCOL:
                yield hop.gateway
