"""Tells a LAN host that its TCP connection has ended, so that the program tries again.

A host that is only listening would otherwise wait for ever. It believes a reset only with the
right sequence number, which conntrack does not show. So we send it, in the far end's name, a
segment that is out of its window. It must answer with the numbers that it expects (RFC 9293,
3.10.7.4), and our chain `ended` turns that answer into a reset.
"""

import itertools
import math
import socket
import struct
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress

from flowsplit.core.keys import TCP
from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.packets import bare_acknowledgement
from flowsplit.linux.values import Endpoints, TrackedConnection
from flowsplit.live.apply.table import layout
from flowsplit.live.apply.table_sync import TableSync
from flowsplit.live.config.model import VERSIONS

_AT_ONCE = 256  # connections in one pass of the loop: about 20 ms of work
# Seconds until a host is asked again, in case Wi-Fi lost a packet. Linux answers a connection's
# stray segments only twice a second.
_AGAIN_AFTER = 0.6
_SEQUENCE_NUMBERS = (0, 1 << 31)  # for the two tries; no window holds both


class Resets:
    def __init__(self, tables: TableSync, mask: int) -> None:
        self._tables = tables
        self._mask = mask
        self._waiting: deque[Iterator[list[Endpoints]]] = deque()
        self._ready: list[Endpoints] = []
        self._repeats: deque[tuple[float, list[Endpoints]]] = deque()

    @property
    def due(self) -> float:
        if self._waiting or self._ready:
            return 0.0
        return self._repeats[0][0] if self._repeats else math.inf

    def expect(self, connections: Iterable[TrackedConnection], translates: bool) -> None:
        """Take connections to reset. Call it before their entries are deleted, so that no host's
        next packet is steered anew."""
        self._waiting.append(_lan_ends(each, translates) for each in connections)
        self._prepare()

    def send(self, now: float) -> None:
        self._prepare()
        if self._ready:
            self._prompt(self._ready, _SEQUENCE_NUMBERS[0])
            self._repeats.append((now + _AGAIN_AFTER, self._ready))
            self._ready = []
        if self._repeats and now >= self._repeats[0][0]:
            self._prompt(self._repeats.popleft()[1], _SEQUENCE_NUMBERS[1])

    def _prepare(self) -> None:
        """Have the chain `ended` answer for the next few."""
        ends: list[Endpoints] = []
        room = _AT_ONCE - len(self._ready)
        while self._waiting and room > 0:
            taken = list(itertools.islice(self._waiting[0], room))
            ends += itertools.chain.from_iterable(taken)
            if len(taken) < room:
                self._waiting.popleft()
            room -= len(taken)
        for version in VERSIONS:
            keys = [" . ".join(map(str, end)) for end in ends if end.source.version == version]
            if keys:
                table = self._tables.main.reader.name
                self._tables.run(layout.elements("add", table, f"ended{version}", keys))
        self._ready += ends

    def _prompt(self, ends: list[Endpoints], sequence: int) -> None:
        for version in {end.source.version for end in ends}:
            kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
            with socket.socket(FAMILIES[version], kind, socket.IPPROTO_RAW) as raw:
                raw.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", self._mask))
                for host, port, far_end, far_port in ends:
                    segment = Endpoints(far_end, far_port, host, port)
                    if host.version == version:
                        with suppress(OSError):  # the host has gone, or is not on the LAN
                            raw.sendto(bare_acknowledgement(segment, sequence), (str(host), 0))


def _lan_ends(connection: TrackedConnection, translates: bool) -> list[Endpoints]:
    """The connection as its LAN host sends, if it cannot go on by another path."""
    if connection.protocol != TCP or not connection.answered:  # an attempt is simply repeated
        return []
    if connection.source_translated:
        return [connection.original]
    if connection.destination_translated:  # a port forward
        return [connection.reply]
    # Either end may be ours; the chain `reset_prompts` drops what would leave for the other.
    return [connection.original, connection.reply] if translates else []
