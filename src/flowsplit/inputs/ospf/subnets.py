"""The subnet of each link, which is all that identifies it where a dump has no addresses."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv4Network

from flowsplit.inputs.ospf.adjacencies import Adjacency, Attachment, is_numbered


def subnets(links: Sequence[Adjacency], attached: Iterable[Attachment]) -> list[str]:
    """For each link, the prefix that both ends announce at the link's cost; or "".

    Parallel links that have the same costs and no addresses are alike, so they take theirs in turn.
    """
    announced = defaultdict(set)
    for found in attached:
        announced[found.router, found.cost].add(found.prefix)
    shared = {link.network for link in links}
    alike = Counter(links)
    turns: Counter[Adjacency] = Counter()
    prefixes = []
    for link in links:
        if link.network:
            prefixes.append(link.network)
            continue
        far = announced[link.neighbour, link.neighbour_cost or 0]
        common = (announced[link.router, link.cost] & far) - shared
        prefixes.append(likeliest(common, link.address, alike[link])[turns[link]])
        turns[link] += 1
    return prefixes


def likeliest(prefixes: Iterable[str], address: str, count: int) -> list[str]:
    """The subnets of `count` links, which hold the `address` if there is one; each "" if in doubt.

    Two routers may also share a network of hosts, which is larger than that of a link.
    """
    networks = [network for network in map(IPv4Network, prefixes) if network.num_addresses > 1]
    if is_numbered(address):
        networks = [network for network in networks if IPv4Address(address) in network]
    networks.sort(key=lambda network: (network.num_addresses, network))
    sizes = [network.num_addresses for network in networks[count - 1 : count + 1]]
    if not sizes or len(set(sizes)) < len(sizes):
        return [""] * count
    return [str(network) for network in networks[:count]]
