"""The table of interfaces, under the headers that monitoring tools give it."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import Column, find_columns, simplified
from flowsplit.inputs.tables.reader import read_table
from flowsplit.inputs.text import located, read_text
from flowsplit.inputs.topology.draft import check_capacity, checked_demand
from flowsplit.inputs.topology.formats.fields import number
from flowsplit.inputs.topology.formats.linktable import CAPACITY, SOURCE, TARGET, WEIGHT
from flowsplit.inputs.topology.graph import MAX_FILE_BYTES
from flowsplit.inputs.topology.headers import possible_headers, require_file


@dataclass(frozen=True)
class InterfaceRow:
    """One row of the table. Text that it lacks is empty, and rates are bit/s."""

    line: int
    address: str
    router_id: str
    router: str  # an ID or a name
    hostname: str
    name: str  # of the router, or of the interface
    interface: str
    neighbour: str
    neighbour_name: str
    neighbour_interface: str
    cost: float | None
    capacity: float | None
    sent: float | None
    received: float | None
    sent_share: float | None  # of the capacity
    received_share: float | None
    time: float | None


def _directed(words: tuple[str, ...], nouns: tuple[str, ...]) -> tuple[str, ...]:
    """Each word before and after each noun, such as `traffic out` and `out traffic`."""
    return tuple(pair for w in words for n in nouns for pair in (f"{n} {w}", f"{w} {n}"))


_OUT = ("out", "tx", "output", "outbound", "sent", "transmit")
_IN = ("in", "rx", "input", "inbound", "received", "receive")
_RATES = ("traffic", "load", "rate", "bits", "avg", "average")
_SHARES = ("utilisation", "utilization", "util", "percent", "pct")
_ADDRESSES = ("ip", "ip address", "ipv4", "ipv4 address", "addr", "address")
# SNMP's and LibreNMS's, which are not in bit/s and do not say so.
_SCALES = {"ifhighspeed": 1e6, "ifoutoctetsrate": 8, "ifinoctetsrate": 8}

_HEADERS = {
    "address": (*_directed(("interface", "if", "local", "source", "a"), _ADDRESSES), *_ADDRESSES),
    "router_id": ("ospf router id", "rid", "loopback"),
    "router": (SOURCE.name, *SOURCE.aliases, "device", "node", "host", "local device", "local"),
    "hostname": ("router name", "device name", "sysname", "node name", "source name"),
    "name": (),
    "interface": (
        *("ifname", "interface name", "port", "port name", "ifdescr", "iface", "intf"),
        *_directed(("local", "source", "a"), ("interface", "port")),
    ),
    "neighbour": (
        *("neighbor", "neighbour id", "neighbor id", TARGET.name, *TARGET.aliases),
        *("peer", "remote", "remote device", "remote router", "remote host"),
    ),
    "neighbour_name": ("neighbor name", "target name", "remote name", "remote hostname"),
    "neighbour_interface": _directed(("remote", "target", "b", "z"), ("interface", "port")),
    "sent_share": (*_directed(_OUT, _SHARES), *_SHARES[:3]),
    "received_share": _directed(_IN, _SHARES),
}
_COLUMNS = (
    *(Column(name, aliases, required=False) for name, aliases in _HEADERS.items()),
    replace(WEIGHT, name="cost", aliases=(WEIGHT.name, *WEIGHT.aliases)),
    replace(CAPACITY, aliases=("ifhighspeed", "ifspeed", "link speed", *CAPACITY.aliases[:-1])),
    Column(
        "sent",
        (*_directed(_OUT, _RATES), *_OUT, "ifoutoctets rate", "load", "traffic", "measured load"),
        "rate",
        required=False,
    ),
    Column(
        "received",
        (
            *(*_directed(_IN, _RATES), *_IN, "ifinoctets rate"),
            *(f"{noun} in {prefix}bps" for noun in _RATES for prefix in ("", "k", "m", "g")),
        ),
        "rate",
        required=False,
    ),
    Column("time", ("timestamp", "datetime", "date"), "time", required=False),
)
_KEYS = ("address", "router", "router_id", "hostname")
_SHARE_OF = {"sent": "sent_share", "received": "received_share"}


def read_interfaces(path: Path) -> tuple[list[InterfaceRow], list[str]]:
    """The rows, and notes on what was passed over."""
    text = read_text(path, MAX_FILE_BYTES)
    require_file(path)
    headers, mapping = _header(text)
    columns = [column for column in _COLUMNS if column.name in mapping]
    table = read_table(path, columns, mapping=mapping)
    rows = []
    for cells in table.rows():
        with located("", f"line {cells['line']}"):
            rows.append(_row(cells, mapping))
    notes = [f"Skipped {count:,} of its rows: {reason}." for reason, count in table.skipped.items()]
    if unused := [header for header in headers if header and header not in mapping.values()]:
        notes.append(f"These columns of {path.name} are not used: {', '.join(unused)}.")
    return rows, notes


def _header(text: str) -> tuple[list[str], dict[str, str]]:
    """The cells of the line that names the most columns, and the header of each of those."""
    lines = ((cells, _mapping(cells)) for cells, _ in possible_headers(text))
    headers, mapping = max(lines, key=lambda line: (len(line[1]), -len(line[0])))
    if len(mapping) < 2 or not mapping.keys() & _KEYS:
        raise InputError(
            "no header says which link a row is about, and what it tells of it",
            fix="Use address, or router and neighbour; then any of capacity, out, in and name.",
        )
    return headers, mapping


def _mapping(headers: list[str]) -> dict[str, str]:
    """The header of each column. None serves two, and a load that is headed with % is a share."""
    plain = [header for header in headers if "%" not in header]
    mapping: dict[str, str] = {}
    for name, match in find_columns(plain, _COLUMNS, {}).items():
        if match.header not in mapping.values():
            mapping[name] = match.header
    for header in (header for header in headers if "%" in header):
        for name in find_columns([simplified(header)], _COLUMNS, {}):
            if name in (*_SHARE_OF, *_SHARE_OF.values()):
                mapping.setdefault(_SHARE_OF.get(name, name), header)
    return mapping


def _row(cells: dict[str, Any], mapping: dict[str, str]) -> InterfaceRow:
    fields: dict[str, Any] = {name: cells.get(name) or "" for name in _HEADERS}
    for name in ("capacity", "sent", "received"):
        scale = _SCALES.get(simplified(mapping.get(name, "")), 1)
        fields[name] = None if cells.get(name) is None else checked_demand(cells[name] * scale)
    for name in _SHARE_OF.values():
        fields[name] = _share(fields[name], mapping.get(name, ""))
    fields["capacity"] = fields["capacity"] or None  # SNMP gives 0 for a speed that it lacks
    if fields["capacity"]:
        check_capacity(fields["capacity"])
    return InterfaceRow(
        line=cells["line"], cost=cells.get("cost"), time=cells.get("time"), **fields
    )


def _share(cell: str, header: str) -> float | None:
    if cell.lower() in ("", "-", "n/a", "na", "null"):
        return None
    in_percent = "%" in cell + header or any(word in header.lower() for word in ("percent", "pct"))
    value = number(cell.removesuffix("%").replace(",", "."))
    if value < 0 or (value > 1 and not in_percent):
        raise InputError(f"{header} is {cell}", fix="Give 0 to 1, or put % in the cell or header.")
    return value / 100 if in_percent else value
