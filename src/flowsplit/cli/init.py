"""`flowsplit init`."""

from pathlib import Path
from typing import Annotated

from typer import Argument

from flowsplit.cli.options import JsonOption
from flowsplit.cli.output import present


def init(
    config: Annotated[Path, Argument(metavar="CONFIG.toml", help="The file to write.")] = Path(
        "/etc/flowsplit/router.toml"
    ),
    as_json: JsonOption = False,
) -> None:
    """Write a first config for this router, and say what stands in its way.

    It overwrites nothing, changes no setting and sends no packet.

    \b
    Example:
      flowsplit init router.toml
    """
    from flowsplit.live.commands.init import init_router
    from flowsplit.report.setup import page

    present(lambda _: init_router(config), page, as_json=as_json, report=None)
