"""What has been heard from the other agents."""

import math
from collections import Counter
from enum import Enum

from flowsplit.service.datagrams import Discard

# An agent counts as silent once three of its reports in a row are missing. Half an interval more
# allows for the fourth to be late.
SILENT_AFTER = 3.5  # intervals


class PeerState(Enum):
    ACTIVE = "active"
    WATCHING = "watching"
    SILENT = "silent"
    OTHER_CLOCK = "other clock"
    OTHER_SETTINGS = "other settings"
    OTHER_VERSION = "other version"


_DISAGREEMENTS = {
    Discard.CLOCK: PeerState.OTHER_CLOCK,
    Discard.SETTINGS: PeerState.OTHER_SETTINGS,
    Discard.VERSION: PeerState.OTHER_VERSION,
}


class Peers:
    """Routers are known by their IDs."""

    def __init__(self, interval: float) -> None:
        self.discarded: Counter[Discard] = Counter()
        self._patience = SILENT_AFTER * interval
        self._reports: dict[int, tuple[float, PeerState]] = {}
        self._disagreements: dict[int, tuple[float, PeerState]] = {}

    def reported(self, now: float, router: int, watch_only: bool) -> None:
        self._reports[router] = (now, PeerState.WATCHING if watch_only else PeerState.ACTIVE)

    def discard(self, now: float, router: int | None, reason: Discard) -> None:
        self.discarded[reason] += 1
        if router is not None and reason in _DISAGREEMENTS:
            self._disagreements[router] = (now, _DISAGREEMENTS[reason])

    def state(self, now: float, router: int) -> PeerState:
        """A disagreement only explains a silence. An old datagram, replayed, looks like one."""
        for heard in (self._reports, self._disagreements):
            time, state = heard.get(router, (-math.inf, PeerState.SILENT))
            if now - time < self._patience:
                return state
        return PeerState.SILENT
