"""The lines that put new costs in place on each vendor's routers, and those that undo them."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.graph import Topology
from flowsplit.network.scheme import CostChange

# A name goes into a command only if no router or shell could take a part of it for anything else.
_INTERFACE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_./:-]{0,63}")
# Even in a comment, Cisco answers a ? with help, and Junos starts a pipe at a |.
_UNSAFE_IN_TEXT = re.compile(r"[^A-Za-z0-9 _./:()-]")
_PREFIX = re.compile(r"[\d.]+/\d+")
_LONGEST_TEXT = 80


class _InterfaceCost(NamedTuple):
    interface: str  # its name, or a description in <brackets> to fill in
    subnet: str  # or ""
    process: str  # of the protocol, and after a slash its VRF
    area: str
    levels: tuple[int, ...]  # of IS-IS
    cost: int
    towards: str


_Lines: TypeAlias = Callable[[Sequence[_InterfaceCost]], Iterator[str]]


def _ios_style(command: str, settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Lines for FRR and Cisco. `exit` keeps a refused name's cost off the interface before."""
    yield "configure terminal"
    for setting in settings:
        yield f"! towards {setting.towards}"
        yield f"interface {setting.interface}"
        yield from _filled(f" {command}", setting)
        yield "exit"
    yield "end"


def _filled(command: str, setting: _InterfaceCost) -> list[str]:
    """The command once for each level, or just once if it names none."""
    levels = setting.levels if "{level}" in command else (0,)
    return [command.format(level=level, **setting._asdict()) for level in levels]


def _ios_xr(command: str, settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Each command gives its whole path, so that a refused name leaves no mode open."""
    yield "configure"
    for setting in settings:
        yield f"! towards {setting.towards}"
        # IOS XR keeps an area in the form it was given, which is a number unless it is large.
        area = setting.area.removeprefix("0.0.0.")
        process = setting.process.replace("/", " vrf ")
        yield from _filled(command, setting._replace(area=area, process=process))
    yield "commit"
    yield "end"


def _junos(command: str, settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    yield "configure"
    for setting in settings:
        yield f"# towards {setting.towards}"
        yield from _filled(f"set protocols {command}", setting)
    yield "commit and-quit"


def _huawei(command: str, settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    yield "system-view"
    for setting in settings:
        yield f"# towards {setting.towards}"
        yield f"interface {setting.interface}"
        yield from _filled(f" {command}", setting)
        yield "quit"
    yield "# Where the prompt has a * in it, first type: commit"
    yield "return"


def _routeros(menu: str, field: str, settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Lines for RouterOS 7, whose costs are in templates that match interfaces or subnets."""
    for setting in settings:
        yield f"# towards {setting.towards}"
        matches = [f'interfaces="{setting.interface}"']
        if setting.subnet and menu == "ospf":
            matches.append(f'networks="{setting.subnet}"')
        values = " ".join(_filled(field, setting))
        yield f"/routing {menu} interface-template set [find where {' or '.join(matches)}] {values}"
    yield "# This changes nothing unless the interface has a template to itself. Check it:"
    yield f"/routing {menu} interface-template print"


def _routeros_6(settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    for setting in settings:
        yield f"# towards {setting.towards}"
        found = f'[find where interface="{setting.interface}"]'
        yield f"/routing ospf interface set {found} cost={setting.cost}"
    yield "# A dynamic entry (flag D) cannot be set. Add a static copy of it first."


def _bird(settings: Sequence[_InterfaceCost]) -> Iterator[str]:
    """Lines for BIRD's configuration file, since it has no command for a cost."""
    for setting in settings:
        yield f"# towards {setting.towards}, in area {setting.area}"
        yield f'interface "{setting.interface}" {{ cost {setting.cost}; }};'
    yield "# Set only the cost, in the interface's block in bird.conf. Then run: birdc configure"


class _Dialect(NamedTuple):
    comment: str
    ospf: _Lines
    isis: _Lines | None = None


VENDORS = {
    "frr": _Dialect(
        "!",
        partial(_ios_style, "ip ospf cost {cost}"),
        partial(_ios_style, "isis metric level-{level} {cost}"),
    ),
    "cisco": _Dialect(
        "!",
        partial(_ios_style, "ip ospf cost {cost}"),
        partial(_ios_style, "isis metric {cost} level-{level}"),
    ),
    "iosxr": _Dialect(
        "!",
        partial(_ios_xr, "router ospf {process} area {area} interface {interface} cost {cost}"),
        partial(
            _ios_xr,
            "router isis {process} interface {interface} address-family ipv4 unicast "
            "metric {cost} level {level}",
        ),
    ),
    "junos": _Dialect(
        "#",
        partial(_junos, "ospf area {area} interface {interface} metric {cost}"),
        partial(_junos, "isis interface {interface} level {level} metric {cost}"),
    ),
    "routeros": _Dialect(
        "#",
        partial(_routeros, "ospf", "cost={cost}"),
        partial(_routeros, "isis", "ptp.l{level}.metric={cost} bcast.l{level}.metric={cost}"),
    ),
    "routeros6": _Dialect("#", _routeros_6),
    "huawei": _Dialect(
        "#",
        partial(_huawei, "ospf cost {cost}"),
        partial(_huawei, "isis cost {cost} level-{level}"),
    ),
    "bird": _Dialect("#", _bird),
}


def check_vendor(vendor: str | None, topology: Topology) -> None:
    """Refuse a vendor that does not run the topology's protocol."""
    if vendor and topology.protocol == "IS-IS" and not VENDORS[vendor].isis:
        others = ", ".join(name for name, dialect in VENDORS.items() if dialect.isis)
        raise InputError(f"{vendor} has no IS-IS", fix=f"Give --commands one of: {others}.")


def script(
    vendor: str, topology: Topology, changes: Sequence[CostChange], *, undo: bool = False
) -> tuple[str, ...]:
    """The commands, in a block for each router. Undoing goes back through the same states."""
    check_vendor(vendor, topology)
    dialect = VENDORS[vendor]
    block = dialect.isis if dialect.isis and topology.protocol == "IS-IS" else dialect.ospf
    lines: list[str] = []
    for step, group in groupby(reversed(changes) if undo else changes, lambda change: change.step):
        own = list(group)
        router = _router(topology, int(topology.source[own[0].link]))
        lines += [""] if lines else []
        lines.append(f"{dialect.comment} {'Undo step' if undo else 'Step'} {step}, on {router}")
        lines += block([_setting(vendor, topology, change, undo) for change in own])
    return tuple(lines)


def _setting(vendor: str, topology: Topology, change: CostChange, undo: bool) -> _InterfaceCost:
    interface = topology.interface(change.link)
    name = interface.name
    if vendor in ("cisco", "iosxr", "huawei"):
        name = re.sub(r"^([A-Za-z-]+) (?=\d)", r"\1", name)  # GigabitEthernet 0/1
    towards = _router(topology, int(topology.target[change.link]))
    if interface.shared:
        towards = f"all neighbours on {_as_text(interface.network or interface.address)}"
    if not _INTERFACE_NAME.fullmatch(name):
        name = f"<{_description(topology, change, towards)}>"
    elif vendor == "junos" and "." not in name:
        name += ".0"  # routing runs on a logical unit
    cost = max(round(change.old if undo else change.new), 1)
    subnet = interface.network if _PREFIX.fullmatch(interface.network) else ""
    is_named = _INTERFACE_NAME.fullmatch(topology.process) and topology.process != "default"
    process = topology.process if is_named else "<process>"
    area = interface.area if re.fullmatch(r"[\d.]+", interface.area) else "<area>"
    levels = tuple(level for level in (1, 2) if f"-{level}" in interface.area)
    return _InterfaceCost(name, subnet, process, area, levels, cost, towards)


def _description(topology: Topology, change: CostChange, towards: str) -> str:
    interface = topology.interface(change.link)
    if interface.address:
        return f"name of the interface with address {interface.address}"
    if interface.network:
        return f"name of the interface on {_as_text(interface.network)}"
    return f"name of the interface to {towards} that had cost {change.old:g}"


def _router(topology: Topology, node: int) -> str:
    identifier = _as_text(topology.nodes[node])
    label = _as_text(topology.node_label(node))
    return identifier if label == identifier else f"{label} ({identifier})"


def _as_text(name: str) -> str:
    return _UNSAFE_IN_TEXT.sub("_", name[:_LONGEST_TEXT])
