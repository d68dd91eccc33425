"""Our table's counters and sets, read straight from netlink: libnftables takes ten times as long.

The numbers are those of linux/netfilter/nf_tables.h.
"""

import ipaddress
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from flowsplit.core.arrays import Floats, Records
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.values import Address
from flowsplit.live.kernel.netlink import ask, attribute, locate
from flowsplit.live.kernel.system import KernelError

_GET_RULES, _GET_ELEMENTS, _GET_OBJECTS = (
    0xA07,
    0xA0D,
    0xA13,
)  # NFT_MSG_GETRULE, _GETSETELEM, _GETOBJ
_INET = 1  # NFPROTO_INET
_TABLE, _NAME, _ELEMENTS, _OBJECT_TYPE, _OBJECT_DATA, _RULE_HANDLE = 1, 2, 3, 3, 4, 3
_COUNTER_TYPE = (1).to_bytes(4)  # NFT_OBJECT_COUNTER
_BYTES, _PACKETS = 1, 2
_ELEMENT = 1  # NFTA_LIST_ELEM; within it:
_FIELDS = {
    "key": (1, 1),  # NFTA_SET_ELEM_KEY, NFTA_DATA_VALUE
    "expires": (5,),  # NFTA_SET_ELEM_EXPIRATION, in milliseconds
    "bytes": (7, 2, _BYTES),  # NFTA_SET_ELEM_EXPR, NFTA_EXPR_DATA
    "packets": (7, 2, _PACKETS),
}


class Tally(NamedTuple):
    bytes: int
    packets: int


Tallies: TypeAlias = Mapping[str, Tally]


class Counts(NamedTuple):
    """One direction's counters since the table was installed."""

    path_bytes: Floats
    bin_bytes: Floats
    bin_packets: Floats


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, LookupError, ValueError) as error:
        raise KernelError(f"cannot read the counters ({error!r})") from None


def read_tallies(channel: socket.socket, plan: Plan) -> Tallies:
    """Every named counter."""
    with _reading():
        replies = ask(channel, _GET_OBJECTS, _INET, attribute(_TABLE, plan.table), dump=True)
        tallies = dict(map(_tally, replies))
        tallies[f"sent_{plan.paths[0].slot}"]  # or the table is gone
    return tallies


def read_tally(channel: socket.socket, plan: Plan, name: str) -> Tally:
    request = _naming(plan.table, name) + attribute(_OBJECT_TYPE, _COUNTER_TYPE)
    with _reading():
        return _tally(ask(channel, _GET_OBJECTS, _INET, request, dump=False)[0])[1]


@lru_cache(1024)  # most counters stand still
def _tally(reply: bytes) -> tuple[str, Tally]:
    data = reply[locate(reply, _OBJECT_DATA)]
    counts = (int.from_bytes(data[locate(data, kind)]) for kind in (_BYTES, _PACKETS))
    return reply[locate(reply, _NAME)][:-1].decode(), Tally(*counts)


def read_counts(channel: socket.socket, plan: Plan) -> dict[str, Counts]:
    """The counters of "sent" and "received" traffic."""
    tallies, counts = read_tallies(channel, plan), {}
    for direction in ("sent", "received"):
        counters = np.zeros((2, plan.bins if direction in plan.counted else 0))
        with _reading():
            paths = [tallies[f"{direction}_{path.slot}"].bytes for path in plan.paths]
            if direction in plan.counted:
                bins = read_elements(channel, plan, direction).reshape(plan.bins)
                counters[:, bins["key"]] = bins["bytes"], bins["packets"]
        counts[direction] = Counts(np.array(paths, np.float64), *counters)
    return counts


def read_contacts(channel: socket.socket, plan: Plan, name: str) -> list[tuple[Address, int, int]]:
    """The address, protocol and port in each element of a set, the newest first."""
    elements = read_elements(channel, plan, name)
    keys = [key.tobytes() for key in elements["key"][np.argsort(elements["expires"])[::-1]]]
    return [(ipaddress.ip_address(key[:-8]), key[-8], int.from_bytes(key[-4:-2])) for key in keys]


def read_hosts(channel: socket.socket, plan: Plan) -> dict[str, int]:
    """The bytes of each host that has been active in the last minute, since it became so."""
    found = (element for v in (4, 6) for element in read_elements(channel, plan, f"hosts{v}"))
    return {str(ipaddress.ip_address(e["key"].tobytes())): int(e["bytes"]) for e in found}


def read_elements(channel: socket.socket, plan: Plan, name: str) -> Records:
    """A set's elements, with those of `_FIELDS` that they have. They all have one layout."""
    with _reading():
        replies = ask(channel, _GET_ELEMENTS, _INET, _naming(plan.table, name), dump=True)
        data = b"".join([reply[locate(reply, _ELEMENTS)] for reply in replies])
        if not data:
            return np.zeros(0, [(field, np.int64) for field in _FIELDS])
        size = locate(data, _ELEMENT).stop
        if (name, size) not in _layouts:
            _layouts[name, size] = _layout(data[:size])
        return np.frombuffer(data, _layouts[name, size])


_layouts: dict[tuple[str, int], np.dtype[Any]] = {}


def _layout(element: bytes) -> np.dtype[Any]:
    fields = {}
    for field, kinds in _FIELDS.items():
        span = locate(element, _ELEMENT, *kinds)
        if size := span.stop - span.start:
            kind = ">u8" if field != "key" else "=u4" if size == 4 else f"V{size}"
            fields[field] = (kind, span.start)
    kinds, offsets = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": kinds, "offsets": offsets, "itemsize": len(element)}
    )


def rule_handles(channel: socket.socket, table: str) -> list[bytes]:
    replies = ask(channel, _GET_RULES, _INET, attribute(_TABLE, table), dump=True)
    return [reply[locate(reply, _RULE_HANDLE)] for reply in replies]


@lru_cache(64)
def _naming(table: str, name: str) -> bytes:
    return attribute(_TABLE, table) + attribute(_NAME, name)
