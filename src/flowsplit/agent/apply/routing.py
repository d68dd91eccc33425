"""The agent's routing rules and tables.

Each neighbour that a detour goes to has an *outlet*: a number, which stands for a packet mark, a
rule that matches the mark, and a table with one route.
"""

from collections.abc import Mapping
from ipaddress import IPv4Address

from flowsplit.agent.config import ROUTE_PROTOCOL, AgentNumbers
from flowsplit.agent.decide.values import Port, RulePlace
from flowsplit.linux.devices import read_devices
from flowsplit.linux.routes import change, read_routes, read_rules, synchronise
from flowsplit.linux.values import Route, RoutingEntry, RoutingRule


def rule_priority(numbers: AgentNumbers, place: RulePlace) -> int:
    """After all of the operator's rules, and before the main table's."""
    return max(min(max(numbers.priority, place.after), place.main - 1), 1)


def synchronise_routing(
    numbers: AgentNumbers, place: RulePlace, outlets: Mapping[Port, int]
) -> None:
    """The route of an interface that is down is refused, and its orders are about to go."""
    priority = rule_priority(numbers, place)
    wanted = [
        e for port, outlet in outlets.items() for e in _entries(numbers, priority, port, outlet)
    ]
    tables = {entry.table for entry in wanted}
    for entry, error in synchronise(wanted, installed_routing(*tables)).items():
        if not isinstance(entry, Route) or not entry.interface or _is_up(entry.interface):
            raise error


def add_outlet(numbers: AgentNumbers, place: RulePlace, port: Port, outlet: int) -> bool:
    """Add a new outlet's routes and rule without reading what is there. False if any is refused."""
    return not synchronise(_entries(numbers, rule_priority(numbers, place), port, outlet), [])


def move_rules_last() -> None:
    """Of rules with one priority, the kernel tries the oldest first."""
    for rule in read_rules():
        if rule.protocol == ROUTE_PROTOCOL:
            change(rule, add=False)
            change(rule, add=True)


def installed_routing(*tables: int) -> list[RoutingEntry]:
    """The rules of any agent, this one or an earlier, and its routes in their tables or in these.

    The tables are read one by one, since BGP may have put a million routes in another.
    """
    rules = [rule for rule in read_rules() if rule.protocol == ROUTE_PROTOCOL]
    routes = [
        Route(4, table, hop.interface, hop.gateway, ROUTE_PROTOCOL)
        for table in sorted({*tables, *(rule.table for rule in rules)})
        for hop in read_routes(longest=0, table=table)
        if hop.protocol == ROUTE_PROTOCOL
    ]
    return [*routes, *rules]


def _entries(numbers: AgentNumbers, priority: int, port: Port, outlet: int) -> list[RoutingEntry]:
    """If the interface goes down, the kernel deletes its route. OSPF's might then lead the packet
    back up the detour, so a blackhole takes over."""
    table = numbers.first_table + outlet - 1
    mark = outlet * numbers.mark_step
    return [
        Route(4, table, port.interface, IPv4Address(port.gateway), ROUTE_PROTOCOL),
        Route(4, table, "", None, ROUTE_PROTOCOL),
        RoutingRule(4, priority, table, mark=mark, mask=numbers.mark_mask, protocol=ROUTE_PROTOCOL),
    ]


def _is_up(interface: str) -> bool:
    device = read_devices().get(interface)
    return device is not None and device.up and device.carrier
