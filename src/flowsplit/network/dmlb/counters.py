"""What a router can measure on its own interfaces."""

from typing import Protocol

from flowsplit.core.arrays import Bools, Floats


class BinCounters(Protocol):
    """One router's traffic in the last interval. Arrays are indexed `[destination, bin]`."""

    def forwarded(self) -> Floats:
        """The rate of each bin in bit/s, as a new array."""

    def leaving_by(self, link: int) -> Bools:
        """The bins of which some or all left by `link`."""

    def received(self, chosen: Bools) -> dict[int, float]:
        """The rate at which the `chosen` bins came in from each neighbour."""
