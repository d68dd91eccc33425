"""The tunnel by which hosts reach a border router that is not on their link.

It is VXLAN-GPE, which carries IP packets without Ethernet. One interface serves any number of far
ends, since each route names its own. Replies need no tunnel: the site's routing takes them back.
The numbers are those of linux/if_link.h, if_addr.h and ip.h.
"""

import socket
import struct
from collections.abc import Iterable
from contextlib import suppress
from ipaddress import IPv4Address

from flowsplit.linux import netlink
from flowsplit.linux.netlink import NESTED, attribute
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.system import KernelError

TUNNEL = "flowsplit-site"
TUNNEL_PORT = 7474
TUNNEL_TABLE = "flowsplit_tunnel"

_MTU = 1464  # Ethernet's, less the headers of IP, UDP and VXLAN
# Even a loose rp_filter drops all that comes by an interface without an address.
_ADDRESS = IPv4Address("169.254.74.74")
_HOST_SCOPE = 254  # so that it is never chosen as a source

_NEW_LINK = 16
_DELETE_LINK = 17
_NEW_ADDRESS = 20
_LINK = struct.Struct("=8xII")  # ifinfomsg: flags, and which of them to change
_UP = 1
_LOOSE = 2  # of rp_filter; the kernel takes the greater of this and the setting for all


class _Ifla:
    NAME = 3
    MTU = 4
    LINK_INFO = 18
    KIND = 1
    KIND_DATA = 2
    VXLAN_LEARNING = 7
    VXLAN_PORT = 15
    VXLAN_EXTERNAL = 25
    VXLAN_GPE = 27
    FAMILY_SETTINGS = 26
    INET_SETTINGS = 1
    RP_FILTER = 8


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
            kernel.ask(_NEW_LINK, _settings())
            with suppress(FileExistsError):
                kernel.ask(_NEW_ADDRESS, _address(), netlink.ACKNOWLEDGE | netlink.CREATE)
    except OSError as error:
        raise KernelError(f"cannot make the VXLAN interface {TUNNEL}: {error.strerror}") from None


def close_tunnel(nftables: Nftables) -> None:
    with suppress(OSError), netlink.Netlink(netlink.ROUTE) as kernel:
        kernel.ask(_DELETE_LINK, _LINK.pack(0, 0) + attribute(_Ifla.NAME, TUNNEL))
    nftables.run(f"add table ip {TUNNEL_TABLE}; delete table ip {TUNNEL_TABLE}")


def _link() -> bytes:
    vxlan = attribute(_Ifla.VXLAN_EXTERNAL, b"\1") + attribute(_Ifla.VXLAN_GPE, b"")
    vxlan += attribute(_Ifla.VXLAN_LEARNING, b"\0")
    vxlan += attribute(_Ifla.VXLAN_PORT, TUNNEL_PORT.to_bytes(2))
    info = attribute(_Ifla.KIND, "vxlan") + attribute(_Ifla.KIND_DATA | NESTED, vxlan)
    named = attribute(_Ifla.NAME, TUNNEL) + attribute(_Ifla.MTU, _MTU)
    return _LINK.pack(0, 0) + named + attribute(_Ifla.LINK_INFO | NESTED, info)


def _settings() -> bytes:
    """Up, and with a loose filter, since what comes out of it is answered by another interface."""
    inet = attribute(_Ifla.INET_SETTINGS | NESTED, attribute(_Ifla.RP_FILTER, _LOOSE))
    settings = attribute(_Ifla.FAMILY_SETTINGS | NESTED, attribute(socket.AF_INET | NESTED, inet))
    return _LINK.pack(_UP, _UP) + attribute(_Ifla.NAME, TUNNEL) + settings


def _address() -> bytes:
    index = socket.if_nametoindex(TUNNEL)
    header = struct.pack("=BBBBI", socket.AF_INET, 32, 0, _HOST_SCOPE, index)  # ifaddrmsg
    return header + attribute(2, _ADDRESS.packed)  # IFA_LOCAL
