"""The lines that put new costs in place on each vendor's routers, and those that undo them."""

import re
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import CostChange

# A name goes into a command only if no router or shell could take a part of it for anything else.
_INTERFACE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_./:-]{0,63}")
# Even in a comment, Cisco answers a ? with help, and Junos starts a pipe at a |.
_UNSAFE_IN_TEXT = re.compile(r"[^A-Za-z0-9 _./:()-]")
_LONGEST_TEXT = 80


class _InterfaceCost(NamedTuple):
    interface: str  # its name, or a description in <brackets> to fill in
    area: str
    cost: int
    towards: str


def _ios_style(settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Lines for FRR and Cisco. `exit` keeps a refused name's cost off the interface before."""
    yield "configure terminal"
    for setting in settings:
        yield f"! towards {setting.towards}"
        yield f"interface {setting.interface}"
        yield f" ip ospf cost {setting.cost}"
        yield "exit"
    yield "end"


def _junos(settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    yield "configure"
    for setting in settings:
        yield f"# towards {setting.towards}"
        place = f"area {setting.area} interface {setting.interface}"
        yield f"set protocols ospf {place} metric {setting.cost}"
    yield "commit and-quit"


def _bird(settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Lines for BIRD's configuration file, since it has no command for a cost."""
    for setting in settings:
        yield f"# towards {setting.towards}, in area {setting.area}"
        yield f'interface "{setting.interface}" {{ cost {setting.cost}; }};'
    yield "# Set only the cost, in the interface's block in bird.conf. Then run: birdc configure"


class _Dialect(NamedTuple):
    comment: str
    lines: Callable[[Sequence[_InterfaceCost]], Iterator[str]]


VENDORS = {
    "frr": _Dialect("!", _ios_style),
    "cisco": _Dialect("!", _ios_style),
    "junos": _Dialect("#", _junos),
    "bird": _Dialect("#", _bird),
}


def script(
    vendor: str, topology: Topology, changes: Sequence[CostChange], *, undo: bool = False
) -> tuple[str, ...]:
    """The commands, in a block for each router. Undoing goes back through the same states."""
    dialect = VENDORS[vendor]
    lines: list[str] = []
    for step, group in groupby(reversed(changes) if undo else changes, lambda change: change.step):
        own = list(group)
        router = _router(topology, int(topology.source[own[0].link]))
        lines += [""] if lines else []
        lines.append(f"{dialect.comment} {'Undo step' if undo else 'Step'} {step}, on {router}")
        lines += dialect.lines([_setting(vendor, topology, change, undo) for change in own])
    return tuple(lines)


def _setting(vendor: str, topology: Topology, change: CostChange, undo: bool) -> _InterfaceCost:
    interface = topology.interface(change.link)
    name = interface.name
    if vendor == "cisco":
        name = re.sub(r"^([A-Za-z-]+) (?=\d)", r"\1", name)  # GigabitEthernet 0/1
    towards = _router(topology, int(topology.target[change.link]))
    if interface.shared:
        towards = f"all neighbours on {interface.network or interface.address}"
    if not _INTERFACE_NAME.fullmatch(name):
        name = f"<{_description(topology, change, towards)}>"
    elif vendor == "junos" and "." not in name:
        name += ".0"  # OSPF runs on a logical unit
    cost = max(round(change.old if undo else change.new), 1)
    return _InterfaceCost(name, interface.area or "<area>", cost, towards)


def _description(topology: Topology, change: CostChange, towards: str) -> str:
    interface = topology.interface(change.link)
    if interface.address:
        return f"name of the interface with address {interface.address}"
    if interface.network:
        return f"name of the interface on {interface.network}"
    return f"name of the interface to {towards} that had cost {change.old:g}"


def _router(topology: Topology, node: int) -> str:
    identifier = _as_text(topology.nodes[node])
    label = _as_text(topology.node_label(node))
    return identifier if label == identifier else f"{label} ({identifier})"


def _as_text(name: str) -> str:
    return _UNSAFE_IN_TEXT.sub("_", name[:_LONGEST_TEXT])
