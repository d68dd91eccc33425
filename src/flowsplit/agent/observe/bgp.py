"""BGP's next hops, which FRR knows and the kernel's routes have lost."""

import re
from collections.abc import Sequence

from flowsplit.agent.decide.values import dotted_quad
from flowsplit.agent.observe.prefixes import Prefix, address_number
from flowsplit.core.errors import InputError
from flowsplit.linux.frr import Frr, json_documents

_ADDRESS = r"\d+\.\d+\.\d+\.\d+"
# FRR 8.4 has no JSON for this. An entry is a line like " 10.0.0.1 valid [IGP metric 20], #paths 2",
# and then lines that are indented further, such as "  gate 10.0.1.2".
_NEXT_HOP = re.compile(rf"^ ({_ADDRESS}) valid.*#paths (\d+).*\n((?:  .*\n)*)", re.MULTILINE)
_GATEWAY = re.compile(rf"gate ({_ADDRESS})")


def read_next_hops(frr: Frr) -> dict[int, frozenset[int]]:
    """Each next hop that any BGP path has, and the gateways by which this router reaches it."""
    try:
        text = frr.ask("bgpd", ["show bgp nexthop"])
    except InputError:
        return {}
    return {
        address_number(hop): frozenset(map(address_number, _GATEWAY.findall(details) or [hop]))
        for hop, paths, details in _NEXT_HOP.findall(text)
        if int(paths)
    }


def next_hops_of(frr: Frr, prefixes: Sequence[Prefix]) -> dict[Prefix, frozenset[int]]:
    """The next hops of the BGP route that zebra has chosen for each prefix; none if it has not."""
    names = {f"{dotted_quad(prefix.first)}/{prefix.length}": prefix for prefix in prefixes}
    found = dict.fromkeys(prefixes, frozenset[int]())
    try:
        text = frr.ask("zebra", [f"show ip route {name} json" for name in names])
    except InputError:
        return found
    for document, _ in json_documents(text):
        for name in document.keys() & names.keys():
            for route in document[name]:
                if route.get("selected") and route.get("protocol") == "bgp":
                    # The `resolver`s are OSPF's next hops toward BGP's.
                    hops = [hop for hop in route.get("nexthops", ()) if not hop.get("resolver")]
                    addresses = [hop.get("ip", "") for hop in hops]
                    if all(re.fullmatch(_ADDRESS, address) for address in addresses):
                        found[names[name]] = frozenset(map(address_number, addresses))
    return found
