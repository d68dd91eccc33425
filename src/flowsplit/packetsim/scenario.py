"""From a user's options to a network, the flows that cross it, and the policies to run."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.errors import InputError, within
from flowsplit.core.paths import Paths, TimesLike, parse_delays
from flowsplit.core.units import parse_time
from flowsplit.inputs.text import located
from flowsplit.packetsim.model import MAX_BUFFER, PathModel, Setup, Transfers
from flowsplit.packetsim.tcp import HEADER, Tcp
from flowsplit.packetsim.workload import Sizes, poisson_transfers
from flowsplit.policies.registry import PolicyLike, named_policies

# Chim and Yeung's paths are DS3 links, and their longest round trip is 80 ms. The other delays
# are not known; these span the upper half of what is possible.
DS3 = 44.736e6
_SHORTEST = 0.020
_LONGEST = 0.040

MAX_LOAD = 100.0  # times the capacity: more is taken for a mistaken unit
MAX_PACKETS = 1e9  # in one policy's run


_QUEUEING_ALLOWANCE = 0.01  # seconds by which the paths' queues may differ


@dataclass(frozen=True)
class Workload:
    """Flows that can be dealt again, the same for each policy."""

    name: str
    offered: float  # bit/s of payload for the policy to split
    background: float  # bit/s of payload on fixed paths
    flows_per_second: float
    chunks: Callable[[], Iterable[Transfers]]


def path_rates(paths: Paths, assumed_total: float | None = None) -> Floats:
    """The paths' capacities, or else shares of `assumed_total`: by default a DS3 for each."""
    if paths.capacities is not None:
        return paths.capacities
    return paths.targets * (assumed_total or DS3 * len(paths))


def default_delays(count: int) -> Floats:
    return np.linspace(_SHORTEST, _LONGEST, count, dtype=np.float64)


def make_links(
    paths: Paths, rates: Floats, delays: TimesLike | None, buffer: int | str, tcp: Tcp
) -> list[PathModel]:
    with located("", "delays"):
        times = default_delays(len(paths)) if delays is None else parse_delays(delays, paths)
    return [
        PathModel(rate, delay, _buffer(str(buffer).strip(), rate, tcp))
        for rate, delay in zip(rates.tolist(), times.tolist(), strict=True)
    ]


def _buffer(text: str, rate: float, tcp: Tcp) -> int:
    """Packets, from a count or from the time that they take to send."""
    if re.fullmatch(r"[0-9]{1,18}", text):
        return int(text)
    try:
        seconds = parse_time(text if text[-1:].isalpha() else "")
    except InputError:
        fix = "Give packets (220) or the time to send them (40ms)."
        raise InputError(f"the buffer is {text!r}", fix=fix) from None
    packets = seconds * rate / (8 * (tcp.segment + HEADER))
    within("a buffer in packets", packets, 0, MAX_BUFFER)
    return max(round(packets), 1)


def parse_background(spec: float | str | Sequence[float], paths: Paths) -> Floats:
    """Each path's background load, from one fraction for all or from one for each."""
    try:
        loads = np.array(spec.split(",") if isinstance(spec, str) else spec, np.float64)
        loads = np.broadcast_to(loads, len(paths))
    except ValueError:
        fix = f"Give one fraction, such as 0.2, or one for each of the {len(paths)} paths."
        raise InputError(f"the background load is {spec!r}", fix=fix) from None
    for load in loads:
        within("the background load", load, 0, MAX_LOAD)
    return loads


def make_workload(
    name: str, setup: Setup, sizes: Sizes, offered: float, background: Floats
) -> Workload:
    """Poisson flows: `offered` bit/s to split, and on each path `background` of its rate."""
    fixed = background * np.array([link.rate for link in setup.links])
    return Workload(
        name,
        offered,
        float(fixed.sum()),
        (offered + float(fixed.sum())) / (8 * sizes.mean),
        lambda: poisson_transfers(sizes, offered, fixed, setup.duration, setup.seed),
    )


def with_transfers(workload: Workload, transfers: Transfers, offered: float) -> Workload:
    """A workload of background flows, with `transfers` among them."""

    def chunks() -> Iterable[Transfers]:
        columns = zip(transfers, *workload.chunks(), strict=True)
        merged = Transfers._make(np.concatenate(column) for column in columns)
        return [merged.take(np.argsort(merged.starts, kind="stable"))]

    return Workload(workload.name, offered, workload.background, workload.flows_per_second, chunks)


def check_effort(setup: Setup, workload: Workload) -> None:
    """Refuse at once a run that would take hours."""
    carried = min(workload.offered + workload.background, sum(link.rate for link in setup.links))
    packets = setup.duration * (carried / (8 * setup.tcp.segment) + 2 * workload.flows_per_second)
    if packets > MAX_PACKETS:
        raise InputError(
            f"each policy's run would take about {packets:.2g} packets, "
            f"and the limit is {MAX_PACKETS:,.0f}",
            fix="Shorten the duration, or scale the capacities and the load down.",
        )


def steady_for(delays: Sequence[float]) -> str:
    """The setting of `steady` that suits paths with these delays.

    A bin moves for free once its last packet is far enough ahead not to be overtaken, and
    surplus bytes are paid back within a few round trips.
    """
    quiet = max(delays) - min(delays) + _QUEUEING_ALLOWANCE
    return f"steady:quiet={quiet * 1e3:.0f}ms,repay=250ms"


def default_contenders(delays: Sequence[float], pinned: bool = False) -> dict[str, PolicyLike]:
    if pinned:
        return named_policies(["table", "random", "round-robin", "steady", "quickest"])
    return named_policies(
        ["table", "single", "packet", "fast-switching", "flowlet", "thr", steady_for(delays)]
    )
