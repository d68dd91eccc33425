"""How every command shows progress, warnings and its result."""

import importlib.util
import inspect
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from typer import Context

from flowsplit.core.errors import InputError
from flowsplit.core.output import check_writable, is_stream, printable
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
        check_writable(report, *inputs)
        write_report = _report_writer(report)  # before the work, in case it cannot be had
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
        write_report(page(result), report)
        say(f"Wrote {report}")


def _report_writer(report: Path) -> Callable[["Page", Path], None]:
    """The function that writes the format which the file's ending names. A pipe gets HTML."""
    ending = report.suffix.lower()
    if ending in (".pdf", ".svg"):
        if not importlib.util.find_spec("matplotlib"):
            fix = "Run `pip install '.[figures]'` in flowsplit's checkout, or write FILE.html."
            raise InputError("PDF and SVG need the package matplotlib", file=report, fix=fix)
        from flowsplit.report.vector import write_figures

        return write_figures
    if ending not in (".html", ".htm") and not is_stream(report):
        fix = "End its name in .html, or for the figures alone in .pdf or .svg."
        raise InputError("cannot tell which format to write", file=report, fix=fix)
    from flowsplit.report.html import write_html

    return write_html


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
