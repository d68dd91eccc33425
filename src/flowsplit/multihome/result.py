"""What `assign_hosts` returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from flowsplit.core.arrays import Floats
from flowsplit.core.measures import shares
from flowsplit.core.paths import Paths
from flowsplit.core.results import PLOT_ONLY, Result
from flowsplit.multihome.control import SiteController
from flowsplit.multihome.inbound import Inbound
from flowsplit.multihome.site import MultihomedSite


@dataclass(frozen=True)
class Source:
    name: str
    synthetic: bool
    hosts: int
    periods: int  # those with inbound traffic
    bytes: float
    skipped: Mapping[str, int]  # packets or records, by reason


@dataclass(frozen=True)
class UplinkLoad:
    name: str
    target: float  # its mean share of the available bandwidth
    capacity: float | None
    node: str | None


@dataclass(frozen=True)
class Host:
    address: str
    bytes: float
    node: str | None


@dataclass(frozen=True)
class PeriodHistory:
    """One row or value for each period."""

    loads: Floats
    deviation: Floats
    reassigned: Floats


@dataclass(frozen=True)
class AssignmentOutcome:
    name: str
    deviation: float  # the sum over uplinks of |share - target|, averaged over the periods
    reassigned: float  # the fraction of the hosts that move in a period
    traffic_moved: float  # the fraction of the traffic that those hosts had
    cost: float | None  # IGP cost from uplink to host, averaged over all bits
    max_utilisation: float | None  # the highest load over available bandwidth, in any period
    shares: tuple[float, ...]
    assignment: Mapping[str, str]  # each host's uplink at the end
    history: PeriodHistory = field(metadata=PLOT_ONLY, repr=False, compare=False)


@dataclass(frozen=True)
class Assignment(Result):
    ROWS = "policies"
    _REPORT = "multihome"

    input: Source
    interval: float
    stale: float
    seed: int
    paths: tuple[UplinkLoad, ...]
    policies: tuple[AssignmentOutcome, ...]
    hosts: tuple[Host, ...] = field(repr=False)  # busiest first
    warnings: tuple[str, ...]
    times: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)  # of the periods' ends


def outcome(
    control: SiteController, available: Floats, paths: Paths, hosts: Sequence[str]
) -> AssignmentOutcome:
    loads, deviation, costs, moves, moved_rates = map(np.array, zip(*control.scores, strict=True))
    cost = float(np.average(costs, weights=loads.sum(axis=1)))
    peak = float((loads[available > 0] / available[available > 0]).max())
    return AssignmentOutcome(
        name=control.name,
        deviation=float(deviation.mean()),
        reassigned=float(moves.mean() / len(hosts)),
        traffic_moved=float(moved_rates.sum() / loads.sum()),
        cost=None if np.isnan(cost) else cost,
        max_utilisation=peak if paths.have_capacity else None,
        shares=tuple(shares(loads.sum(axis=0)).tolist()),
        assignment=dict(zip(hosts, np.array(paths.names, object)[control.table], strict=True)),
        history=PeriodHistory(loads, deviation, moves / len(hosts)),
    )


def describe_source(inbound: Inbound, synthetic: bool, skipped: Mapping[str, int]) -> Source:
    sizes = len(inbound.keys), len(inbound.times), float(inbound.bytes.sum())
    return Source(inbound.name, synthetic, *sizes, dict(skipped))


def describe_uplinks(
    paths: Paths, available: Floats, site: MultihomedSite | None
) -> tuple[UplinkLoad, ...]:
    return tuple(
        UplinkLoad(
            name=paths.names[path],
            target=float(target),
            capacity=paths.weights[path] if paths.have_capacity else None,
            node=site.topology.nodes[site.egress[path]] if site else None,
        )
        for path, target in enumerate(shares(available).mean(axis=0))
    )


def describe_hosts(
    addresses: Sequence[str], totals: Floats, site: MultihomedSite | None
) -> tuple[Host, ...]:
    return tuple(
        Host(
            address=addresses[host],
            bytes=float(totals[host]),
            node=site.topology.nodes[site.access[host]] if site else None,
        )
        for host in np.argsort(-totals, kind="stable").tolist()
    )
