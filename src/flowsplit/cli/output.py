"""How every command shows progress, warnings and its result."""

import inspect
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from typer import Context

from flowsplit.core.output import check_writable, printable
from flowsplit.core.results import Progress, Result, no_progress

if TYPE_CHECKING:
    from flowsplit.report.page import Page

R = TypeVar("R", bound=Result)


def with_options(function: Callable[..., R], context: Context) -> Callable[[Progress], R]:
    """The public `function`, bound to those of the command's options that it has arguments for.

    An option has the name of its argument. One without a value leaves the argument's default.
    """
    arguments = inspect.signature(function).parameters
    given = {
        name: value
        for name, value in context.params.items()
        if name in arguments and value not in (None, (), [])
    }
    return lambda progress: function(**given, progress=progress)


def present(
    work: Callable[[Progress], R],
    page: Callable[[R], "Page"],
    *,
    as_json: bool,
    report: Path | None,
    inputs: Sequence[object] = (),
) -> None:
    """Do the `work` under a progress bar, then print its result and its `warnings`, if any.

    A report is never written over one of the `inputs`.
    """
    if report:
        from flowsplit.report.html import write_html  # before the work, in case it cannot be had

        check_writable(report, *inputs)
    with _progress_bar() as progress:
        result = work(progress)
    for warning in getattr(result, "warnings", ()):
        say(f"warning: {warning}")
    if as_json:
        sys.stdout.write(json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
    else:
        from flowsplit.report.terminal import print_page

        print_page(page(result))
    if report:
        write_html(page(result), report)
        say(f"Wrote {report}")


def say(message: str) -> None:
    """One line on standard error."""
    sys.stderr.write(printable(message) + "\n")


@contextmanager
def _progress_bar() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield no_progress
        return
    from rich.console import Console
    from rich.progress import BarColumn, TaskProgressColumn, TimeElapsedColumn
    from rich.progress import Progress as Bar

    columns = (BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    with Bar(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)
        yield lambda done: bar.update(task, completed=done, total=1 if done else None)
