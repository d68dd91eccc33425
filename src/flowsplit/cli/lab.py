"""`flowsplit lab`."""

from typing import Annotated

from typer import Option

from flowsplit.cli.options import (
    BinsOption,
    IntervalOption,
    JsonOption,
    PathsOption,
    PolicyOption,
    ReportOption,
    SeedOption,
)
from flowsplit.cli.output import present
from flowsplit.core.limits import DEFAULT_BINS


def lab(
    paths: PathsOption = "4",
    policies: PolicyOption = None,
    mode: Annotated[
        str, Option("--mode", metavar="MODE", help="routed, or nat for several providers.")
    ] = "routed",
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
        str, Option("--warmup", metavar="TIME", help="Traffic before measuring starts.")
    ] = "6s",
    duration: Annotated[
        str | None,
        Option("--duration", metavar="TIME", help="How long each run is measured: 20s; paced 12s."),
    ] = None,
    bins: BinsOption = DEFAULT_BINS,
    interval: IntervalOption = "1s",
    baseline: Annotated[bool, Option(help="Also run the peers, such as the kernel's ECMP.")] = True,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Try the balancer on real TCP, in throwaway network namespaces.

    Nothing on this machine changes. Paths without a capacity average 10 Mbit/s, or 50 with paced
    flows. The default policy is quickest, or steady with paced flows.

    \b
    Example:
      flowsplit lab --mode nat --paths dsl=20M,lte=20M --line lte:capacity=5M
    """
    from flowsplit.lab.experiment import default_workload, run_lab
    from flowsplit.report.lab import page

    paced = (workload or default_workload(mode, flows)).lower() == "paced"
    present(
        lambda progress: run_lab(
            paths=paths,
            policies=policies or (),
            mode=mode,
            workload=workload,
            direction=direction,
            sizes=sizes,
            lines=lines or (),
            flows=flows,
            load=load,
            warmup=warmup,
            duration=duration or (12 if paced else 20),
            bins=bins,
            interval=interval,
            baseline=baseline,
            seed=seed,
            progress=progress,
        ),
        page,
        as_json=as_json,
        report=report,
    )
