"""What the operator's routing rules and IPsec policies take away from the main table.

The numbers are those of linux/fib_rules.h and linux/xfrm.h.
"""

import socket
import struct
from collections.abc import Collection
from itertools import islice
from typing import NamedTuple

from flowsplit.agent.config import ROUTE_PROTOCOL, AgentConfig
from flowsplit.agent.decide.addresses import ADDRESS_BITS, EVERYWHERE, NOWHERE, AddressSet
from flowsplit.agent.decide.values import Barrier, RouterPolicy, RulePlace
from flowsplit.agent.observe.prefixes import Prefix
from flowsplit.agent.observe.table import dump_routes, route_prefix
from flowsplit.linux import netlink
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import MAIN, MAIN_PRIORITY

_GET_RULES = 34
_HEADER = struct.Struct("=xBBB3xBI")  # lengths of destination and source, TOS, action, flags
_LOOK_UP = 1  # FR_ACT_TO_TBL
_INVERTED = 2
_LOCAL_TABLE = 255
_UNSET = b"\xff" * 4
_MOST_ROUTES = 1000  # of a rule's table; one with more is taken to route everything

_XFRM = 6  # NETLINK_XFRM
_GET_POLICIES = 0x15
# xfrm_userpolicy_info: the selector's destination, source, family and lengths; and the direction.
_IPSEC_POLICY = struct.Struct("4s12x4s20xHBB116xB0Q")
_IPSEC_TRANSIT = (1, 2)  # XFRM_POLICY_OUT and _FWD
_FOR_A_TUNNEL = {21, 31}  # XFRMA_MARK and _IF_ID: only what is routed into one meets the policy


class _RuleField:
    DESTINATION = 1
    SOURCE = 2
    IIF = 3
    PRIORITY = 6
    MARK = 10
    SUPPRESS = 14
    TABLE = 15
    MASK = 16
    OIF = 17
    VRF = 19
    USERS = 20
    PROTOCOL = 21


class _Rule:
    def __init__(self, message: bytes) -> None:
        to_length, from_length, tos, action, flags = _HEADER.unpack_from(message)
        found = netlink.attributes(message[_HEADER.size :])
        if found.get(_RuleField.SUPPRESS) == _UNSET:
            del found[_RuleField.SUPPRESS]
        self.priority = netlink.number(found.pop(_RuleField.PRIORITY, b""))
        table = netlink.number(found.pop(_RuleField.TABLE, b""))
        self.table = table if action == _LOOK_UP else None
        self.is_ours = found.pop(_RuleField.PROTOCOL, b"\0")[0] == ROUTE_PROTOCOL
        self.inverted = bool(flags & _INVERTED)
        self.is_for_all = not (found or tos or self.inverted)
        self.destinations = _addresses(found.get(_RuleField.DESTINATION, b""), to_length)
        self.sources = _addresses(found.get(_RuleField.SOURCE, b""), from_length)
        self.interface = netlink.text(found.get(_RuleField.IIF, b""))
        self.mark = netlink.number(found.get(_RuleField.MARK, b""))
        self.mask = netlink.number(found.get(_RuleField.MASK, b""))
        # A forwarded packet has no socket, and so no output interface yet, and counts as root's.
        first_user = netlink.number(found.get(_RuleField.USERS, b""))
        self.skips_transit = _RuleField.OIF in found or _RuleField.VRF in found or first_user > 0


class RuleEffects(NamedTuple):
    policy: RouterPolicy
    cause: str  # of its barrier
    place: RulePlace


def read_rule_effects(config: AgentConfig, ospf_interfaces: Collection[str]) -> RuleEffects:
    """Here the operator's rules come first by their priority. The rest is for the other routers,
    whose detours must not bring packets to a rule, nor take any away from it."""
    rules = _read_rules()
    main = next((rule for rule in rules if rule.table == MAIN and rule.is_for_all), None)
    ahead = rules[: rules.index(main)] if main else rules
    theirs = [rule for rule in ahead if not rule.is_ours and rule.table != _LOCAL_TABLE]
    mask = config.kernel.mark_mask
    place = RulePlace(
        after=max((rule.priority for rule in theirs), default=0),
        main=main.priority if main else MAIN_PRIORITY,
        marks=tuple((rule.mark, rule.mask) for rule in theirs if rule.mask & mask),
        is_too_early=bool(theirs) and any(r.is_ours for r in ahead[: ahead.index(theirs[-1])]),
    )
    destinations = sources = NOWHERE
    barriers = {Barrier.NONE: ""}
    if not main or place.after >= place.main or place.main == 1:
        barriers[Barrier.INTERFACE_RULE] = "the order of the routing rules"
    for rule in theirs:
        if rule.priority in config.ignore_rules or not _may_see_transit(rule, ospf_interfaces):
            continue
        to = _routed_by(rule.table) & (EVERYWHERE if rule.inverted else rule.destinations)
        source = EVERYWHERE if rule.inverted else rule.sources
        if rule.interface in ospf_interfaces and to:
            barriers[Barrier.INTERFACE_RULE] = f"the routing rule of priority {rule.priority}"
        elif rule.mask & mask or to == source == EVERYWHERE:
            barriers[Barrier.ROUTING_RULE] = f"the routing rule of priority {rule.priority}"
        elif to.size <= source.size:
            destinations |= to
        else:
            sources |= source
    barrier = max(barriers)
    policy = RouterPolicy(barrier, frozenset(), destinations, sources)
    return RuleEffects(policy, barriers[barrier], place)


def read_ipsec_policy() -> RouterPolicy:
    """The packets that IPsec would encrypt or block here, or drop for coming in the clear."""
    try:
        with netlink.Netlink(_XFRM) as kernel:
            replies = kernel.ask(_GET_POLICIES, b"", netlink.DUMP)
    except OSError:  # the kernel has no IPsec
        replies = []
    destinations = []
    sources = []
    for reply in replies:
        to, source, family, to_length, from_length, direction = _IPSEC_POLICY.unpack_from(reply)
        is_for_tunnel = _FOR_A_TUNNEL & netlink.attributes(reply[_IPSEC_POLICY.size :]).keys()
        if family != socket.AF_INET or direction not in _IPSEC_TRANSIT or is_for_tunnel:
            continue
        if to_length >= from_length:
            destinations.append(_addresses(to, to_length))
        else:
            sources.append(_addresses(source, from_length))
    return RouterPolicy(
        destinations=AddressSet.union(destinations), sources=AddressSet.union(sources)
    )


def _may_see_transit(rule: _Rule, ospf_interfaces: Collection[str]) -> bool:
    is_for_others = rule.interface and rule.interface not in ospf_interfaces
    return rule.inverted or not (rule.skips_transit or is_for_others)


def _routed_by(table: int | None) -> AddressSet:
    """The addresses that a rule's table has a route for; all, if the rule drops or jumps."""
    if table in (None, MAIN):
        return EVERYWHERE
    assert table is not None
    prefixes = list(map(route_prefix, islice(dump_routes(table), _MOST_ROUTES + 1)))
    return EVERYWHERE if len(prefixes) > _MOST_ROUTES else AddressSet.of(map(_range, prefixes))


def _addresses(packed: bytes, length: int) -> AddressSet:
    return AddressSet.of([_range(Prefix.holding(int.from_bytes(packed), length))])


def _range(prefix: Prefix) -> tuple[int, int]:
    return prefix.first, prefix.first + (1 << (ADDRESS_BITS - prefix.length)) - 1


def _read_rules() -> list[_Rule]:
    request = bytes([socket.AF_INET]).ljust(_HEADER.size, b"\0")
    try:
        with netlink.Netlink(netlink.ROUTE) as kernel:
            return list(map(_Rule, kernel.ask(_GET_RULES, request, netlink.DUMP)))
    except OSError as error:
        raise KernelError(f"cannot list the routing rules: {error.strerror}") from None
