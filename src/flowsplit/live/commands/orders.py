"""Orders for the running daemon, which go by its control socket."""

from contextlib import suppress
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.live.config.files import RUNTIME, router_instance
from flowsplit.live.config.model import DEFAULT_NAME, read_config
from flowsplit.live.saved.state import latest_state
from flowsplit.live.status.query import RouterStatus, router_status
from flowsplit.service.instance import Instance, NotRunning


def drain_path(path: str, *, undo: bool = False, name: str = DEFAULT_NAME) -> RouterStatus:
    """Give the running balancer's `path` no new connections while another works, or `undo` that.

    The connections that it has go on. Returns the status once the daemon has complied.
    """
    router_instance(name).order("drain", path=path, undo=undo)
    return router_status(name)


def confirm_trial(file: Path) -> str:
    """Keep the config that is on trial. Returns the instance's name."""
    name = name_running(file) or read_config(file).name
    try:
        router_instance(name).order("confirm")
    except NotRunning:
        raise InputError("there is no trial to confirm", fix="It may have run out.") from None
    return name


def reload_daemon(file: Path) -> str:
    """Have the daemon that runs `file` read it again, and raise its error if it refuses. Returns
    the instance's name."""
    name = name_running(file) or read_config(file).name
    router_instance(name).order("reload")
    return name


def name_running(file: Path) -> str | None:
    """The name of the instance that was started with this file, whatever the file says now."""
    for instance in Instance.all_in(RUNTIME):
        with suppress(InputError):
            if (state := latest_state(instance)) and state.config_file == str(file.absolute()):
                return state.name
    return None
