"""`flowsplit drain`."""

from typing import Annotated

from typer import Argument, Option

from flowsplit.cli.options import JsonOption
from flowsplit.cli.output import present


def drain(
    path: Annotated[str, Argument(metavar="PATH", help="Its name, as status shows it.")],
    undo: Annotated[bool, Option("--undo", help="Bring the path back.")] = False,
    name: Annotated[
        str, Option("--name", metavar="NAME", help="The name in the daemon's config.")
    ] = "default",
    as_json: JsonOption = False,
) -> None:
    """Give a path no new connections, and let those that it has finish.

    \b
    Example:
      flowsplit drain lte
    """
    from flowsplit.live.commands.orders import drain_path
    from flowsplit.report.status import page

    present(lambda _: drain_path(path, undo=undo, name=name), page, as_json=as_json, report=None)
