"""Signs datagrams with a shared key, and refuses any that is forged, replayed or overtaken.

    version  sender  receiver  time, in µs  terms  body  signature
       1       4        4          8          4     ...     16       bytes

The signature is the first half of the HMAC-SHA256 of all that comes before it. A sender's times
only rise, so they also number its datagrams. That needs no handshake, and no state over a restart.
Senders and receivers are any 32-bit numbers; all who listen to a broadcast use the same one.
"""

import hmac
import struct
from enum import Enum
from typing import NamedTuple

VERSION = 1
MAX_BODY = 1160  # bytes: with all headers, a datagram then fits a tunnel's MTU of 1,280
# Seconds by which a datagram's time may differ from the receiver's clock. NTP keeps clocks a
# hundred times closer, which leaves the rest for queues and busy routers.
CLOCK_TOLERANCE = 2.0

_HEADER = struct.Struct("!BIIqI")
_SIGNATURE_SIZE = 16  # RFC 2104, section 5: at least half of the hash
_MICROSECONDS = 1_000_000
_TOLERANCE = round(CLOCK_TOLERANCE * _MICROSECONDS)
MAX_DATAGRAM = _HEADER.size + MAX_BODY + _SIGNATURE_SIZE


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


class Verified(NamedTuple):
    body: bytes = b""
    sender: int | None = None  # if that much is authentic
    discard: Discard | None = None


class DatagramSigner:
    """One party's key and replay protection. It does no I/O: `wall` is the time, as kept by NTP.

    `terms` is a digest of the protocol and of the settings on which all parties must agree.
    """

    def __init__(self, key: bytes, terms: int, wall: float) -> None:
        self.key = key
        self._terms = terms
        self._last_sent = 0
        self._last_heard: dict[int, int] = {}
        # An earlier process may have accepted any time up to this one.
        self._floor = round(wall * _MICROSECONDS) + _TOLERANCE

    def sign(self, sender: int, receiver: int, wall: float, body: bytes) -> bytes:
        time = round(wall * _MICROSECONDS)
        # After a longer step back than this, the last times were ones that nobody accepted.
        if time <= self._last_sent <= time + 2 * _TOLERANCE:
            time = self._last_sent + 1
        self._last_sent = time
        signed = _HEADER.pack(VERSION, sender, receiver, time, self._terms) + body
        return signed + self._signature(signed)

    def verify(self, receiver: int, wall: float, datagram: bytes) -> Verified:
        if not _HEADER.size + _SIGNATURE_SIZE <= len(datagram) <= MAX_DATAGRAM:
            return Verified(discard=Discard.SIZE)
        signed = datagram[:-_SIGNATURE_SIZE]
        if not hmac.compare_digest(self._signature(signed), datagram[-_SIGNATURE_SIZE:]):
            return Verified(discard=Discard.KEY)
        version, sender, addressee, time, terms = _HEADER.unpack_from(signed)
        if version != VERSION:  # every version starts with that byte and the sender
            return Verified(sender=sender, discard=Discard.VERSION)
        if addressee != receiver:
            return Verified(discard=Discard.RECEIVER)
        now = round(wall * _MICROSECONDS)
        if abs(time - now) > _TOLERANCE:
            return Verified(sender=sender, discard=Discard.CLOCK)
        if time <= self._latest_accepted(sender, now):
            return Verified(discard=Discard.REPLAY)
        self._last_heard[sender] = time
        if terms != self._terms:
            return Verified(sender=sender, discard=Discard.SETTINGS)
        return Verified(signed[_HEADER.size :], sender)

    def _latest_accepted(self, sender: int, now: int) -> int:
        """The time that the sender's next datagram must exceed. It is brought back if a clock was
        far ahead and has been set right, or nothing would be accepted until then."""
        too_late = now + 2 * _TOLERANCE
        if self._floor > too_late:
            self._floor = now + _TOLERANCE
        if self._last_heard.get(sender, 0) > too_late:
            self._last_heard[sender] = now + _TOLERANCE
        return self._last_heard.get(sender, self._floor)

    def _signature(self, signed: bytes) -> bytes:
        return hmac.digest(self.key, signed, "sha256")[:_SIGNATURE_SIZE]
