"""`run_flows`: the simulator for callers that bring their own flows.

    from flowsplit.packetsim.model import PathModel, make_transfers
    from flowsplit.packetsim.run import run_flows

    flows = make_transfers([0, 0.1], [1e6, math.inf], extra_rtts=[0, 0.02], rates=5e6, bins=[0, 1])
    run = run_flows(flows, [PathModel(10e6, 0.01), PathModel(5e6, 0.02)], "table", duration=10)
    run.flows.completion, run.flows.goodput, run.flows.rtt, run.paths.utilisation

A flow's round trip is twice its path's delay, plus queueing, plus its own `extra_rtts`. It opens
with a handshake of one round trip. Note that `reno` has ns-2's window of 20 segments: for flows
that only the network limits, use `reno:window=4096` or `cubic`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flowsplit.core.arrays import Floats, Ints, Records
from flowsplit.core.errors import InputError
from flowsplit.core.hashes import Hasher
from flowsplit.core.limits import DEFAULT_BINS, DEFAULT_INTERVAL
from flowsplit.core.measures import shares
from flowsplit.packetsim.model import MIN_RATE, PathModel, Setup, Transfers
from flowsplit.packetsim.simulator import Simulator
from flowsplit.packetsim.state import FLOW, NONE, SPLIT
from flowsplit.packetsim.tcp import parse_tcp
from flowsplit.policies.registry import PolicyLike, make_policy


@dataclass(frozen=True)
class FlowResults:
    """Each flow's results, in the order given."""

    delivered: Ints  # bytes of payload in the whole run
    goodput: Floats  # bit/s of payload, averaged over all the time after the warm-up
    completion: Floats  # seconds from its start until its last byte arrived; NaN if unfinished
    rtt: Floats  # the mean over its packets after the warm-up; NaN if there were none


@dataclass(frozen=True)
class PathResults:
    """Each path's results after the warm-up. All but `shares` include flows with a fixed path."""

    shares: Floats  # of the bytes that the policy split
    goodput: Floats  # bit/s of payload
    utilisation: Floats
    delay: Floats  # mean seconds from the buffer's entrance to the receiver
    sent: Ints  # data packets offered to the buffer
    dropped: Ints
    arrived: Ints


@dataclass(frozen=True)
class FlowsOutcome:
    flows: FlowResults
    paths: PathResults
    data_packets: int  # sent in the whole run


def run_flows(
    transfers: Transfers,
    links: Sequence[PathModel],
    policy: PolicyLike = "table",
    *,
    duration: float,
    warmup: float = 0.0,
    tcp: str = "reno",
    weights: ArrayLike | None = None,
    bins: int = DEFAULT_BINS,
    interval: float = DEFAULT_INTERVAL,
    costs: Floats | None = None,
    seed: int = 0,
) -> FlowsOutcome:
    """Simulate `transfers`, in any order, over `links` for `duration` seconds.

    The policy aims at `weights`, by default the links' rates, and sees `costs` in its `View`.
    """
    targets = shares(np.array([link.rate for link in links] if weights is None else weights, float))
    if not targets.any():
        raise InputError("no path has a weight", fix="Give at least one a positive weight.")
    hasher = Hasher(seed=seed)
    setup = Setup(links, targets, parse_tcp(tcp), duration, warmup, bins, interval, seed, hasher)
    for path in set(transfers.paths.tolist()) - {NONE}:
        if path >= len(links) or links[path].rate < MIN_RATE:
            raise InputError(f"a flow is fixed to path {path}", fix="Name a path that has a rate.")
    order = np.argsort(transfers.starts, kind="stable")
    flows = np.zeros(len(order), FLOW)
    flows["completed"] = np.nan

    def keep(batch: Records) -> None:
        flows[order[batch["number"]]] = batch

    simulator = Simulator(setup, make_policy(policy), [transfers.take(order)], keep)
    simulator.balancer.view.costs = costs
    simulator.run()
    packets = int(simulator.net.control["data_packets"][0])
    return FlowsOutcome(
        _flow_results(flows, setup), path_results(simulator.net.meters, setup), packets
    )


def _flow_results(flows: Records, setup: Setup) -> FlowResults:
    return FlowResults(
        delivered=flows["delivered"].copy(),
        goodput=8 * flows["measured"] / (setup.duration - setup.warmup),
        completion=flows["completed"] - flows["start"],
        rtt=_ratios(flows["rtt_sum"], flows["rtt_count"]),
    )


def path_results(meters: Records, setup: Setup) -> PathResults:
    total = {name: meters[name].sum(axis=0) for name in meters.dtype.names or ()}
    to_rate = 8 / (setup.duration - setup.warmup)
    rates = np.array([link.rate for link in setup.links])
    return PathResults(
        shares=shares(meters[SPLIT]["offered_bytes"]),
        goodput=total["useful_bytes"] * to_rate,
        utilisation=_ratios(total["carried_bytes"] * to_rate, rates),
        delay=_ratios(total["delay_sum"], total["arrived"]),
        sent=total["sent"],
        dropped=total["dropped"],
        arrived=total["arrived"],
    )


def _ratios(above: Floats, below: Floats) -> Floats:
    return above / np.where(below > 0, below, np.nan)
