"""Connection tracking entries, always chosen by our bits of their mark.

The numbers are those of linux/netfilter/nfnetlink_conntrack.h.
"""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

from flowsplit.live.kernel import netlink
from flowsplit.live.kernel.system import KernelError

# Each public function here takes an IP version, a mark and its mask.
Action: TypeAlias = Callable[[int, int, int], None]
_Entry: TypeAlias = dict[int, bytes]
_Ask: TypeAlias = Callable[[int, bytes], Iterator[_Entry]]

_UPDATE, _LIST, _DELETE = 0x100, 0x101, 0x102  # IPCTNL_MSG_CT_NEW, _GET and _DELETE
_TUPLE_ORIG, _STATUS, _MARK, _ZONE, _MARK_MASK, _STATUS_MASK = 1, 3, 8, 18, 21, 26  # CTA_*
_TUPLE_PROTO, _PROTO_NUM = 2, 1
_SEEN_REPLY, _SOURCE_NAT = 1 << 1, 1 << 4  # IPS_SEEN_REPLY, IPS_SRC_NAT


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


def forget_unanswered(version: int, mark: int, mask: int) -> None:
    """Delete the entries that have seen no reply, in case their translation is the reason.

    With a zero `mask`, these are the ones that were never translated, whatever their path.
    """
    ruled_out = _SEEN_REPLY | (0 if mask else _SOURCE_NAT)
    only = netlink.attribute(_STATUS, bytes(4)) + netlink.attribute(
        _STATUS_MASK, ruled_out.to_bytes(4)
    )
    with _connected(version) as ask:
        for entry in ask(_LIST, _marked(mark, mask) + only):  # an old kernel ignores `only`
            if not int.from_bytes(entry[_STATUS]) & ruled_out:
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
    return entry[_TUPLE_ORIG][netlink.locate(entry[_TUPLE_ORIG], _TUPLE_PROTO, _PROTO_NUM)][0]


@contextmanager
def _connected(version: int) -> Iterator[_Ask]:
    def ask(kind: int, body: bytes) -> Iterator[_Entry]:
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        try:
            replies = netlink.ask(channel, kind, family, body, dump=kind == _LIST)
        except FileNotFoundError:  # the entry has just expired
            replies = []
        return map(netlink.attributes, replies)

    try:
        with netlink.netfilter_socket() as channel:
            yield ask
    except OSError as error:
        fix = "Load the kernel module nf_conntrack_netlink."
        raise KernelError(f"cannot change connection tracking: {error}", fix=fix) from None
