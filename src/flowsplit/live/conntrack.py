"""Connection tracking entries, always chosen by our bits of their mark.

The numbers are those of linux/netfilter/nfnetlink_conntrack.h.
"""

import errno
import os
import socket
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from flowsplit.live import netlink
from flowsplit.live.system import KernelError

# Each public function here takes an IP version, a mark and its mask.
Action: TypeAlias = Callable[[int, int, int], None]
_Entry: TypeAlias = dict[int, bytes]
_Ask: TypeAlias = Callable[[int, bytes], list[_Entry]]

_UPDATE, _LIST, _DELETE = 0x100, 0x101, 0x102  # IPCTNL_MSG_CT_NEW, _GET and _DELETE
_TUPLE_ORIG, _STATUS, _MARK, _ZONE, _MARK_MASK = 1, 3, 8, 18, 21  # CTA_*
_TUPLE_PROTO, _PROTO_NUM = 2, 1
_SOURCE_NAT = 1 << 4  # IPS_SRC_NAT
_REQUEST, _ACKNOWLEDGE, _DUMP = 0x1, 0x4, 0x300  # NLM_F_*
_ENDINGS = (2, 3)  # NLMSG_ERROR, which also acknowledges, and NLMSG_DONE
_PATIENCE = 30.0


def forget(version: int, mark: int, mask: int) -> None:
    """Delete a path's entries, so that each flow's next packet is steered afresh."""
    with _connected(version) as ask:
        ask(_DELETE, _marked(mark, mask))


def forget_datagrams(version: int, mark: int, mask: int) -> None:
    """Delete a path's masqueraded entries but for TCP's, which could not survive it."""
    forget_translated(version, mark, mask, spared=socket.IPPROTO_TCP)


def forget_translated(version: int, mark: int, mask: int, spared: int | None = None) -> None:
    """Delete a path's masqueraded entries, but for those of the protocol `spared`."""
    with _connected(version) as ask:
        for entry in ask(_LIST, _marked(mark, mask)):
            if _protocol(entry) != spared and int.from_bytes(entry[_STATUS]) & _SOURCE_NAT:
                ask(_DELETE, _naming(entry))


def unpin(version: int, mark: int, mask: int) -> None:
    """Clear our bits in a path's entries, and leave the entries be."""
    with _connected(version) as ask:
        for entry in ask(_LIST, _marked(mark, mask)):
            ask(_UPDATE, _naming(entry) + _marked(0, mask))


def _marked(mark: int, mask: int) -> bytes:
    pairs = ((_MARK, mark), (_MARK_MASK, mask))
    return b"".join(netlink.attribute(kind, value.to_bytes(4)) for kind, value in pairs)


def _naming(entry: _Entry) -> bytes:
    zone = netlink.attribute(_ZONE, entry[_ZONE]) if _ZONE in entry else b""
    return netlink.attribute(_TUPLE_ORIG | netlink.NESTED, entry[_TUPLE_ORIG]) + zone


def _protocol(entry: _Entry) -> int:
    return netlink.attributes(netlink.attributes(entry[_TUPLE_ORIG])[_TUPLE_PROTO])[_PROTO_NUM][0]


@contextmanager
def _connected(version: int) -> Iterator[_Ask]:
    # With nfnetlink version 0 in place of 1, a flush would take both IP versions.
    header = struct.pack("BBxx", socket.AF_INET if version == 4 else socket.AF_INET6, 1)

    def ask(kind: int, body: bytes) -> list[_Entry]:
        flags = _REQUEST | (_DUMP if kind == _LIST else _ACKNOWLEDGE)
        channel.send(netlink.message(kind, flags, header + body))
        return [netlink.attributes(reply[len(header) :]) for reply in _replies(channel)]

    try:
        with socket.socket(
            socket.AF_NETLINK, socket.SOCK_RAW, netlink.NETLINK_NETFILTER
        ) as channel:
            channel.settimeout(_PATIENCE)
            yield ask
    except OSError as error:
        fix = "Load the kernel module nf_conntrack_netlink."
        raise KernelError(f"cannot change connection tracking: {error}", fix=fix) from None


def _replies(channel: socket.socket) -> Iterator[bytes]:
    while True:
        for kind, body in netlink.messages(channel.recv(1 << 16)):
            if kind not in _ENDINGS:
                yield body
            elif (code := -struct.unpack_from("i", body)[0]) in (0, errno.ENOENT):  # just expired
                return
            else:
                raise OSError(code, os.strerror(code))
