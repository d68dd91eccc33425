"""When connections must leave their path. Deleting a conntrack entry ends a TCP connection, so it
is done only if the path is dead and another could take the connection's next try."""

import itertools
from collections.abc import Iterator

import numpy as np

from flowsplit.core.arrays import Bools
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.health.monitor import Monitor
from flowsplit.live.health.watcher import Watcher
from flowsplit.live.kernel import conntrack
from flowsplit.live.kernel.links import Links
from flowsplit.live.kernel.system import KernelError
from flowsplit.live.status.journal import Journal


class Releaser:
    def __init__(self, journal: Journal) -> None:
        self._journal = journal
        self._released: set[tuple[int, int]] = (
            set()
        )  # slots and IP versions that are dead and empty
        self._links: Links = {}

    def run(self, now: float, plan: Plan, monitor: Monitor, active: Bools, closed: Bools) -> None:
        """Call this only once the rules have changed, or a flow could pin itself there again."""
        for at, column in enumerate(zip(*monitor.rows, strict=True)) if plan.config.pins else ():
            for watcher, shut in zip(column, closed.tolist(), strict=True):
                key = watcher.path.slot, VERSIONS[at]
                # While nothing is active, the main table may lead new flows onto a dead path.
                if shut:
                    self._forget(plan, watcher, key)
                elif watcher.health.up or (watcher.link.main and not active[:, at].any()):
                    self._released.discard(key)
                elif (
                    key not in self._released
                    and _is_dead(now, watcher)
                    and any(_refuges(now, watcher, column, active[:, at]))
                ):
                    self._forget(plan, watcher, key)

    def _forget(self, plan: Plan, watcher: Watcher, key: tuple[int, int]) -> None:
        if key not in self._released:
            self._released.add(key)
            self.apply(conntrack.forget, key[1], watcher.path.mark, plan.mask)

    def evict(self, plan: Plan, left: Bools) -> None:
        """`left` are the paths and IP versions that work, but are no longer needed."""
        actions = {"all": conntrack.forget, "datagrams": conntrack.forget_datagrams}
        for index, column in np.argwhere(left) if plan.config.pins else ():
            if action := actions.get((path := plan.paths[index]).config.evict):
                self.apply(action, VERSIONS[column], path.mark, plan.mask)

    def untranslated(self, plan: Plan) -> None:
        """Flows that began while our table was missing would go on without translation for ever."""
        for version in VERSIONS if plan.config.translates else ():
            self.apply(conntrack.forget_unanswered, version, 0, 0)

    def follow(self, plan: Plan, links: Links) -> None:
        """Flows that began while a path had no address were given some other interface's."""
        before, self._links = self._links, links
        for path, version in itertools.product(plan.paths, VERSIONS) if plan.config.pins else ():
            link, old = links[path.name, version], before.get((path.name, version))
            if (
                old
                and link.addresses
                and (link.addresses, link.ifindex) != (old.addresses, old.ifindex)
            ):
                self.apply(conntrack.forget_unanswered, version, path.mark, plan.mask)

    def apply(self, action: conntrack.Action, version: int, mark: int, mask: int) -> None:
        try:
            action(version, mark, mask)
        except KernelError as error:
            self._journal.complain("connections stay on their old path", error)


def _is_dead(now: float, watcher: Watcher) -> bool:
    """Not merely down: a path that answers again, or that delivers, keeps its connections."""
    return bool(watcher.link.fault) or not (
        watcher.health.answering_since() <= now or watcher.works(now)
    )


def _refuges(
    now: float, dead: Watcher, column: tuple[Watcher, ...], active: Bools
) -> Iterator[bool]:
    """Paths that share a probe target fall silent, and recover, a moment apart. So another is
    better only if it has been answering for longer than that moment."""
    for watcher, in_use in zip(column, active.tolist(), strict=True):
        proven = watcher.health.answering_since() < now - 2 * watcher.health.settings.interval
        yield in_use and bool(dead.link.fault or proven or watcher.works(now))
    yield not (active.any() or any(w.link.main or w.link.unrouted for w in column))
