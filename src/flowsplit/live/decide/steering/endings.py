"""When connections must leave their path.

Behind NAT that ends a TCP connection, so there are only four reasons:

- The path is dead, and another could take the connection's next try.
- The path may carry nothing more: its quota is spent, or it has left the config.
- The path is no longer needed, and its `evict` says so.
- The connection has never been answered, and was translated to an address that has since changed.
"""

import hashlib
from collections.abc import Iterator, Sequence

from flowsplit.core.keys import TCP
from flowsplit.linux.values import TrackedConnection
from flowsplit.live.config.matching import FlowFacts, candidates
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Ending, Forwarding
from flowsplit.live.decide.health.report import HealthReport, LinkReport
from flowsplit.live.decide.health.uplinks import Uplink
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.steering.memory import LinkUse, PathUse, SteeringMemory

POLICY = "policy"  # among a link's users: the traffic that no rule sends elsewhere

_STRAYING = 6  # readings, with nothing to repair, after which a flow's new route is for good


class Endings:
    def __init__(self, plan: Plan, paths: Sequence[PathUse]) -> None:
        self._plan = plan
        self._paths = paths
        # An edit of any rule can change what traffic a preference has, and so makes it a new user.
        rules = repr([(rule.conditions, rule.preference) for rule in plan.config.rule])
        edition = hashlib.sha256(rules.encode()).hexdigest()[:8]
        self._users = [f"{edition} {number}" for number in range(len(plan.preferences))]

    def due(self, health: HealthReport, forwarding: Forwarding) -> list[Ending]:
        """The endings that are due once the kernel forwards like this. Each is returned once."""
        endings = []
        for index, path in enumerate(self._plan.paths):
            for at, version in enumerate(VERSIONS):
                use = self._paths[index].links[at]
                reports = [row[at] for row in health.paths]
                active = [row[at] for row in forwarding.active]
                link = reports[index]
                # While nothing is active, the main table may lead new flows onto a dead path.
                takes_flows = link.up or (link.uplink.main and not any(active))
                if index in forwarding.closed or (
                    link.dead and not takes_flows and _has_alternative(link, reports, active)
                ):
                    if not use.emptied:
                        endings.append(Ending(version, path.mark, "all"))
                    use.emptied = True
                    use.users.clear()
                    continue
                use.emptied = use.emptied and not takes_flows
                endings += self._evict(index, at, link, forwarding)
                if _follow_source(use, link.uplink):
                    endings.append(Ending(version, path.mark, "unanswered"))
        return endings

    def _evict(
        self, index: int, at: int, link: LinkReport, forwarding: Forwarding
    ) -> Iterator[Ending]:
        """End the traffic that is no longer sent by a standby path. A rule's that is, stays."""
        path = self._plan.paths[index]
        use = self._paths[index].links[at]
        choosers = [n for n, choice in enumerate(forwarding.choices) if index in choice[at]]
        users = {self._users[number] for number in choosers}
        if forwarding.active[index][at]:
            use.users = {POLICY}  # which stands for all traffic
        elif use.users <= users or not (link.up and self._is_standby(index, at, forwarding)):
            use.users |= users
        else:
            use.users = users
            if path.config.evict != "none":
                yield Ending(VERSIONS[at], path.mark, path.config.evict, frozenset(choosers))

    def _is_standby(self, index: int, at: int, forwarding: Forwarding) -> bool:
        """Whether a working path is out of use for its cost, and not just degraded or drained."""
        if self._paths[index].drained:
            return False
        level = self._plan.paths[index].config.level
        pairs = zip(self._plan.paths, forwarding.active, strict=True)
        outranked = any(row[at] and other.config.level < level for other, row in pairs)
        return self._paths[index].share.usable[at] or outranked


class StrayWatch:
    """Counts packets that leave by another path than their connection's, and so are dropped."""

    def __init__(self) -> None:
        self._packets: int | None = None
        self._readings = 0

    def have_a_new_route(self, seen: Observation) -> bool:
        """Whether they keep coming with all our rules in place. Then they have a route of their
        own, and their connections must start again."""
        if seen.counters is None:
            return False
        packets = seen.counters["strays"].packets if "strays" in seen.counters else 0
        if not seen.applied.routes_intact:
            self._readings = 0
        elif self._packets is not None and packets > self._packets:
            self._readings += 1
        self._packets = packets
        if self._readings < _STRAYING:
            return False
        self._readings = 0
        return True


def for_removed_paths(plan: Plan, memory: SteeringMemory) -> list[Ending]:
    """The endings for paths that are remembered, but are not in the plan."""
    kept = {(path.slot, path.interface) for path in plan.paths}
    gone = [slot for slot, path in memory.paths.items() if (slot, path.interface) not in kept]
    step = plan.config.kernel.mark_step
    return [Ending(v, slot * step, "all") for slot in gone for v in VERSIONS if memory.pinned]


def is_ended(plan: Plan, ending: Ending, connection: TrackedConnection, flow: FlowFacts) -> bool:
    """Whether an `ending` takes this one of its path's connections."""
    if ending.which == "unanswered":
        return not connection.answered
    is_tcp = connection.protocol == TCP
    if ending.which == "datagrams" and (is_tcp or not connection.source_translated):
        return False
    # Conntrack has no DSCP, so there may be several rules that the connection could be under.
    rules = plan.config.rule
    possible = list(candidates(rules, flow)) if ending.spared else []
    stays = [
        plan.preference_numbers[rules[number].preference] - 1 in ending.spared
        for number, _ in possible
    ]
    if not possible or possible[-1].unknown:  # it may be under no rule
        stays.append(False)
    # A datagram's next packet shows which it is, and takes this path again if its rule says so.
    return not (any(stays) if is_tcp else all(stays))


def _has_alternative(dead: LinkReport, links: Sequence[LinkReport], active: Sequence[bool]) -> bool:
    """Whether the next try of a dead path's connection would fare better."""
    if not any(active):  # the main table may have a way that is none of our paths
        return bool(dead.uplink.main_interfaces) and not any(link.uplink.main for link in links)
    in_use = (link for link, is_active in zip(links, active, strict=True) if is_active)
    return bool(dead.uplink.fault) or any(link.reliable for link in in_use)


def _follow_source(use: LinkUse, uplink: Uplink) -> bool:
    """Note the path's addresses, and return whether they have changed. Flows that began while it
    had none were given some other interface's."""
    before = use.source
    use.source = " ".join(map(str, (uplink.ifindex, *uplink.addresses)))
    return bool(before and uplink.addresses) and use.source != before
