"""Typed rows of any exporter become one `Flows` record for each direction."""

import socket
import unicodedata

import numpy as np
import polars as pl

from flowsplit.core.arrays import Bytes, Ints, Records
from flowsplit.core.jit import bare_kernel
from flowsplit.core.keys import KEY, PROTOCOLS, TCP, UDP
from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.traffic.model import LATEST, MAX_DURATION, MAX_SAMPLING, Flows, both_ways
from flowsplit.inputs.traffic.records.fields import FIELDS

NO_BYTES = "no bytes"  # the reason for which a sound record of an empty flow is left out
MAX_COUNT = 2.0**64  # of bytes or packets in a record: the width of IPFIX's counters

# Names that exporters print besides those of `core.keys`, with IANA's numbers.
_PROTOCOLS = PROTOCOLS | {
    **{"t": TCP, "u": UDP, "ipv4": 4, "egp": 8, "dccp": 33, "rsvp": 46, "icmpv6": 58},
    **{"ipv6icmp": 58, "eigrp": 88, "ospfigp": 89, "l2tp": 115, "udplite": 136},
}
_ONE_PACKET = 1500  # bytes: a record of no more needs no duration, and Zeek gives it none
_UNNAMED_PROTOCOL = 255  # reserved by IANA; any protocol but TCP and UDP is hashed alike
_MAPPED_IPV4 = bytes(10) + b"\xff\xff"
_ADDRESS = np.dtype([("high", np.uint64), ("low", np.uint64), ("version", np.uint8)], align=True)
# Fields that are text, but may also come as numbers of these types.
NUMBERED = {"src": pl.UInt32, "dst": pl.UInt32, "protocol": pl.UInt64}
_COUNTERS = ("bytes", "packets", "reverse_bytes", "reverse_packets")
_DOT, _ZERO, _NEWLINE = b".0\n"


def as_flows(
    frame: pl.DataFrame, checker: RowChecker, sampling: float | None
) -> tuple[Flows, pl.DataFrame, Ints]:
    """The flows, the rows that were usable, and the row of each flow."""
    absent = (
        pl.lit(None, pl.String if column.kind == "text" else pl.Float64).alias(column.name)
        for column in FIELDS
        if column.name not in frame.columns
    )
    frame = _with_volumes(frame.with_columns(absent), checker, sampling)
    frame = _with_protocols(_with_addresses(_with_times(frame, checker), checker), checker)
    keys: Records = np.zeros(len(frame), KEY)
    for name in KEY.names or ():
        keys[name] = frame[name].to_numpy()
    names = ("start", "end", "bytes", "packets")
    forward = Flows(keys, *(frame[name].to_numpy(writable=True) for name in names))
    flows, rows = both_ways(
        forward, Flows(keys, *(frame[f"reverse_{n}"].to_numpy() for n in names))
    )
    return flows, frame, rows


def _with_volumes(frame: pl.DataFrame, checker: RowChecker, sampling: float | None) -> pl.DataFrame:
    """Rows that carry bytes, scaled by the sampling rate. A total gives the missing direction."""
    for count in ("bytes", "packets"):
        if frame[f"total_{count}"].count():
            total, out, back = (pl.col(f"{side}{count}") for side in ("total_", "", "reverse_"))
            frame = frame.with_columns(
                out.fill_null(total - back.fill_null(0)), back.fill_null(total - out)
            )
            short = pl.min_horizontal(out, back) < 0
            frame = checker.reject(frame, short, "the total is less than one direction")
    counters = pl.col(_COUNTERS)
    if frame["bytes"].has_nulls():
        unnamed = pl.col("src", "dst", "src6").cast(pl.String).fill_null("-") == "-"
        frame = checker.skip(frame, pl.all_horizontal(unnamed, counters.is_null()), "no data")
        frame = checker.reject(frame, frame["bytes"].is_null(), "the byte count is absent")
    huge = pl.any_horizontal(counters > MAX_COUNT, pl.col("sampling") > MAX_SAMPLING)
    frame = checker.reject(frame, huge, "a count is too large")
    rate = pl.col("sampling").fill_null(1).clip(1) if sampling is None else sampling
    frame = frame.with_columns(counters.fill_null(0) * rate)
    return checker.skip(frame, frame["bytes"] + frame["reverse_bytes"] == 0, NO_BYTES)


def _with_times(frame: pl.DataFrame, checker: RowChecker) -> pl.DataFrame:
    """The rows with starts and ends. A duration refines an end that nfdump has rounded."""
    start = pl.col("start")
    end = pl.col("end")
    lasted = pl.col("start") + pl.col("duration")
    if not frame["start"].count():
        frame = frame.with_columns(start=end - pl.col("duration").fill_null(0))
    frame = checker.reject(frame, frame["start"].is_null(), "the start time is absent")
    if any(0 < frame[name].count() < len(frame) for name in ("end", "duration")):
        is_untimed = frame["end"].is_null() & frame["duration"].is_null()
        if (is_untimed & (frame["bytes"] > _ONE_PACKET)).any():
            checker.warn(
                "some records have no end or duration, so their bytes fall in one instant."
            )
    refined = pl.when((end - lasted).abs() < 1).then(lasted).otherwise(end)
    frame = frame.with_columns(
        end=pl.coalesce(refined, lasted, start)
        if frame["duration"].count()
        else end.fill_null(start)
    )
    latest = [start]
    spans = [end - start]
    if frame["reverse_start"].count() or frame["reverse_end"].count():
        replied = pl.when(pl.col("reverse_bytes") > 0)
        frame = frame.with_columns(
            reverse_start=replied.then("reverse_start").fill_null(start),
            reverse_end=replied.then("reverse_end").fill_null(end),
        )
        latest.append(pl.col("reverse_start"))
        spans.append(pl.col("reverse_end") - pl.col("reverse_start"))
    else:
        frame = frame.with_columns(reverse_start=start, reverse_end=end)
    for wrong, reason in (
        (pl.max_horizontal(latest) > LATEST, "the time is out of range"),
        (pl.min_horizontal(spans) < 0, "the flow ends before it starts"),
        (pl.max_horizontal(spans) > MAX_DURATION, "the flow lasts over a year"),
    ):
        frame = checker.reject(frame, wrong, reason)
    return frame


def _with_addresses(frame: pl.DataFrame, checker: RowChecker) -> pl.DataFrame:
    for side in ("src", "dst"):
        if frame[side].dtype == NUMBERED[side] and not frame[side].has_nulls():
            parts = {
                "high": pl.lit(0, pl.UInt8),
                "low": pl.col(side),
                "version": pl.lit(4, pl.UInt8),
            }
            frame = frame.with_columns(**{f"{side}_{name}": part for name, part in parts.items()})
            continue
        frame = frame.with_columns(pl.col(side).cast(pl.String))
        if frame[f"{side}6"].count():
            unused = pl.col(side).is_null() | pl.col(side).is_in(["-", "0.0.0.0"])
            other = pl.col(f"{side}6").replace(["-", "::"], [None, None]).fill_null(pl.col(side))
            frame = frame.with_columns(pl.when(unused).then(other).otherwise(side).alias(side))
        frame = frame.with_columns(pl.col(side).fill_null(""))
        found = _addresses(frame[side])
        frame = frame.hstack(
            [pl.Series(f"{side}_{name}", found[name].copy()) for name in _ADDRESS.names or ()]
        )
        frame = checker.reject(
            frame, frame[f"{side}_version"] == 0, f"{side} is not an IP address", shown=side
        )
    mixed = frame["src_version"] != frame["dst_version"]
    frame = checker.reject(frame, mixed, "the addresses mix IPv4 and IPv6")
    return frame.with_columns(version="src_version")


def _with_protocols(frame: pl.DataFrame, checker: RowChecker) -> pl.DataFrame:
    numbers = _protocol_numbers(frame["protocol"])
    has_both = frame["sport"].count() and frame["dport"].count()
    if has_both and (frame["sport"].is_null() != frame["dport"].is_null()).any():
        checker.warn("some records have only one port. The other was taken for 0.")
    frame = frame.with_columns(pl.col("sport", "dport").fill_null(0), number=numbers)
    # Exporters give zero ports to fragments, and put ICMP's type and code in the ports.
    ports = pl.col("sport", "dport")
    number = pl.col("number")
    frame = frame.with_columns(ported=pl.col("sport") + pl.col("dport") > 0)
    if numbers.has_nulls():
        unknown = pl.col("ported") & number.is_null() & pl.col("protocol").is_not_null()
        frame = checker.reject(frame, unknown, "the protocol is unknown", shown="protocol")
        if (frame["ported"] & frame["number"].is_null()).any():
            checker.warn(
                "some records have ports but no protocol, and were taken for TCP. "
                "If a column holds it, give --column protocol=HEADER."
            )
        assumed = pl.when("ported").then(TCP).otherwise(_UNNAMED_PROTOCOL)
        frame = frame.with_columns(number.fill_null(assumed))
    frame = frame.with_columns(pl.col("ported") & ((number == TCP) | (number == UDP)))
    invalid = pl.col("ported") & pl.any_horizontal((ports > 0xFFFF) | (ports != ports.floor()))
    frame = checker.reject(frame, invalid, "a port is invalid")
    return frame.with_columns(pl.when("ported").then(ports).otherwise(0), protocol=number)


def _protocol_numbers(cells: pl.Series) -> pl.Series:
    """Each protocol's number, or null where it is unknown."""
    if cells.dtype == NUMBERED["protocol"]:
        return cells.cast(pl.UInt8, strict=False).cast(pl.Int16)
    names = cells.fill_null("")
    distinct = names.unique()
    numbers = pl.Series([_protocol(name) for name in distinct], dtype=pl.Int16)
    return numbers.gather(_positions(names, distinct))


def _positions(texts: pl.Series, distinct: pl.Series) -> pl.Series:
    return texts.cast(pl.Enum(distinct)).to_physical()


def _addresses(texts: pl.Series) -> Records:
    """The addresses as `_ADDRESS` records, with version 0 where a text is unreadable."""
    found = np.zeros(len(texts), _ADDRESS)
    joined = np.frombuffer(f"{texts.str.join(chr(_NEWLINE)).item()}\n".encode(), np.uint8)
    if _dotted(joined, found) != len(texts):  # a cell holds a line break
        found[:] = 0
    if len(others := np.flatnonzero(found["version"] == 0)):
        distinct = (texts := texts.gather(others)).unique()
        packed = np.frombuffer(b"".join(map(_packed, distinct)), ">u8,>u8,u1").astype(_ADDRESS)
        found[others] = np.take(packed, _positions(texts, distinct).to_numpy())
    return found


@bare_kernel
def _dotted(text: Bytes, found: Records) -> int:
    """Read each line that is a plain IPv4 address, and return the number of lines."""
    line = address = part = digits = dots = 0
    valid = True
    for character in text:
        if character in (_DOT, _NEWLINE):
            valid &= digits > 0 and part <= 255
            address = address << 8 | part
            part = 0
            digits = 0
            dots += 1
            if character == _NEWLINE:
                if valid and dots == 4 and line < len(found):
                    found[line].low = address
                    found[line].version = 4
                line += 1
                address = 0
                dots = 0
                valid = True
        else:
            digit = np.int64(character) - _ZERO
            valid &= bool(0 <= digit <= 9) and digits < 3 and (part > 0 or digits == 0)
            part = 10 * part + digit  # type: ignore[assignment]
            digits += 1
    return line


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
