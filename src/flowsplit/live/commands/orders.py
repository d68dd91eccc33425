"""Orders for the running daemon: files beside its state, which it looks at often, and a signal."""

import json
import os
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.output import whole_file
from flowsplit.linux.process import RUNTIME, hang_up
from flowsplit.live.config.files import runtime_file, state_file
from flowsplit.live.config.model import DEFAULT_NAME, read_config
from flowsplit.live.observe.drains import read_drained
from flowsplit.live.status.query import RouterStatus, router_status
from flowsplit.live.status.state import State, read_state

_PATIENCE = 60.0  # seconds: a slow router may take many over thousands of rules
_PAUSE = 0.05  # seconds between looks at the daemon's state: too short to notice


def drain_path(path: str, *, undo: bool = False, name: str = DEFAULT_NAME) -> RouterStatus:
    """Give the running balancer's `path` no new connections while another works, or `undo` that.

    The connections that it has go on. Returns the status once the daemon has complied.
    """
    status = router_status(name)
    if not status.running:
        raise InputError("the daemon is not running", fix="Start it first.")
    if path not in (known := [each.name for each in status.paths]):
        raise unknown("path", path, known)
    drained = read_drained(name) - {path} if undo else read_drained(name) | {path}
    file = runtime_file(name, "drained")
    try:
        with whole_file(file) as stream:
            os.fchmod(stream.fileno(), 0o644)
            stream.write(json.dumps(sorted(drained)).encode())
    except InputError as error:
        raise InputError(error.cause, file=file, fix="Use sudo.") from None
    _await(name, lambda state: any(p.name == path and p.drained != undo for p in state.paths))
    return router_status(name)


def confirm_trial(name: str) -> None:
    try:
        runtime_file(name, "trial").unlink()
    except FileNotFoundError:
        raise InputError("there is no trial to confirm", fix="It may have run out.") from None
    except OSError as error:
        raise InputError(f"cannot confirm: {error.strerror}", fix="Use sudo.") from None


def reload_daemon(file: Path) -> str:
    """Have the daemon that runs `file` read it again, and raise its error if it refuses. Returns
    the instance's name."""
    before = state_running(file) or read_state(state_file(read_config(file).name))
    if not before:
        raise InputError("the daemon is not running", fix="Start it first.")
    hang_up(before.process)
    if error := _await(before.name, lambda state: state.reloads > before.reloads).reload_error:
        raise InputError(f"not reloaded, so the old config still runs: {error}")
    return before.name


def state_running(file: Path) -> State | None:
    """That of the instance which was started with this file, whatever the file says now."""
    for path in RUNTIME.glob("*.json"):
        with suppress(InputError):
            if (state := read_state(path)) and state.config_file == str(file.absolute()):
                return state
    return None


def _await(name: str, has_complied: Callable[[State], bool]) -> State:
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        if (state := read_state(state_file(name))) and has_complied(state):
            return state
        if not state or state.is_stale():
            break
        time.sleep(_PAUSE)
    fix = "Restart it: it has stalled, or is older than this command."
    raise InputError("the daemon has not taken the order", fix=fix)
