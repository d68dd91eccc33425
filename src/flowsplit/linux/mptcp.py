"""Multipath TCP (RFC 8684): its sockets, and the kernel's path manager.

The numbers are those of linux/mptcp.h, mptcp_pm.h and genetlink.h.
"""

import ctypes
import errno
import functools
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
# MPTCP_PM_ADDR_FLAG_*
OPENS_SUBFLOWS = 2
IMPLICIT = 16  # the kernel has added it for an address that a subflow happened to use

# What a bond needs. A path is passed over after one retransmission timeout and not four, and
# unanswered SYNs on a dead path do not turn MPTCP off for an hour.
BOND_SETTINGS = {
    "enabled": 1,
    "subflows": MOST_SUBFLOWS,
    "stale_loss_cnt": 1,
    "blackhole_timeout": 0,
}

_PROTOCOL = 262
_SOL_MPTCP = 284
_INFO = 1
_SUBFLOW_INFO = 2  # MPTCP_TCPINFO
_SUBFLOW_DATA = struct.Struct("4I")  # its own size, subflows, the kernel's size of each, and ours
TCP_ROUND_TRIP = struct.Struct("68xI")  # tcp_info as far as tcpi_rtt, which is in microseconds
_SYSCTLS = Path("/proc/sys/net/mptcp")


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


def mptcp_socket(version: int) -> socket.socket:
    """A new MPTCP socket that does not block, with BBR if the kernel has that."""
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


def load_bbr() -> bool:
    """Have the kernel load BBR's module, which takes CAP_NET_ADMIN. Returns whether it has BBR.

    It asks on a plain socket: from Linux 6.4, asking on a new MPTCP socket loads nothing.
    """
    with suppress(OSError), socket.socket() as plain:
        plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"bbr")
        return True
    return False


def is_multipath(connected: socket.socket) -> bool:
    """Whether a connection is still MPTCP. It falls back to plain TCP if the option is stripped."""
    with suppress(OSError):
        connected.getsockopt(_SOL_MPTCP, _INFO, 4)
        return True
    return False


def longest_round_trip(connected: socket.socket) -> float | None:
    """The smoothed round trip of a connection's slowest subflow, in seconds, if that is known."""
    head = _SUBFLOW_DATA.pack(_SUBFLOW_DATA.size, 0, 0, TCP_ROUND_TRIP.size)
    buffer = ctypes.create_string_buffer(
        head, len(head) + (MOST_SUBFLOWS + 1) * TCP_ROUND_TRIP.size
    )
    size = ctypes.c_uint32(len(buffer))
    # The socket module cannot hand the kernel a buffer that is partly filled.
    if _libc().getsockopt(
        connected.fileno(), _SOL_MPTCP, _SUBFLOW_INFO, buffer, ctypes.byref(size)
    ):
        return None
    subflows = TCP_ROUND_TRIP.iter_unpack(buffer.raw[len(head) : size.value])
    return max((microseconds / 1e6 for (microseconds,) in subflows), default=None)


def read_endpoints() -> list[MptcpEndpoint]:
    """This network namespace's endpoints, whoever has added them."""
    endpoints = []
    for reply in _ask(_LIST, b"", netlink.DUMP):
        found = attributes(nested(reply, _ENDPOINT))
        endpoint = MptcpEndpoint(
            id=found[_ID][0],
            address=ipaddress.ip_address(found.get(_ADDRESS[4]) or found[_ADDRESS[6]]),
            ifindex=number(found.get(_INTERFACE, b"")),
            flags=number(found.get(_FLAGS, b"")),
        )
        endpoints.append(endpoint)
    return endpoints


def add_endpoint(endpoint: MptcpEndpoint) -> None:
    """Add an endpoint. Every connection that this machine has opened then adds a subflow there."""
    version = endpoint.address.version
    fields = attribute(_FAMILY, struct.pack("H", FAMILIES[version]))
    fields += attribute(_ID, bytes([endpoint.id]))
    fields += attribute(_ADDRESS[version], endpoint.address.packed)
    fields += attribute(_FLAGS, endpoint.flags)
    fields += attribute(_INTERFACE, endpoint.ifindex)
    _ask(_ADD, attribute(_ENDPOINT | netlink.NESTED, fields))


def delete_endpoint(endpoint: MptcpEndpoint) -> None:
    """Delete an endpoint. Its subflows close, and their peers are told."""
    _ask(_DELETE, attribute(_ENDPOINT | netlink.NESTED, attribute(_ID, bytes([endpoint.id]))))


def read_settings() -> dict[str, int]:
    """The present value of each of `BOND_SETTINGS` that this kernel has."""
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


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _ask(command: int, body: bytes, flags: int = netlink.ACKNOWLEDGE) -> list[bytes]:
    try:
        return netlink.ask_generic("mptcp_pm", command, body, flags)
    except OSError as error:
        raise KernelError(f"MPTCP's path manager refused: {error.strerror}") from None
