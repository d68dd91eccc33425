"""DMLB under steady demands, each spread evenly over the bins."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flowsplit.core.arrays import Bools, Floats
from flowsplit.core.errors import within
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.dmlb.domain import DmlbDomain
from flowsplit.network.dmlb.messages import Advertisement, Alarm, Withdrawal
from flowsplit.network.dmlb.settings import DmlbSettings
from flowsplit.network.forwarding import LinkMeter, check_table
from flowsplit.network.optimal import Optimal
from flowsplit.network.scheme import FULL, Routing, TooLargeError, growth_of, peak, routing_size
from flowsplit.network.shortest import Shortest

# A run that has not settled is judged by the worst of this many last steps, which is
# longer than a cycle of moving bins away, holding and taking them back.
_LAST_STEPS = 10
# Four halvings find the most that is carried to about 5%; the next ones, being nearer the limit,
# are the slowest. By default they run only on networks up to this size.
_USUAL_PROBES = 4
_PROBED_SIZE = 5000
# An overload that ten steps shrink by less than this part would outlast any run.
_LEAST_PROGRESS = 0.005


@dataclass(frozen=True)
class Dmlb(DmlbSettings):
    """The scheme, whose options are the protocol's settings and `probes`."""

    probes: int | None = None  # runs spent on finding the most that it carries

    def __post_init__(self) -> None:
        super().__post_init__()
        within("probes", self.probes or 0, 0, 30)

    def check(self, topology: Topology, demand: Floats) -> None:
        check_table(topology, self.bins)

    def route(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        """Start from shortest paths and run until nothing moves, or for `duration`."""
        return LoadedDomain(topology, self, seed).hold(demand, self.duration)

    def attempt(self, topology: Topology, demand: Floats, seed: int) -> Routing:
        """`route`, given up once an overload stops shrinking. For searches, which only ask
        whether the demand fits."""
        return LoadedDomain(topology, self, seed).hold(demand, self.duration, impatient=True)

    def follow(
        self, topology: Topology, demands: Floats, times: Sequence[float], seed: int
    ) -> Iterator[Routing]:
        """The last matrix lasts as long as the one before it."""
        run = LoadedDomain(topology, self, seed)
        last = times[-1] - times[-2] if len(times) > 1 else self.duration
        for demand, end in zip(demands, [*times[1:], times[-1] + last], strict=True):
            yield run.hold(demand, min(end - run.domain.now, self.duration))
            run.domain.now = max(run.domain.now, end - end % self.interval)

    def growth(self, topology: Topology, demand: Floats, seed: int) -> float:
        """Bisect between shortest paths and the optimum. Each probe is a sudden surge."""
        probes = self.probes
        if probes is None and routing_size(topology, demand) <= _PROBED_SIZE:
            probes = _USUAL_PROBES
        if not probes:
            raise TooLargeError(
                "finding its headroom takes several more runs",
                fix=f"Ask with dmlb:probes={_USUAL_PROBES}.",
            )

        def carries(factor: float) -> bool:
            return peak(topology, self.attempt(topology, demand * factor, seed).load) <= FULL

        low = growth_of(Shortest(), topology, demand, seed)
        try:
            high = growth_of(Optimal(), topology, demand, seed)
        except TooLargeError:
            high = low * self.bins  # each bin on a path of its own
        if not carries(low):
            low *= self.threshold  # no link is critical here, so nothing moves
        for _ in range(probes):
            middle = math.sqrt(low * high)
            if carries(middle):
                low = middle
            else:
                high = middle
        return low


class LoadedDomain:
    """A domain with traffic in it. The routers keep their state from one demand to the next."""

    def __init__(self, topology: Topology, settings: DmlbSettings, seed: int) -> None:
        self.domain = DmlbDomain(topology, settings, seed)
        self._topology = topology
        self._meter = LinkMeter(topology, self.domain.table)
        self._entering = np.zeros((len(topology.nodes),) * 2)

    @property
    def load(self) -> Floats:
        return self._meter.read().load

    def offer(self, demand: Floats) -> None:
        self._entering = demand.T / self.domain.settings.bins
        self._carry(set(range(len(demand))))

    def step(self) -> bool:
        """One interval. True if any router was given or relieved of an order."""
        changed = self.domain.step(self._meter.read())
        self._carry(changed)
        return bool(changed)

    def set_links(self, up: Bools) -> None:
        self._carry(self.domain.set_links(up, self.load))

    def hold(self, demand: Floats, duration: float, *, impatient: bool = False) -> Routing:
        """Offer `demand` for `duration` seconds, or until it is clear that nothing will move."""
        settings = self.domain.settings
        self.offer(demand)
        patience = math.ceil(settings.hold / settings.interval) + 2  # an alarm takes two steps
        loads = [self.load]
        peaks = [peak(self._topology, self.load)]
        quiet = 0
        while quiet < patience and len(loads) * settings.interval <= duration:
            quiet = 0 if self.step() else quiet + 1
            loads.append(self.load)
            peaks.append(peak(self._topology, loads[-1]))
            if impatient and _is_stuck(peaks):
                break
        settled = quiet >= patience
        last = 1 if settled else min(_LAST_STEPS, math.ceil(len(loads) / 2))
        worst = max(range(len(loads))[-last:], key=peaks.__getitem__)
        settling_time = (len(loads) - 1 - quiet) * settings.interval if settled else math.inf
        history = tuple((step * settings.interval, most) for step, most in enumerate(peaks))
        return Routing(loads[worst], self._details(settling_time), history)

    def _details(self, settling_time: float) -> dict[str, float]:
        domain = self.domain
        return {
            "settling_time": settling_time,
            "deviated_entries": domain.deviated(),
            "advertisements": domain.sent[Advertisement],
            "withdrawals": domain.sent[Withdrawal],
            "upstream_alarms": domain.sent[Alarm],
            "bounded_searches": sum(r.advertiser.bounded_searches for r in domain.routers),
        }

    def _carry(self, destinations: set[int]) -> None:
        for destination in destinations:
            self._meter.carry(destination, self._entering[destination])


def _is_stuck(peaks: list[float]) -> bool:
    """Whether the last steps were all overloaded, and hardly less than some step before them."""
    earlier = peaks[:-_LAST_STEPS]
    latest = peaks[-_LAST_STEPS:]
    return bool(earlier) and min(latest) > max(FULL, min(earlier) * (1 - _LEAST_PROGRESS))
