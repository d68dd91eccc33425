"""Flow records: typed rows of any exporter become one `Flows` record for each direction."""

import socket
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import polars as pl

from flowsplit.core.arrays import Records
from flowsplit.core.keys import KEY, PROTOCOLS, TCP, UDP
from flowsplit.inputs.tables.rows import Screen
from flowsplit.inputs.text import Input
from flowsplit.inputs.traffic.fields import exporter, parse_mapping
from flowsplit.inputs.traffic.model import CHUNK, MAX_SAMPLING, Flows, Tally
from flowsplit.inputs.traffic.sources import Batches, open_batches

MAX_COUNT = 2.0**64  # of bytes or packets in a record: the width of IPFIX's counters
MAX_DURATION = 366 * 86_400.0

# Names that exporters print besides those of `core.keys`, with IANA's numbers.
_PROTOCOLS = PROTOCOLS | {
    "ipv4": 4,
    "egp": 8,
    "dccp": 33,
    "rsvp": 46,
    "icmpv6": 58,
    "ipv6icmp": 58,
    "eigrp": 88,
    "ospfigp": 89,
    "l2tp": 115,
    "udplite": 136,
}
_UNNAMED_PROTOCOL = 255  # reserved by IANA; any protocol but TCP and UDP is hashed alike
_LATEST = 1e11  # seconds: the year 5138
_MAPPED_IPV4 = bytes(10) + b"\xff\xff"


def read_records(
    source: Input,
    columns: Mapping[str, str] | Sequence[str],
    sampling: float | None,
    tally: Tally,
) -> tuple[str, Iterator[Flows]]:
    """The name of the format, and the records. Bad rows are counted, with a warning."""
    screen = Screen(source.name, skip_bad=True)
    batches = open_batches(source, parse_mapping(columns), screen)
    return f"{exporter(batches.headers)} {batches.format}", _flows(batches, screen, sampling, tally)


def _flows(
    batches: Batches, screen: Screen, sampling: float | None, tally: Tally
) -> Iterator[Flows]:
    timed = ported = used = False
    for frame, done in batches.frames:
        frame = _with_keys(_with_times(_with_volumes(frame, screen, sampling), screen), screen)
        used |= bool(len(frame))
        timed |= frame["end"].gt(frame["start"]).any()
        ported |= bool(frame["sport"].count())
        directions = _directions(frame)
        for start in range(0, len(directions), CHUNK):
            yield _as_flows(directions[start : start + CHUNK])
        tally.done = done
    tally.skipped.update(screen.skipped)
    tally.warnings += screen.warnings
    if used and not timed:
        tally.warnings.append(
            f"{screen.file}: no record has a later end or a duration, so each flow's bytes fall "
            "in one instant."
        )
    if used and not ported:
        tally.warnings.append(f"{screen.file}: no record has ports, so only addresses are hashed.")


def _with_volumes(frame: pl.DataFrame, screen: Screen, sampling: float | None) -> pl.DataFrame:
    """Rows that carry bytes, scaled by the sampling rate."""
    counters = pl.col("bytes", "packets", "reverse_bytes", "reverse_packets")
    blank = pl.all_horizontal(
        pl.col("src", "dst", "src6").fill_null("-") == "-", counters.is_null()
    )
    frame = screen.skip(frame, blank, "no data")  # AWS's NODATA
    frame = screen.reject(frame, frame["bytes"].is_null(), "the byte count is absent")
    huge = pl.any_horizontal(counters > MAX_COUNT, pl.col("sampling") > MAX_SAMPLING)
    frame = screen.reject(frame, huge, "a count is too large")
    rate = pl.col("sampling").fill_null(1).clip(1) if sampling is None else sampling
    frame = frame.with_columns(counters.fill_null(0) * rate)
    return screen.skip(frame, frame["bytes"] + frame["reverse_bytes"] == 0, "no bytes")


def _with_times(frame: pl.DataFrame, screen: Screen) -> pl.DataFrame:
    """A duration refines an end that agrees with it: nfdump's CSV has whole-second times."""
    start, end, lasted = pl.col("start"), pl.col("end"), pl.col("start") + pl.col("duration")
    frame = screen.reject(frame, frame["start"].is_null(), "the start time is absent")
    frame = frame.with_columns(
        end=pl.when((end - lasted).abs() < 1)
        .then(lasted)
        .otherwise(pl.coalesce(end, lasted, start))
    )
    frame = frame.with_columns(
        reverse_start=pl.when(pl.col("reverse_bytes") > 0).then("reverse_start").fill_null(start),
        reverse_end=pl.when(pl.col("reverse_bytes") > 0).then("reverse_end").fill_null(end),
    )
    spans = (end - start, pl.col("reverse_end") - pl.col("reverse_start"))
    for wrong, reason in (
        (pl.max_horizontal(start, "reverse_start") > _LATEST, "the time is out of range"),
        (pl.min_horizontal(spans) < 0, "the flow ends before it starts"),
        (pl.max_horizontal(spans) > MAX_DURATION, "the flow lasts over a year"),
    ):
        frame = screen.reject(frame, wrong, reason)
    return frame


def _with_keys(frame: pl.DataFrame, screen: Screen) -> pl.DataFrame:
    """Adds the fields of `KEY`."""
    for side in ("src", "dst"):
        unused = pl.col(side).is_null() | pl.col(side).is_in(["-", "0.0.0.0"])
        other = pl.col(f"{side}6").replace(["-", "::"], [None, None]).fill_null(pl.col(side))
        frame = frame.with_columns(
            pl.when(unused).then(other).otherwise(side).fill_null("").alias(side)
        )
        frame = frame.hstack(_addresses(frame[side]))
        frame = screen.reject(
            frame, frame[f"{side}_version"] == 0, f"{side} is not an IP address", shown=side
        )
    mixed = frame["src_version"] != frame["dst_version"]
    frame = screen.reject(frame, mixed, "the addresses mix IPv4 and IPv6")
    return _with_protocols(frame.with_columns(version="src_version"), screen)


def _with_protocols(frame: pl.DataFrame, screen: Screen) -> pl.DataFrame:
    names = frame["protocol"].fill_null("")
    numbers = {name: _protocol(name) for name in names.unique()}
    frame = frame.with_columns(
        number=names.replace_strict(numbers, return_dtype=pl.Int16).cast(pl.Int16)
    )
    # Exporters give zero ports to fragments, and put ICMP's type and code in the ports.
    ports, number = pl.col("sport", "dport"), pl.col("number")
    has_ports = pl.sum_horizontal(ports) > 0
    unknown = has_ports & number.is_null() & pl.col("protocol").is_not_null()
    frame = screen.reject(frame, unknown, "the protocol is unknown", shown="protocol")
    assumed = pl.when(has_ports).then(TCP).otherwise(_UNNAMED_PROTOCOL)
    frame = frame.with_columns(protocol=number.fill_null(assumed))
    ported = pl.col("protocol").is_in([TCP, UDP]) & has_ports
    invalid = ported & pl.any_horizontal((ports > 0xFFFF) | (ports % 1 != 0))
    frame = screen.reject(frame, invalid, "a port is invalid")
    return frame.with_columns(ports * ported, ported=ported)


def _addresses(texts: pl.Series) -> pl.DataFrame:
    """`_high`, `_low` and `_version` after the series' name. The version is 0 if unreadable."""
    distinct = texts.unique()
    packed = np.frombuffer(
        b"".join(map(_packed, distinct)), [("halves", ">u8", 2), ("version", "u1")]
    )
    rows = packed[texts.cast(pl.Enum(distinct)).to_physical().to_numpy()]
    high, low = rows["halves"].astype(np.uint64).T
    columns = {"high": high, "low": low, "version": rows["version"]}
    return pl.DataFrame({f"{texts.name}_{name}": values for name, values in columns.items()})


def _packed(text: str) -> bytes:
    """Sixteen bytes of address and one of version."""
    try:
        if ":" not in text:
            return bytes(12) + socket.inet_pton(socket.AF_INET, text) + b"\4"
        address = socket.inet_pton(socket.AF_INET6, text.strip("[]"))
    except (OSError, ValueError):
        return bytes(17)
    return bytes(12) + address[12:] + b"\4" if address.startswith(_MAPPED_IPV4) else address + b"\6"


def _protocol(text: str) -> int | None:
    name = unicodedata.normalize("NFKC", text).lower().strip(".").replace("-", "")
    if name in _PROTOCOLS:
        return _PROTOCOLS[name]
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    return int(number) if number in range(256) else None


def _directions(frame: pl.DataFrame) -> pl.DataFrame:
    """Each direction that carried bytes, in file order."""
    names = [*(KEY.names or ()), "row", "start", "end", "bytes", "packets"]
    frame = frame.with_row_index("row")
    swaps = {"src_high": "dst_high", "src_low": "dst_low", "sport": "dport"}
    swaps |= {b: a for a, b in swaps.items()} | {name: f"reverse_{name}" for name in names[-4:]}
    reverse = frame.select(pl.col(swaps.get(name, name)).alias(name) for name in names)
    both = pl.concat([frame.select(names), reverse]).filter(pl.col("bytes") > 0)
    return both.sort("row", maintain_order=True)


def _as_flows(frame: pl.DataFrame) -> Flows:
    keys: Records = np.zeros(len(frame), KEY)
    for name in KEY.names or ():
        keys[name] = frame[name].fill_null(strategy="zero").to_numpy()
    columns = (frame[name].to_numpy().copy() for name in ("start", "end", "bytes", "packets"))
    return Flows(keys, *columns)
