"""The form that every monitoring export is brought into: a frame with a row for each value."""

from dataclasses import dataclass, field
from typing import NamedTuple

import polars as pl

from flowsplit.core.errors import InputError
from flowsplit.inputs.topology.draft import MAX_RATE


@dataclass(frozen=True)
class MonitoredPort:
    """All that tells which port some values are of. Text that a file lacks is empty."""

    address: str = ""
    router_id: str = ""
    router: str = ""  # an ID or a name
    hostname: str = ""
    device: str = ""  # what the monitoring system knows the router by, if that is not for people
    name: str = ""  # of the router, or of the interface
    interface: str = ""
    neighbour: str = ""
    neighbour_name: str = ""
    neighbour_interface: str = ""
    cost: float | None = None
    turn: int = 0  # its place among the rows of one poll that are alike in all the above
    # The rest is not a part of that.
    file: str = ""
    line: int | None = None  # the first, in a table
    capacity: float | None = None  # the latest
    has_loads: bool = False


TEXTS = (
    *("address", "router_id", "router", "hostname", "device", "name", "interface"),
    *("neighbour", "neighbour_name", "neighbour_interface"),
)
IDENTITY = (*TEXTS, "cost", "turn")

# A `quantity` is "capacity", or a way ("sent" or "received") with one of these after it. A row
# without one only ties a port to an address or a neighbour.
RATE = ""  # bit/s
SHARE = "_share"  # of the capacity
COUNT = "_count"  # octets, since some time
SHORT_COUNT = "_count32"  # the same in what may be only 32 bits

SCHEMA = pl.Schema(
    {
        **dict.fromkeys(TEXTS, pl.String()),
        "cost": pl.Float64(),
        "turn": pl.Int64(),
        "file": pl.String(),
        "line": pl.Int64(),
        "poll": pl.Int64(),  # tells apart the polls of tables that have no time
        "time": pl.Float64(),  # seconds
        "quantity": pl.String(),
        "value": pl.Float64(),
        "has_restarted": pl.Boolean(),  # the router, since the value before
    }
)


class Quantity(NamedTuple):
    name: str
    scale: float = 1


IF_MIB = {  # RFC 2863
    "ifSpeed": Quantity("capacity"),
    "ifHighSpeed": Quantity("capacity", 1e6),
    "ifOutOctets": Quantity("sent" + SHORT_COUNT),
    "ifInOctets": Quantity("received" + SHORT_COUNT),
    "ifHCOutOctets": Quantity("sent" + COUNT),
    "ifHCInOctets": Quantity("received" + COUNT),
}


class ExportFile(NamedTuple):
    path: str
    text: str


@dataclass
class PortReadings:
    """What readers have found so far. Each frame has some of the columns of `SCHEMA`."""

    frames: list[pl.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def add_series(self, series: list[dict[str, object]], values: pl.DataFrame) -> None:
        """Add `values`, whose column `series` says which of those each is of.

        A series has the texts of a port, its `file` and `quantity`, and the `scale` of its values.
        """
        schema = {name: SCHEMA[name] for name in (*TEXTS, "file", "quantity")}
        described = pl.DataFrame(series, schema=schema | {"scale": pl.Float64()})
        rows = described[values["series"]].hstack(values.drop("series"))
        self.frames.append(rows.with_columns(pl.col("value") * pl.col("scale")).drop("scale"))

    def add_ties(self, ties: list[dict[str, object]]) -> None:
        """Add ports that have an `address`, and no values."""
        schema = {name: SCHEMA[name] for name in (*TEXTS, "file")}
        self.frames.append(pl.DataFrame(ties, schema=schema))

    def by_port(self) -> tuple[list[MonitoredPort], pl.DataFrame]:
        """The distinct ports in their order, and the loads, whose `port` is a place among those."""
        rows = pl.concat([pl.DataFrame(schema=SCHEMA), *self.frames], how="diagonal_relaxed")
        _check_values(rows)
        is_capacity = pl.col("quantity") == "capacity"
        is_load = ~is_capacity & pl.col("value").is_finite()
        # SNMP gives 0 for a speed that it lacks, and its greatest number for one beyond that.
        is_speed = is_capacity & (pl.col("value") > 0) & pl.col("value").is_finite()
        is_speed &= pl.col("value") != 2**32 - 1
        rows = rows.with_row_index("port").with_columns(pl.col("port").min().over(IDENTITY))
        rows = rows.with_columns(pl.col("port").rank("dense").cast(pl.Int64) - 1)
        ports = rows.group_by("port", maintain_order=True).agg(
            pl.col(*IDENTITY, "file", "line").first(),
            capacity=pl.col("value").filter(is_speed).last(),
            has_loads=is_load.any(),
        )
        ports = ports.drop("port").with_columns(
            pl.col(TEXTS).fill_null(""), pl.col("turn").fill_null(0)
        )
        loads = rows.filter(is_load).drop(IDENTITY)
        return [MonitoredPort(**port) for port in ports.to_dicts()], loads


def _check_values(rows: pl.DataFrame) -> None:
    """NaN stands for a poll that failed. Other values must be possible."""
    most = pl.when(pl.col("quantity").str.contains(COUNT)).then(2.0**64).otherwise(MAX_RATE)
    is_possible = pl.col("value").is_between(0, most) | pl.col("value").is_nan()
    wrong = rows.filter(~is_possible | ~pl.col("time").is_finite())
    if wrong.height:
        row = wrong.row(0, named=True)
        port = row["interface"] or row["address"] or "a port"
        cause = f"{port} has the value {row['value']} at the time {row['time']}"
        raise InputError(cause, file=row["file"], fix="Export it again.")
