"""What our table has counted. Every function raises KernelError if it is not all there."""

import ipaddress
from collections.abc import Iterable, Mapping

import numpy as np

from flowsplit.linux.nftread import NftTable
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Counted
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.observation import BinCounts, BusyConnections, FarEnd, RecentFarEnds
from flowsplit.policies.connections.observer import BUCKET_TIMEOUT


def read_counters(table: NftTable, plan: Plan) -> Mapping[str, Counted]:
    counters = table.counters()
    if not all(f"sent_{path.slot}" in counters for path in plan.paths):
        raise KernelError("the counters are gone")
    return counters


def read_bins(table: NftTable, plan: Plan, counters: Mapping[str, Counted]) -> dict[str, BinCounts]:
    """The counters of paths and bins, for "sent" and for "received" traffic."""
    counts = {}
    for direction in ("sent", "received"):
        paths = [counters[f"{direction}_{path.slot}"].bytes for path in plan.paths]
        columns = np.zeros((2, plan.bins if direction in plan.counted else 0))
        if direction in plan.counted:
            if len(bins := table.records(direction)) != plan.bins:
                raise KernelError("some bins' counters are gone")
            columns[:, bins["key"]] = bins["bytes"], bins["packets"]
        counts[direction] = BinCounts(np.array(paths, np.float64), *columns)
    return counts


def read_busy(table: NftTable, series: Iterable[int]) -> BusyConnections:
    buckets = table.records("busy")
    return BusyConnections(
        buckets=buckets["key"].astype(np.int64),
        sizes=buckets["bytes"].astype(np.float64),
        idle=BUCKET_TIMEOUT - buckets["expires"] / 1000,
        placed={number: table.counter(f"placed_{number}").packets for number in series},
    )


def read_far_ends(table: NftTable) -> dict[int, RecentFarEnds]:
    return {
        version: RecentFarEnds(
            *(_far_ends(table, f"{name}{version}") for name in RecentFarEnds._fields)
        )
        for version in VERSIONS
    }


def read_hosts(table: NftTable) -> dict[str, int]:
    """The bytes of each host that has been active in the last minute, since it became so."""
    found = (element for version in VERSIONS for element in table.records(f"hosts{version}"))
    return {str(ipaddress.ip_address(e["key"].tobytes())): int(e["bytes"]) for e in found}


def _far_ends(table: NftTable, name: str) -> list[FarEnd]:
    """A set's far ends, newest first. Each key is an address, a protocol and a port, the last two
    padded to four bytes."""
    elements = table.records(name)
    keys = [key.tobytes() for key in elements["key"][np.argsort(elements["expires"])[::-1]]]
    return [FarEnd(ipaddress.ip_address(k[:-8]), k[-8], int.from_bytes(k[-4:-2])) for k in keys]
