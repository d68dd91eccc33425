"""What has been heard from the other agents."""

import math
from collections import Counter
from enum import Enum
from itertools import chain

from flowsplit.agent.decide import wire
from flowsplit.agent.decide.addresses import NOWHERE, AddressSet
from flowsplit.agent.decide.values import LinkName, RouterPolicy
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
    """Routers are known by their IDs, and this one is among them.

    A router's MTUs, policy and addresses are kept when its agent falls silent: the router still
    has them. `revision` rises whenever an MTU or a policy changes.
    """

    def __init__(self, interval: float) -> None:
        self.discarded: Counter[Discard] = Counter()
        self.extended: set[int] = set()  # those that know all kinds of message
        self.mtus: dict[LinkName, wire.ReportedMtu] = {}
        self.policies: dict[int, RouterPolicy] = {}
        self.revision = 0
        self._addresses: dict[int, tuple[int, ...]] = {}
        self._all_addresses: AddressSet | None = NOWHERE
        self._patience = SILENT_AFTER * interval
        self._reports: dict[int, tuple[float, PeerState]] = {}
        self._disagreements: dict[int, tuple[float, PeerState]] = {}

    @property
    def addresses(self) -> AddressSet:
        """All that the routers have reported as their own."""
        if self._all_addresses is None:
            self._all_addresses = AddressSet.of_addresses(chain(*self._addresses.values()))
        return self._all_addresses

    @property
    def deaf(self) -> set[int]:
        """Extended agents that have sent no policy, which they do as soon as they hear this one."""
        return self.extended - self.policies.keys()

    def reported(self, now: float, router: int, report: wire.LoadReport) -> None:
        self._reports[router] = (now, PeerState.WATCHING if report.watch_only else PeerState.ACTIVE)
        if report.extended != (router in self.extended):
            self.extended ^= {router}
            self.revision += 1

    def learn(self, router: int, news: wire.MtuReport | wire.AddressReport | RouterPolicy) -> None:
        if isinstance(news, wire.MtuReport):
            for mtu in news.mtus:
                name = LinkName(router, mtu.address, mtu.neighbour)
                if self.mtus.get(name) != mtu:
                    self.mtus[name] = mtu
                    self.revision += 1
        elif isinstance(news, wire.AddressReport):
            if self._addresses.get(router) != news.addresses:
                self._addresses[router] = news.addresses
                self._all_addresses = None
        elif self.policies.get(router) != news:
            self.policies[router] = news
            self.revision += 1

    def discard(self, now: float, router: int | None, reason: Discard) -> None:
        self.discarded[reason] += 1
        if router is not None and reason in _DISAGREEMENTS:
            self._disagreements[router] = (now, _DISAGREEMENTS[reason])

    def is_reporting(self, now: float, router: int) -> bool:
        return self.state(now, router) in (PeerState.ACTIVE, PeerState.WATCHING)

    def state(self, now: float, router: int) -> PeerState:
        """A disagreement counts only while there are no reports: a replay looks like one."""
        for heard in (self._reports, self._disagreements):
            time, state = heard.get(router, (-math.inf, PeerState.SILENT))
            if now - time < self._patience:
                return state
        return PeerState.SILENT
