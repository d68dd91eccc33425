"""`flowsplit sweep`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Context, Option

from flowsplit.cli.options import JsonOption, ReportOption
from flowsplit.cli.output import present, say, with_options


def sweep(
    context: Context,
    scenario: Annotated[
        Path, Argument(metavar="SCENARIO.toml", help="The engine, its settings and the grid.")
    ],
    output: Annotated[
        Path | None,
        Option("--output", metavar="FILE", help="Write every measure to a .csv, .tsv or .parquet."),
    ] = None,
    per_seed: Annotated[
        Path | None,
        Option("--per-seed", metavar="FILE", help="Write a table with a row for each single run."),
    ] = None,
    store: Annotated[
        Path | None,
        Option(
            "--store",
            metavar="FILE",
            help="Where finished runs are kept. Default: SCENARIO.results.jsonl.",
        ),
    ] = None,
    jobs: Annotated[
        int | None, Option("--jobs", metavar="N", help="Local processes. Default: one per core.")
    ] = None,
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    as_json: JsonOption = False,
    report: ReportOption = None,
) -> None:
    """Run another command over a grid of settings, with confidence intervals.

    Finished runs are kept, so a sweep that is stopped or extended goes on where it was.

    \b
    Example:
      flowsplit sweep examples/sweep-flows.toml --output results.csv
    """
    from flowsplit.report.sweep import page
    from flowsplit.sweeps import runner

    inputs = (scenario, output, per_seed, store or runner.default_store(scenario))
    present(
        with_options(runner.sweep, context), page, as_json=as_json, report=report, inputs=inputs
    )
    for table in filter(None, (output, per_seed)):
        say(f"Wrote {table}")
