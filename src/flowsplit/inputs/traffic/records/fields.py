"""The fields of a flow record, and what each exporter calls them."""

import re
from collections.abc import Mapping, Sequence

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.specs import listed
from flowsplit.inputs.tables.columns import Column, Kind, simplified


def _field(name: str, kind: Kind, aliases: str, *, required: bool = False) -> Column:
    names = tuple(aliases.split())
    return Column(name, names, kind, required, blank_ok=True, only_aliases=name in names)


_SOURCE6 = "src6_addr sourceIPv6Address ipv6_src_addr cflow.srcaddrv6"
_DESTINATION6 = "dst6_addr destinationIPv6Address ipv6_dst_addr cflow.dstaddrv6"

# Headers that say that they count from source to destination, or both ways together.
_BYTES_OUT = (
    "ibyt in_bytes orig_ip_bytes src2dst_bytes src_bytes source_bytes sbytes bytes_sent sent_bytes "
    "sentbyte orig_bytes fwd_bytes tx_bytes bytes_toserver client_bytes initiatorOctets "
    "upload_bytes bytes_out sent cli2srv_bytes"
)
_PACKETS_OUT = (
    "ipkt in_packets in_pkts orig_pkts src2dst_packets src_pkts src_packets source_packets spkts "
    "packets_sent pkts_sent sent_packets sent_pkts sentpkt fwd_packets tx_packets pkts_toserver "
    "client_packets initiatorPackets packets_out cli2srv_packets"
)
_BYTES_BOTH = "total_bytes tot_bytes bytes_total bidirectional_bytes"
_PACKETS_BOTH = "total_packets tot_pkts total_pkts packets_total bidirectional_packets"
ONE_WAY, TOTALS = (
    {"bytes": set(map(simplified, sizes.split())), "packets": set(map(simplified, counts.split()))}
    for sizes, counts in ((_BYTES_OUT, _PACKETS_OUT), (_BYTES_BOTH, _PACKETS_BOTH))
)

# The first alias that a file has wins, so a direction's own figures precede a conversation's.
FIELDS = (
    _field(
        "start",
        "time",
        "start_time first_seen ts src2dst_first_seen_ms first t_first flow_start flow_start_time "
        "date_first_seen first_switched time_flow_start stime begin bidirectional_first_seen_ms "
        "startime timestamp_start cflow.abstimestart cflow.timestart timestamp time datetime",
        required=True,
    ),
    _field(
        "end",
        "time",
        "end_time last_seen te src2dst_last_seen_ms last t_last flow_end flow_end_time "
        "date_last_seen last_switched time_flow_end etime ltime stop bidirectional_last_seen_ms "
        "timestamp_end last_time cflow.abstimeend cflow.timeend",
    ),
    _field("duration", "seconds", "td dur flow_duration elapsed_time elapsed"),
    _field("date", "text", ""),
    _field(
        "src",
        "text",
        "src_ip source_ip src_addr sa id.orig_h src4_addr sourceIPv4Address ipv4_src_addr ip_src "
        "source_address src_ip_addr source_ip_address sip saddr pkt-srcaddr source "
        f"cflow.srcaddr {_SOURCE6} ip_src_addr client_ip cli_ip",
        required=True,
    ),
    _field(
        "dst",
        "text",
        "dst_ip destination_ip dst_addr da id.resp_h dst4_addr destinationIPv4Address "
        "ipv4_dst_addr ip_dst dest_ip destination_address dst_ip_addr destination_ip_address dip "
        f"daddr pkt-dstaddr destination dest cflow.dstaddr {_DESTINATION6} ip_dst_addr "
        "server_ip srv_ip",
        required=True,
    ),
    _field("src6", "text", _SOURCE6),
    _field("dst6", "text", _DESTINATION6),
    _field(
        "sport",
        "count",
        "src_port source_port sp id.orig_p sourceTransportPort l4_src_port port_src src_pt "
        "cflow.srcport ip_src_port client_port cli_port",
    ),
    _field(
        "dport",
        "count",
        "dst_port destination_port dest_port dp id.resp_p destinationTransportPort l4_dst_port "
        "port_dst dst_pt cflow.dstport ip_dst_port server_port srv_port",
    ),
    _field("protocol", "text", "ip_proto proto pr protocolIdentifier prot pro cflow.protocol"),
    _field(
        "bytes",
        "size",
        f"{_BYTES_OUT} bytes octets octetDeltaCount octetTotalCount byt byte_count {_BYTES_BOTH} "
        "size volume length cflow.octets",
        required=True,
    ),
    _field(
        "packets",
        "count",
        f"{_PACKETS_OUT} packets pkts packetDeltaCount packetTotalCount pkt packet_count "
        f"{_PACKETS_BOTH} cflow.packets",
    ),
    _field(
        "reverse_bytes",
        "size",
        "obyt out_bytes resp_ip_bytes dst2src_bytes dst_bytes destination_bytes dbytes "
        "reverseOctetDeltaCount reverseOctetTotalCount bytes_received received_bytes recv_bytes "
        "rcvd_bytes rcvdbyte resp_bytes bwd_bytes rx_bytes bytes_toclient server_bytes "
        "responderOctets download_bytes bytes_in rcvd srv2cli_bytes",
    ),
    _field(
        "reverse_packets",
        "count",
        "opkt out_packets out_pkts resp_pkts dst2src_packets dst_pkts dst_packets "
        "destination_packets dpkts reversePacketDeltaCount reversePacketTotalCount "
        "packets_received pkts_received received_packets recv_pkts rcvdpkt bwd_packets rx_packets "
        "pkts_toclient server_packets responderPackets packets_in srv2cli_packets",
    ),
    _field("total_bytes", "size", f"{_BYTES_BOTH} bytes octets"),
    _field("total_packets", "count", f"{_PACKETS_BOTH} packets pkts"),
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
EXPORT_HINT = (
    "Send NetFlow or IPFIX from it, and capture that: tcpdump -w export.pcap udp port 2055"
)
REVERSE_HINT = "For two directions, give --column bytes=HEADER and --column reverse_bytes=HEADER."

# In a table these may mean the start. A log's line is written afterwards: there they are the end.
LOG_TIMES = ("timestamp", "time", "datetime")

# IANA means by these the same traffic as it left the router, but many exporters put replies there.
OUT_BYTES = ("obyt", "outbytes")

_AWS_DEFAULT = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes start "
    "end action log-status"
)
# CloudWatch's export puts the time of delivery before each record.
_AWS_RECORD = re.compile(r"\s*(\d{4}-\S+Z )?2 \S+ eni-\S+( \S+){10} (OK|NODATA|SKIPDATA)\s")


def implied_headers(opening: str) -> list[str]:
    """The headers of a text that has none but starts with an AWS record in the default format."""
    record = _AWS_RECORD.match(opening + "\n")
    if not record:
        return []
    return ["delivered", *_AWS_DEFAULT.split()] if record[1] else _AWS_DEFAULT.split()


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
