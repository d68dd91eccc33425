"""`flowsplit network`."""

from typing import Annotated

from typer import Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options


def network(
    context: Context,
    topology: options.TopologyArgument = None,
    links: options.LinksOption = None,
    demands: Annotated[
        str | None,
        Option(
            metavar="FILE|MODEL",
            help="A file, a directory of snapshots, uniform, gravity or hotspot:NODE. "
            "Default: estimated from the loads in --links, else the topology's own, else gravity.",
        ),
    ] = None,
    total: options.TotalOption = None,
    percentile: Annotated[
        float | None,
        Option(metavar="95", help="Of a series, plan for this percentile instead of the peak."),
    ] = None,
    capacity: options.CapacityOption = None,
    weights: options.WeightsOption = None,
    area: options.AreaOption = None,
    process: options.ProcessOption = None,
    exits: Annotated[
        list[str] | None,
        Option(
            metavar="A,B",
            help="The routers that lead to the Internet, or none. "
            "Default: those that announce a default route in OSPF.",
        ),
    ] = None,
    schemes: Annotated[
        list[str] | None,
        Option(
            "--scheme",
            metavar="NAME[:key=value,...]",
            help="shortest, ecmp, weights (better link costs; try weights:changes=5), dmlb, rr, "
            "esb, segment, optimal or your own module:Class. Repeatable. "
            "Default: shortest, ecmp, dmlb and optimal.",
        ),
    ] = None,
    commands: Annotated[
        str | None,
        Option(
            metavar="VENDOR",
            help="With --scheme weights: print the commands for frr, cisco, iosxr, junos, "
            "routeros, routeros6, huawei or bird.",
        ),
    ] = None,
    fail: Annotated[
        list[str] | None,
        Option(
            "--fail",
            metavar="A-B|A",
            help="What if this link or router fails? An address names one of several. Repeatable.",
        ),
    ] = None,
    drain: Annotated[
        list[str] | None,
        Option("--drain", metavar="A-B|A", help="What if it gets the highest cost? Repeatable."),
    ] = None,
    costs: Annotated[
        list[str] | None,
        Option(
            "--cost", metavar="A-B=N", help="What if A's interface to B gets this cost? Repeatable."
        ),
    ] = None,
    growth: Annotated[
        str | None,
        Option("--growth", metavar="30%", help="What if all traffic grows by this much?"),
    ] = None,
    routes: Annotated[
        list[str] | None,
        Option("--route", metavar="A-B", help="Which way does traffic go from A to B? Repeatable."),
    ] = None,
    upgrades: Annotated[
        str | None,
        Option(
            "--upgrades", metavar="80%", help="Which links need more capacity, to stay within this?"
        ),
    ] = None,
    failures: Annotated[
        str,
        Option(
            "--failures",
            metavar="WHICH",
            help="Single failures to try: auto, all, none or the busiest N.",
        ),
    ] = "auto",
    users: Annotated[
        bool, Option("--users", help="Also simulate TCP users: loss, goodput, fairness, delay.")
    ] = False,
    line_rate: Annotated[
        str, Option(metavar="RATE", help="With --users: each user's line.")
    ] = "2M",
    file_size: Annotated[
        str, Option(metavar="SIZE", help="With --users: the mean download.")
    ] = "700kB",
    duration: Annotated[str, Option(metavar="TIME", help="With --users: time simulated.")] = "400s",
    seed: options.SeedOption = 0,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Find where a network congests, and how much it carries under each routing scheme.

    \b
    Example:
      flowsplit network ospf.txt --links links.csv --scheme weights:changes=5
      flowsplit network ospf.txt --links links.csv --drain core --growth 30%
      flowsplit network --demands hotspot:FR --total 40G --report geant.html
    """
    from flowsplit.network.analysis import route_network
    from flowsplit.report.network import page

    work = with_options(route_network, context)
    present(work, page, as_json=as_json, report=report, inputs=(topology, demands, *(links or ())))
