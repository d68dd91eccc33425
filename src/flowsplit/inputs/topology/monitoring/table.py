"""The table of interfaces, under the headers that monitoring tools give it."""

import re
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.tables.columns import Column, find_columns, simplified
from flowsplit.inputs.tables.delimited import SEPARATORS
from flowsplit.inputs.tables.reader import MAX_ROWS, read_table
from flowsplit.inputs.text import Input, located
from flowsplit.inputs.topology.draft import check_capacity, checked_demand
from flowsplit.inputs.topology.formats.fields import number
from flowsplit.inputs.topology.formats.linktable import CAPACITY, SOURCE, TARGET, WEIGHT
from flowsplit.inputs.topology.headers import possible_headers
from flowsplit.inputs.topology.monitoring.readings import (
    COUNT,
    SHARE,
    SHORT_COUNT,
    TEXTS,
    ExportFile,
    PortReadings,
)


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
_COUNTS = {
    "sent" + COUNT: ("ifhcoutoctets",),
    "received" + COUNT: ("ifhcinoctets",),
    "sent" + SHORT_COUNT: ("ifoutoctets", *_directed(_OUT, ("octets", "bytes"))),
    "received" + SHORT_COUNT: ("ifinoctets", *_directed(_IN, ("octets", "bytes"))),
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
    *(Column(name, aliases, "count", required=False) for name, aliases in _COUNTS.items()),
)
_KEYS = ("address", "router", "router_id", "hostname")
_SHARE_OF = {way: way + SHARE for way in ("sent", "received")}
_IN_BITS = ("capacity", *_SHARE_OF)

# LibreNMS's list of ports writes 1 Gbit/s as `1 GB`, and 2 ** 20 bit/s as `1 MiBbps`.
_LIBRENMS_HEADERS = {"ifindex", "inratebps", "outratebps"}
_LIBRENMS_RATE = r"^(\d+(?:[.,]\d+)?)\s*([kKMGTP]i?)?B?(?:bps)?$"
_LIBRENMS_SCALES = {
    prefix + suffix: float(base**power)
    for power, prefix in enumerate("KMGTP", 1)
    for suffix, base in (("", 1000), ("I", 1024))
}


def read(files: list[ExportFile], readings: PortReadings) -> None:
    """Files that begin with the same header are read as one, since there may be one a poll."""
    alike = defaultdict(list)
    for file in files:
        alike[file.text.partition("\n")[0]].append(file)
    for group in alike.values():
        with located(group[0].path):
            header_line = _header(group[0].text)[0]
        if len(group) > 1 and header_line == 0:
            with suppress(InputError):  # which is raised again below, with the right file and line
                _read_as_one(group, readings)
                continue
        for file in group:
            with located(file.path):
                _read_as_one([file], readings)


def _read_as_one(files: list[ExportFile], readings: PortReadings) -> None:
    header_line, headers, mapping = _header(files[0].text)
    is_librenms = set(map(simplified, headers)) >= _LIBRENMS_HEADERS
    columns = [
        replace(column, kind="text") if is_librenms and column.name in _IN_BITS else column
        for column in _COLUMNS
        if column.name in mapping
    ]
    texts = [file.text if file.text.endswith("\n") else file.text + "\n" for file in files]
    lines = "".join(texts).split("\n")
    heads = [at for at, line in enumerate(lines) if line == lines[header_line]]
    for at in heads[1:]:
        lines[at] = ""
    source = Input(BytesIO("\n".join(lines).encode()), files[0].path, owned=False)
    table = read_table(source, columns, mapping=mapping)
    if table.frame.is_empty():
        raise InputError("it has a header but no rows", fix="Export it again.")

    starts = np.cumsum([0, *(text.count("\n") for text in texts)])
    numbers = table.frame["line"].to_numpy().astype(np.int64)
    of_file = np.searchsorted(starts, numbers) - 1
    earlier_polls = len(readings.frames) * MAX_ROWS  # no table has more
    rows = table.frame.with_columns(
        line=numbers - starts[of_file],
        file=pl.Series([file.path for file in files]).gather(of_file),
        poll=np.searchsorted(heads, numbers) + earlier_polls,
    )
    readings.frames.append(_by_value(_converted(rows, mapping, is_librenms)))
    skipped = table.skipped.items()
    readings.notes += [f"Skipped {count:,} of its rows: {reason}." for reason, count in skipped]
    if unused := [header for header in headers if header and header not in mapping.values()]:
        name = Path(files[0].path).name
        readings.notes.append(f"These columns of {name} are not used: {', '.join(unused)}.")


def _header(text: str) -> tuple[int, list[str], dict[str, str]]:
    """The line that names the most columns: its index, its cells, and the header of each column."""
    lines = (
        (at // len(SEPARATORS), cells, _mapping(cells))
        for at, (cells, separator) in enumerate(possible_headers(text))
        if separator != " " or not any(re.search("[,;]", cell) for cell in cells)
    )
    line, headers, mapping = max(lines, key=lambda line: (len(line[2]), -len(line[1])))
    if len(mapping) < 2 or not mapping.keys() & _KEYS:
        raise InputError(
            "no header says which link a row is about, and what it tells of it",
            fix="Use address, or router and neighbour; then any of capacity, out, in and name.",
        )
    return line, headers, mapping


def _mapping(headers: list[str]) -> dict[str, str]:
    """The header of each column. None serves two, and a load that is headed with % is a share."""
    plain = [header for header in headers if "%" not in header]
    mapping: dict[str, str] = {}
    for name, match in find_columns(plain, _COLUMNS, {}).items():
        if match.header not in mapping.values():
            mapping[name] = match.header
    if "time" not in mapping or mapping.keys() & _SHARE_OF.keys():
        mapping = {name: header for name, header in mapping.items() if name not in _COUNTS}
    for header in (header for header in headers if "%" in header):
        for name in find_columns([simplified(header)], _COLUMNS, {}):
            if name in (*_SHARE_OF, *_SHARE_OF.values()):
                mapping.setdefault(_SHARE_OF.get(name, name), header)
    return mapping


def _converted(rows: pl.DataFrame, mapping: dict[str, str], is_librenms: bool) -> pl.DataFrame:
    """The rows with their rates in bit/s and their shares as fractions, all checked."""
    for name in (name for name in _IN_BITS if name in mapping):
        scale = _SCALES.get(simplified(mapping[name]), 1)
        rates = _librenms_rates(rows, name) if is_librenms else rows[name] * scale
        rows = rows.with_columns(rates.alias(name))
        given = rows.filter(pl.col(name) != 0)
        for row in (given.top_k(1, by=name), given.bottom_k(1, by=name)):
            for line, rate in row.select("line", name).rows():
                with located("", f"line {line}"):
                    (check_capacity if name == "capacity" else checked_demand)(rate)
    for name in (name for name in _SHARE_OF.values() if name in mapping):
        shares = {}
        for line, cell in rows.unique(name, keep="first", maintain_order=True)[
            ["line", name]
        ].rows():
            with located("", f"line {line}"):
                shares[cell or ""] = _share(cell or "", mapping[name])
        cells = pl.col(name).fill_null("")
        rows = rows.with_columns(cells.replace_strict(shares, return_dtype=pl.Float64))
    return rows


def _librenms_rates(rows: pl.DataFrame, name: str) -> pl.Series:
    digits, prefixes = rows[name].str.extract_groups(_LIBRENMS_RATE).struct.unnest()
    unread = rows.filter(digits.is_null() & rows[name].is_not_null())
    if unread.height:
        cause = f"{unread[name][0][:60]!r} is not a rate as LibreNMS writes them"
        raise InputError(cause, place=f"line {unread['line'][0]}", fix="Write it like 1.5 MiBbps.")
    scales = prefixes.fill_null("").str.to_uppercase().replace_strict(_LIBRENMS_SCALES, default=1.0)
    return digits.str.replace(",", ".").cast(pl.Float64) * scales


def _by_value(rows: pl.DataFrame) -> pl.DataFrame:
    """A row for each value, in the order of the table. A row that has none stays too."""
    alike = [name for name in (*TEXTS, "cost", "time", "poll") if name in rows.columns]
    rows = rows.with_columns(turn=pl.int_range(pl.len()).over(alike))
    quantities = [
        name for name in (*_IN_BITS, *_SHARE_OF.values(), *_COUNTS) if name in rows.columns
    ]
    if not quantities:
        return rows
    others = [name for name in rows.columns if name not in quantities]
    return rows.unpivot(quantities, index=others, variable_name="quantity", value_name="value")


def _share(cell: str, header: str) -> float | None:
    if cell.lower() in ("", "-", "n/a", "na", "null"):
        return None
    in_percent = "%" in cell + header or any(word in header.lower() for word in ("percent", "pct"))
    value = number(cell.removesuffix("%").replace(",", "."))
    if value < 0 or (value > 1 and not in_percent):
        raise InputError(f"{header} is {cell}", fix="Give 0 to 1, or put % in the cell or header.")
    return value / 100 if in_percent else value
