"""Each host's inbound traffic, period by period."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError
from flowsplit.core.keys import show_address
from flowsplit.core.limits import MAX_BINS

MAX_HOSTS = MAX_BINS
MAX_PERIODS = 200_000  # with traffic
MAX_CELLS = 20_000_000  # pairs of a host and a period in which it had traffic
MAX_HOST_PERIODS = 2_000_000_000  # with traffic or not: policies see every host in every period


@dataclass(frozen=True, eq=False)
class Inbound:
    """The periods that have traffic. Period n has the cells `starts[n]` to `starts[n + 1]`."""

    name: str
    keys: Records  # one for each host, whose address is the destination
    interval: float
    times: Floats  # when each period begins, on the source's own clock
    starts: Ints
    host: Ints  # per cell
    bytes: Floats
    packets: Floats

    @property
    def ends(self) -> Floats:
        """When each period ends, in seconds since the first began."""
        ends: Floats = (np.rint((self.times - self.times[0]) / self.interval) + 1) * self.interval
        return ends

    def periods(self) -> Iterator[tuple[Floats, Floats]]:
        """Every host's rate in bit/s and its packets, for each period."""
        for start, stop in zip(self.starts[:-1], self.starts[1:], strict=True):
            rates, packets = np.zeros((2, len(self.keys)))
            rates[self.host[start:stop]] = self.bytes[start:stop] * (8 / self.interval)
            packets[self.host[start:stop]] = self.packets[start:stop]
            yield rates, packets

    def addresses(self) -> list[str]:
        halves = self.keys[["dst_high", "dst_low", "version"]].tolist()
        return [show_address(*address) for address in halves]

    def totals(self) -> Floats:
        """Each host's bytes."""
        return np.bincount(self.host, self.bytes, len(self.keys)).astype(np.float64)


def check_size(hosts: int, periods: int, cells: int) -> None:
    for what, count, limit in (
        ("hosts", hosts, MAX_HOSTS),
        ("periods", periods, MAX_PERIODS),
        ("periods with traffic, summed over the hosts", cells, MAX_CELLS),
        ("periods, summed over the hosts", hosts * periods, MAX_HOST_PERIODS),
    ):
        if count > limit:
            raise InputError(
                f"there are more than {limit:,} {what}",
                fix="Take fewer hosts with --inside, or fewer periods with a longer --interval.",
            )
