"""`flowsplit host`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option


def host(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="It names the site's key.")],
    remove: Annotated[
        bool, Option("--remove", help="Take away everything that a stopped daemon installed.")
    ] = False,
    reload: Annotated[
        bool, Option("--reload", help="Have the running daemon read its config again.")
    ] = False,
) -> None:
    """Choose a border router for this machine, and for the addresses behind it.

    The borders are routers that run flowsplit with [announce]. Only new connections move. With no
    announcement, or no daemon, the machine routes as it did before.

    \b
    Example:
      flowsplit host /etc/flowsplit/host.toml
    """
    from flowsplit.linux.system import require_linux

    require_linux("flowsplit host")
    from flowsplit.host.commands import run_host

    run_host(config, remove=remove, reload=reload)
