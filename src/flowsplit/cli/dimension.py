"""`flowsplit dimension`."""

from typing import Annotated

from typer import Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options


def dimension(
    context: Context,
    topology: options.TopologyArgument = None,
    links: options.LinksOption = None,
    demands: Annotated[
        list[str] | None,
        Option(
            metavar="FILE|MODEL",
            help="A scenario: a file, uniform, gravity or hotspot:NODE. Repeatable.",
        ),
    ] = None,
    total: options.TotalOption = None,
    modules: Annotated[
        list[str] | None,
        Option(
            "--module",
            metavar="RATE=COST",
            help="A size that links are built from. Repeatable. Default: 1G=1,10G=4,100G=16.",
        ),
    ] = None,
    survive_failures: Annotated[
        bool, Option("--survive-failures", help="Also with any one link down.")
    ] = False,
    utilisation: Annotated[
        float, Option(metavar="FRACTION", help="The most that a link may be used.")
    ] = 0.9,
    schemes: Annotated[
        list[str] | None,
        Option(
            "--scheme",
            metavar="NAME[:key=value,...]",
            help="ecmp or dmlb, to set beside shortest. Repeatable. Default: dmlb.",
        ),
    ] = None,
    effort: Annotated[
        int | None,
        Option(metavar="N", help="Simulations for DMLB's search. Default: by the network's size."),
    ] = None,
    capacity: options.CapacityOption = None,
    weights: options.WeightsOption = None,
    area: options.AreaOption = None,
    process: options.ProcessOption = None,
    seed: options.SeedOption = 0,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Size a network's links for a set of demands, under shortest paths and under DMLB.

    \b
    Example:
      flowsplit dimension --demands hotspot:FR --demands hotspot:DE --total 60G
    """
    from flowsplit.network import dimensioning
    from flowsplit.report.dimension import page

    work = with_options(dimensioning.dimension, context)
    inputs = (topology, *(links or ()), *(demands or ()))
    present(work, page, as_json=as_json, report=report, inputs=inputs)
