"""Text that is known to be about traffic but cannot be replayed, each with the way out."""

import re

from flowsplit.core.errors import InputError
from flowsplit.inputs.traffic.conversions import in_shell
from flowsplit.inputs.traffic.records.fields import EXPORT_HINT

_AZURE_HEADER = (
    "azure_time,src,dst,sport,dport,protocol,direction,decision,state,"
    "packets,bytes,reverse_packets,reverse_bytes"
)
_CAPTURE = "Give the capture itself, as written with -w."

# A pattern in the file's opening; what the file is; what to do, with {} for its name.
_KNOWN = {
    r'"flowTuples"': (
        "an Azure flow log, whose records are packed into strings",
        f"""Convert it: jq -rn '"{_AZURE_HEADER}", (inputs|..|.flowTuples?|arrays|.[])' """
        "{} > flows.csv",
    ),
    r"^.{0,60}\b(tcp|udp|icmp|icmpv6|unknown) +\d+ .{0,30}src=\S+ dst=\S+ .*src=": (
        "a conntrack listing, which does not say when each flow's bytes passed",
        "Capture at the router instead: tcpdump -i INTERFACE -s 128 -w lan.pcap",
    ),
    r"%(ASA|FTD)-\w*-?\d-\d{6}": ("a Cisco ASA syslog", EXPORT_HINT),
    r"RT_FLOW_SESSION_(CREATE|CLOSE)": ("a Juniper SRX syslog", EXPORT_HINT),
    r"\bfilterlog(\[\d+\]| \d+|:)": (
        "a pf filter log, which has no byte counts of flows",
        EXPORT_HINT,
    ),
    r" (ip_flow_start|ip_flow_end|flows|firewall)( allow| deny)? src=\S+ dst=\S+ (mac|protocol)=": (
        "a Meraki flow log, which has no byte counts",
        EXPORT_HINT,
    ),
    r"\bIN=\S* OUT=\S* .*SRC=\S+ DST=": ("a netfilter log, which has single packets", EXPORT_HINT),
    r"\A(?![^\n]*Receive Time)[^\n]*,TRAFFIC,(start|end|drop|deny),": (
        "a Palo Alto syslog, which has no header",
        "Export the traffic log as CSV from the Monitor tab, or add a line that names the columns.",
    ),
    r"\A[\d:. -]{8,30} (\S+ +(In|Out) +)?IP6? \S+ > ": ("tcpdump's printed output", _CAPTURE),
    r'"_source": *\{\s*"layers"': ("tshark's JSON of packets", _CAPTURE),
    r"\A(startDatagram =|FLOW,[\da-f.:]+,\d+,\d+,)": (
        "sflowtool's output",
        "Capture the datagrams instead: tcpdump -w sflow.pcap udp port 6343",
    ),
    r"\AFlow Record: *$": ("nfdump's raw listing", "Give the output of nfdump -o json."),
    r"^#path\s+(?!conn)\w+$": ("a Zeek log of something other than connections", "Give conn.log."),
}


def refuse_misleading(opening: str, name: str) -> None:
    """Refuse nfdump's text for reading, whose headers look usable but whose cells are not."""
    if re.search(
        r"(?m)^\W?Date (first seen|flow start) {2}.{0,200}(IP Addr|Flows)", opening[:4000]
    ):
        raise InputError(
            "this is nfdump's text for reading, which rounds its numbers",
            file=name,
            fix="Give the nfcapd files themselves, or the output of nfdump -o json.",
        )


def refuse_known(opening: str, name: str) -> None:
    """If an unreadable text that starts with `opening` is in such a format, say which."""
    lines = opening.replace("\r", "\n").lstrip("\ufeff \n").split("\n", 100)[:100]
    start = "\n".join(line[:2000] for line in lines)
    for pattern, (what, fix) in _KNOWN.items():
        if re.search(pattern, start, re.MULTILINE):
            raise InputError(f"this is {what}", file=name, fix=fix.replace("{}", in_shell(name)))


def refuse_headerless(opening: str, name: str) -> None:
    """Refuse a table that has no header, since naming its columns could not help."""
    first = opening.lstrip("\ufeff \r\n").partition("\n")[0][:2000]
    if len(re.findall(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|\b[\da-f]{1,4}::", first)) < 2 and (
        " eni-" not in first
    ):
        return
    what = "a table"
    example = "start,end,src,dst,sport,dport,protocol,bytes"
    if " eni-" in first:
        what = "an AWS flow log in a custom format"
        example = "version srcaddr dstaddr ..."
    raise InputError(
        f"this is {what} without a header",
        file=name,
        fix=f"Add a first line that names its columns in their order, like: {example}",
    )
