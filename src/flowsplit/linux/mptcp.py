"""Multipath TCP (RFC 8684): its sockets, and the kernel's path manager.

The numbers are those of linux/mptcp.h, mptcp_pm.h and genetlink.h.
"""

import errno
import ipaddress
import socket
import struct
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from flowsplit.linux import netlink
from flowsplit.linux.netlink import FAMILIES, attribute, attributes, nested, number
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import MptcpEndpoint

MOST_SUBFLOWS = 8  # beside the first; the kernel allows no more

# What a bond needs. A path is passed over after one retransmission timeout and not four, and
# unanswered calls on a dead path do not turn MPTCP off for an hour.
BOND_SETTINGS = {
    "enabled": 1,
    "subflows": MOST_SUBFLOWS,
    "stale_loss_cnt": 1,
    "blackhole_timeout": 0,
}

_PROTOCOL = 262
_SOL_MPTCP = 284
_INFO = 1
_SYSCTLS = Path("/proc/sys/net/mptcp")

_GENERIC = 16  # NETLINK_GENERIC, and also the family that names the others
_GET_FAMILY = 3
_FAMILY_ID = 1
_FAMILY_NAME = 2

# MPTCP_PM_CMD_*
_ADD = 1
_DELETE = 2
_LIST = 3
_SET_LIMITS = 5
_GET_LIMITS = 6
# MPTCP_PM_ATTR_*, and MPTCP_PM_ADDR_ATTR_* within the first.
_ENDPOINT = 1
_SUBFLOWS = 3
_FAMILY = 1
_ID = 2
_ADDRESS = {4: 3, 6: 4}
_FLAGS = 6
_INTERFACE = 7
_OPENS_SUBFLOWS = 2  # MPTCP_PM_ADDR_FLAG_SUBFLOW


def mptcp_socket(version: int) -> socket.socket:
    """One that does not block."""
    try:
        made = socket.socket(FAMILIES[version], socket.SOCK_STREAM, _PROTOCOL)
    except OSError as error:
        if error.errno in (errno.EPROTONOSUPPORT, errno.ENOPROTOOPT, errno.EINVAL):
            raise KernelError("MPTCP is off, or missing from this kernel") from None
        raise
    made.setblocking(False)
    # CUBIC gets little from a lossy path. It does better on busy ones, but then nothing is bonded.
    with suppress(OSError):  # without BBR, the host's default has to do
        made.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
    return made


def is_multipath(connected: socket.socket) -> bool:
    """Or else it has fallen back to plain TCP, since the option was stripped on the way."""
    with suppress(OSError):
        connected.getsockopt(_SOL_MPTCP, _INFO, 4)
        return True
    return False


def read_endpoints() -> list[MptcpEndpoint]:
    endpoints = []
    for reply in _ask(_LIST, b"", netlink.DUMP):
        found = attributes(nested(reply, _ENDPOINT))
        address = ipaddress.ip_address(found.get(_ADDRESS[4]) or found[_ADDRESS[6]])
        endpoints.append(MptcpEndpoint(found[_ID][0], address, number(found.get(_INTERFACE, b""))))
    return endpoints


def add_endpoint(endpoint: MptcpEndpoint) -> None:
    """Every connection that this machine has opened then adds a subflow from there."""
    version = endpoint.address.version
    fields = attribute(_FAMILY, struct.pack("H", FAMILIES[version]))
    fields += attribute(_ID, bytes([endpoint.id]))
    fields += attribute(_ADDRESS[version], endpoint.address.packed)
    fields += attribute(_FLAGS, _OPENS_SUBFLOWS)
    fields += attribute(_INTERFACE, endpoint.ifindex)
    _ask(_ADD, attribute(_ENDPOINT | netlink.NESTED, fields))


def delete_endpoint(endpoint: MptcpEndpoint) -> None:
    """Its subflows close, and their peers are told."""
    _ask(_DELETE, attribute(_ENDPOINT | netlink.NESTED, attribute(_ID, bytes([endpoint.id]))))


def read_settings() -> dict[str, int]:
    """Those of `BOND_SETTINGS` that this kernel has."""
    settings = {"subflows": number(nested(_ask(_GET_LIMITS, b"")[0], _SUBFLOWS))}
    for name in BOND_SETTINGS:
        with suppress(OSError):
            settings[name] = int((_SYSCTLS / name).read_text())
    return settings


def write_settings(wanted: Mapping[str, int]) -> None:
    for name, value in read_settings().items():
        if wanted.get(name, value) == value:
            continue
        if name == "subflows":
            _ask(_SET_LIMITS, attribute(_SUBFLOWS, wanted[name]))
            continue
        try:
            (_SYSCTLS / name).write_text(str(wanted[name]))
        except OSError as error:
            raise KernelError(f"cannot set net.mptcp.{name}: {error.strerror}") from None


def _ask(command: int, body: bytes, flags: int = netlink.ACKNOWLEDGE) -> list[bytes]:
    def header(command: int) -> bytes:
        return struct.pack("BBxx", command, 1)

    try:
        with netlink.Netlink(_GENERIC) as kernel:
            found = kernel.ask(_GENERIC, header(_GET_FAMILY) + attribute(_FAMILY_NAME, "mptcp_pm"))
            (family,) = struct.unpack("H", nested(found[0][4:], _FAMILY_ID))
            return [reply[4:] for reply in kernel.ask(family, header(command) + body, flags)]
    except OSError as error:
        raise KernelError(f"MPTCP's path manager refused: {error.strerror}") from None
