"""Orders for the running daemon. They are files beside its state, which it looks at often."""

import json
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.output import whole_file
from flowsplit.live.config.model import DEFAULT_NAME
from flowsplit.live.kernel.system import comes_true
from flowsplit.live.status.query import RouterStatus, router_status
from flowsplit.live.status.state import state_file

_PATIENCE = 10.0


def order_file(name: str, kind: str) -> Path:
    """`kind` is drained, trial (there until it is confirmed) or config (the last that was kept)."""
    return state_file(name).with_suffix(f".{kind}")


class Drains:
    """The paths that are drained. That lasts through restarts, but not through a reboot."""

    def __init__(self, name: str) -> None:
        self._path, self._seen = order_file(name, "drained"), (0, 0)

    def changed(self) -> bool:
        seen, self._seen = self._seen, (0, 0)
        with suppress(OSError):
            self._seen = (found := self._path.stat()).st_ino, found.st_mtime_ns
        return seen != self._seen

    def names(self) -> set[str]:
        try:
            return set(map(str, json.loads(self._path.read_bytes())))
        except (OSError, ValueError, TypeError):
            return set()

    def write(self, names: set[str]) -> None:
        try:
            with whole_file(self._path) as stream:
                stream.write(json.dumps(sorted(names)).encode())
        except InputError as error:
            raise InputError(error.cause, file=self._path, fix="Use sudo.") from None
        self._path.chmod(0o644)


def drain_path(path: str, *, undo: bool = False, name: str = DEFAULT_NAME) -> RouterStatus:
    """Give the running balancer's `path` no new connections while another works, or `undo` that.

    The connections that it has go on. Returns the status once the daemon has complied.
    """
    status, drains = router_status(name), Drains(name)
    if not status.running:
        raise InputError("the daemon is not running", fix="Start it first.")
    if path not in (known := [each.name for each in status.paths]):
        raise unknown("path", path, known)
    drains.write(drains.names() - {path} if undo else drains.names() | {path})
    _await(lambda: any(p.name == path and p.drained != undo for p in router_status(name).paths))
    return router_status(name)


def confirm_trial(name: str) -> None:
    try:
        order_file(name, "trial").unlink()
    except FileNotFoundError:
        raise InputError("there is no trial to confirm", fix="It may have run out.") from None
    except OSError as error:
        raise InputError(f"cannot confirm: {error.strerror}", fix="Use sudo.") from None


def _await(condition: Callable[[], bool]) -> None:
    if not comes_true(condition, _PATIENCE, 0.05):
        fix = "Restart it, if it is older than this command."
        raise InputError("the daemon has not taken the order", fix=fix)
