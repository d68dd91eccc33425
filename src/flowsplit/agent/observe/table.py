"""A copy of the kernel's main IPv4 table, small enough for a million routes: 12 bytes each.

The numbers are those of linux/rtnetlink.h.
"""

import socket
import struct
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from flowsplit.agent.observe.prefixes import Prefix
from flowsplit.core.arrays import Ints
from flowsplit.linux import netlink
from flowsplit.linux.routes import route_ways
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import MAIN

# Routes are kept in a block for each /8, and in one more for shorter prefixes.
BLOCK_BITS = 8
SHORT_PREFIXES = 1 << BLOCK_BITS
BLOCKS = range(SHORT_PREFIXES + 1)
CONNECTED = 2  # RTPROT_KERNEL, as a way's protocol

_GET_ROUTES = 26
_REQUEST = struct.Struct("=B11x")
# An rtmsg, then RTA_TABLE, then RTA_DST unless it is a default route: see `fib_dump_info`.
_ROUTE = struct.Struct("!xB2x8x8x4xI")
_WAY_IN_HEADER = slice(3, 8)  # TOS, table, protocol, scope and type
_AFTER_TABLE = 20
_TABLE = 15
_METRIC = 6
_ENCAPSULATION = 22
_UNICAST = 1
_LENGTH_BITS = 6
_METRIC_BITS = 25  # of a row's key, which then fills 63. Higher metrics count as equal.
_GONE = -1
_MOST_NEW_WAYS = 20_000  # of 500 bytes each; every subscriber's session brings one


class Way(NamedTuple):
    """All of a route but its prefix. A million routes share a few of these."""

    protocol: int
    hops: frozenset[tuple[int, int | None]]  # interface and IPv4 gateway; none for a blackhole
    metric: int
    is_plain: bool  # it is for any TOS, and adds no label or other header


def prefix_key(prefix: Prefix) -> int:
    return prefix.first << _LENGTH_BITS | prefix.length


def split_keys(keys: Ints) -> tuple[Ints, Ints]:
    """The first addresses and the lengths, for keys from `prefix_key`."""
    return keys >> _LENGTH_BITS, keys % (1 << _LENGTH_BITS)


def block_of(prefix: Prefix) -> int:
    return prefix.first >> (32 - BLOCK_BITS) if prefix.length >= BLOCK_BITS else SHORT_PREFIXES


class MainTable:
    """The table as it was when this was made, with the changes that it has been told of since."""

    def __init__(self) -> None:
        self.ways: list[Way] = []
        self.routed_interfaces: set[int] = set()  # that any route but a connected one has used
        self._way_numbers: dict[bytes, int] = {}
        self._changes: dict[int, dict[int, int]] = defaultdict(dict)  # by block, then by key
        keys = [array("q") for _ in BLOCKS]
        ways = [array("i") for _ in BLOCKS]
        for reply in dump_routes(MAIN):
            block, key, way = self._row(reply)
            keys[block].append(key)
            ways[block].append(way)
        self._first_ways = len(self.ways)
        self._rows = []
        while keys:
            unique, first = np.unique(np.frombuffer(keys.pop(0), np.int64), return_index=True)
            self._rows.append((unique, np.frombuffer(ways.pop(0), np.int32)[first]))

    @property
    def has_many_unused_ways(self) -> bool:
        """Whether it is time for a new copy: a way is never forgotten."""
        return len(self.ways) > self._first_ways + _MOST_NEW_WAYS

    def change(self, message: bytes, *, added: bool) -> tuple[Prefix, Way]:
        """Take the kernel's news of one route."""
        block, key, way = self._row(message)
        self._changes[block][key] = way if added else _GONE
        return Prefix(*divmod(key >> _METRIC_BITS, 1 << _LENGTH_BITS)), self.ways[way]

    def routes(self, block: int) -> tuple[Ints, Ints]:
        """The keys of the block's prefixes, in order, and the number of each one's best way."""
        keys, ways = self._rows[block]
        if changes := self._changes.pop(block, None):
            changed = np.array(list(changes), np.int64)
            new_ways = np.array(list(changes.values()), np.int32)
            keys, first = np.unique(np.concatenate([changed, keys]), return_index=True)
            ways = np.concatenate([new_ways, ways])[first]
            keys, ways = self._rows[block] = keys[ways != _GONE], ways[ways != _GONE]
        prefixes = keys >> _METRIC_BITS
        is_best = np.diff(prefixes, prepend=-1) != 0
        return prefixes[is_best], ways[is_best].astype(np.int64)

    def _row(self, message: bytes) -> tuple[int, int, int]:
        """A route's block, key and way. This runs a million times."""
        if message[1]:
            length, first = _ROUTE.unpack_from(message)
            rest = message[_WAY_IN_HEADER] + message[_ROUTE.size :]
        else:
            length = first = 0
            rest = message[_WAY_IN_HEADER] + message[_AFTER_TABLE:]
        way = self._way_numbers.get(rest)
        if way is None:
            way = self._way_numbers[rest] = len(self.ways)
            self.ways.append(_way(rest))
            if self.ways[way].protocol != CONNECTED:
                self.routed_interfaces.update(ifindex for ifindex, _ in self.ways[way].hops)
        block = first >> (32 - BLOCK_BITS) if length >= BLOCK_BITS else SHORT_PREFIXES
        return block, (first << _LENGTH_BITS | length) << _METRIC_BITS | self.ways[way].metric, way


def dump_routes(table: int) -> Iterator[bytes]:
    """The kernel's message for each IPv4 route of a table."""
    request = _REQUEST.pack(socket.AF_INET) + netlink.attribute(_TABLE, table)
    try:
        # A table that has never had a route is not found.
        with suppress(FileNotFoundError), netlink.Netlink(netlink.ROUTE) as kernel:
            yield from kernel.replies(_GET_ROUTES, request, netlink.DUMP)
    except OSError as error:
        raise KernelError(f"cannot list the routes: {error.strerror}") from None


def route_prefix(message: bytes) -> Prefix:
    length, first = _ROUTE.unpack_from(message) if message[1] else (0, 0)
    return Prefix(first, length)


def _way(packed: bytes) -> Way:
    tos, _, protocol, _, kind = packed[:5]
    found = netlink.attributes(packed[5:])
    hops = frozenset(
        (ifindex, int(gateway) if gateway and gateway.version == 4 else None)
        for ifindex, gateway in (route_ways(found) if kind == _UNICAST else ())
    )
    metric = min(netlink.number(found.get(_METRIC, b"")), (1 << _METRIC_BITS) - 1)
    return Way(protocol, hops, metric, is_plain=not tos and _ENCAPSULATION not in found)
