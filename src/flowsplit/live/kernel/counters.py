"""Our table's counters, read straight from netlink: libnftables takes ten times as long.

The numbers are those of linux/netfilter/nf_tables.h.
"""

import socket
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.live.config.plan import Plan
from flowsplit.live.kernel.netlink import ask, attribute, locate
from flowsplit.live.kernel.system import KernelError

_GET_ELEMENTS, _GET_OBJECTS = 0xA0D, 0xA13  # NFT_MSG_GETSETELEM, NFT_MSG_GETOBJ
_INET = 1  # NFPROTO_INET
_TABLE, _NAME, _ELEMENTS, _OBJECT_DATA = 1, 2, 3, 4
_ELEMENT = 1  # NFTA_LIST_ELEM; within it:
_KEY = (1, 1)  # NFTA_SET_ELEM_KEY, NFTA_DATA_VALUE
_COUNTER = (7, 2)  # NFTA_SET_ELEM_EXPR, NFTA_EXPR_DATA
_BYTES, _PACKETS = 1, 2


class Counts(NamedTuple):
    """One direction's counters since the table was installed."""

    path_bytes: Floats
    bin_bytes: Floats
    bin_packets: Floats


def read_counters(channel: socket.socket, plan: Plan) -> dict[str, Counts]:
    """The counters of "sent" and "received" traffic."""
    try:
        named, counts = _named_counters(channel, plan), {}
        for direction in ("sent", "received"):
            paths = np.array([named[f"{direction}_{path.slot}"] for path in plan.paths], np.float64)
            counted = direction in plan.counted
            bins = _bin_counters(channel, plan, direction) if counted else np.zeros((2, 0))
            counts[direction] = Counts(paths, *bins)
    except (OSError, LookupError, ValueError) as error:
        raise KernelError(f"cannot read the counters ({error!r})") from None
    return counts


def _named_counters(channel: socket.socket, plan: Plan) -> dict[str, int]:
    replies = ask(channel, _GET_OBJECTS, _INET, attribute(_TABLE, plan.table), dump=True)
    names = (reply[locate(reply, _NAME)][:-1].decode() for reply in replies)
    sizes = (int.from_bytes(reply[locate(reply, _OBJECT_DATA, _BYTES)]) for reply in replies)
    return dict(zip(names, sizes, strict=True))


def _bin_counters(channel: socket.socket, plan: Plan, name: str) -> Floats:
    """Bytes and packets. All elements have the layout of the first, so they are one array."""
    request = attribute(_TABLE, plan.table) + attribute(_NAME, name)
    replies = ask(channel, _GET_ELEMENTS, _INET, request, dump=True)
    data = b"".join(reply[locate(reply, _ELEMENTS)] for reply in replies)
    rows = np.frombuffer(data, np.uint8).reshape(plan.bins, locate(data, _ELEMENT).stop)
    bins = rows[:, locate(data, _ELEMENT, *_KEY)].view("=u4")[:, 0]
    counters = np.zeros((2, plan.bins))
    for row, kind in zip(counters, (_BYTES, _PACKETS), strict=True):
        row[bins] = rows[:, locate(data, _ELEMENT, *_COUNTER, kind)].view(">u8")[:, 0]
    return counters
