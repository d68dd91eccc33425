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
        str,
        Option(
            "--mode", metavar="MODE", help="routed: lasting uploads. nat: downloads come and go."
        ),
    ] = "routed",
    flows: Annotated[
        int | None, Option("--flows", metavar="N", help="Flows at a time: 24, or 100 with nat.")
    ] = None,
    load: Annotated[
        float | None,
        Option("--load", metavar="X", help="Offered over capacity: 0.83, or 0.6 with nat."),
    ] = None,
    warmup: Annotated[
        str, Option("--warmup", metavar="TIME", help="Traffic before measuring starts.")
    ] = "6s",
    duration: Annotated[
        str, Option("--duration", metavar="TIME", help="How long each run is measured.")
    ] = "12s",
    bins: BinsOption = DEFAULT_BINS,
    interval: IntervalOption = "1s",
    baseline: Annotated[bool, Option(help="Also run the kernel's ECMP.")] = True,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Try the balancer on real TCP, in throwaway network namespaces.

    Nothing on this machine changes. Paths without a capacity average 50 Mbit/s.

    \b
    Example:
      flowsplit lab --paths fibre=100M,cable=50M --policy steady --policy ovs
    """
    from flowsplit.lab.experiment import run_lab
    from flowsplit.report.lab import page

    present(
        lambda progress: run_lab(
            paths=paths,
            policies=policies or ["steady"],
            mode=mode,
            flows=flows,
            load=load,
            warmup=warmup,
            duration=duration,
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
