"""Options that `network` and `dimension` share."""

from typing import Annotated

from typer import Argument, Option

TopologyArgument = Annotated[
    str | None,
    Argument(
        metavar="TOPOLOGY",
        help="GraphML, GML, SNDlib, REPETITA, Rocketfuel, node-link JSON, a CSV of links, "
        "or topohub:KEY. Default: GEANT in 2001.",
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
