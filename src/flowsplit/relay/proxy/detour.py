"""A server's round trip without the relay, from which the relay's detour follows.

Many servers ignore pings, so it is timed by a SYN. The kernel answers the reply with a reset, and
no program on the server hears of it.
"""

import asyncio
import os
import socket
import struct
import time

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.packets import checksum
from flowsplit.relay.control import BondPath
from flowsplit.relay.frames import Destination

_PATIENCE = 1.0  # seconds; a SYN that was lost gives no measurement
_HEADER = struct.Struct("!HHIIBBHHH")  # TCP's
_SYN = 0x02


async def time_handshake(service: Destination, path: BondPath) -> float:
    """Seconds until the service answers a SYN that is sent by this path. Raises OSError."""
    loop = asyncio.get_running_loop()
    family = FAMILIES[service.address.version]
    kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
    with socket.socket(family, kind, socket.IPPROTO_TCP) as raw, socket.socket(family) as holder:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, path.interface.encode())
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, path.mark)
        raw.connect((str(service.address), 0))
        own = Destination.of(raw.getsockname()).address
        holder.bind((str(own), 0))  # so that no real connection has the port
        port = holder.getsockname()[1]
        sequence = int.from_bytes(os.urandom(4))
        fields = (port, service.port, sequence, 0, _HEADER.size // 4 << 4, _SYN, 0xFFFF)
        summed = own.packed + service.address.packed
        summed += struct.pack("!HH", socket.IPPROTO_TCP, _HEADER.size) + _HEADER.pack(*fields, 0, 0)
        sent = time.monotonic()
        raw.send(_HEADER.pack(*fields, checksum(summed), 0))
        async with asyncio.timeout(_PATIENCE):
            while True:
                packet = await loop.sock_recv(raw, 128)
                # Only an IPv4 socket is given the IP header too.
                start = 4 * (packet[0] & 0xF) if family == socket.AF_INET else 0
                if packet[start : start + 4] == struct.pack("!HH", service.port, port):
                    return time.monotonic() - sent
                await asyncio.sleep(0)
