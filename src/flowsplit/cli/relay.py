"""`flowsplit relay`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def relay(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="The routers that it serves.")],
    init: Annotated[
        str | None,
        Option(
            "--init",
            metavar="ADDRESS",
            help="Pair one more router, and print the table for its config.",
        ),
    ] = None,
    prepare: Annotated[
        bool, Option("--prepare", help="Only set up MPTCP and the tunnels, which takes root.")
    ] = False,
    dry_run: Annotated[
        bool, Option("--dry-run", help="Change nothing; check the config and name its routers.")
    ] = False,
    reload: Annotated[
        bool, Option("--reload", help="Have the running relay read its config again.")
    ] = False,
    remove: Annotated[
        bool, Option("--remove", help="Take away the tunnels, which outlast the relay.")
    ] = False,
) -> None:
    """Be the far end of a router's bonded paths, on a server.

    ADDRESS is this machine's public one. `flowsplit status` shows what it does.

    \b
    Example:
      flowsplit relay /etc/flowsplit/relay.toml --init 203.0.113.5
    """
    from flowsplit.relay.server.main import run_relay

    sys.stdout.write(
        run_relay(config, init=init, prepare=prepare, dry_run=dry_run, reload=reload, remove=remove)
    )
