"""What the paths' interfaces look like now: carrier, addresses and gateways."""

import ipaddress
from collections.abc import Iterator
from typing import Any, NamedTuple

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.config.values import Address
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
    probes: tuple[Address, ...] = ()
    routable: bool = False  # its table can hold a route
    fault: str = ""  # why it cannot carry traffic, if it cannot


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
    hops = []
    for route in ip_show(f"-{version}", "route", "show", "table", "all", "default"):
        for hop in route.get("nexthops", [route]):
            if "dev" in hop and "via" not in hop and route.get("type", "1") == "1":  # unicast
                gateway = ipaddress.ip_address(hop["gateway"]) if "gateway" in hop else None
                table, metric = int(route.get("table", MAIN)), route.get("metric", 0)
                hops.append(NextHop(hop["dev"], gateway, table, metric, route.get("protocol", "")))
    return sorted(hops, key=lambda hop: (hop.table != MAIN, hop.metric))


def all_default_hops() -> dict[int, list[NextHop]]:
    return {v: default_hops(v) if v in ip_versions() else [] for v in VERSIONS}


def survey(plan: Plan, hops: dict[int, list[NextHop]]) -> Links:
    interfaces = {entry.get("ifname"): entry for entry in ip_show("address", "show")}
    return {
        (path.name, version): _link(plan, path, version, interfaces.get(path.interface), hops)
        for path in plan.paths
        for version in VERSIONS
    }


def _link(
    plan: Plan,
    path: PlannedPath,
    version: int,
    interface: dict[str, Any] | None,
    hops: dict[int, list[NextHop]],
) -> Link:
    if interface is None:
        return Link(fault="no such interface")
    index, flags = interface["ifindex"], interface["flags"]
    if "UP" not in flags:
        return Link(index, fault="interface down")
    addresses = [a for a in interface["addr_info"] if a.get("family") == _FAMILIES[version]]
    public = [a for a in addresses if a["scope"] in _GLOBAL_SCOPE and "tentative" not in a]
    gateways = list(_gateways(path, version, hops[version]))
    if not gateways and "NOARP" in flags and public:
        gateways = [None]
    carrier = "LOWER_UP" in flags
    if not gateways:
        return Link(index, fault=NO_GATEWAY if carrier else "no carrier")
    if plan.config.translates and not (public or path.config.sources):
        return Link(index, fault="no address" if carrier else "no carrier")
    peers = [ipaddress.ip_address(a["address"]) for a in addresses if "address" in a]
    nearest = [gateways[0]] if gateways[0] else peers[:1]
    named = [address for address in path.config.probe or () if address.version == version]
    probes = () if path.config.probe == () else tuple(named or nearest)
    # The gateway's answers pass the filter, so probes would not show this.
    filtered = version == 4 and drops_replies(plan, path.interface)
    fault = "no carrier" if not carrier else FILTERED if filtered else ""
    return Link(index, gateways[0], probes, True, fault)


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
