"""One replication of each experiment of the multihoming paper."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.measures import deviation, mean_inaccuracy, shares
from flowsplit.inputs.topology.generators import random_topology
from flowsplit.multihome import synthetic
from flowsplit.multihome.control import SiteController, host_policy, nearest_uplinks, site_periods
from flowsplit.multihome.inbound import Inbound
from flowsplit.multihome.site import MultihomedSite
from flowsplit.multihome.synthetic import Responses
from flowsplit.packetsim.model import PathModel, make_transfers
from flowsplit.packetsim.run import run_flows
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Moves, Policy, View
from flowsplit.policies.published.hosts import Distributed

GREEDY = "greedy:fit=false"  # the paper's rule; plain `greedy` has a test of ours
POLICIES = ("table", GREEDY, "distributed", "hybrid", "nearest", "steady", "greedy")
TIMED_POLICIES = POLICIES[:3]

_UPLINK = PathModel(rate=10e6, delay=0.02, buffer=50)  # the buffer is ns-2's default
_NEAR_ENOUGH = 0.02  # to the published starting imbalance, which a draw never hits
_TRIALS = 2000  # draws, so that the search for such a start always ends
_DRAIN = 30.0  # seconds for the last responses to finish


class Design(NamedTuple):
    nodes: int
    links: int
    uplinks: int
    access_nodes: int
    hosts: int
    periods: int
    interval: float
    drifting: bool = False
    heaviest: float = 1.0  # link weights are uniform between 1 and this
    uneven: float | None = None  # the deviation without control, where the paper's is a premise
    alike: bool = False  # all hosts receive the same, in every period


FIRST = Design(
    synthetic.NODES,
    synthetic.LINKS,
    uplinks=4,
    access_nodes=21,
    hosts=synthetic.HOSTS,
    periods=synthetic.PERIODS,
    interval=synthetic.INTERVAL,
    uneven=0.3067,
)
# The paper calls both routers and hosts "nodes", so its 25 may also be its hosts.
FEW_HOSTS = FIRST._replace(hosts=synthetic.NODES, alike=True)
SECOND = Design(50, 300, 8, 17, hosts=1500, periods=120, interval=60.0, drifting=True)
# The clustered-node problem needs one uplink to be the cheapest; by hop count, several tie.
CLUSTERED = SECOND._replace(access_nodes=1, heaviest=10.0)


class PolicyCourses(NamedTuple):
    """The policies' measures over time, each indexed `[policy, period]`."""

    deviation: Floats
    corrected: Floats  # the deviation of the same traffic under the assignment made after it
    reassigned: Floats  # the fraction of the hosts
    cost: Floats
    utilisation: Floats  # with a last index for the uplink


class Balance(NamedTuple):
    trace: PolicyCourses
    floor: float  # the deviation of a fixed assignment chosen with hindsight


def balance(design: Design, seed: Sequence[int]) -> Balance:
    """Every policy on the same draw of the site and its traffic."""
    rng = np.random.default_rng(seed)
    costs, responses = _draw(design, rng)
    inbound = synthetic.synthetic_inbound(responses, design.hosts, design.interval)
    available = np.full((len(inbound.times), design.uplinks), _UPLINK.rate)
    periods = list(site_periods(inbound, available, itertools.repeat(costs)))
    rows = []
    draws = int(rng.integers(1 << 32))
    for policy in POLICIES:
        control = SiteController(policy, periods[0], interval=design.interval, seed=draws)
        corrected = []
        for period in periods:
            control.run(period)
            after = np.bincount(control.table, period.rates, design.uplinks).astype(np.float64)
            corrected.append(deviation(after, shares(period.available)))
        loads, off, cost, moves, _ = map(np.array, zip(*control.scores, strict=True))
        rows.append((off, corrected, moves / design.hosts, cost, loads / _UPLINK.rate))
    trace = PolicyCourses(*map(np.array, zip(*rows, strict=True)))
    return Balance(trace, _floor(inbound, design.uplinks))


def moved_over_rank(design: Design, seed: Sequence[int]) -> float:
    """Theorem 3.1: the mean traffic that leaves in many trials of one period, over the ranks."""
    rng = np.random.default_rng(seed)
    costs, responses = _draw(design._replace(periods=1), rng)
    rates = np.bincount(*responses[0], design.hosts).astype(np.float64)
    even = np.ones(design.uplinks)
    table = nearest_uplinks(costs, even)
    balancer = Balancer(
        Distributed(), even, bins=design.hosts, interval=1, seed=int(rng.integers(1 << 32))
    )
    moved = 0.0
    for _ in range(_TRIALS):
        balancer.table[:] = table
        moved += rates[balancer.step(1, rates, rates)[:, 0]].sum()
    loads = np.bincount(table, rates, design.uplinks)
    return float(moved / _TRIALS / np.maximum(loads - loads.mean(), 0).sum())


def round_trips(design: Design, seed: Sequence[int]) -> Floats:
    """For each timed policy: the mean seconds for a whole exchange, and for a packet's round trip.

    The site and its responses are those of `balance` for the same seed.
    """
    rng = np.random.default_rng(seed)
    costs, responses = _draw(design, rng)
    hosts, sizes = map(np.concatenate, zip(*responses, strict=True))
    period = np.repeat(np.arange(design.periods), [len(batch.host) for batch in responses])
    starts = (period + rng.random(len(period))) * design.interval
    transfers = make_transfers(starts, sizes, bins=hosts)
    table = nearest_uplinks(costs, np.ones(design.uplinks))
    times = []
    duration = design.periods * design.interval + _DRAIN
    for policy in TIMED_POLICIES:
        flows = run_flows(
            transfers,
            [_UPLINK] * design.uplinks,
            _StartingFrom(table, host_policy(policy)),
            duration=duration,
            bins=design.hosts,
            interval=design.interval,
            costs=costs,
            seed=int(rng.integers(1 << 32)),
        ).flows
        waited = np.where(np.isnan(flows.completion), duration - starts, flows.completion)
        times.append((waited.mean(), np.nanmean(flows.rtt)))
    return np.array(times)


class _StartingFrom(Policy):
    """`policy`, with the hosts on their nearest uplinks at first."""

    def __init__(self, table: Ints, policy: Policy) -> None:
        self._table = table
        self._policy = policy

    def layout(self, bins: int, targets: Floats) -> Ints:
        return self._table

    def decide(self, view: View) -> Moves:
        return self._policy.decide(view)


def _draw(design: Design, rng: np.random.Generator) -> tuple[Floats, list[Responses]]:
    """The hosts' costs, and their traffic. Sites are drawn until one is as uneven as designed."""
    volume = synthetic.volume_for(design.uplinks * _UPLINK.rate, design.interval)
    if design.alike:
        each = Responses(np.arange(design.hosts), np.full(design.hosts, volume / design.hosts))
        responses = [each] * design.periods
    else:
        responses = list(
            synthetic.web_responses(
                design.hosts, design.periods, volume, rng, drifting=design.drifting
            )
        )
    totals = sum(np.bincount(host, size, design.hosts) for host, size in responses)
    even = np.full(design.uplinks, 1 / design.uplinks)
    while True:
        costs = _draw_costs(design, rng)
        start = deviation(
            np.bincount(nearest_uplinks(costs, even), totals, len(even)).astype(np.float64), even
        )
        if design.uneven is None or abs(start - design.uneven) <= _NEAR_ENOUGH:
            return costs, responses


def _draw_costs(design: Design, rng: np.random.Generator) -> Floats:
    topology = random_topology(design.nodes, design.links, seed=int(rng.integers(1 << 32)))
    nodes = rng.permutation(design.nodes)
    access = rng.choice(nodes[design.uplinks :][: design.access_nodes], design.hosts)
    weight = topology.weight
    if design.heaviest > 1:
        weight = rng.uniform(1, design.heaviest, design.links)[topology.circuits]
    return MultihomedSite(topology, nodes[: design.uplinks], access).costs(weight)


def _floor(inbound: Inbound, uplinks: int) -> float:
    """The deviation when hosts are dealt with hindsight, to even out the whole run's totals."""
    totals = inbound.totals()
    table = np.empty(len(totals), np.int64)
    carried = np.zeros(uplinks)
    for host in np.argsort(-totals):
        table[host] = carried.argmin()
        carried[table[host]] += totals[host]
    loads = np.array([np.bincount(table, rates, uplinks) for rates, _ in inbound.periods()])
    return uplinks * mean_inaccuracy(loads.astype(np.float64), np.full(uplinks, 1 / uplinks))
