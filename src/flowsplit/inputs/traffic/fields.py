"""The fields of a flow record, and what each exporter calls them."""

import re
from collections.abc import Iterable, Mapping, Sequence

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.specs import listed
from flowsplit.inputs.tables.columns import Column, Kind, simplified


def _field(name: str, kind: Kind, aliases: str, *, required: bool = False) -> Column:
    return Column(name, tuple(aliases.split()), kind, required, blank_ok=True)


_SOURCE6 = "src6_addr sourceIPv6Address ipv6_src_addr cflow.srcaddrv6"
_DESTINATION6 = "dst6_addr destinationIPv6Address ipv6_dst_addr cflow.dstaddrv6"

# The first alias that a file has wins, so a direction's own figures precede a conversation's.
FIELDS = (
    _field(
        "start",
        "time",
        "start_time first_seen ts src2dst_first_seen_ms first t_first flow_start flow_start_time "
        "date_first_seen first_switched time_flow_start stime begin bidirectional_first_seen_ms "
        "cflow.abstimestart cflow.timestart timestamp time datetime",
        required=True,
    ),
    _field(
        "end",
        "time",
        "end_time last_seen te src2dst_last_seen_ms last t_last flow_end flow_end_time "
        "date_last_seen last_switched time_flow_end etime ltime stop bidirectional_last_seen_ms "
        "cflow.abstimeend cflow.timeend",
    ),
    _field("duration", "seconds", "td dur flow_duration"),
    _field(
        "src",
        "text",
        "src_ip source_ip src_addr sa id.orig_h src4_addr sourceIPv4Address ipv4_src_addr ip_src "
        "source_address src_ip_addr source_ip_address sip saddr pkt-srcaddr source "
        f"cflow.srcaddr {_SOURCE6}",
        required=True,
    ),
    _field(
        "dst",
        "text",
        "dst_ip destination_ip dst_addr da id.resp_h dst4_addr destinationIPv4Address "
        "ipv4_dst_addr ip_dst dest_ip destination_address dst_ip_addr destination_ip_address dip "
        f"daddr pkt-dstaddr destination dest cflow.dstaddr {_DESTINATION6}",
        required=True,
    ),
    _field("src6", "text", _SOURCE6),
    _field("dst6", "text", _DESTINATION6),
    _field(
        "sport",
        "count",
        "src_port source_port sp id.orig_p sourceTransportPort l4_src_port port_src src_pt "
        "cflow.srcport",
    ),
    _field(
        "dport",
        "count",
        "dst_port destination_port dest_port dp id.resp_p destinationTransportPort l4_dst_port "
        "port_dst dst_pt cflow.dstport",
    ),
    _field("protocol", "text", "ip_proto proto pr protocolIdentifier prot cflow.protocol"),
    _field(
        "bytes",
        "size",
        "octets ibyt in_bytes orig_ip_bytes src2dst_bytes src_bytes sbytes octetDeltaCount "
        "octetTotalCount byt bytes_sent orig_bytes byte_count total_bytes size volume length "
        "cflow.octets",
        required=True,
    ),
    _field(
        "packets",
        "count",
        "pkts ipkt in_packets in_pkts orig_pkts src2dst_packets src_pkts spkts packetDeltaCount "
        "packetTotalCount pkt packets_sent packet_count total_packets cflow.packets",
    ),
    _field(
        "reverse_bytes",
        "size",
        "obyt out_bytes resp_ip_bytes dst2src_bytes dst_bytes dbytes reverseOctetDeltaCount "
        "reverseOctetTotalCount bytes_received resp_bytes",
    ),
    _field(
        "reverse_packets",
        "count",
        "opkt out_packets out_pkts resp_pkts dst2src_packets dst_pkts dpkts "
        "reversePacketDeltaCount reversePacketTotalCount packets_received",
    ),
    _field("reverse_start", "time", "dst2src_first_seen_ms"),
    _field("reverse_end", "time", "dst2src_last_seen_ms"),
    _field(
        "sampling",
        "count",
        "sampling_rate sample_rate sampling_interval samplingPacketInterval "
        "cflow.sampling_interval",
    ),
)
HINT = ", or point to it with --column {}=HEADER"

# Exporters, each known by one header of its own.
_SIGNATURES = {
    "id.orig_h": "Zeek",
    "src2dst_bytes": "nfstream",
    "interface-id": "AWS VPC",
    "log-status": "AWS VPC",
    "ibyt": "nfdump",
    "firstSeen": "nfdump",
    "export_sysid": "nfdump",
    "cflow.octets": "tshark",
}
_AWS_DEFAULT = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start "
    "end action log-status"
)
# CloudWatch's export puts the time of delivery before each record.
_AWS_RECORD = re.compile(r"\s*(\d{4}-\S+Z )?2 \S+ eni-\S+( \S+){10} (OK|NODATA|SKIPDATA)\s")


def exporter(headers: Iterable[str]) -> str:
    """What wrote a table with these headers, or `flow` if that is not known."""
    present = set(map(simplified, headers))
    return next((name for mark, name in _SIGNATURES.items() if simplified(mark) in present), "flow")


def implied_headers(opening: str) -> list[str]:
    """The headers of a text that has none but starts with an AWS record in the default format."""
    record = _AWS_RECORD.match(opening + "\n")
    return ["delivered"] * bool(record[1]) + _AWS_DEFAULT.split() if record else []


def parse_mapping(columns: Mapping[str, str] | Sequence[str]) -> dict[str, str]:
    """Headers by field, from a mapping or from `field=Header` items."""
    if isinstance(columns, Mapping):
        columns = [f"{field}={header}" for field, header in columns.items()]
    mapping: dict[str, str] = {}
    for item in listed(columns):
        name, _, header = (part.strip() for part in item.partition("="))
        field = name.lower().replace("-", "_")
        if not header or field in mapping:
            fix = "Write FIELD=HEADER, such as bytes=Octets, once for each field."
            raise InputError(f"cannot read the column {item!r}", fix=fix)
        if field not in (names := [column.name for column in FIELDS]):
            raise unknown("field", name, names)
        mapping[field] = header
    return mapping
