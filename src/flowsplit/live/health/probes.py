"""Probes through one path, whatever the routing tables would prefer: ping, TCP, DNS and HTTP."""

import errno
import re
import secrets
import selectors
import socket
import struct
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

from flowsplit.live.config.plan import PlannedPath
from flowsplit.live.config.values import Address, Target

_ECHO = struct.Struct("!BBHHHd")  # type, code, checksum, identifier, sequence, time sent
_REQUEST = {4: 8, 6: 128}
_REPLY = {4: 0, 6: 129}
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_SOL_RAW, _FILTER = 255, 1  # ICMP_FILTER and ICMP6_FILTER, in which a set bit blocks a type
_CONTROL_PRIORITY = 7  # TC_PRIO_CONTROL: ahead of bulk traffic, in queues that tell them apart
# After its identifier (RFC 1035, 4.1): recursion wanted, and one question, for the root's SOA.
_QUERY = struct.pack("!HHHHHBHH", 0x100, 1, 0, 0, 0, 0, 6, 1)
_SERVER_FAILURE = 2  # which a modem's resolver answers while its line is dead
_PATIENCE = 5.0  # seconds for which a connection waits for its answer


class Answer(NamedTuple):
    target: Target
    number: int  # of the round of probes, from 1
    round_trip: float
    good: bool = True  # or else it says that something is wrong


class Prober:
    """Sends a round of probes at each `send`. Whoever owns `selector` calls the data of each ready
    key with the time, and `heard` then gets the answers. `source` is the address to send from."""

    def __init__(
        self,
        selector: selectors.BaseSelector,
        path: PlannedPath,
        source: Address | None,
        targets: Sequence[Target],
        heard: Callable[[float, Answer], None],
    ) -> None:
        self.targets, self.rounds = list(targets), 0
        self._selector, self._path, self._source, self._heard = selector, path, source, heard
        self._identifier = secrets.randbits(16)
        self._pingers: dict[int, socket.socket] = {}
        self._waiting: deque[tuple[float, socket.socket]] = deque()
        try:
            for version in {t.address.version for t in targets if t.kind == "ping"}:
                self._start_pinger(version)
        except OSError:
            self.close()
            raise

    def send(self, now: float) -> None:
        self.rounds += 1
        while self._waiting and self._waiting[0][0] < now - _PATIENCE:
            self._drop(self._waiting.popleft()[1])
        for target in self.targets:
            with suppress(OSError):  # a probe that cannot leave is a probe without an answer
                (self._ping if target.kind == "ping" else self._connect)(target, now)

    def close(self) -> None:
        for channel in (*self._pingers.values(), *(channel for _, channel in self._waiting)):
            self._drop(channel)

    def _open(self, version: int, kind: int, protocol: int = 0) -> socket.socket:
        channel = socket.socket(_FAMILIES[version], kind | socket.SOCK_NONBLOCK, protocol)
        try:
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", self._path.mark))
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _CONTROL_PRIORITY)
            device = self._path.interface.encode()
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device)
            far = any(not target.address.is_link_local for target in self.targets)
            if self._source and self._source.version == version and far:
                channel.bind((str(self._source), 0))
        except OSError:
            channel.close()
            raise
        return channel

    def _drop(self, channel: socket.socket) -> None:
        if channel.fileno() >= 0:
            with suppress(KeyError):
                self._selector.unregister(channel)
            channel.close()

    def _start_pinger(self, version: int) -> None:
        """A raw socket that hears only echo replies."""
        protocol = socket.IPPROTO_ICMP if version == 4 else socket.IPPROTO_ICMPV6
        raw = self._pingers[version] = self._open(version, socket.SOCK_RAW, protocol)
        words = [0xFFFFFFFF] * (1 if version == 4 else 8)
        words[_REPLY[version] // 32] ^= 1 << _REPLY[version] % 32
        level = _SOL_RAW if version == 4 else protocol
        raw.setsockopt(level, _FILTER, struct.pack(f"{len(words)}I", *words))
        pinged = {str(t.address): t for t in self.targets if t.kind == "ping"}

        def receive(now: float) -> None:
            with suppress(OSError):
                packet, (sender, *_) = raw.recvfrom(256)
                echo = packet[4 * (packet[0] & 15) :] if version == 4 else packet
                # A gateway may answer from another of its addresses.
                target = pinged.get(sender.partition("%")[0]) or next(iter(pinged.values()))
                if len(echo) == _ECHO.size:
                    _, _, _, identifier, sequence, sent = _ECHO.unpack(echo)
                    if identifier == self._identifier and 0 <= sent <= now:
                        number = self.rounds - (self.rounds - sequence & 0xFFFF)
                        self._heard(now, Answer(target, number, now - sent))

        self._selector.register(raw, selectors.EVENT_READ, receive)

    def _ping(self, target: Target, now: float) -> None:
        version, fields = target.address.version, (self._identifier, self.rounds & 0xFFFF, now)
        kind = _REQUEST[version]
        # For IPv6 the kernel overwrites the checksum with its own.
        packet = _ECHO.pack(kind, 0, _checksum(_ECHO.pack(kind, 0, 0, *fields)), *fields)
        self._pingers[version].sendto(packet, (str(target.address), 0))

    def _connect(self, target: Target, sent: float) -> None:
        kind = socket.SOCK_DGRAM if target.kind == "dns" else socket.SOCK_STREAM
        channel, number = self._open(target.address.version, kind), self.rounds
        self._waiting.append((sent, channel))
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if channel.connect_ex((str(target.address), target.port)) not in (0, errno.EINPROGRESS):
            self._drop(channel)
            return

        def finish(now: float, took: float, answered: bool, good: bool = True) -> None:
            self._drop(channel)
            if answered:
                self._heard(now, Answer(target, number, took, good))

        def reply(now: float, took: float | None = None) -> None:
            data = b""
            with suppress(OSError):
                data = channel.recv(512)
            finish(now, took or now - sent, bool(data), _is_good(target.kind, data))

        def connected(now: float) -> None:
            if channel.fileno() < 0:
                return
            error, took = channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR), now - sent
            if target.kind == "tcp" or error:  # a refusal, too, has crossed the line and back
                finish(now, took, target.kind == "tcp" and error in (0, errno.ECONNREFUSED))
                return
            with suppress(OSError):
                channel.send(_http_request(target))
            self._selector.modify(channel, selectors.EVENT_READ, lambda now: reply(now, took))

        if target.kind == "dns":
            channel.send(secrets.token_bytes(2) + _QUERY)
            self._selector.register(channel, selectors.EVENT_READ, reply)
        else:
            self._selector.register(channel, selectors.EVENT_WRITE, connected)


def _http_request(target: Target) -> bytes:
    host = f"[{target.address}]" if target.address.version == 6 else str(target.address)
    host += f":{target.port}" * (target.port != 80)
    return f"GET {target.page} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n".encode()


def _is_good(kind: str, data: bytes) -> bool:
    """A redirection is not: it is how a captive portal, or a provider that wants money, answers."""
    if kind == "dns":
        return len(data) >= 12 and data[2] >= 0x80 and data[3] & 15 != _SERVER_FAILURE
    return bool(re.match(rb"HTTP/1\.[01] 2\d\d", data))


def _checksum(packet: bytes) -> int:
    """RFC 1071: the ones' complement sum of 16-bit words is their number modulo 65,535."""
    return -int.from_bytes(packet) % 0xFFFF
