"""`flowsplit compare`."""

from typing import Annotated

from typer import Argument, Option

from flowsplit.cli.options import (
    BinsOption,
    ColumnOption,
    DelaysOption,
    DstOption,
    FieldsOption,
    HashOption,
    JsonOption,
    PathsOption,
    PolicyOption,
    ReadAsOption,
    ReportOption,
    SamplingOption,
    SeedOption,
    SrcOption,
)
from flowsplit.cli.output import present
from flowsplit.core.limits import DEFAULT_BINS


def compare(
    file: Annotated[
        list[str] | None,
        Argument(
            metavar="FILE",
            help="Captures or flow exports, or a folder of them; - is standard input."
            " Default: synthetic traffic.",
        ),
    ] = None,
    paths: PathsOption = "4",
    policy: PolicyOption = None,
    model: Annotated[
        str | None,
        Option(
            "--model",
            metavar="poisson[:key=value,...]",
            help="Simulate flows instead, such as poisson:erlangs=100,seconds=300000.",
        ),
    ] = None,
    bins: BinsOption = DEFAULT_BINS,
    interval: Annotated[
        str | None,
        Option(
            "--interval",
            metavar="TIME",
            help="Time between decisions, such as 80ms. Default: 1s, or more for long flow logs.",
        ),
    ] = None,
    seed: SeedOption = 0,
    trials: Annotated[
        int, Option("--trials", metavar="N", help="Repeat with N hash seeds and show the spread.")
    ] = 1,
    hash_name: HashOption = "jhash",
    fields: FieldsOption = "5-tuple",
    delays: DelaysOption = None,
    outage: Annotated[
        list[str] | None,
        Option(
            "--outage",
            metavar="PATH=FROM-TO",
            help="Fail a path for a while, such as lte=10s-30s. Repeatable.",
        ),
    ] = None,
    src: SrcOption = None,
    dst: DstOption = None,
    column: ColumnOption = None,
    sampling: SamplingOption = None,
    read_as: ReadAsOption = None,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Show how each policy would split traffic at one router.

    \b
    Example:
      flowsplit compare uplink.pcap --paths fibre=1G,lte=50M --src 10.0.0.0/8
    """
    from flowsplit.compare import comparison
    from flowsplit.report.comparison import page

    present(
        lambda progress: comparison.compare(
            file or None,
            model=model,
            paths=paths,
            policies=policy,
            bins=bins,
            interval=interval,
            seed=seed,
            trials=trials,
            hash=hash_name,
            fields=fields,
            delays=delays,
            outages=outage or (),
            src=src or (),
            dst=dst or (),
            columns=column,
            sampling=sampling,
            read_as=read_as,
            progress=progress,
        ),
        page,
        as_json=as_json,
        report=report,
        inputs=file or (),
    )
