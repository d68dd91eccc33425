"""What is measured beside the transfers: the delay of a call, and the order of packets."""

import socket
import struct
from contextlib import suppress

from flowsplit.lab.site import SERVER, LabSite
from flowsplit.lab.traffic.driver import Driver

_CALL_PORT = 5004
_VOICE = struct.Struct("!d164x")  # the time sent, padded to an RTP packet of G.711
_SPACING = 0.02  # seconds between its packets
_CALL_LENGTH = 2.0  # calls are short, so that a run tries many placements
_IPV4 = 0x0800
_HEADERS = struct.Struct("!2xHH3xB10xH")  # length, identification, protocol and source port


class Calls:
    """One light UDP flow after another, which the server echoes."""

    def __init__(self, driver: Driver, site: LabSite) -> None:
        self._site = site
        self._driver = driver
        self.due = 0.0
        self.round_trips: list[tuple[float, float]] = []  # when sent, and how long it took
        self._echo = site.server.socket(socket.AF_INET, socket.SOCK_DGRAM)
        self._echo.bind(("", _CALL_PORT))
        driver.watch(self._echo, self._answer)
        self._phones: list[socket.socket] = []

    def advance(self, now: float) -> None:
        if now < self.due:
            return
        self.due = now + _SPACING
        if now >= len(self._phones) * _CALL_LENGTH:
            phone = self._site.client.socket(socket.AF_INET, socket.SOCK_DGRAM)
            self._phones.append(phone)
            self._driver.watch(phone, lambda: self._hear(phone))
        with suppress(OSError):
            self._phones[-1].sendto(_VOICE.pack(now), (SERVER[4], _CALL_PORT))

    def close(self) -> None:
        for end in (self._echo, *self._phones):
            self._driver.unwatch(end)
            end.close()

    def _answer(self) -> None:
        with suppress(OSError):
            self._echo.sendto(*self._echo.recvfrom(_VOICE.size, socket.MSG_DONTWAIT))

    def _hear(self, phone: socket.socket) -> None:
        with suppress(OSError):
            (sent,) = _VOICE.unpack(phone.recv(_VOICE.size, socket.MSG_DONTWAIT))
            self.round_trips.append((sent, self._driver.now - sent))


class PacketOrder:
    """Counts the TCP packets that reach the server after one that was sent later.

    Linux numbers a connection's IPv4 packets as it sends them, retransmissions too, so unlike
    gaps in the sequence this does not take loss for reordering.
    """

    def __init__(self, site: LabSite) -> None:
        self.arrived = self.late = 0
        self._newest: dict[int, int] = {}  # by source port
        self._tap = site.server.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_IPV4))
        self._tap.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
        self._tap.setblocking(False)

    def advance(self, now: float) -> None:
        with suppress(BlockingIOError):
            while True:
                length, number, protocol, port = _HEADERS.unpack(self._tap.recv(_HEADERS.size))
                if protocol == socket.IPPROTO_TCP and length > 100:
                    # Further back than any window is a new connection from the same port.
                    late = 0 < (self._newest.get(port, number) - number) & 0xFFFF < 2048
                    self.arrived += 1
                    if late:
                        self.late += 1
                    else:
                        self._newest[port] = number

    def close(self) -> None:
        self._tap.close()
