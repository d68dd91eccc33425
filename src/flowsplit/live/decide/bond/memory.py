"""What is remembered about the relay and the proxy."""

import math
from dataclasses import dataclass

from flowsplit.policies.connections.base import ConnectionView
from flowsplit.relay.control import ProxyReport

_CROWD_MEMORY = 20.0  # seconds: much longer than a burst of downloads, or a lull between two
_QUIET_START = 10  # connections that count as having found the paths idle, so that a few say little
# If this many calls in a row have been redirected and none has reached the proxy, a firewall is in
# the way. They are then left alone for a while.
_UNHEARD_CALLS = 3
_BLOCKED_FOR = 300.0


@dataclass
class BondMemory:
    report: ProxyReport | None = None
    heard: float | None = None  # when that came; None after a restart
    redirected: int | None = None  # connections, as counted when the proxy last took one
    suspected: bool = False
    blocked_until: float = -math.inf
    worked: bool = False
    # Fading sums over recent connections: their number, and how full they found the paths.
    arrivals: float = 0.0
    fullness_met: float = 0.0

    @property
    def crowding(self) -> float:
        return self.fullness_met / (self.arrivals + _QUIET_START)

    def hear(self, now: float, report: ProxyReport) -> None:
        if not self.report or report.accepted != self.report.accepted:
            self.redirected = None
            self.suspected = False
        self.report = report
        self.heard = now

    def notice(self, view: ConnectionView) -> None:
        """Take in each new view."""
        used = view.targets > 0
        if used.any():
            loads = (view.received, view.sent)
            fullness = max(load.rates[used].sum() / load.capacities[used].sum() for load in loads)
            opened = float(view.opened.sum())
            kept = math.exp(-view.interval / _CROWD_MEMORY)
            self.arrivals = self.arrivals * kept + opened
            self.fullness_met = self.fullness_met * kept + opened * float(min(fullness, 1))

    def count(self, now: float, redirected: int) -> None:
        """Take in how many connections nftables has sent to the proxy."""
        if self.redirected is None or redirected < self.redirected:
            self.redirected = redirected
        elif self.suspected:  # and a whole reading has passed without word of them
            self.blocked_until = now + _BLOCKED_FOR
            self.redirected = None
            self.suspected = False
        else:
            self.suspected = redirected - self.redirected >= _UNHEARD_CALLS
