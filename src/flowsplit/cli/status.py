"""`flowsplit status`."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

from typer import Argument, Option

import flowsplit
from flowsplit.cli.options import JsonOption
from flowsplit.cli.output import present
from flowsplit.core.results import Result
from flowsplit.core.specs import load

if TYPE_CHECKING:
    from flowsplit.report.page import Page

_REFRESH = 1.0  # seconds, as the daemon's usual interval


class _DaemonKind(NamedTuple):
    function: str  # of the public API
    report: str  # the module in report/
    options: set[str]


_DAEMONS = {
    "balancer": _DaemonKind("router_status", "status", {"flow", "since"}),
    "agent": _DaemonKind("agent_status", "agent", {"flow", "since"}),
    "relay": _DaemonKind("relay_status", "relay", {"since"}),
    "host": _DaemonKind("host_status", "host", {"since"}),
}


def status(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="A balancer's name, `agent`, `relay`, `host`, or a copy of a state file.",
        ),
    ] = "default",
    flow: Annotated[
        str | None,
        Option(
            "--flow", metavar="'PROTO SRC:PORT DST:PORT'", help="Show this flow's bin and path."
        ),
    ] = None,
    since: Annotated[
        str | None,
        Option("--since", metavar="TIME", help="List every event of this time, such as 12h."),
    ] = None,
    watch: Annotated[
        bool, Option("--watch", help="Refresh every second; with --json, a line each time.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """See what the running balancer, agent, relay or host is doing, and what has happened.

    \b
    Example:
      flowsplit status --flow 'tcp 192.168.1.20:40000 198.51.100.7:443'
    """
    if not watch:
        result, page = _read(name, flow=flow, since=since)
        present(lambda _: result, page, as_json=as_json, report=None)
        return
    from rich.console import Console

    from flowsplit.report.terminal import print_page

    console = Console(highlight=False)
    with suppress(KeyboardInterrupt):
        while True:
            result, page = _read(name, flow=flow, since=since)
            if as_json:
                sys.stdout.write(json.dumps(result.to_dict()) + "\n")
                sys.stdout.flush()
            else:
                with console:  # buffered, so that the screen does not flicker
                    console.clear()
                    print_page(page(result), console)
            time.sleep(_REFRESH)


def _read(name: str, **options: str | None) -> tuple[Result, Callable[[Any], "Page"]]:
    """The status of the daemon that `name` means, and the function that lays it out.

    A balancer may have any name. Without one, a file or "default" is whichever daemon has run.
    """
    from flowsplit.service.instance import NoState
    from flowsplit.service.saved import DamagedFile

    is_file = name.endswith(".json")
    given = {key: value for key, value in options.items() if value is not None}
    refusal = None
    for kind, daemon in _DAEMONS.items():
        if not (kind == "balancer" or is_file or name in ("default", kind)):
            continue
        if not given.keys() <= daemon.options:
            continue
        source = name if kind == "balancer" or is_file else None
        try:
            result = getattr(flowsplit, daemon.function)(source, **given)
        except (NoState, DamagedFile) as error:
            refusal = error if name == kind or not refusal else refusal
        else:
            return result, load(f"flowsplit.report.{daemon.report}:page")
    assert refusal
    raise refusal
