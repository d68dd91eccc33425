"""`flowsplit status`."""

import json
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from flowsplit.cli.options import JsonOption
from flowsplit.cli.output import present
from flowsplit.core.errors import InputError
from flowsplit.core.results import Result

if TYPE_CHECKING:
    from flowsplit.report.page import Page

_REFRESH = 1.0  # seconds, as the daemon's usual interval


def status(
    name: Annotated[
        str,
        Argument(
            metavar="NAME",
            help="The name in the balancer's config, `agent`, or a copy of a state file.",
        ),
    ] = "default",
    flow: Annotated[
        str | None,
        Option(
            "--flow", metavar="'PROTO SRC:PORT DST:PORT'", help="Show this flow's bin and path."
        ),
    ] = None,
    watch: Annotated[
        bool, Option("--watch", help="Refresh every second; with --json, a line each time.")
    ] = False,
    as_json: JsonOption = False,
) -> None:
    """See what the running balancer or agent is doing.

    \b
    Example:
      flowsplit status --flow 'tcp 192.168.1.20:40000 198.51.100.7:443'
    """
    if not watch:
        result, page = _read(name, flow)
        present(lambda _: result, page, as_json=as_json, report=None)
        return
    from rich.console import Console

    from flowsplit.report.terminal import print_page

    console = Console(highlight=False)
    with suppress(KeyboardInterrupt):
        while True:
            result, page = _read(name, flow)
            if as_json:
                sys.stdout.write(json.dumps(result.to_dict()) + "\n")
                sys.stdout.flush()
            else:
                with console:  # buffered, so that the screen does not flicker
                    console.clear()
                    print_page(page(result), console)
            time.sleep(_REFRESH)


def _read(name: str, flow: str | None) -> tuple[Result, Callable[[Any], "Page"]]:
    """The balancer's status, or where there is none by that name, the agent's."""
    from flowsplit import router_status
    from flowsplit.report import status

    try:
        return router_status(name, flow=flow), status.page
    except InputError as no_balancer:
        from flowsplit import agent_status
        from flowsplit.report import agent

        is_file = name.endswith(".json")
        if flow or not (is_file or name in ("default", "agent")):
            raise
        try:
            return agent_status(name if is_file else None), agent.page
        except InputError as no_agent:
            raise (no_agent if name == "agent" else no_balancer) from None
