"""Authenticates datagrams, and refuses any that is replayed or overtaken.

    version  sender  receiver  time, in µs  terms  body  tag
       1       4        4          8          4     ...   16   bytes

The tag is the first half of the HMAC-SHA256 of all that comes before it. A sender's times only
rise, so they also number its datagrams. That needs no handshake, and no state over a restart.
"""

import hmac
import struct
from enum import Enum
from typing import NamedTuple

from flowsplit.agent.decide.wire import MAX_BODY

VERSION = 1
# Seconds by which a datagram's time may differ from the receiver's clock. NTP keeps clocks a
# hundred times closer, which leaves the rest for queues and busy routers.
CLOCK_TOLERANCE = 2.0

_HEADER = struct.Struct("!BIIqI")
_TAG_SIZE = 16  # RFC 2104, section 5: at least half of the hash
_MICROSECONDS = 1_000_000
_TOLERANCE = round(CLOCK_TOLERANCE * _MICROSECONDS)
MAX_DATAGRAM = _HEADER.size + MAX_BODY + _TAG_SIZE


class Discard(Enum):
    """Why a datagram was not used."""

    SIZE = "size"
    KEY = "key"
    VERSION = "version"
    RECEIVER = "receiver"
    CLOCK = "clock"
    REPLAY = "replay"
    SETTINGS = "settings"
    MALFORMED = "malformed"


class Opened(NamedTuple):
    body: bytes = b""
    sender: int | None = None  # if that much is authentic
    discard: Discard | None = None


class Seal:
    """`terms` is a digest of the settings on which routers must agree to share a detour."""

    def __init__(self, key: bytes, terms: int, wall: float) -> None:
        self.key = key
        self._terms = terms
        self._last_sent = 0
        self._last_heard: dict[int, int] = {}
        # An earlier process may have accepted any time up to this one.
        self._floor = round(wall * _MICROSECONDS) + _TOLERANCE

    def close(self, sender: int, receiver: int, wall: float, body: bytes) -> bytes:
        time = round(wall * _MICROSECONDS)
        # After a longer step back than this, the last times were ones that nobody accepted.
        if time <= self._last_sent <= time + 2 * _TOLERANCE:
            time = self._last_sent + 1
        self._last_sent = time
        signed = _HEADER.pack(VERSION, sender, receiver, time, self._terms) + body
        return signed + self._tag(signed)

    def open(self, receiver: int, wall: float, datagram: bytes) -> Opened:
        if not _HEADER.size + _TAG_SIZE <= len(datagram) <= MAX_DATAGRAM:
            return Opened(discard=Discard.SIZE)
        signed = datagram[:-_TAG_SIZE]
        if not hmac.compare_digest(self._tag(signed), datagram[-_TAG_SIZE:]):
            return Opened(discard=Discard.KEY)
        version, sender, addressee, time, terms = _HEADER.unpack_from(signed)
        if version != VERSION:  # every version starts with that byte and the sender
            return Opened(sender=sender, discard=Discard.VERSION)
        if addressee != receiver:
            return Opened(discard=Discard.RECEIVER)
        now = round(wall * _MICROSECONDS)
        if abs(time - now) > _TOLERANCE:
            return Opened(sender=sender, discard=Discard.CLOCK)
        if time <= self._latest_accepted(sender, now):
            return Opened(discard=Discard.REPLAY)
        self._last_heard[sender] = time
        if terms != self._terms:
            return Opened(sender=sender, discard=Discard.SETTINGS)
        return Opened(signed[_HEADER.size :], sender)

    def _latest_accepted(self, sender: int, now: int) -> int:
        """A clock that was far ahead, and has been set right, must not leave the agent deaf."""
        too_late = now + 2 * _TOLERANCE
        if self._floor > too_late:
            self._floor = now + _TOLERANCE
        if self._last_heard.get(sender, 0) > too_late:
            self._last_heard[sender] = now + _TOLERANCE
        return self._last_heard.get(sender, self._floor)

    def _tag(self, signed: bytes) -> bytes:
        return hmac.digest(self.key, signed, "sha256")[:_TAG_SIZE]
