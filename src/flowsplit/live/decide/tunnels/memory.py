"""What is remembered about the tunnels."""

import math
from dataclasses import dataclass, field

from flowsplit.live.decide.tunnels.watch import TunnelWatch
from flowsplit.relay.tunnels import TunnelTerms, TunnelUse


@dataclass
class OpenDropout:
    """A line in use has stopped delivering, and is not yet steady again."""

    began: float
    is_real: (
        bool  # probes were lost, or flows were waiting: it was not just a queue on a quiet line
    )
    hidden: bool = True  # another tunnel has delivered throughout
    backup_bytes: int = 0


@dataclass
class TunnelMemory:
    terms: TunnelTerms | None = None  # the relay's latest
    watches: dict[int, TunnelWatch] = field(default_factory=dict)  # by tunnel
    use: TunnelUse | None = None
    worked: float | None = None  # when any tunnel last did; None once its flows have been ended
    has_datagrams: bool = False  # it may be carrying UDP
    crowded: bool = False  # calls are too many to send twice
    blocked_until: float = -math.inf  # the owner's firewall is taken to drop their packets
    dropouts: dict[int, OpenDropout] = field(default_factory=dict)  # by tunnel

    def resume(self) -> None:
        """Prepare for a restart, in which nobody listened for answers."""
        self.blocked_until = -math.inf
        for watch in self.watches.values():
            watch.unanswered.clear()
