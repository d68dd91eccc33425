"""Probes through one path, whatever the routing tables would prefer: ping, TCP, DNS and HTTP."""

import errno
import os
import re
import selectors
import socket
import struct
import time
from collections import deque
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass

from flowsplit.linux.netlink import FAMILIES
from flowsplit.linux.packets import checksum
from flowsplit.live.config.numbering import PROBE_PRIORITY
from flowsplit.live.config.values import Target
from flowsplit.live.decide.desired import ProbeSeries, ProbeWay
from flowsplit.live.decide.observation import Answer, ProbeKey
from flowsplit.service.warnings import DaemonWarning

_ECHO = struct.Struct("!BBHHHd")  # type, code, checksum, identifier, sequence, time sent
_REQUEST = {4: 8, 6: 128}
_REPLY = {4: 0, 6: 129}
# ICMP's timestamp request and its reply (RFC 792), which only IPv4 has. After the echo's first five
# fields come three times in ms: ours, which comes back as it was sent, and the far end's two.
_STAMP = struct.Struct("!BBHHHIII")
_STAMP_REQUEST = 13
_STAMP_REPLY = 14
_STAMP_TRIES = 5  # unanswered in a row, after which the target gets pings
_STAMP_PATIENCE = 100  # the same for one that has told its time before: a queue may hold as many
_STAMP_RETRY = 200  # rounds until it is asked again
_SO_TIMESTAMP = 29
_ARRIVAL = struct.Struct("ll")  # its timeval
_READ_AT_ONCE = 64  # packets: a slow router would fall ever further behind if it read one in a pass
_SOL_RAW = 255
_FILTER = 1  # ICMP_FILTER and ICMP6_FILTER, in which a set bit blocks a type
# After its identifier (RFC 1035, 4.1): recursion wanted, and one question, for the root's SOA.
_QUERY = struct.pack("!HHHHHBHH", 0x100, 1, 0, 0, 0, 0, 6, 1)
# NOERROR and NXDOMAIN. A modem's resolver says SERVFAIL or REFUSED while its line is dead.
_RESOLVED = (0, 3)
_PATIENCE = 5.0  # seconds for which a connection waits for its answer: two of TCP's retries


@dataclass(frozen=True)
class CannotProbe(DaemonWarning):
    code = "cannot-probe"
    text = "cannot probe by {interface}: {error}"

    interface: str
    error: str


class Probes:
    """Sends the rounds that are asked for, and collects their answers."""

    def __init__(self, selector: selectors.BaseSelector) -> None:
        self.warnings: dict[ProbeKey, CannotProbe] = {}
        self.answers: list[Answer] = []
        self._selector = selector
        self._probers: dict[ProbeKey, _Prober] = {}
        self._wanted: Mapping[ProbeKey, ProbeSeries] = {}

    def follow(self, wanted: Mapping[ProbeKey, ProbeSeries]) -> None:
        if wanted is self._wanted:
            return
        self._wanted = wanted
        for key, prober in list(self._probers.items()):
            series = wanted.get(key)
            if not series or series.way != prober.way or series.rounds < prober.rounds:
                self._probers.pop(key).close()
                self.warnings.pop(key, None)
        for key, series in wanted.items():
            if key not in self._probers:
                self._probers[key] = _Prober(self._selector, key, series.way, self._hear)
            if series.rounds > self._probers[key].rounds:
                if error := self._probers[key].send(series):
                    self.warnings[key] = CannotProbe(series.way.interface, error)
                else:
                    self.warnings.pop(key, None)

    def take_answers(self) -> list[Answer]:
        answers = self.answers
        self.answers = []
        return answers

    def close(self) -> None:
        self.follow({})

    def _hear(self, answer: Answer) -> None:
        self.answers.append(answer)


class _Prober:
    """Sends one series of probes."""

    def __init__(
        self,
        selector: selectors.BaseSelector,
        key: ProbeKey,
        way: ProbeWay,
        hear: Callable[[Answer], None],
    ) -> None:
        self.way = way
        self.rounds = 0
        self._selector = selector
        self._key = key
        self._hear = hear
        self._targets: tuple[Target, ...] = ()
        self._identifier = int.from_bytes(os.urandom(2))
        self._pingers: dict[int, socket.socket] = {}
        self._waiting: deque[tuple[float, socket.socket]] = deque()
        self._stamps_unanswered = 0
        self._stamp_tries = _STAMP_TRIES
        self._next_stamp = 0

    def send(self, series: ProbeSeries) -> str:
        """Send a round. Returns why no socket could be had, if none could."""
        self.rounds = series.rounds
        self._targets = series.targets
        while self._waiting and self._waiting[0][0] < time.monotonic() - _PATIENCE:
            self._drop(self._waiting.popleft()[1])
        problem = ""
        for target in series.targets:
            try:
                channel = self._socket_for(target)
            except OSError as error:
                problem = str(error.strerror)
                continue
            with suppress(OSError):  # a probe that cannot leave is a probe without an answer
                (self._ping if target.kind == "ping" else self._connect)(channel, target)
        return problem

    def close(self) -> None:
        for channel in (*self._pingers.values(), *(channel for _, channel in self._waiting)):
            self._drop(channel)

    def _socket_for(self, target: Target) -> socket.socket:
        version = target.address.version
        if target.kind != "ping":
            return self._open(
                version, socket.SOCK_DGRAM if target.kind == "dns" else socket.SOCK_STREAM
            )
        if version not in self._pingers:
            self._pingers[version] = self._open_pinger(version)
        return self._pingers[version]

    def _open(self, version: int, kind: int, protocol: int = 0) -> socket.socket:
        channel = socket.socket(FAMILIES[version], kind | socket.SOCK_NONBLOCK, protocol)
        way = self.way
        try:
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, struct.pack("I", way.mark))
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, PROBE_PRIORITY)
            channel.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, way.interface.encode())
            far = any(not target.address.is_link_local for target in self._targets)
            if way.source and way.source.version == version and far:
                channel.bind((str(way.source), 0))
        except OSError:
            channel.close()
            raise
        return channel

    def _drop(self, channel: socket.socket) -> None:
        if channel.fileno() >= 0:
            with suppress(KeyError):
                self._selector.unregister(channel)
            channel.close()

    def _open_pinger(self, version: int) -> socket.socket:
        """A raw socket that hears only the replies to echoes and to timestamps."""
        protocol = socket.IPPROTO_ICMP if version == 4 else socket.IPPROTO_ICMPV6
        raw = self._open(version, socket.SOCK_RAW, protocol)
        blocked = [0xFFFFFFFF] * (1 if version == 4 else 8)
        blocked[_REPLY[version] // 32] ^= 1 << _REPLY[version] % 32
        if self._key.role == "shaping":
            raw.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
            if version == 4:
                blocked[0] ^= 1 << _STAMP_REPLY
        level = _SOL_RAW if version == 4 else protocol
        raw.setsockopt(level, _FILTER, struct.pack(f"{len(blocked)}I", *blocked))
        self._selector.register(raw, selectors.EVENT_READ, lambda: self._read(raw, version))
        return raw

    def _ping(self, raw: socket.socket, target: Target) -> None:
        if self._key.role == "shaping" and target.address.version == 4:
            works = self._stamps_unanswered < self._stamp_tries
            if works or self.rounds >= self._next_stamp:
                self._ask_time(raw, target)
            if works:
                return
        kind = _REQUEST[target.address.version]
        fields = (self._identifier, self.rounds & 0xFFFF, time.monotonic())
        # For IPv6 the kernel overwrites the checksum with its own.
        packet = _ECHO.pack(kind, 0, checksum(_ECHO.pack(kind, 0, 0, *fields)), *fields)
        raw.sendto(packet, (str(target.address), 0))

    def _ask_time(self, raw: socket.socket, target: Target) -> None:
        """Send a probe whose answer tells the way out from the way back."""
        self._stamps_unanswered += 1
        self._next_stamp = self.rounds + _STAMP_RETRY
        fields = (self._identifier, self.rounds & 0xFFFF, _microseconds(time.monotonic()), 0, 0)
        unsigned = _STAMP.pack(_STAMP_REQUEST, 0, 0, *fields)
        packet = _STAMP.pack(_STAMP_REQUEST, 0, checksum(unsigned), *fields)
        raw.sendto(packet, (str(target.address), 0))

    def _hear_time(self, reply: bytes, target: Target, now: float) -> None:
        _, _, _, identifier, _, sent, received, _ = _STAMP.unpack(reply)
        round_trip = (_microseconds(now) - sent) % (1 << 32) / 1e6
        if identifier == self._identifier and round_trip < _PATIENCE:
            self._stamps_unanswered = 0
            self._stamp_tries = _STAMP_PATIENCE
            outward = received / 1000 - (now - round_trip)
            self._hear(Answer(self._key, target, self.rounds, now, round_trip, outward=outward))

    def _read(self, raw: socket.socket, version: int) -> None:
        for _ in range(_READ_AT_ONCE):
            try:
                packet, notes, _, (sender, *_) = raw.recvmsg(256, socket.CMSG_SPACE(_ARRIVAL.size))
            except OSError:
                return
            echo = packet[4 * (packet[0] & 15) :] if version == 4 else packet
            self._hear_echo(echo, sender, time.monotonic() - _age(notes))

    def _hear_echo(self, echo: bytes, sender: str, now: float) -> None:
        pinged = [target for target in self._targets if target.kind == "ping"]
        if pinged and len(echo) == _STAMP.size and echo[0] == _STAMP_REPLY:
            self._hear_time(echo, pinged[0], now)
        if len(echo) != _ECHO.size or not pinged:
            return
        _, _, _, identifier, sequence, sent = _ECHO.unpack(echo)
        named = [target for target in pinged if str(target.address) == sender.partition("%")[0]]
        if self._key.role == "usual":  # a gateway may answer from another of its addresses
            named = named or pinged
        if named and identifier == self._identifier and 0 <= sent <= now:
            number = self.rounds - (self.rounds - sequence & 0xFFFF)
            self._hear(Answer(self._key, named[0], number, now, now - sent))

    def _connect(self, channel: socket.socket, target: Target) -> None:
        sent = time.monotonic()
        number = self.rounds
        self._waiting.append((sent, channel))
        channel.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        if channel.connect_ex((str(target.address), target.port)) not in (0, errno.EINPROGRESS):
            self._drop(channel)
            return

        def answered(took: float | None, good: bool = True) -> None:
            now = time.monotonic()
            self._hear(Answer(self._key, target, number, now, took or now - sent, good))

        def read_reply(took: float | None = None) -> None:
            with suppress(OSError):
                if data := channel.recv(512):
                    answered(took, is_good_reply(target.kind, data))
            self._drop(channel)

        def connected() -> None:
            took = time.monotonic() - sent
            error = channel.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if target.kind == "http" and not error:
                with suppress(OSError):
                    channel.send(_http_request(target))
                self._selector.modify(channel, selectors.EVENT_READ, lambda: read_reply(took))
                return
            # A refusal, too, has crossed the path and come back.
            if target.kind == "tcp" and error in (0, errno.ECONNREFUSED):
                answered(took)
            self._drop(channel)

        if target.kind == "dns":
            channel.send(os.urandom(2) + _QUERY)
            self._selector.register(channel, selectors.EVENT_READ, read_reply)
        else:
            self._selector.register(channel, selectors.EVENT_WRITE, connected)


def _age(notes: list[tuple[int, int, bytes]]) -> float:
    """The seconds since the kernel received a packet, if it says. A busy daemon is not a queue."""
    if not notes:
        return 0.0
    seconds, microseconds = _ARRIVAL.unpack(notes[0][2])
    age: float = time.time() - seconds - microseconds / 1e6
    return age if 0 < age < _PATIENCE else 0.0  # or else the clock has been set


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6) % (1 << 32)


def is_good_reply(kind: str, data: bytes) -> bool:
    """Whether the reply shows a working path. A redirect does not: captive portals send one."""
    if kind == "dns":
        return len(data) >= 12 and data[2] >= 0x80 and data[3] & 15 in _RESOLVED
    return bool(re.match(rb"HTTP/1\.[01] 2\d\d", data))


def _http_request(target: Target) -> bytes:
    host = f"[{target.address}]" if target.address.version == 6 else str(target.address)
    port = "" if target.port == 80 else f":{target.port}"
    return f"GET {target.page} HTTP/1.1\r\nHost: {host}{port}\r\nConnection: close\r\n\r\n".encode()
