"""`flowsplit agent`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def agent(
    config: Annotated[
        Path, Argument(metavar="CONFIG.toml", help="The shared key, and the links' capacities.")
    ],
    dry_run: Annotated[
        bool, Option("--dry-run", help="Change nothing; check this router and print the rules.")
    ] = False,
    remove: Annotated[
        bool, Option("--remove", help="Take away everything that a stopped agent installed.")
    ] = False,
    reload: Annotated[
        bool, Option("--reload", help="Have the running agent read its config again.")
    ] = False,
) -> None:
    """Send surges around full links, on a Linux router that runs FRR's OSPF.

    Run one on each router. When an agent stops, its detours run out within seconds and plain OSPF
    is left.

    \b
    Example:
      flowsplit agent /etc/flowsplit/agent.toml --dry-run
    """
    from flowsplit.linux.system import require_linux

    require_linux("flowsplit agent")
    from flowsplit.agent.commands import run_agent

    sys.stdout.write(run_agent(config, dry_run=dry_run, remove=remove, reload=reload).script)
