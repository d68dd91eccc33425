"""When a path's traffic gives cause for a cross probe, and whom that should ask."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from flowsplit.linux.values import Address
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.health.cross_probe import CrossProbe, targets_at
from flowsplit.live.decide.health.link import CROSS_PROBE_GAP, LinkHealth
from flowsplit.live.decide.health.uplinks import Fault
from flowsplit.live.decide.observation import RecentFarEnds

_FAR_ENDS = 2  # of those that have answered, and as many of those that were only tried
_LEAST_SHORTFALL = 2  # unanswered attempts to connect: one may be to a dead server


class _Suspect(NamedTuple):
    version: int
    link: LinkHealth
    control: int | None  # the slot of the path to set it against
    thorough: bool  # its loss is to be measured


class CrossProber:
    """Starts cross probes on `links`, which are by slot and IP version.

    Behind NAT an attempt to connect is answered by the path that it left on. In routed mode the
    answer may return by any path, so only the total over all of them tells.
    """

    def __init__(self, plan: Plan, links: Mapping[tuple[int, int], LinkHealth]) -> None:
        self._plan = plan
        self._links = links
        self._settings = plan.config.health
        self._routed = not plan.mode.pins

    def has_suspects(self, now: float) -> bool:
        return any(self._suspects(now))

    def start(self, now: float, far_ends: Mapping[int, RecentFarEnds]) -> None:
        for version, link, control, thorough in self._suspects(now):
            groups = ([e for e in ends if self._is_remote(e.address)] for ends in far_ends[version])
            link.next_cross_probe = now + CROSS_PROBE_GAP
            if targets := targets_at(end for ends in groups for end in ends[:_FAR_ENDS]):
                conclusive = self._does_silence_count(link)
                link.cross_probe = CrossProbe(now, targets, control, thorough, conclusive)

    def _suspects(self, now: float) -> Iterator[_Suspect]:
        """Each link whose traffic or probes go unanswered."""
        for version in VERSIONS:
            links = {path: self._links[path.slot, version] for path in self._plan.paths}
            askable = {
                path: link
                for path, link in links.items()
                if not link.uplink.fault and path.config.probe != ()
            }
            for link in askable.values():
                if link.cross_probe or now < link.next_cross_probe:
                    continue
                if link.up and link.verdict.overdue:  # its probes will fail it unless it is cleared
                    yield _Suspect(version, link, None, False)
                    continue
                others = {p: peer for p, peer in askable.items() if peer.up and peer is not link}
                thorough = self._may_be_lossy(now, link, list(others.values()))
                if others and (thorough or self._may_be_dead(now, link, list(links.values()))):
                    ranks = {
                        path.slot: (peer.doubtful(now, self._settings), path.config.level)
                        for path, peer in others.items()
                    }
                    yield _Suspect(version, link, min(ranks, key=ranks.__getitem__), thorough)

    def _may_be_lossy(self, now: float, link: LinkHealth, others: Sequence[LinkHealth]) -> bool:
        """Whether clearly more of its attempts go unanswered than of the best other path's."""
        if not link.up or now < link.next_thorough:
            return False
        if self._routed and not _total_is_short(now, (link, *others)):
            return False
        attempts, unanswered = link.traffic.shortfall(now)
        if unanswered < _LEAST_SHORTFALL:
            return False
        shortfalls = (other.traffic.shortfall(now) for other in others)
        best = min((max(lost, 0) / made for made, lost in shortfalls if made), default=0)
        return unanswered / attempts > 2 * best + self._settings.max_loss / 2

    def _may_be_dead(self, now: float, link: LinkHealth, peers: Sequence[LinkHealth]) -> bool:
        """Whether nothing seems to come back by it. `peers` are all links of its IP version."""
        if link.verdict.fault is Fault.UNANSWERED:
            return True
        if not link.up:
            return False
        if not self._routed:
            return link.traffic.unanswered(now)
        # The first traffic is a chance to find out whether silence would count.
        has_attempts = any(peer.traffic.shortfall(now)[0] for peer in peers)
        return (has_attempts and not self._does_silence_count(link)) or _total_is_short(now, peers)

    def _does_silence_count(self, link: LinkHealth) -> bool:
        """Whether a far end that does not answer through this path speaks against it. A routed
        path's own address may have no route back, so one must have answered there before."""
        return not self._routed or link.cross_probe_answered > 0

    def _is_remote(self, address: Address) -> bool:
        """Whether any path could lead there. Only one leads to a modem, say."""
        near = (network for link in self._links.values() for network in link.uplink.attached)
        local = address.is_multicast or address.is_link_local or address.is_reserved
        return not (local or any(address in network for network in near))


def _total_is_short(now: float, links: Sequence[LinkHealth]) -> bool:
    return sum(link.traffic.shortfall(now)[1] for link in links) >= _LEAST_SHORTFALL
