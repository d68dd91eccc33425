"""What one policy did to the traffic."""

import math
from dataclasses import dataclass, field

import numpy as np

from flowsplit.core.arrays import Floats, Records
from flowsplit.core.measures import deviation, ratio
from flowsplit.core.results import PLOT_ONLY, Progress
from flowsplit.packetsim.capture import Capture
from flowsplit.packetsim.histogram import BUCKETS, histogram, quantile
from flowsplit.packetsim.model import Setup
from flowsplit.packetsim.run import path_results
from flowsplit.packetsim.scenario import Workload
from flowsplit.packetsim.simulator import Simulator
from flowsplit.packetsim.state import NONE, SPLIT, record
from flowsplit.policies.base import Policy
from flowsplit.policies.selectors import Selector

QUANTILES = (*(n / 100 for n in range(1, 100)), 0.995, 0.999)
FLOW_TIME = record(flow=int, start=float, bytes=int, completion=float)  # NaN if unfinished

_TIMELINE_POINTS = 120  # more would draw the noise, not the trend
_GROUPS = 256  # of flows, whose totals stand in for each flow's own so that memory stays fixed


@dataclass(frozen=True)
class TcpOutcome:
    """Measures of the split traffic after the warm-up, unless said otherwise.

    A measure is NaN if there was nothing to measure.
    """

    name: str
    data_packets: int  # sent in the whole run, background included
    deviation: float
    inaccuracy: float
    out_of_order: float  # of the data packets that arrived, counting the effects of loss
    reordered: float  # of the same: overtaken by a packet sent later
    delay: float  # the mean, from the router to the receiver
    delay_p99: float
    goodput: float  # bit/s of payload, each byte counted once
    network_goodput: float  # background included
    loss: float  # of the data packets sent, as are the next two
    retransmits: float
    spurious_retransmits: float  # copies that arrived although another had
    timeouts: int
    moves: int  # of bins that carried traffic in that interval
    finished_flows: int  # of those that started after the warm-up, as are the next five
    unfinished_flows: int
    completion_mean: float
    completion_median: float
    completion_p95: float
    completion_p99: float
    shares: tuple[float, ...]
    utilisation: tuple[float, ...]  # background included
    timeline: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)  # time, inaccuracy
    delays: tuple[float, ...] = field(metadata=PLOT_ONLY, repr=False)  # at QUANTILES
    completions: tuple[float, ...] = field(metadata=PLOT_ONLY, repr=False)
    _goodputs: Floats = field(metadata=PLOT_ONLY, repr=False, compare=False)  # per group of flows
    # FLOW_TIME records of the flows that the completion times cover, if they were asked for.
    flows: Records = field(metadata=PLOT_ONLY, repr=False, compare=False)


def gap_error(one: TcpOutcome, other: TcpOutcome) -> float:
    """The standard error of the gap between two goodputs, if the flows were drawn at random.

    Both policies had the same flows, so these are compared in pairs. A gap that is owed to a few
    of them has an error nearly as large as itself.
    """
    return float(np.std(one._goodputs - other._goodputs, ddof=1) * math.sqrt(_GROUPS))


class _Completions:
    """What split flows deliver after the warm-up, and how long those take that start after it."""

    def __init__(self, warmup: float, keep_each: bool) -> None:
        self.warmup = warmup
        self.keep_each = keep_each
        self.kept = [np.zeros(0, FLOW_TIME)]
        self.total = 0.0
        self.unfinished = 0
        self.counts = np.zeros(BUCKETS, np.int64)
        self.delivered = np.zeros(_GROUPS)

    def add(self, flows: Records) -> None:
        split = flows["path"] == NONE
        self.delivered += np.bincount(
            flows["number"] % _GROUPS, np.where(split, flows["measured"], 0), _GROUPS
        )
        timed = split & (flows["start"] >= self.warmup)
        times = (flows["completed"] - flows["start"])[timed]
        if self.keep_each:
            columns = [flows[name][timed] for name in ("number", "start", "size")]
            self.kept.append(np.rec.fromarrays([*columns, times], dtype=FLOW_TIME))
        finished = times[~np.isnan(times)]
        self.counts += histogram(finished)
        self.total += float(finished.sum())
        self.unfinished += len(times) - len(finished)


def run_policy(
    name: str,
    policy: Policy | Selector,
    setup: Setup,
    workload: Workload,
    capture: Capture | None,
    progress: Progress,
    keep_flows: bool = False,
) -> TcpOutcome:
    completions = _Completions(setup.warmup, keep_flows)
    chunks = capture.noting(workload.chunks()) if capture else workload.chunks()
    write = capture.write if capture else None
    simulator = Simulator(setup, policy, chunks, completions.add, write)
    simulator.run(progress)
    net = simulator.net
    paths = path_results(net.meters, setup)
    meters = net.meters[SPLIT]
    errors = np.array(simulator.inaccuracies).reshape(-1, 2)
    finished = int(completions.counts.sum())

    def per(above: str, below: str) -> float:
        return ratio(meters[above].sum(), meters[below].sum())

    return TcpOutcome(
        name=name,
        data_packets=int(net.control["data_packets"][0]),
        deviation=deviation(paths.shares, setup.targets) if paths.shares.any() else math.nan,
        inaccuracy=ratio(errors[:, 1].sum(), len(errors)),
        out_of_order=per("out_of_order", "arrived"),
        reordered=per("reordered", "arrived"),
        delay=per("delay_sum", "arrived"),
        delay_p99=quantile(net.delays, 0.99),
        goodput=8 * float(meters["useful_bytes"].sum()) / (setup.duration - setup.warmup),
        network_goodput=float(paths.goodput.sum()),
        loss=per("dropped", "sent"),
        retransmits=per("retransmits", "sent"),
        spurious_retransmits=per("duplicates", "sent"),
        timeouts=int(net.control["timeouts"][0]),
        moves=simulator.moves,
        finished_flows=finished,
        unfinished_flows=completions.unfinished,
        completion_mean=ratio(completions.total, finished),
        completion_median=quantile(completions.counts, 0.5),
        completion_p95=quantile(completions.counts, 0.95),
        completion_p99=quantile(completions.counts, 0.99),
        shares=tuple(paths.shares.tolist()),
        utilisation=tuple(paths.utilisation.tolist()),
        timeline=_thinned(errors),
        delays=tuple(quantile(net.delays, fraction) for fraction in QUANTILES),
        completions=tuple(quantile(completions.counts, fraction) for fraction in QUANTILES),
        flows=np.sort(np.concatenate(completions.kept), order="flow"),
        _goodputs=8 * completions.delivered / (setup.duration - setup.warmup),
    )


def _thinned(rows: Floats) -> Floats:
    if len(rows) <= _TIMELINE_POINTS:
        return rows
    return np.array([part.mean(axis=0) for part in np.array_split(rows, _TIMELINE_POINTS)])
