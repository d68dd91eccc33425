"""Options that `network` and `dimension` share."""

from typing import Annotated

from typer import Argument, Option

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
    str | None,
    Option(
        "--links",
        metavar="FILE",
        help="A table of interfaces, with their capacities, loads and routers' names.",
    ),
]
AreaOption = Annotated[
    str | None,
    Option("--area", metavar="ID", help="Take only this area of an OSPF database."),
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
