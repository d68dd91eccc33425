"""Options that mean the same in every command that has them."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

PathsOption = Annotated[
    str,
    Option(
        "--paths",
        metavar="PATHS",
        help="A count (4), weights (1,2,3,4) or capacities (fibre=1G,lte=50M).",
    ),
]
PolicyOption = Annotated[
    list[str] | None,
    Option(
        "--policy",
        metavar="NAME[:key=value,...]",
        help="A policy to run, or module:Class for your own. Repeatable.",
    ),
]
DelaysOption = Annotated[
    str | None,
    Option("--delays", metavar="TIMES", help="Each path's one-way delay, such as 10ms,40ms."),
]
BinsOption = Annotated[
    int,
    Option(
        "--bins",
        metavar="N",
        help="Flows are hashed into this many groups, and a policy moves whole groups."
        " More are finer and slower.",
    ),
]
IntervalOption = Annotated[
    str, Option("--interval", metavar="TIME", help="Time between decisions, such as 80ms.")
]
SeedOption = Annotated[
    int, Option("--seed", metavar="N", help="The same seed gives the same result.")
]
HashOption = Annotated[
    str, Option("--hash", metavar="NAME", help="jhash (as in nftables), crc16 or crc32.")
]
FieldsOption = Annotated[
    str, Option("--fields", metavar="NAME", help="Hash the 5-tuple, 4-tuple, addresses or source.")
]
SrcOption = Annotated[
    list[str] | None,
    Option("--src", metavar="PREFIX", help="Keep only traffic from here. Repeatable."),
]
DstOption = Annotated[
    list[str] | None,
    Option("--dst", metavar="PREFIX", help="Keep only traffic to here. Repeatable."),
]
ColumnOption = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="FIELD=HEADER",
        help="Where a flow table keeps a field, such as bytes=Octets. Repeatable.",
    ),
]
SamplingOption = Annotated[
    float | None,
    Option("--sampling", metavar="N", help="The file holds one packet in N: scale it up."),
]
ReadAsOption = Annotated[
    str | None,
    Option(
        "--read-as",
        metavar="packets|export",
        help="Use a capture's own packets, or the NetFlow, IPFIX or sFlow in them."
        " Default: export if it holds little else.",
    ),
]
FlowTimesOption = Annotated[
    Path | None,
    Option(
        "--flow-times", metavar="FILE", help="Write each flow's time to a .csv, .tsv or .parquet."
    ),
]
JsonOption = Annotated[bool, Option("--json", help="Print JSON instead of tables.")]
ReportOption = Annotated[
    Path | None,
    Option(
        "--report",
        metavar="FILE",
        help="Also write an offline .html report, or its figures as .pdf or .svg.",
    ),
]


TopologyArgument = Annotated[
    str | None,
    Argument(
        metavar="TOPOLOGY",
        help="An OSPF database from FRR, Cisco, Junos or BIRD; a CSV of links or a matrix; DOT, "
        "containerlab, GraphML, GML, node-link JSON, SNDlib, REPETITA, Rocketfuel or "
        "topohub:KEY. Default: GEANT in 2001.",
    ),
]
LinksOption = Annotated[
    list[str] | None,
    Option(
        "--links",
        metavar="FILE",
        help="Interfaces' speeds and loads: a table, or an export of LibreNMS, Zabbix, Prometheus "
        "or snmpwalk. Repeatable.",
    ),
]
AreaOption = Annotated[
    str | None,
    Option("--area", metavar="ID", help="Take only this OSPF area, or IS-IS level, of a database."),
]
ProcessOption = Annotated[
    str | None,
    Option(
        "--process", metavar="NAME", help="Take only this process, instance or VRF of a database."
    ),
]
TotalOption = Annotated[
    str | None,
    Option(
        "--total",
        metavar="RATE",
        help="Scale the demands to this sum. Default for a model: what just fills a link.",
    ),
]
CapacityOption = Annotated[
    str | None, Option("--capacity", metavar="RATE", help="For links that have none, such as 10G.")
]
WeightsOption = Annotated[
    str | None,
    Option(
        "--weights",
        metavar="RULE",
        help="Route by hops, (inverse) capacity or delay. Default: the file's weights, else hops.",
    ),
]
