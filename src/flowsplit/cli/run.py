"""`flowsplit run`."""

import logging
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from flowsplit.cli.output import say


def run(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="The mode and the paths.")],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Change nothing; print a summary and the commands.")
    ] = False,
    remove: Annotated[
        bool, Option("--remove", help="Take away everything that an earlier run installed.")
    ] = False,
    trial: Annotated[
        str | None,
        Option("--try", metavar="TIME", help="Undo it all after this time, unless confirmed."),
    ] = None,
    confirm: Annotated[bool, Option("--confirm", help="Keep what --try is running.")] = False,
    reload: Annotated[
        bool, Option("--reload", help="Have the daemon read the config again; fail if it refuses.")
    ] = False,
    dnsmasq: Annotated[
        bool, Option("--dnsmasq", help="Print dnsmasq's lines for the rules by domain.")
    ] = False,
    guard: Annotated[
        bool,
        Option("--guard", help="Only masquerade and block what is refused: for early boot."),
    ] = False,
    verbose: Annotated[
        bool, Option("--verbose", help="Also log moves that only steer new flows.")
    ] = False,
) -> None:
    """Balance this Linux router's traffic over its paths.

    SIGHUP reloads the config too. When the daemon stops, traffic keeps its paths until --remove.

    \b
    Example:
      flowsplit run examples/router-two-providers.toml --dry-run
    """
    from flowsplit.linux.system import require_linux

    require_linux("flowsplit run")
    from flowsplit.live.commands.run import run_router

    if verbose:
        logging.getLogger("flowsplit").setLevel(logging.DEBUG)
    if dnsmasq:
        from flowsplit.live.commands.summary import dnsmasq_config

        sys.stdout.write(dnsmasq_config(config))
        return
    result = run_router(
        config,
        dry_run=dry_run,
        remove=remove,
        trial=trial,
        confirm=confirm,
        guard=guard,
        reload=reload,
    )
    sys.stdout.write(result.script)
    sys.stdout.flush()
    for warning in result.warnings:
        say(f"warning: {warning}")
