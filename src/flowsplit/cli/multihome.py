"""`flowsplit multihome`."""

from typing import Annotated

from typer import Argument, Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options


def multihome(
    context: Context,
    source: Annotated[
        list[str] | None,
        Argument(
            metavar="FILE",
            help="Captures or flow exports; - is standard input. Default: a synthetic site.",
        ),
    ] = None,
    inside: Annotated[
        list[str] | None,
        Option(metavar="PREFIX", help="The site's addresses. Repeatable. Default: private ones."),
    ] = None,
    paths: options.PathsOption = "10M,10M,10M,10M",
    topology: Annotated[
        str | None, Option(metavar="FILE", help="The site's own network, for intradomain costs.")
    ] = None,
    egress: Annotated[
        list[str] | None,
        Option(metavar="PATH=NODE", help="Where a path enters the topology. Repeatable."),
    ] = None,
    access: Annotated[
        list[str] | None,
        Option(metavar="[PREFIX=]NODE", help="Where hosts, or all the rest, are. Repeatable."),
    ] = None,
    policies: options.PolicyOption = None,
    interval: options.IntervalOption = "10s",
    stale: Annotated[
        str, Option(metavar="TIME", help="How late the paths' figures reach the policies.")
    ] = "0s",
    available: Annotated[
        str | None, Option(metavar="FILE", help="A table of time, path and available bandwidth.")
    ] = None,
    bandwidth_variation: Annotated[
        float, Option(metavar="FRACTION", help="Cross traffic takes up to this much of a path.")
    ] = 0.0,
    cost_variation: Annotated[
        float, Option(metavar="FRACTION", help="Link weights wander up by as much as this.")
    ] = 0.0,
    hosts: Annotated[int | None, Option(metavar="N", help="Synthetic hosts. Default: 500.")] = None,
    periods: Annotated[
        int | None, Option(metavar="N", help="Synthetic periods. Default: 100.")
    ] = None,
    columns: options.ColumnOption = None,
    sampling: options.SamplingOption = None,
    read_as: options.ReadAsOption = None,
    seed: options.SeedOption = 0,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Find which host should use which uplink for its inbound traffic.

    \b
    Example:
      flowsplit multihome office.pcap --inside 10.0.0.0/8 --paths a=1G,b=300M
    """
    from flowsplit.multihome.assignment import assign_hosts
    from flowsplit.report.multihome import page

    inputs = (*(source or ()), topology, available)
    present(
        with_options(assign_hosts, context), page, as_json=as_json, report=report, inputs=inputs
    )
