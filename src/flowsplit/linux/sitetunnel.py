"""The tunnel by which hosts reach a border router that is not on their link.

It is VXLAN-GPE, which carries IP packets without Ethernet. One interface serves any number of far
ends, since each route names its own. Replies need no tunnel: the site's routing takes them back.
The numbers are those of linux/if_link.h and if_addr.h.
"""

import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address

from flowsplit.linux import netlink
from flowsplit.linux.devices import bring_up, delete_device
from flowsplit.linux.netlink import NESTED, attribute
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.system import KernelError

TUNNEL = "flowsplit-site"
TUNNEL_PORT = 7474
TUNNEL_TABLE = "flowsplit_tunnel"

TUNNEL_MTU = 1464  # Ethernet's, less the headers of IP, UDP and VXLAN
# Even a loose rp_filter drops all that comes by an interface without an address.
_ADDRESS = IPv4Address("169.254.74.74")
_HOST_SCOPE = 254  # so that it is never chosen as a source

_NEW_LINK = 16
_NEW_ADDRESS = 20
_ANY_LINK = bytes(16)  # ifinfomsg


class _Ifla:
    NAME = 3
    LINK_INFO = 18
    KIND = 1
    KIND_DATA = 2
    VXLAN_LEARNING = 7
    VXLAN_PORT = 15
    VXLAN_EXTERNAL = 25
    VXLAN_GPE = 27


def open_tunnel(nftables: Nftables, admitted: Iterable[IPv4Address] = ()) -> None:
    """Make the tunnel if it is missing. It takes packets from the `admitted` addresses, from those
    that were admitted before, and from no others."""
    table = f"ip {TUNNEL_TABLE}"
    commands = [
        f"add table {table}",
        f"add set {table} admitted {{ type ipv4_addr; }}",
        f"add chain {table} input {{ type filter hook input priority filter; }}",
        f"flush chain {table} input",
        f"add rule {table} input udp dport {TUNNEL_PORT} ip saddr != @admitted drop",
        *(f"add element {table} admitted {{ {address} }}" for address in admitted),
    ]
    nftables.run("\n".join(commands))
    try:
        with netlink.Netlink(netlink.ROUTE) as kernel:
            with suppress(FileExistsError):
                kernel.ask(
                    _NEW_LINK, _link(), netlink.ACKNOWLEDGE | netlink.CREATE | netlink.EXCLUSIVE
                )
            bring_up(TUNNEL, TUNNEL_MTU, [])
            with suppress(FileExistsError):
                kernel.ask(_NEW_ADDRESS, _address(), netlink.ACKNOWLEDGE | netlink.CREATE)
    except OSError as error:
        raise KernelError(f"cannot make the VXLAN interface {TUNNEL}: {error.strerror}") from None


def close_tunnel(nftables: Nftables) -> None:
    delete_device(TUNNEL)
    nftables.run(f"add table ip {TUNNEL_TABLE}; delete table ip {TUNNEL_TABLE}")


def _link() -> bytes:
    vxlan = attribute(_Ifla.VXLAN_EXTERNAL, b"\1") + attribute(_Ifla.VXLAN_GPE, b"")
    vxlan += attribute(_Ifla.VXLAN_LEARNING, b"\0")
    vxlan += attribute(_Ifla.VXLAN_PORT, TUNNEL_PORT.to_bytes(2))
    info = attribute(_Ifla.KIND, "vxlan") + attribute(_Ifla.KIND_DATA | NESTED, vxlan)
    return _ANY_LINK + attribute(_Ifla.NAME, TUNNEL) + attribute(_Ifla.LINK_INFO | NESTED, info)


def _address() -> bytes:
    index = socket.if_nametoindex(TUNNEL)
    header = struct.pack("=BBBBI", socket.AF_INET, 32, 0, _HOST_SCOPE, index)  # ifaddrmsg
    return header + attribute(2, _ADDRESS.packed)  # IFA_LOCAL
