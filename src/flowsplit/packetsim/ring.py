"""A set of segment numbers that lie within one window of each other, one bit each."""

from flowsplit.core.arrays import Bytes
from flowsplit.core.jit import part
from flowsplit.packetsim.tcp import MAX_WINDOW

_BYTES = MAX_WINDOW // 8
RING = f"({_BYTES},)u1"


@part
def holds(ring: Bytes, segment: int) -> bool:
    return bool(ring[(segment >> 3) % _BYTES] >> (segment & 7) & 1)


@part
def flip(ring: Bytes, segment: int) -> None:
    ring[(segment >> 3) % _BYTES] ^= 1 << (segment & 7)
