"""`flowsplit simulate`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options
from flowsplit.core.limits import DEFAULT_BINS


def simulate(
    context: Context,
    source: Annotated[
        list[str] | None,
        Argument(
            metavar="FILE",
            help="Captures or flow exports whose flows to send. Default: random flows.",
        ),
    ] = None,
    paths: options.PathsOption = "8",
    policies: options.PolicyOption = None,
    mode: Annotated[
        str, Option("--mode", metavar="MODE", help="routed, or nat: a flow keeps its first path.")
    ] = "routed",
    delays: options.DelaysOption = None,
    buffer: Annotated[
        str, Option(metavar="SIZE", help="Each path's buffer, in packets or as a time (40ms).")
    ] = "220",
    targets: Annotated[
        str | None,
        Option(metavar="LIST", help="Shares to aim at, such as 2,1,0. Default: by capacity."),
    ] = None,
    tcp: Annotated[
        str,
        Option(
            "--tcp", metavar="NAME[:key=value,...]", help="reno, cubic, or linux (cubic with RACK)."
        ),
    ] = "reno",
    sizes: Annotated[
        str,
        Option(
            metavar="NAME[:key=value,...]",
            help="Flow sizes: mix, web, pareto, lognormal, exponential, fixed or mixture, "
            "such as pareto:mean=50kB,shape=1.2.",
        ),
    ] = "mix",
    load: Annotated[
        float | None,
        Option(metavar="FRACTION", help="Traffic to split, over the capacity. Default: 0.78."),
    ] = None,
    background: Annotated[
        str | None,
        Option(
            metavar="FRACTIONS",
            help="Other traffic over a path's rate, for all or each. Default: 0.2; 0 with a file.",
        ),
    ] = None,
    duration: Annotated[
        str | None, Option(metavar="TIME", help="Time to simulate. Default: 30s.")
    ] = None,
    warmup: Annotated[
        str | None,
        Option(metavar="TIME", help="Time not measured. Default: a third, or 0 with a file."),
    ] = None,
    bins: options.BinsOption = DEFAULT_BINS,
    interval: options.IntervalOption = "80ms",
    hash: options.HashOption = "jhash",
    fields: options.FieldsOption = "5-tuple",
    seed: options.SeedOption = 0,
    src: options.SrcOption = None,
    dst: options.DstOption = None,
    columns: options.ColumnOption = None,
    sampling: options.SamplingOption = None,
    read_as: options.ReadAsOption = None,
    pcap: Annotated[
        Path | None,
        Option(metavar="FILE.pcap", help="Write the headers of the first policy's packets."),
    ] = None,
    flow_times: options.FlowTimesOption = None,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Show what each policy does to TCP: reordering, delay and goodput.

    \b
    Example:
      flowsplit simulate --paths fibre=100M,lte=30M --delays 5ms,30ms --tcp cubic
    """
    from flowsplit.packetsim import simulation
    from flowsplit.report.simulation import page

    work = with_options(simulation.simulate, context)
    present(work, page, as_json=as_json, report=report, inputs=(*(source or ()), pcap, flow_times))
