"""Net-SNMP's `snmpwalk` of several routers, several times over, by name or by number.

A walk has no date. The router's uptime tells how long after its last walk it was made.
"""

import re
import statistics
from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.ospf.printout import QUAD
from flowsplit.inputs.topology.monitoring.readings import IF_MIB, ExportFile, PortReadings

_OBJECTS = {  # under 1.3.6.1.2.1
    "1.3": "sysUpTime",
    "1.5": "sysName",
    "2.2.1.2": "ifDescr",
    "2.2.1.5": "ifSpeed",
    "2.2.1.10": "ifInOctets",
    "2.2.1.16": "ifOutOctets",
    "4.20.1.2": "ipAdEntIfIndex",
    "4.34.1.3": "ipAddressIfIndex",
    "31.1.1.1.1": "ifName",
    "31.1.1.1.6": "ifHCInOctets",
    "31.1.1.1.10": "ifHCOutOctets",
    "31.1.1.1.15": "ifHighSpeed",
}
_NUMBERS = "|".join(map(re.escape, _OBJECTS))
_VARIABLE = re.compile(
    rf"(?:\.?(?:1|iso)\.3\.6\.1\.2\.1\.({_NUMBERS})|(?:\S*[:.])?({'|'.join(_OBJECTS.values())}))"
    r"(?:Instance|[.\[]([^\s\]]+)\]?)"
)
_TICK = 0.01  # seconds
_TICKS_WRAP = 2**32  # after 497 days
_WALK = "Walk sysUpTime, sysName, ipAdEntIfIndex and ifXTable of each router, twice or more."


class _SnmpWalk(NamedTuple):
    number: int
    device: str
    hostname: str
    ticks: float
    file: str


def recognises(opening: str) -> bool:
    variable = r"(?:[\w-]+::\w\S*|\.?(?:1|iso)\.3\.6\.1[\d.]+|(?:sys|if|ip)[A-Z]\w+\.\S+)"
    return bool(re.search(rf"^\s*{variable} (?:= |[\d\"]|\S+$)", opening, re.MULTILINE))


def read(files: list[ExportFile], readings: PortReadings) -> None:
    rows = _variables(files)
    walks = _walks(rows, files)
    rows = rows.join(_timed(walks), "walk", maintain_order="left")

    names = rows.filter(pl.col("object").is_in(["ifName", "ifDescr"]) & (pl.col("text") != ""))
    names = names.sort("object", maintain_order=True).unique(["walk", "index"], keep="last")
    names = names.select("walk", "index", interface="text")
    is_address = pl.col("object").str.starts_with("ip")
    rows = rows.filter(is_address | pl.col("object").is_in(list(IF_MIB))).with_columns(
        address=pl.when(is_address).then(
            pl.col("index").str.extract(rf'(?:^|^1\.4\.|")({QUAD})"?$')
        ),
        index=pl.when(is_address).then("text").otherwise("index"),
    )
    rows = rows.join(names, ["walk", "index"], how="left", maintain_order="left").with_columns(
        # A script may walk the names only once. An index can change, but only at a restart.
        pl.col("interface").forward_fill().backward_fill().over("device", "index")
    )
    rows = rows.with_columns(pl.col("interface").fill_null("ifIndex " + pl.col("index")))
    port = ("device", "hostname", "interface", "file")
    ties = rows.drop_nulls("address").select(*port, "address")
    readings.frames.append(ties.unique(["device", "interface", "address"], maintain_order=True))
    quantities = {name: quantity.name for name, quantity in IF_MIB.items()}
    scales = {name: float(quantity.scale) for name, quantity in IF_MIB.items()}
    values = rows.filter(~is_address).select(
        *port,
        "time",
        "has_restarted",
        quantity=pl.col("object").replace_strict(quantities),
        value=pl.col("text").str.extract(r"^(\d+)").cast(pl.Float64)
        * pl.col("object").replace_strict(scales),
    )
    readings.frames.append(values)


def _variables(files: list[ExportFile]) -> pl.DataFrame:
    """The `object`, `index` and `text` of each variable that is needed, and its `walk`."""
    # Only a whole line counts, since half a number is a number too.
    texts = [file.text if file.text.endswith("\n") else _whole_lines(file.text) for file in files]
    lines = pl.DataFrame({"line": [text.split("\n") for text in texts]}).with_row_index("source")
    parts = (
        pl.col("line").str.strip_chars().str.splitn(" ", 2).struct.rename_fields(["name", "text"])
    )
    rows = lines.explode("line").select("source", parts).unnest("line")
    known = []
    for name in rows["name"].drop_nulls().unique():
        if match := _VARIABLE.fullmatch(name):
            known.append((name, match[2] or _OBJECTS[match[1]], match[3] or ""))
    objects = pl.DataFrame(
        known, dict.fromkeys(("name", "object", "index"), pl.String), orient="row"
    )
    rows = rows.join(objects, "name", maintain_order="left").drop("name")
    text = pl.col("text").str.replace(r"^= (?:[\w-]+: )?", "").str.strip_chars('" ')
    rows = rows.with_columns(text).filter(~pl.col("text").str.starts_with("No Such"))
    if rows.is_empty():
        raise InputError("it has no port's counters", file=files[0].path, fix=_WALK)

    # A walk begins with whatever its file does.
    opens = pl.col("object") == pl.col("object").first().over("source")
    goes_on = (pl.col("object") == pl.col("object").shift()) & (
        pl.col("source") == pl.col("source").shift()
    )
    return rows.with_columns(walk=(opens & ~goes_on.fill_null(False)).cum_sum().cast(pl.Int64))


def _whole_lines(text: str) -> str:
    """The text without its last line, if that is a count which is shorter than the one before."""
    before, _, last = text.rpartition("\n")
    name, _, count = last.rpartition(" ")
    earlier = re.findall(rf"^{re.escape(name)} (\d+)$", before, re.MULTILINE)
    return before if earlier and len(count) < len(earlier[-1]) else text


def _walks(rows: pl.DataFrame, files: list[ExportFile]) -> list[_SnmpWalk]:
    def first(column: str, name: str) -> pl.Expr:
        return pl.col(column).filter(pl.col("object") == name).first()

    heads = rows.filter(
        pl.col("object").str.contains("^(?:sys|ipAdEnt)") | pl.col("walk").is_first_distinct()
    )
    heads = heads.group_by("walk", maintain_order=True).agg(
        pl.col("source").first(),
        name=first("text", "sysName"),
        address=first("index", "ipAdEntIfIndex"),
        uptime=first("text", "sysUpTime"),
    )
    # Routers that were left with their maker's name are told apart by their first addresses.
    heads = heads.with_columns(is_common=pl.col("address").drop_nulls().n_unique().over("name") > 1)
    walks = []
    for number, source, sys_name, address, uptime, is_common in heads.rows():
        name = "" if is_common else sys_name or ""
        path = files[source].path
        ticks = _ticks(uptime or "")
        if ticks is not None and (name or address):
            walks.append(_SnmpWalk(number, name or f"the router at {address}", name, ticks, path))
        elif number < heads.height or not walks:  # the last may have been cut short
            lacking = "sysUpTime" if ticks is None else "sysName of its own"
            raise InputError(f"walk {number} has no {lacking}", file=path, fix=_WALK)
    return walks


def _ticks(uptime: str) -> float | None:
    if plain := re.match(r"\((\d+)\)|(\d+)$", uptime):
        return float(plain[1] or plain[2])
    if clock := re.fullmatch(r"(\d+):(\d+):(\d+):(\d+\.\d+)", uptime):  # with -Oq
        days, hours, minutes, seconds = map(float, clock.groups())
        return (((days * 24 + hours) * 60 + minutes) * 60 + seconds) / _TICK
    return None


def _timed(walks: list[_SnmpWalk]) -> pl.DataFrame:
    """Each walk's router and time. After a restart, that is taken from the usual interval."""
    by_device = defaultdict(list)
    for walk in walks:
        by_device[walk.device].append(walk)
    steps = [b.ticks - a.ticks for own in by_device.values() for a, b in pairwise(own)]
    usual = statistics.median([step for step in steps if step > 0] or [1 / _TICK])

    rows = []
    latest: dict[str, tuple[float, float]] = {}  # each router's uptime, and the time then
    now = 0.0
    is_by_poll = len({walk.device for walk in walks[:2]}) > 1  # and not router after router
    for walk in walks:
        has_restarted = False
        if walk.device in latest:
            ticks, then = latest[walk.device]
            step = (walk.ticks - ticks) % _TICKS_WRAP
            has_restarted = walk.ticks < ticks and step > 2 * usual
            now = max(then + usual, now if is_by_poll else 0) if has_restarted else then + step
        elif not is_by_poll:
            now = 0
        latest[walk.device] = (walk.ticks, now)
        rows.append(
            (walk.number, walk.device, walk.hostname, walk.file, now * _TICK, has_restarted)
        )
    columns = ["walk", "device", "hostname", "file", "time", "has_restarted"]
    return pl.DataFrame(rows, columns, orient="row", schema_overrides={"time": pl.Float64})
