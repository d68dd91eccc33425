"""ICMP echoes through one path, whatever the routing tables would prefer."""

import secrets
import socket
import struct
from contextlib import suppress

from flowsplit.live.config.plan import PlannedPath
from flowsplit.live.config.values import Address

_ECHO = struct.Struct("!BBHHHd")  # type, code, checksum, identifier, sequence, time sent
_REQUEST = {4: 8, 6: 128}
_REPLY = {4: 0, 6: 129}
_SOL_RAW, _FILTER = 255, 1  # ICMP_FILTER and ICMP6_FILTER, in which a set bit blocks a type
_CONTROL_PRIORITY = 7  # TC_PRIO_CONTROL: ahead of bulk traffic, in queues that tell them apart


class Prober:
    def __init__(self, path: PlannedPath, version: int, targets: tuple[Address, ...]) -> None:
        self._version, self._targets = version, [str(target) for target in targets]
        self._identifier, self._sequence = secrets.randbits(16), 0
        self.socket = _open(version)
        try:
            self.socket.setblocking(False)
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", path.mark))
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _CONTROL_PRIORITY)
            device = path.interface.encode()
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
        except OSError:
            self.socket.close()
            raise

    def send(self, now: float) -> None:
        self._sequence = (self._sequence + 1) & 0xFFFF
        fields = (self._identifier, self._sequence, now)
        kind = _REQUEST[self._version]
        # For IPv6 the kernel overwrites the checksum with its own.
        packet = _ECHO.pack(kind, 0, _checksum(_ECHO.pack(kind, 0, 0, *fields)), *fields)
        for target in self._targets:
            with suppress(OSError):  # a probe that cannot leave is a probe without an answer
                self.socket.sendto(packet, (target, 0))

    def receive(self, now: float) -> float | None:
        """The round-trip time of the newest answer that has come since the last call."""
        round_trip = None
        with suppress(OSError):
            while True:
                packet = self.socket.recv(256)
                echo = packet[4 * (packet[0] & 15) :] if self._version == 4 else packet
                if len(echo) == _ECHO.size:
                    _, _, _, identifier, _, sent = _ECHO.unpack(echo)
                    if identifier == self._identifier and 0 <= sent <= now:
                        round_trip = now - sent
        return round_trip


def _open(version: int) -> socket.socket:
    """A raw socket that hears only echo replies."""
    if version == 4:
        raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
        level, words = _SOL_RAW, [0xFFFFFFFF]
    else:
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
        level, words = socket.IPPROTO_ICMPV6, [0xFFFFFFFF] * 8
    words[_REPLY[version] // 32] ^= 1 << _REPLY[version] % 32
    raw.setsockopt(level, _FILTER, struct.pack(f"{len(words)}I", *words))
    return raw


def _checksum(packet: bytes) -> int:
    """RFC 1071: the ones' complement sum of 16-bit words is their number modulo 65,535."""
    return -int.from_bytes(packet) % 0xFFFF
