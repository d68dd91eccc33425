"""What is remembered about the relay and the proxy."""

import math
from dataclasses import dataclass, field

from flowsplit.relay.control import ProxyReport


@dataclass
class Exclusion:
    """A time for which a path stays out of the bond, since it costs more than it adds."""

    until: float
    seconds: float  # its whole length


@dataclass
class BondMemory:
    report: ProxyReport | None = None
    heard: float | None = None  # when that came; None after a restart
    answered: float = -math.inf  # when the relay last answered by a path that is in use
    worked: bool = False  # at the last decision, so that it may be carrying calls
    blocked_until: float = -math.inf  # a firewall is taken to keep the LAN from the proxy
    exclusions: dict[int, Exclusion] = field(default_factory=dict)  # by slot
    # Fading sums over recent connections: their number, and how full they found the paths.
    arrivals: float = 0.0
    fullness_met: float = 0.0

    def resume(self) -> None:
        """Prepare for a restart, which also tries the firewall again."""
        self.heard = None
        self.blocked_until = -math.inf
