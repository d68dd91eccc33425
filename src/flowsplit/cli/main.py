"""The `flowsplit` command.

Command modules import their engines inside the function, so that `--help` stays quick.
"""

import atexit
import gc
import io
import logging
import os
import sys
from contextlib import suppress
from typing import Annotated

import typer

from flowsplit.cli.output import say
from flowsplit.core.errors import InputError
from flowsplit.core.specs import load

# Each is the function of that name in the module of that name.
COMMANDS = (
    "compare",
    "simulate",
    "network",
    "dimension",
    "multihome",
    "sweep",
    "reproduce",
    "init",
    "run",
    "status",
    "drain",
    "agent",
    "relay",
    "host",
    "lab",
)

_NOT_ON_ROUTERS = {"jinja2", "loky", "numba", "plotly", "polars", "scipy", "tomli_w", "zstandard"}


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        typer.echo(f"flowsplit {version('flowsplit')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Find out how unevenly your links share traffic, pick the policy that fixes it, and run
    that policy on a Linux router.

    \b
    Example:
      flowsplit compare uplink.pcap --paths 4
    """


def build_app(commands: tuple[str, ...] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in commands:
        app.command(name)(load(f"flowsplit.cli.{name}:{name}"))
    return app


class _ToStandardError(logging.Handler):
    """Logs to whatever `sys.stderr` is then, since a progress bar replaces it while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        with suppress(OSError):  # a daemon outlives the terminal that started it
            say(self.format(record))


def _start_quickly() -> None:
    """Spare the imports of NumPy and Numba their idle threads and futile garbage collections."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        arguments = sys.argv[1:]
        _start_quickly()
        if isinstance(sys.stdout, io.TextIOWrapper):  # names need not fit the terminal's encoding
            sys.stdout.reconfigure(errors="backslashreplace")
    log = logging.getLogger("flowsplit")
    log.handlers = [_ToStandardError()]
    log.setLevel(logging.INFO)
    wanted = tuple(name for name in COMMANDS if arguments[:1] == [name])
    try:
        build_app(wanted or COMMANDS)(arguments, prog_name="flowsplit")
    except InputError as error:
        say(f"error: {error}")
        sys.exit(2)
    except ModuleNotFoundError as error:
        if (package := str(error.name).partition(".")[0]) not in _NOT_ON_ROUTERS:
            raise
        say(
            f"error: this needs the package {package}, which the install for routers leaves out."
            " Run `pip install .` in flowsplit's checkout, here or on another machine."
        )
        sys.exit(2)
