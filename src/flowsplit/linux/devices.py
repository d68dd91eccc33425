"""Network interfaces, their addresses and their counters.

The numbers are those of linux/rtnetlink.h, if_link.h, if_addr.h and if_tunnel.h.
"""

import ipaddress
import socket
import struct
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from flowsplit.linux import netlink
from flowsplit.linux.netlink import NESTED, attribute
from flowsplit.linux.system import KernelError, sysctl
from flowsplit.linux.values import Address, Device, InterfaceAddress

_NEW_LINK = 16
_DELETE_LINK = 17
_GET_LINKS = 18
_NEW_ADDRESS = 20
_GET_ADDRESSES = 22
_LINK = struct.Struct("=4xiI4x")  # ifinfomsg: index, flags
_LINK_CHANGE = struct.Struct("=4xiII")  # the same, and which flags to change
_ADDRESS = struct.Struct("=BBBBI")  # ifaddrmsg: family, prefix length, flags, scope, index

# IFLA_*, and within the last IFLA_INFO_*.
_NAME = 3
_MTU = 4
_LINK_INFO = 18
_FAMILY_SETTINGS = 26
_KIND = 1
_KIND_DATA = 2
# By kind of tunnel: the attributes that may hold its far end.
_REMOTE = {
    "vxlan": (2, 16),
    "geneve": (2, 7),
    **dict.fromkeys(("gre", "gretap", "ip6gre", "ip6gretap"), (7,)),
    **dict.fromkeys(("ipip", "sit", "ip6tnl"), (3,)),
}

# IFF_*
_UP = 0x1
_NO_ARP = 0x80
_CARRIER = 0x10000

# IFA_* and IFA_F_*
_PEER = 1
_LOCAL = 2
_NO_DUPLICATE_CHECK = 0x2
_TENTATIVE = 0x40
_PERMANENT = 0x80

_ADDRESS_MODE = 8  # IFLA_INET6_ADDR_GEN_MODE
_NO_ADDRESS = b"\1"
_INET_SETTINGS = 1  # IFLA_INET_CONF
_RP_FILTER = 8  # IPV4_DEVCONF_RP_FILTER
_STRICT = 1
_LOOSE = 2
_GET_HARDWARE_ADDRESS = 0x8927  # SIOCGIFHWADDR
_INTERFACE_REQUEST = struct.Struct("16s2x6s16x")  # ifreq: the name, and that address


def read_devices() -> dict[str, Device]:
    """Every interface, by name."""
    try:
        with netlink.Netlink(netlink.ROUTE) as kernel:
            links = kernel.ask(_GET_LINKS, bytes(_LINK.size), netlink.DUMP)
            listed = kernel.ask(_GET_ADDRESSES, bytes(_ADDRESS.size), netlink.DUMP)
    except OSError as error:
        raise KernelError(f"cannot list the interfaces: {error.strerror}") from None
    addresses = defaultdict(list)
    for reply in listed:
        family, *_, index = _ADDRESS.unpack_from(reply)
        if family in netlink.FAMILIES.values():
            addresses[index].append(_address(reply))
    devices = map(_device, links)
    return {d.name: d._replace(addresses=tuple(addresses[d.ifindex])) for d in devices}


def add_device(name: str, kind: str) -> None:
    """Raises OSError, with EOPNOTSUPP if the kernel lacks that kind."""
    details = attribute(_LINK_INFO | NESTED, attribute(_KIND, kind))
    _change(_NEW_LINK, bytes(_LINK.size) + attribute(_NAME, name) + details, netlink.CREATE)


def has_device(name: str) -> bool:
    return any(name == each for _, each in socket.if_nameindex())


def delete_device(name: str) -> None:
    with suppress(OSError):  # it has gone already
        _change(_DELETE_LINK, bytes(_LINK.size) + attribute(_NAME, name))


def bring_up(
    name: str,
    mtu: int,
    addresses: Iterable[ipaddress.IPv4Interface | ipaddress.IPv6Interface],
    routes_back: bool = False,
) -> None:
    """Set up a tunnel's interface, by which packets may come from any address. `routes_back` says
    that the main table always has a route to those addresses."""
    # Of an interface's rp_filter and that of all, the higher counts. So a loose one overrides a
    # strict one that is set later, but it needs some route back.
    is_loose = routes_back or sysctl("ipv4/conf/all/rp_filter")
    lenient = attribute(_RP_FILTER, _LOOSE if is_loose else 0)
    for_ipv4 = attribute(socket.AF_INET | NESTED, attribute(_INET_SETTINGS | NESTED, lenient))
    settings = attribute(_MTU, mtu) + attribute(_FAMILY_SETTINGS | NESTED, for_ipv4)
    try:
        index = socket.if_nametoindex(name)
        with suppress(OSError):  # there may be no IPv6
            # With a link-local address it would solicit routers, and so never be idle.
            for_ipv6 = attribute(socket.AF_INET6 | NESTED, attribute(_ADDRESS_MODE, _NO_ADDRESS))
            quiet = attribute(_FAMILY_SETTINGS | NESTED, for_ipv6)
            _change(_NEW_LINK, _LINK_CHANGE.pack(index, 0, 0) + quiet)
        _change(_NEW_LINK, _LINK_CHANGE.pack(index, _UP, _UP) + settings)
        for address in addresses:
            family = netlink.FAMILIES[address.version]
            head = _ADDRESS.pack(family, address.network.prefixlen, _NO_DUPLICATE_CHECK, 0, index)
            body = head + attribute(_LOCAL, address.packed)
            _change(_NEW_ADDRESS, body, netlink.CREATE | netlink.REPLACE)
    except OSError as error:
        raise KernelError(f"cannot bring up {name}: {error.strerror or error}") from None


def _change(kind: int, body: bytes, flags: int = 0) -> None:
    with netlink.Netlink(netlink.ROUTE) as kernel:
        kernel.ask(kind, body, netlink.ACKNOWLEDGE | flags)


def reverse_path_filter(interface: str) -> tuple[bool, bool]:
    """Whether it is strict, and whether it heeds marks. "default" is an interface yet to come."""
    strictness, by_mark = (
        max(sysctl(f"ipv4/conf/{folder}/{setting}") for folder in ("all", interface))
        for setting in ("rp_filter", "src_valid_mark")
    )
    return strictness == _STRICT, bool(by_mark)


def interface_bytes(process: int | str = "self") -> dict[str, tuple[int, int]]:
    """Bytes received and sent, by interface, in the network namespace of this process."""
    lines = Path(f"/proc/{process}/net/dev").read_text().splitlines()[2:]
    rows = (line.replace(":", " ").split() for line in lines)
    return {row[0]: (int(row[1]), int(row[9])) for row in rows}


def hardware_address(any_socket: socket.socket, interface: str) -> bytes:
    """The interface's MAC address, or zeros if it has gone."""
    import fcntl  # not on Windows

    request = _INTERFACE_REQUEST.pack(interface.encode(), b"")
    try:
        reply = fcntl.ioctl(any_socket, _GET_HARDWARE_ADDRESS, request)
    except OSError:
        return bytes(6)
    return bytes(_INTERFACE_REQUEST.unpack(reply)[1])


def _device(reply: bytes) -> Device:
    index, flags = _LINK.unpack_from(reply)
    found = netlink.attributes(reply[_LINK.size :])
    name = netlink.text(found[_NAME])
    details = netlink.attributes(found.get(_LINK_INFO, b""))
    kind = netlink.text(details.get(_KIND, b""))
    strict_filter, filter_by_mark = reverse_path_filter(name)
    return Device(
        name=name,
        ifindex=index,
        up=bool(flags & _UP),
        carrier=bool(flags & _CARRIER),
        point_to_point=bool(flags & _NO_ARP),
        mtu=netlink.number(found.get(_MTU, b"")),
        kind=kind,
        far_end=_far_end(kind, details.get(_KIND_DATA, b"")),
        strict_filter=strict_filter,
        filter_by_mark=filter_by_mark,
    )


def _far_end(kind: str, settings: bytes) -> Address | None:
    for field in _REMOTE.get(kind, ()):
        if any(packed := netlink.nested(settings, field)):
            return ipaddress.ip_address(packed)
    return None


def _address(reply: bytes) -> InterfaceAddress:
    _, length, flags, scope, _ = _ADDRESS.unpack_from(reply)
    found = netlink.attributes(reply[_ADDRESS.size :])
    local = ipaddress.ip_address(found.get(_LOCAL) or found[_PEER])
    peer = ipaddress.ip_address(found.get(_PEER) or found[_LOCAL])
    return InterfaceAddress(
        address=local,
        network=ipaddress.ip_network((peer, length), strict=False),
        peer=None if peer == local else peer,
        usable=scope == 0 and not flags & _TENTATIVE,
        leased=not flags & _PERMANENT,
    )
