"""`flowsplit lab`."""

import inspect
from collections.abc import Callable
from typing import Annotated

from typer import Context, Option

from flowsplit.cli import options
from flowsplit.cli.output import present, with_options
from flowsplit.core.errors import InputError
from flowsplit.core.limits import DEFAULT_BINS


def lab(
    context: Context,
    paths: options.PathsOption = "4",
    policies: options.PolicyOption = None,
    mode: Annotated[
        str | None,
        Option(
            "--mode", metavar="MODE", help="routed (the default), or nat for several providers."
        ),
    ] = None,
    workload: Annotated[
        str | None,
        Option(
            "--workload",
            metavar="NAME",
            help="transfers: greedy TCP, timed; the default with nat. paced: flows at set rates.",
        ),
    ] = None,
    direction: Annotated[
        str | None,
        Option("--direction", metavar="WAY", help="download (the default with nat) or upload."),
    ] = None,
    sizes: Annotated[
        str | None,
        Option(
            metavar="NAME[:key=value,...]", help="Transfer sizes, as in simulate. Default: web."
        ),
    ] = None,
    lines: Annotated[
        list[str] | None,
        Option(
            "--line",
            metavar="PATH:key=value,...",
            help="What a path is really like: capacity, upload, delay, loss, trace. Repeatable.",
        ),
    ] = None,
    flows: Annotated[
        int | None,
        Option("--flows", metavar="N", help="Paced flows at a time: 24, or 100 with nat."),
    ] = None,
    load: Annotated[
        float | None,
        Option(
            "--load", metavar="X", help="Offered over capacity: 0.7; paced 0.83, or 0.6 with nat."
        ),
    ] = None,
    warmup: Annotated[
        str | None,
        Option(
            "--warmup", metavar="TIME", help="Traffic before measuring starts: 6s; network 25s."
        ),
    ] = None,
    duration: Annotated[
        str | None,
        Option(
            "--duration",
            metavar="TIME",
            help="How long each run is measured: 20s; paced 12s; network 15s.",
        ),
    ] = None,
    bins: options.BinsOption = DEFAULT_BINS,
    interval: options.IntervalOption = "1s",
    baseline: Annotated[bool, Option(help="Also run the peers, such as the kernel's ECMP.")] = True,
    relay: Annotated[
        bool, Option("--relay", help="Also bond the paths through a relay. It implies nat mode.")
    ] = False,
    topology: Annotated[
        str | None,
        Option(
            "--topology",
            metavar="FILE",
            help="Build this network of FRR routers instead: as in network, or geant.",
        ),
    ] = None,
    demands: Annotated[
        str | None,
        Option("--demands", metavar="MODEL|FILE", help="Its traffic, as in network."),
    ] = None,
    total: options.TotalOption = None,
    capacity: options.CapacityOption = None,
    weights: options.WeightsOption = None,
    links: options.LinksOption = None,
    area: options.AreaOption = None,
    process: options.ProcessOption = None,
    schemes: Annotated[
        list[str] | None,
        Option(
            "--scheme",
            metavar="NAME[:key=value,...]",
            help="ecmp, weights, dmlb, esb or rr. Repeatable. Default: ecmp and dmlb.",
        ),
    ] = None,
    scale: Annotated[
        float | None,
        Option("--scale", metavar="X", help="Multiply its rates by this. Default: what fits."),
    ] = None,
    cut: Annotated[
        list[str] | None,
        Option("--cut", metavar="A-B@TIME", help="Take a link down during the run. Repeatable."),
    ] = None,
    kill: Annotated[
        list[str] | None,
        Option("--kill", metavar="ROUTER@TIME", help="Kill a router's agent. Repeatable."),
    ] = None,
    pause: Annotated[
        list[str] | None,
        Option("--pause", metavar="ROUTER@TIME", help="Freeze a router's agent. Repeatable."),
    ] = None,
    wind_down: Annotated[
        bool, Option("--wind-down", help="Also time how long detours outlast the traffic.")
    ] = False,
    hosts: Annotated[
        int | None,
        Option("--hosts", metavar="N", help="Let this many hosts choose among a border per path."),
    ] = None,
    routers: Annotated[
        int | None,
        Option("--routers", metavar="N", help="Spread those hosts over this many FRR routers."),
    ] = None,
    seed: options.SeedOption = 0,
    as_json: options.JsonOption = False,
    report: options.ReportOption = None,
) -> None:
    """Try the balancer, or a whole network's routing, on real TCP, in throwaway network namespaces.

    Nothing on this machine changes. Paths without a capacity average 10 Mbit/s, or 50 with paced
    flows. The default policy is quickest, or steady with paced flows.

    \b
    Example:
      flowsplit lab --mode nat --paths dsl=20M,lte=20M --line lte:capacity=5M
      flowsplit lab --topology network.csv --demands demands.csv
      flowsplit lab --hosts 24 --paths 8M,12M,6M
    """
    if hosts is not None:
        from flowsplit.lab.borders.experiment import run_border_lab
        from flowsplit.report import borders

        _refuse_others(context, run_border_lab, "is not for --hosts")
        present(with_options(run_border_lab, context), borders.page, as_json=as_json, report=report)
        return
    if routers is not None:
        raise InputError("--routers needs --hosts", fix="Add it, such as --hosts 100.")
    if topology:
        from flowsplit.lab.backbone.experiment import run_backbone_lab
        from flowsplit.report import backbone

        _refuse_others(context, run_backbone_lab, "is for one router, and not for --topology")
        work = with_options(run_backbone_lab, context)
        inputs = (topology, demands, *(links or ()))
        present(work, backbone.page, as_json=as_json, report=report, inputs=inputs)
        return
    from flowsplit.lab.experiment import default_workload, run_lab
    from flowsplit.report.lab import page

    _refuse_others(context, run_lab, "needs --topology")
    mode = mode or ("nat" if relay else "routed")
    paced = (workload or default_workload(mode, flows)).lower() == "paced"
    context.params |= {"mode": mode, "duration": duration or (12 if paced else 20)}
    present(with_options(run_lab, context), page, as_json=as_json, report=report)


def _refuse_others(context: Context, function: Callable[..., object], because: str) -> None:
    """Refuse any option on the command line that `function` has no argument for."""
    taken = {*inspect.signature(function).parameters, "as_json", "report"}
    for option in context.command.params:
        source = context.get_parameter_source(option.name or "")
        if option.name not in taken and source and source.name == "COMMANDLINE":
            raise InputError(f"{option.opts[0]} {because}", fix="Leave it out.")
