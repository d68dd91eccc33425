"""`flowsplit reproduce`."""

from typing import Annotated

from typer import Argument, Option

from flowsplit.cli.options import JsonOption, ReportOption, SeedOption
from flowsplit.cli.output import present


def reproduce(
    study: Annotated[
        str | None,
        Argument(metavar="STUDY", help="bins, thr, dmlb, esb or multihome. Default: all five."),
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Run less; intervals are wider.")] = False,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Set the papers' published results beside ours.

    \b
    Example:
      flowsplit reproduce bins --quick --report bins.html
    """
    from flowsplit.papers import reproduction
    from flowsplit.report.reproduction import page

    present(
        lambda progress: reproduction.reproduce(study, quick=quick, seed=seed, progress=progress),
        page,
        as_json=as_json,
        report=report,
    )
