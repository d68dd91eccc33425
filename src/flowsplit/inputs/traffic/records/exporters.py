"""The exporters that need more than the common headers of `fields`, as data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from flowsplit.inputs.tables.columns import simplified
from flowsplit.inputs.traffic.records.fields import ONE_WAY


class Skip(NamedTuple):
    """Rows that are not traffic of their own: `header` matches `pattern`, in any letter case."""

    header: str
    pattern: str
    reason: str
    unless: bool = False  # those in which it has a value that does not match, instead
    warning: str = ""


@dataclass(frozen=True)
class Exporter:
    """One exporter's rules. In a header, a `|` separates other spellings."""

    name: str
    marks: tuple[str, ...]  # a file that has all of these headers is this exporter's
    columns: Mapping[str, str] = field(default_factory=dict)  # by field; "" if it has none
    units: Mapping[str, float] = field(default_factory=dict)  # by field, in seconds or bytes
    rewrites: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # pattern, replacement
    skips: tuple[Skip, ...] = ()
    vantage: str = ""  # names the place of a record, where a flow may be reported from two
    packet_ends: tuple[str, str] = ("", "")  # the packet's own addresses, where a gateway's differ
    tunnels: tuple[str, str] = ("", "")  # a record's name, and those of the tunnels around it
    # For a collector's rows: the router that sent each, a firewall's event and its time, and when
    # the record came. A collector stores what routers send, with zero for an absent time.
    reporter: str = ""
    events: tuple[str, str] = ("", "")
    receipt: str = ""
    rows_are_packets: bool = False
    warning: str = ""


def _under(prefix: str, **columns: str) -> dict[str, str]:
    """Names that may stand inside an envelope."""
    return {name: f"{prefix}.{header}|{header}" for name, header in columns.items()}


_DENIED = "denied or dropped"
_INTERIM = "not a finished flow"
_NOT_IP = "^(man|arp|rarp|llc|lldp|stp|ipx/spx|decr|loop)$"

EXPORTERS = (
    Exporter("Zeek", ("id.orig_h",), tunnels=("uid", "tunnel_parents")),
    Exporter("nfstream", ("src2dst_bytes", "src2dst_first_seen_ms")),
    Exporter(
        "nfdump",
        ("ibyt|export_sysid",),
        skips=(
            Skip("event", "^denied$", _DENIED),
            Skip("fwd|fwd_status", "^(12[89]|1[3-8][0-9]|19[01])$", _DENIED),  # RFC 7270, 4.12
        ),
        reporter="ra|ip4_router|ip6_router",
        events=("event", "t_event"),
        receipt="tr|received|t_received",
    ),
    Exporter("nfdump", ("firstSeen", "srcAddr")),
    Exporter("ntopng", ("NTOPNG_INSTANCE_NAME",)),
    Exporter("tshark", ("cflow.octets",)),
    Exporter(
        "AWS VPC",
        ("interface-id|log-status|pkt-srcaddr",),
        skips=(
            Skip("log-status", "SKIPDATA", "lost by AWS", warning="Their traffic is missing."),
            Skip("action", "REJECT", _DENIED),
        ),
        vantage="interface-id",
        packet_ends=("pkt-srcaddr", "pkt-dstaddr"),
    ),
    Exporter(
        "Google Cloud VPC",
        ("jsonPayload.connection.src_ip|connection.src_ip",),
        _under(
            "jsonPayload",
            **{"src": "connection.src_ip", "sport": "connection.src_port", "bytes": "bytes_sent"},
            **{"dst": "connection.dest_ip", "dport": "connection.dest_port", "end": "end_time"},
            **{"protocol": "connection.protocol", "packets": "packets_sent", "start": "start_time"},
        ),
        vantage="jsonPayload.reporter|reporter",
    ),
    Exporter(
        "Azure",
        ("azure_time",),
        {"end": "azure_time"},
        skips=(Skip("decision", "^D$", _DENIED), Skip("state", "^B$", "no bytes")),
        vantage="direction",
    ),
    Exporter(
        "Palo Alto",
        ("Receive Time", "Bytes Sent|bytes_sent"),
        skips=(
            Skip("Type", "^(threat|system|config|decryption|gtp)$", "not a traffic log"),
            Skip("Threat/Content Type|Subtype|Type", "^start$", _INTERIM),
            Skip("Action", "^(deny|drop)", _DENIED),
        ),
    ),
    Exporter(
        "FortiGate",
        ("srcip", "sentbyte|devname|logid"),
        {"start": "", "end": "eventtime|time", "bytes": "sentbyte", "reverse_bytes": "rcvdbyte"}
        | {"packets": "sentpkt", "reverse_packets": "rcvdpkt"},
        skips=(
            Skip("type", "^traffic$", "not a traffic log", unless=True),
            Skip("logid", "^0*(15|20)$", _INTERIM),  # the closing log has the session's totals
            Skip("action", "^start$", _INTERIM),
            Skip("action", "^deny$", _DENIED),
            Skip("action", "^(dns|ip-conn)$", "not a traffic log"),
        ),
    ),
    Exporter(
        "Suricata",
        ("event_type", "flow_id|flow.bytes_toserver|stats.uptime"),
        {"start": "flow.start", "end": "flow.end", "src": "src_ip", "dst": "dest_ip"}
        | {"bytes": "flow.bytes_toserver", "reverse_bytes": "flow.bytes_toclient"}
        | {"packets": "flow.pkts_toserver", "reverse_packets": "flow.pkts_toclient"},
        skips=(Skip("event_type", "^flow$", "not a flow event", unless=True),),
    ),
    Exporter(
        "Elastic",
        ("source.ip", "event.start|event.end"),
        {"start": "event.start", "end": "event.end", "duration": "event.duration"}
        | {"protocol": "network.iana_number|network.transport"}
        | {"bytes": "source.bytes|network.bytes", "packets": "source.packets|network.packets"},
        units={"duration": 1e-9},
        skips=(Skip("flow.final", "^false$", _INTERIM),),
    ),
    Exporter(
        "Argus",
        ("StartTime|LastTime", "SrcAddr", "Dir|TotBytes|Flgs"),
        # Its default times have no year. Any leap year keeps their order and spacing.
        rewrites=dict.fromkeys(("start", "end"), (r"^(\d\d)/(\d\d)\.", "2000-${1}-${2} "))
        | {"protocol": ("^(rtp|rtcp|udt)$", "udp")},
        skips=(Skip("Proto", _NOT_IP, "not IP"),),
    ),
    Exporter(
        "CICFlowMeter",
        ("Flow Duration", "Total Fwd Packet|Total Fwd Packets|Tot Fwd Pkts"),
        {
            "bytes": "Total Length of Fwd Packet|Total Length of Fwd Packets|TotLen Fwd Pkts",
            "reverse_bytes": "Total Length of Bwd Packet|Total Length of Bwd Packets|"
            "TotLen Bwd Pkts",
            "packets": "Total Fwd Packet|Total Fwd Packets|Tot Fwd Pkts",
            "reverse_packets": "Total Bwd packets|Total Backward Packets|Tot Bwd Pkts",
        },
        units={"duration": 1e-6},
    ),
    Exporter(
        "pmacct",
        ("timestamp_start|stamp_inserted", "src_ip|ip_src"),
        {"start": "timestamp_start|stamp_inserted", "end": "timestamp_end"},
        rewrites={"end": (r"^(1970-01-01|0000-00-00|0\.0+$).*", "")},  # a flow that has not ended
    ),
    Exporter(
        "Wireshark conversations",
        ("Address A", "Bytes A → B"),
        {"src": "Address A", "sport": "Port A", "dst": "Address B", "dport": "Port B"}
        | {"bytes": "Bytes A → B", "reverse_bytes": "Bytes B → A", "start": "Rel Start|Abs Start"}
        | {"packets": "Packets A → B", "reverse_packets": "Packets B → A"},
    ),
    Exporter(
        "Wireshark packets",
        ("No.", "Time", "Source", "Destination", "Length"),
        {"protocol": ""},  # a label, such as TLSv1.3, that changes within a flow
        skips=(Skip("Source", r"^([0-9a-f]{2}:){5}[0-9a-f]{2}$|_", "not IP"),),
        rows_are_packets=True,
        warning="a packet list lacks much of each packet. Give the capture itself.",
    ),
)
UNKNOWN = Exporter("flow", ())


def spellings(header: str) -> tuple[str, ...]:
    return tuple(filter(None, header.split("|")))


def exporter_of(headers: Iterable[str]) -> Exporter:
    present = set(map(simplified, headers))

    def has(mark: str) -> bool:
        return not present.isdisjoint(map(simplified, spellings(mark)))

    def fits(exporter: Exporter) -> bool:
        """Whether the file has the exporter's marks, and does not count its bytes in another
        way."""
        own_bytes = exporter.columns.get("bytes")
        counts_otherwise = own_bytes and not has(own_bytes) and present & ONE_WAY["bytes"]
        return all(map(has, exporter.marks)) and not counts_otherwise

    return next(filter(fits, EXPORTERS), UNKNOWN)
