"""What a firewall's rules may do, whichever kind of firewall it is.

No rule is understood in full. Each is taken to match any packet, unless it names interfaces that
rule some out. Packets *in transit* come and go by interfaces that have OSPF neighbours.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

from flowsplit.agent.decide.values import Barrier

TRANSIT_HOOKS = (0, 2, 4)  # NF_INET_PRE_ROUTING, _FORWARD and _POST_ROUTING


class Action(IntEnum):
    """The later, the more it restricts detours."""

    NONE = auto()  # such as counting, marking or clamping the MSS
    VERDICT = auto()  # it accepts, returns or jumps
    INTERFERES = auto()  # it drops, diverts or rewrites
    SOURCE_NAT = auto()
    OFFLOADS = auto()  # a flow then keeps the route that it has, and passes no chain


# The targets of iptables, which iptables-nft also puts in nftables' rules.
TARGET_ACTIONS = {
    **dict.fromkeys(("REJECT", "NFQUEUE", "SYNPROXY", "TARPIT", "TTL"), Action.INTERFERES),
    **dict.fromkeys(("DNAT", "REDIRECT", "TPROXY"), Action.INTERFERES),
    **dict.fromkeys(("SNAT", "MASQUERADE", "NETMAP"), Action.SOURCE_NAT),
    "FLOWOFFLOAD": Action.OFFLOADS,
}


@dataclass
class RuleEffect:
    action: Action = Action.NONE
    jump: str = ""  # the chain that it goes on to
    from_neighbours: bool = True  # it may match a packet that comes from an OSPF neighbour
    to_neighbours: bool = True
    tells_apart: bool = False  # it may match for some of those neighbours and not for others

    def match_interfaces(self, matches: Collection[bool], *, inbound: bool) -> None:
        """Take in a condition, by whether it holds for each interface that has neighbours."""
        if not any(matches):
            if inbound:
                self.from_neighbours = False
            else:
                self.to_neighbours = False
        elif not all(matches):
            self.tells_apart = True

    def match_reverse_path(self) -> None:
        """Take in a condition on whether the route to the source leads back the way it came."""
        if self.from_neighbours:
            self.tells_apart = True


class FirewallTable(NamedTuple):
    title: str
    hooks: list[RuleEffect]  # a jump to each chain that the kernel calls for forwarded packets
    chains: Mapping[str, list[RuleEffect]]


def table_barrier(table: FirewallTable) -> Barrier:
    harmful = {Action.INTERFERES, Action.SOURCE_NAT}
    rules = _reached(table, lambda rule: True)
    actions = {rule.action for rule in rules}
    tells_apart = any(rule.tells_apart and rule.action is not Action.NONE for rule in rules)
    if Action.OFFLOADS in actions or (tells_apart and actions & harmful):
        return Barrier.INTERFACE_FIREWALL
    outward = _reached(table, lambda rule: rule.to_neighbours)
    if any(rule.action is Action.SOURCE_NAT for rule in outward):
        return Barrier.SOURCE_NAT
    in_transit = _reached(table, lambda rule: rule.from_neighbours and rule.to_neighbours)
    if any(rule.action in harmful for rule in in_transit):
        return Barrier.FIREWALL
    return Barrier.NONE


def _reached(table: FirewallTable, may_match: Callable[[RuleEffect], bool]) -> list[RuleEffect]:
    """The rules that some kind of packet may get to and match."""
    waiting = [table.hooks]
    entered = set()
    reached = []
    while waiting:
        for rule in filter(may_match, waiting.pop()):
            reached.append(rule)
            if rule.jump in table.chains and rule.jump not in entered:
                entered.add(rule.jump)
                waiting.append(table.chains[rule.jump])
    return reached
