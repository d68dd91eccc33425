"""`flowsplit status`."""

import json
import sys
import time
from contextlib import suppress
from typing import Annotated

from typer import Argument, Option

from flowsplit.cli.options import JsonOption
from flowsplit.cli.output import present

_REFRESH = 1.0


def status(
    name: Annotated[
        str,
        Argument(
            metavar="NAME", help="The name in the daemon's config, or a copy of its state file."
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
    """See what the running balancer is doing.

    \b
    Example:
      flowsplit status --flow 'tcp 192.168.1.20:40000 198.51.100.7:443'
    """
    from flowsplit.live.status.query import router_status
    from flowsplit.report.status import page

    if not watch:
        present(lambda _: router_status(name, flow=flow), page, as_json=as_json, report=None)
        return
    from rich.console import Console

    from flowsplit.report.terminal import print_page

    console = Console(highlight=False)
    with suppress(KeyboardInterrupt):
        while True:
            result = router_status(name, flow=flow)
            if as_json:
                sys.stdout.write(json.dumps(result.to_dict()) + "\n")
                sys.stdout.flush()
            else:
                with console:  # buffered, so that the screen does not flicker
                    console.clear()
                    print_page(page(result), console)
            time.sleep(_REFRESH)
