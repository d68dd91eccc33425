"""One policy in charge of a site, period by period."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flowsplit.core.arrays import Floats, Ints
from flowsplit.core.errors import InputError
from flowsplit.core.measures import deviation, shares
from flowsplit.multihome.inbound import Inbound
from flowsplit.policies.balancer import Balancer
from flowsplit.policies.base import Policy
from flowsplit.policies.registry import PolicyLike, make_table_policy, policy_name


class Period(NamedTuple):
    end: float  # seconds since the first period began
    rates: Floats  # per host: bit/s
    packets: Floats
    available: Floats  # per uplink; zero if it is down
    costs: Floats | None  # per host and uplink


class Score(NamedTuple):
    """How a period went, under the assignment made before its traffic was known."""

    loads: Floats  # per uplink: bit/s
    deviation: float
    cost: float  # the mean over all bits; NaN without a topology
    moves: int  # at its end, and for an uplink that failed or returned at its start
    moved_rate: float  # bit/s that those hosts received in it


class _SentLoads(NamedTuple):
    due: float
    loads: Floats
    available: Floats


class SiteController:
    """Runs a policy whose bins are hosts. The uplinks' figures reach it `stale` seconds late.

    That an uplink is down or back is known at once, as routing would tell. Unless the policy
    has a layout of its own, hosts start on the nearest uplink, where there are costs.
    """

    def __init__(
        self,
        spec: PolicyLike,
        first: Period,
        *,
        name: str = "",
        interval: float,
        stale: float = 0.0,
        seed: int = 0,
    ) -> None:
        self.name = name or policy_name(spec)
        hosts = len(first.rates)
        policy = host_policy(spec)
        policy.bins = hosts
        self._balancer = Balancer(policy, first.available, bins=hosts, interval=interval, seed=seed)
        if first.costs is not None and type(policy).layout is Policy.layout:
            self._balancer.table[:] = nearest_uplinks(first.costs, first.available)
        self._stale = stale
        self._known = first.available
        self._hosts = np.arange(hosts)
        self.scores: list[Score] = []
        self._on_the_way: deque[_SentLoads] = deque()

    @property
    def table(self) -> Ints:
        """Each host's uplink."""
        return self._balancer.table

    def run(self, period: Period) -> None:
        """Carry the period's traffic, then let the policy decide."""
        moves = [self._learn(self._known, period)]
        loads = np.bincount(self.table, period.rates, len(period.available)).astype(np.float64)
        cost = np.nan
        if period.costs is not None:
            cost = (period.costs[self._hosts, self.table] * period.rates).sum() / loads.sum()
        self._on_the_way.append(_SentLoads(period.end + self._stale, loads, period.available))
        if advertised := self._newest(period.end):
            moves.append(self._learn(advertised.available, period))
            self._balancer.view.costs = period.costs
            heard = np.where(period.available > 0, advertised.loads, 0.0)
            step = self._balancer.step(period.end, period.rates, period.packets, path_rates=heard)
            moves.append(step[:, 0])
        moved = np.concatenate(moves)
        off = deviation(loads, shares(period.available))
        self.scores.append(Score(loads, off, cost, len(moved), period.rates[moved].sum()))

    def _newest(self, now: float) -> _SentLoads | None:
        """The latest advertisement that has arrived since the last look."""
        advertised = None
        slack = self._balancer.view.interval * 1e-6
        while self._on_the_way and self._on_the_way[0].due <= now + slack:
            advertised = self._on_the_way.popleft()
        return advertised

    def _learn(self, advertised: Floats, period: Period) -> Ints:
        """Take the `advertised` bandwidth of the working uplinks, and return the hosts that
        move."""
        believed = np.where((advertised > 0) & (period.available > 0), advertised, period.available)
        if np.array_equal(believed, self._known):
            return self._hosts[:0]
        self._known = believed
        return self._balancer.retarget(believed)[:, 0]


def host_policy(spec: PolicyLike) -> Policy:
    policy = make_table_policy(spec, "and multihome moves whole hosts")
    if "bins" in vars(policy):
        raise InputError(f"{policy_name(spec)} sets bins", fix="Leave it out: a bin is a host.")
    return policy


def site_periods(
    inbound: Inbound, available: Floats, costs: Iterator[Floats | None]
) -> Iterator[Period]:
    """The site's periods in turn. `available` has a row for each."""
    for end, traffic, bandwidth in zip(inbound.ends, inbound.periods(), available, strict=True):
        yield Period(float(end), *traffic, bandwidth, next(costs))


def nearest_uplinks(costs: Floats, available: Floats) -> Ints:
    """Each host's cheapest working uplink. Neighbouring hosts take turns among equals."""
    costs = np.where(available > 0, costs, np.inf)
    cheapest = np.cumsum(costs == costs.min(axis=1, keepdims=True), axis=1)
    turns = np.arange(len(costs)) % cheapest[:, -1]
    uplinks: Ints = (cheapest > turns[:, None]).argmax(axis=1)
    return uplinks
