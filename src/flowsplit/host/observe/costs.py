"""The distance to each border in the site's OSPF."""

import json
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network

from flowsplit.linux.frr import Frr


def ospf_costs(borders: Iterable[IPv4Address]) -> dict[IPv4Address, float]:
    """The cost of the longest prefix that has each address; nothing if no ospfd answers here."""
    frr = Frr(["vtysh"])
    if not frr.is_direct("ospfd"):
        return {}
    try:
        routes = json.loads(frr.ask("ospfd", ["show ip ospf route json"]))
        costs = {IPv4Network(to): float(way["cost"]) for to, way in routes.items() if "/" in to}
    except (ValueError, KeyError, TypeError):  # an InputError is a ValueError too
        return {}
    prefixes = sorted((to for to in costs if to.prefixlen), key=lambda to: to.prefixlen)
    return {address: costs[to] for to in prefixes for address in borders if address in to}
