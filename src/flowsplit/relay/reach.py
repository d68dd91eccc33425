"""The addresses that a relay does not connect to, and that a router therefore does not send it."""

import ipaddress
from collections.abc import Iterable, Iterator

from flowsplit.linux.values import Address, Network

# The ranges for documentation are not among them, so that labs work.
OFF_LIMITS: tuple[Network, ...] = tuple(
    map(
        ipaddress.ip_network,
        (
            "0.0.0.0/8",  # which Linux takes for itself
            "10.0.0.0/8",
            "100.64.0.0/10",
            "127.0.0.0/8",
            "161.26.0.0/16",  # IBM Cloud's private services
            "166.8.0.0/14",  # the same
            "168.63.129.16/32",  # Azure's host
            "169.254.0.0/16",  # with most clouds' metadata service
            "172.16.0.0/12",
            "192.0.0.0/24",
            "192.168.0.0/16",
            "198.18.0.0/15",  # for benchmarks, and so used inside data centres and VPNs
            "224.0.0.0/3",  # multicast, reserved and broadcast
            "::/3",  # IPv6's global addresses are all in 2000::/3
            "2001:2::/48",  # for benchmarks
            "4000::/2",
            "8000::/1",
        ),
    )
)
# Addresses on the internet, as far as routes can tell. Nothing is sent to them.
ANYWHERE = {4: ipaddress.ip_address("192.0.2.1"), 6: ipaddress.ip_address("2001:db8:f::1")}


def spellings(address: Address) -> Iterator[Address]:
    """The address, and any IPv4 address to which 6to4 or Teredo would deliver its packets."""
    yield address
    if isinstance(address, ipaddress.IPv6Address):
        yield from filter(None, (address.sixtofour, *(address.teredo or ())))


def is_among(address: Address, networks: Iterable[Network]) -> bool:
    return any(address in network for network in networks)
