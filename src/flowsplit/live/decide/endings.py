"""When connections must leave their path.

Behind NAT that ends a TCP connection, so there are only four reasons:

- The path is dead, and another could take the connection's next try.
- The path may carry nothing more: its quota is spent, or it has left the config.
- The path is no longer needed, and its `evict` says so.
- The connection has never been answered, and was translated to an address that has since changed.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from flowsplit.core.keys import TCP
from flowsplit.linux.values import TrackedConnection
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.config.rules import may_match
from flowsplit.live.decide.desired import Ending, Forwarding
from flowsplit.live.decide.health.link import LinkHealth
from flowsplit.live.decide.memory import LinkMemory, Memory, PathMemory

POLICY = "policy"  # among a link's users: the traffic that no rule sends elsewhere


class Endings:
    def __init__(self, plan: Plan, memory: Memory) -> None:
        self._plan = plan
        self._paths = [memory.paths[path.slot] for path in plan.paths]
        # An edit of any rule can change what traffic a preference has, and so makes it a new user.
        rules = repr([(rule.conditions, rule.preference) for rule in plan.config.rule])
        edition = hashlib.sha256(rules.encode()).hexdigest()[:8]
        self._users = [f"{edition} {number}" for number in range(len(plan.preferences))]

    def due(self, now: float, forwarding: Forwarding) -> Iterator[Ending]:
        """Those that are due once the kernel forwards like this."""
        for index, path in enumerate(self._plan.paths):
            for at, version in enumerate(VERSIONS):
                link = self._paths[index].links[at]
                if self._is_abandoned(now, index, at, forwarding):
                    if not link.emptied:
                        yield Ending(version, path.mark, "all")
                    link.emptied = True
                    link.users.clear()
                    continue
                yield from self._evicted(index, at, forwarding)
                if _has_new_source(link):
                    yield Ending(version, path.mark, "unanswered")

    def _is_abandoned(self, now: float, index: int, at: int, forwarding: Forwarding) -> bool:
        if index in forwarding.closed:
            return True
        column = [path.links[at].health for path in self._paths]
        active = [row[at] for row in forwarding.active]
        link = self._paths[index].links[at]
        # While nothing is active, the main table may lead new flows onto a dead path.
        if link.health.up or (link.health.uplink.main and not any(active)):
            link.emptied = False
            return False
        return link.health.is_dead(now) and self._has_refuge(now, link.health, column, active)

    def _has_refuge(
        self, now: float, dead: LinkHealth, column: Sequence[LinkHealth], active: Sequence[bool]
    ) -> bool:
        if not any(active):  # the main table may have a way that is none of our paths
            exits = dead.uplink.main_interfaces
            return bool(exits) and not any(link.uplink.main for link in column)
        # Paths that share a probe target fall silent, and recover, a moment apart. So another is
        # better only if it has been answering for longer than that moment.
        moment = 2 * self._plan.config.health.interval
        return bool(dead.uplink.fault) or any(
            link.verdict.answering_since() < now - moment or link.works(now)
            for link, in_use in zip(column, active, strict=True)
            if in_use
        )

    def _evicted(self, index: int, at: int, forwarding: Forwarding) -> Iterator[Ending]:
        """Traffic that is no longer sent by a standby path leaves it; a rule's that is, stays."""
        path = self._plan.paths[index]
        link = self._paths[index].links[at]
        choosers = [n for n, choice in enumerate(forwarding.choices) if index in choice[at]]
        users = {self._users[number] for number in choosers}
        if forwarding.active[index][at]:
            link.users = {POLICY}  # which stands for all traffic
        elif link.users <= users or not self._is_standby(path, self._paths[index], at, forwarding):
            link.users |= users
        else:
            link.users = users
            if path.config.evict != "none":
                yield Ending(VERSIONS[at], path.mark, path.config.evict, frozenset(choosers))

    def _is_standby(
        self, path: PlannedPath, known: PathMemory, at: int, forwarding: Forwarding
    ) -> bool:
        """It is out of use for its cost. One that is only degraded or drained keeps its flows."""
        if known.drained or not known.links[at].health.up:
            return False
        pairs = zip(self._plan.paths, forwarding.active, strict=True)
        outranked = any(row[at] and other.config.level < path.config.level for other, row in pairs)
        return known.share.usable[at] or outranked


def is_ended(
    plan: Plan,
    ending: Ending,
    connection: TrackedConnection,
    facts: Callable[[TrackedConnection, int], Mapping[str, Any] | None],
) -> bool:
    """Whether an `ending` takes this one of its path's connections. `facts` says what is known of
    the connection for the rule of an index, or None if that rule is ruled out."""
    if ending.which == "unanswered":
        return not connection.answered
    is_tcp = connection.protocol == TCP
    if ending.which == "datagrams" and (is_tcp or not connection.source_translated):
        return False
    # Conntrack has no DSCP, so there may be several rules that the connection could be under.
    stays = []
    for index, rule in enumerate(plan.config.rule if ending.spared else ()):
        known = facts(connection, index)
        if (
            known is not None
            and ending.version in rule.versions
            and may_match(rule.conditions, known)
        ):
            stays.append(plan.preference_numbers[rule.preference] - 1 in ending.spared)
            if not rule.dscp:
                break
    else:
        stays.append(False)  # under no rule
    # A datagram's next packet shows which it is, and takes this path again if its rule says so.
    return not (any(stays) if is_tcp else all(stays))


def _has_new_source(link: LinkMemory) -> bool:
    """Flows that began while a path had no address were given some other interface's."""
    uplink = link.health.uplink
    before = link.source
    link.source = " ".join(map(str, (uplink.ifindex, *uplink.addresses)))
    return bool(before and uplink.addresses) and link.source != before
