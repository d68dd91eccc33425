"""`flowsplit compare`."""

from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options
from flowsplit.core.limits import DEFAULT_BINS

if TYPE_CHECKING:
    from flowsplit.report.page import Page


def compare(
    context: Context,
    source: Annotated[
        list[str] | None,
        Argument(
            metavar="FILE",
            help="Captures or flow exports, or a folder of them; - is standard input."
            " Default: synthetic traffic.",
        ),
    ] = None,
    paths: options.PathsOption = "4",
    policies: options.PolicyOption = None,
    mode: Annotated[
        str | None,
        Option(
            "--mode",
            metavar="MODE",
            help="nat, if each path has its own provider, or routed. Default: both.",
        ),
    ] = None,
    lines: Annotated[
        list[str] | None,
        Option(
            "--line",
            metavar="PATH:key=value,...",
            help="What a path is really like: capacity, upload, delay, trace. Repeatable.",
        ),
    ] = None,
    buffer: Annotated[
        str | None,
        Option("--buffer", metavar="TIME", help="The length of each path's queue. Default: 100ms."),
    ] = None,
    scale: Annotated[
        float, Option("--scale", metavar="N", help="What if there were N times the connections?")
    ] = 1.0,
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="poisson[:key=value,...]",
            help="Simulate flows instead, such as poisson:erlangs=100,seconds=300000.",
        ),
    ] = None,
    bins: options.BinsOption = DEFAULT_BINS,
    interval: Annotated[
        str | None,
        Option(
            "--interval",
            metavar="TIME",
            help="Time between decisions, such as 80ms. Default: 1s, or more for long flow logs.",
        ),
    ] = None,
    seed: options.SeedOption = 0,
    trials: Annotated[
        int, Option("--trials", metavar="N", help="Repeat with N hash seeds and show the spread.")
    ] = 1,
    hash: options.HashOption = "jhash",
    fields: options.FieldsOption = "5-tuple",
    delays: options.DelaysOption = None,
    outages: Annotated[
        list[str] | None,
        Option(
            "--outage",
            metavar="PATH=FROM-TO",
            help="Fail a path for a while, such as lte=10s-30s. Repeatable.",
        ),
    ] = None,
    site: Annotated[
        list[str] | None,
        Option(
            "--site",
            metavar="PREFIX",
            help="Your own addresses, to tell in from out. Repeatable. Default: worked out.",
        ),
    ] = None,
    src: options.SrcOption = None,
    dst: options.DstOption = None,
    columns: options.ColumnOption = None,
    sampling: options.SamplingOption = None,
    read_as: options.ReadAsOption = None,
    everything: Annotated[
        bool, Option("--all", help="Show every policy, measure, mode and direction.")
    ] = False,
    flow_times: options.FlowTimesOption = None,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Find the best policy for your traffic, and what it would gain.

    \b
    Example:
      flowsplit compare lan.pcap --paths fibre=1G,lte=50M --mode nat
    """
    from flowsplit.compare import comparison

    def shown(result: comparison.Comparison) -> "Page":
        from flowsplit.report.comparison import page  # which --json does not wait for

        return page(result, everything)

    work = with_options(comparison.compare, context)
    present(work, shown, as_json=as_json, report=report, inputs=(*(source or ()), flow_times))
