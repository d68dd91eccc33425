"""What both ends know about the tunnels: their numbers, their addresses, and the probes.

    LAN ── router ══ tunnel 1, by one path ══════╗
                  ══ tunnel 2, by another ═══════╩══ relay ── the internet
                  ── the twin, inside two of those ──

Each is a WireGuard peer of the relay's one interface. The twin carries calls. Its packets are sent
through two other tunnels at once, and WireGuard drops the later copy as a replay.

A router has a block of 16 addresses. Its flows all bear the first, whichever tunnel they take, so
moving one changes nothing that conntrack knows. WireGuard tells peers apart by their addresses, so
a packet bears its tunnel's number in the last four bits for just as long as it is inside.

The relay's kernel answers each flow by the tunnel that it last came by. It also mirrors the
router's probes, and reads from them which tunnels to use. So no process of ours there is needed.
"""

import ipaddress
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from flowsplit.linux.values import Address

NUMBERS = range(1, 9)  # of the paths' tunnels
TWIN = 15
BLOCK = 16
MOST_ROUTERS = 4095

# Sizes of packets. WireGuard pads each to a multiple of 16, and adds 60 to 80 bytes.
NARROW_MTU = 1344  # which then fits a mobile line of 1,428. TCP and QUIC are held to it.
TWIN_MTU = 1280  # which then fits in that
# Other programs may not expect to hear that a packet is too big. So where the lines let fragments
# through, a tunnel takes all that Ethernet does, and it is the tunnel's packet that is cut in two.
WIDE_MTU = 1500

# IPv4's are among those for benchmarks (RFC 2544). Only the two ends ever see either.
_FIRST = {4: ipaddress.ip_address("198.19.0.0"), 6: ipaddress.ip_address("fd46:6c6f:7773::")}
PREFIX_LENGTHS = {4: 16, 6: 112}
MIRROR_PORT = 7  # echo's


def inner_address(version: int, router: int, tunnel: int = 0) -> Address:
    """An address in a router's block. Routers count from 1, since block 0 is the relay's."""
    return _FIRST[version] + router * BLOCK + tunnel


RELAY_INSIDE = inner_address(4, 0, 1)  # where the twin ends
MIRROR = inner_address(4, 0, 2)


@dataclass(frozen=True)
class TunnelTerms:
    """What the relay offers one router."""

    refusal: str = ""  # why it offers no tunnels, if so
    router: int = 0  # its number
    relay_key: str = ""  # the public one
    versions: tuple[int, ...] = ()  # of IP, that it forwards
    ports: tuple[tuple[int, int], ...] = ()  # the first and last of each range that leads to it

    @classmethod
    def from_fields(cls, fields: dict[str, Any]) -> Self:
        return cls(
            refusal=str(fields["refusal"]),
            router=int(fields["router"]),
            relay_key=bytes.fromhex(fields["relay_key"]).hex(),
            versions=tuple(version for version in (4, 6) if version in fields["versions"]),
            ports=tuple((int(first), int(last)) for first, last in fields["ports"]),
        )


class TunnelUse(NamedTuple):
    """Which tunnels are to be used, by their numbers."""

    carrying: frozenset[int]  # flows may stay in these
    first: int  # takes the twin, and the flows of any other
    second: int | None  # takes the twin's copies
    wide: bool = False  # they all take packets of `WIDE_MTU`


# Whether it has orders, and `wide`; then for `carrying`, `first` and `second`, a bit for each
# tunnel, with the highest for tunnel 1; then its own tunnel, and when it was sent.
_PROBE = struct.Struct("!??BBBBd")
ORDERS_AT = {"wide": 1, "carrying": 2, "first": 3, "second": 4}  # bytes into a probe


class TunnelProbe(NamedTuple):
    tunnel: int
    sent: float
    size: int = 0  # of its IP packet, if that is to be more than it needs
    orders: TunnelUse | None = None

    def pack(self) -> bytes:
        use = self.orders
        roles = (use.carrying, [use.first], [use.second or 0]) if use else ((), (), ())
        flags = (use is not None, bool(use and use.wide))
        packed = _PROBE.pack(*flags, *map(_bits, roles), self.tunnel, self.sent)
        return packed.ljust(self.size - _HEADERS, b"\0")

    @classmethod
    def unpack(cls, payload: bytes) -> Self:
        """A probe as it has come back, without its orders."""
        *_, tunnel, sent = _PROBE.unpack_from(payload.ljust(_PROBE.size, b"\0"))
        return cls(tunnel, sent, len(payload) + _HEADERS)


_HEADERS = 28  # bytes of IPv4 and UDP


def _bits(numbers: Iterable[int]) -> int:
    return sum(0x100 >> number for number in numbers if number in NUMBERS)


def with_tunnel(version: int, field: str, tunnel: int = 0) -> str:
    """An nftables expression: the address `field`, such as "saddr", with a tunnel's number."""
    if version == 4:
        return f"ip {field} & 255.255.255.240 | 0.0.0.{tunnel}"
    return f"ip6 {field} & ffff:ffff:ffff:ffff:ffff:ffff:ffff:fff0 | ::{tunnel:x}"


# Only the twin's data is copied. wireguard-go can take two copies of a handshake for two, if they
# come at the same moment, and the ends then disagree on their keys.
IS_TWINS_DATA = "meta l4proto udp @th,64,8 4"
