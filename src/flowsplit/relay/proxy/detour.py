"""How much longer a round trip is by the relay than directly.

Now and then, as the relay connects to a server, that server is also pinged directly.
"""

import asyncio
import os
import socket
import statistics
import struct
import time
from collections import deque
from contextlib import suppress

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.packets import checksum
from flowsplit.linux.values import Address
from flowsplit.relay.control import BondPath

_SAMPLES = 9  # whose median counts: queues and servers differ
_EVERY = 5.0  # seconds between samples, once there are that many
_LASTS = 120.0  # after which a relay that seemed far is given another try
_PATIENCE = 1.0  # seconds for a ping; a server that ignores them gives no sample
_ECHO = {4: (socket.IPPROTO_ICMP, 8, 0), 6: (socket.IPPROTO_ICMPV6, 128, 129)}


class DetourMeter:
    def __init__(self) -> None:
        self._samples: deque[float] = deque(maxlen=_SAMPLES)
        self._last = 0.0
        self._task: asyncio.Task[None] | None = None

    @property
    def seconds(self) -> float | None:
        if time.monotonic() - self._last > _LASTS:
            self._samples.clear()
        return statistics.median(self._samples) if self._samples else None

    def sample(self, server: Address, by_relay: float, path: BondPath) -> None:
        """`by_relay` is the round trip that way, if its first leg is `path`."""
        rested = len(self._samples) < _SAMPLES or time.monotonic() - self._last > _EVERY
        if rested and (not self._task or self._task.done()):
            self._last = time.monotonic()
            self._task = asyncio.create_task(self._compare(server, by_relay, path))

    async def _compare(self, server: Address, by_relay: float, path: BondPath) -> None:
        with suppress(OSError):
            async with asyncio.timeout(_PATIENCE):
                self._samples.append(by_relay - await _ping(server, path))


async def _ping(server: Address, path: BondPath) -> float:
    loop = asyncio.get_running_loop()
    protocol, request, reply = _ECHO[server.version]
    token = os.urandom(12)  # as identifier, sequence number and data
    with socket.socket(FAMILIES[server.version], socket.SOCK_RAW, protocol) as raw:
        raw.setblocking(False)
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, path.interface.encode())
        if (":" in path.address) == (server.version == 6):
            raw.bind((path.address, 0))
        raw.connect((str(server), 0))
        summed = checksum(struct.pack("!B3x", request) + token)
        sent = time.monotonic()
        raw.send(struct.pack("!BxH", request, summed) + token)
        while True:
            echo = (await loop.sock_recv(raw, 128))[-4 - len(token) :]
            if echo.endswith(token) and echo[0] == reply:
                return time.monotonic() - sent
