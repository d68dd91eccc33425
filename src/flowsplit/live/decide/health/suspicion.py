"""When a path's traffic gives cause for a cross probe. That depends on how answers return."""

from collections.abc import Sequence

from flowsplit.live.config.modes import Mode
from flowsplit.live.decide.health.link import LinkHealth

_LEAST_SHORTFALL = 2  # unanswered calls: one may be to a dead server


class Suspicion:
    """Where a call is answered by the path that it left on. `peers` are all paths of the link's IP
    version, its own among them."""

    def is_unanswered(self, now: float, link: LinkHealth, peers: Sequence[LinkHealth]) -> bool:
        return link.traffic.unanswered(now)

    def falls_short(
        self, now: float, link: LinkHealth, others: Sequence[LinkHealth], max_loss: float
    ) -> bool:
        """Whether clearly more of its calls go unanswered than of the best other path's."""
        calls, short = link.traffic.shortfall(now)
        if short < _LEAST_SHORTFALL:
            return False
        shortfalls = (other.traffic.shortfall(now) for other in others)
        best = min((max(lost, 0) / made for made, lost in shortfalls if made), default=0)
        return short / calls > 2 * best + max_loss / 2

    def silence_counts(self, link: LinkHealth) -> bool:
        """Whether a witness that does not answer through this path speaks against it."""
        return True


class _RoutedSuspicion(Suspicion):
    """Answers may return by any path, so only the total tells.

    A path's own address may have no route back. So failed test connections count against a path
    only if one has succeeded on it before, and the first traffic is taken as a chance to try.
    """

    def is_unanswered(self, now: float, link: LinkHealth, peers: Sequence[LinkHealth]) -> bool:
        has_calls = any(peer.traffic.shortfall(now)[0] for peer in peers)
        return (has_calls and not self.silence_counts(link)) or _total_is_short(now, peers)

    def falls_short(
        self, now: float, link: LinkHealth, others: Sequence[LinkHealth], max_loss: float
    ) -> bool:
        total = _total_is_short(now, (link, *others))
        return total and super().falls_short(now, link, others, max_loss)

    def silence_counts(self, link: LinkHealth) -> bool:
        return link.witnessed > 0


def suspicion_for(mode: Mode) -> Suspicion:
    return Suspicion() if mode.pins else _RoutedSuspicion()


def _total_is_short(now: float, links: Sequence[LinkHealth]) -> bool:
    return sum(link.traffic.shortfall(now)[1] for link in links) >= _LEAST_SHORTFALL
