"""Flows through a cloud's NAT gateway, whose interface logs each of them twice.

    host ---- inner leg ----> gateway ---- outer leg ----> the internet

The inner leg counts, since it tells the hosts apart. AWS logs it as if it ended at the gateway, and
gives the packet's own addresses in two further fields: see "Traffic through a NAT gateway" among
the examples of flow log records in its VPC user guide.
"""

import polars as pl

from flowsplit.inputs.tables.rows import RowChecker
from flowsplit.inputs.traffic.records.layout import PACKET_ENDS, VANTAGE

_OUTER_LEG = "the same flow beyond a NAT gateway"
# RFC 1918's addresses, and RFC 6598's.
_PRIVATE = r"^(10|192\.168|172\.(1[6-9]|2\d|3[01])|100\.(6[4-9]|[7-9]\d|1[01]\d|12[0-7]))\."
_MUCH = 0.05  # of the bytes: more than records that match by chance hold


class NatGateways:
    """Learns the gateways from their inner legs, and leaves out their outer ones."""

    def __init__(self) -> None:
        self._known: set[str] = set()  # each one's interface and address

    def inner_legs(self, cells: pl.DataFrame, checker: RowChecker) -> pl.DataFrame:
        """The rows with their packets' own addresses, and without the outer legs."""
        sides = [side for side, name in PACKET_ENDS.items() if name in cells.columns]
        interface = pl.col(VANTAGE).fill_null("") if VANTAGE in cells.columns else pl.lit("")
        for side in sides:
            logged = pl.col(side)
            own = pl.col(PACKET_ENDS[side]).replace("-", None).fill_null(logged)
            # A private address that stands in for another private one is a container's host.
            stands_in = logged.str.contains(_PRIVATE) & ~own.str.contains(_PRIVATE)
            found = cells.filter(stands_in).select(interface + " " + logged)
            self._known.update(found.to_series().unique())
            cells = cells.with_columns(own.alias(side))
        for side in sides if self._known else ():
            is_outer = (interface + " " + pl.col(side)).is_in(list(self._known))
            cells = checker.skip(cells, is_outer, _OUTER_LEG)
        return cells


def warn_of_gateways(rows: pl.DataFrame, checker: RowChecker) -> None:
    """Warn if typed `rows` that lack the packets' own addresses seem to hold both legs."""
    alike = [VANTAGE, "protocol", "packets", "bytes"]
    # An answer may be as long as its question, but has the two ports the other way round.
    asymmetric = rows.filter(pl.col("sport") != pl.col("dport"))
    passed_on = sum(
        asymmetric.join(
            asymmetric,
            left_on=[*alike, port, "dst_low"],
            right_on=[*alike, port, "src_low"],
            how="semi",
        )["bytes"].sum()
        for port in ("sport", "dport")
    )
    if passed_on > _MUCH * float(rows["bytes"].sum()):
        checker.warn(
            "an interface passes on what it receives, as a NAT gateway does, so those flows count "
            "up to three times. Add pkt-srcaddr and pkt-dstaddr to the log's format."
        )
