"""One instance of a daemon as others find it: its files, its lock, and how to ask it things."""

import errno
import json
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from flowsplit.core.errors import InputError
from flowsplit.linux.process import living_process
from flowsplit.service import control
from flowsplit.service.control import NotListening
from flowsplit.service.events import Event, read_events
from flowsplit.service.saved import give_to_folders_owner, read_saved

log = logging.getLogger("flowsplit")

_ORDER_PATIENCE = 60.0  # seconds: a slow router may take many over thousands of rules
_QUESTION_PATIENCE = 1.0  # seconds; a daemon that takes longer has stalled, and its files must do
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)


class NoState(InputError):
    """No daemon of the kind that was asked about has run here."""


class NotRunning(InputError):
    """There is no daemon to take an order."""


@dataclass(frozen=True)
class Instance:
    folder: Path  # under /run
    name: str

    @classmethod
    def of_state_file(cls, path: Path) -> Self:
        """The instance that writes this state file, or of whose state it is a copy."""
        return cls(path.parent, path.name.removesuffix(".json"))

    @classmethod
    def all_in(cls, folder: Path) -> list[Self]:
        """Those that run there or have left their state. On a full disk one may have no file."""
        names = {file.stem for kind in ("json", "sock") for file in folder.glob(f"*.{kind}")}
        return [cls(folder, name) for name in sorted(names)]

    @property
    def state_file(self) -> Path:
        return self.runtime_file("json")

    @property
    def event_file(self) -> Path:
        """Each kind of daemon has its own, even if their instances have one name."""
        return lasting_folder() / f"{self.folder.name}.{self.name}.events.jsonl"

    def runtime_file(self, kind: str) -> Path:
        """One of its files that last until a reboot."""
        return self.folder / f"{self.name}.{kind}"

    def state(self) -> bytes | None:
        """Its state as JSON: from the daemon if that answers, else as it was last saved."""
        with suppress(NotListening):
            if text := self.ask("state"):
                return str(text).encode()
        return read_saved(self.state_file)

    def events(self, seconds: float) -> tuple[Event, ...]:
        """Its events of the last `seconds`, whether or not it runs."""
        try:
            events = [Event(*fields) for fields in self.ask("events")]
        except NotListening:
            events = read_events(self.event_file)
        return tuple(event for event in events if event.time >= time.time() - seconds)

    def order(self, command: str, **arguments: object) -> None:
        """Have the daemon carry out an order. Returns once its state shows the outcome."""
        try:
            control.ask(self.runtime_file("sock"), command, arguments, _ORDER_PATIENCE)
        except NotListening:
            if self._is_running():
                raise
            raise NotRunning("the daemon is not running", fix="Start it first.") from None

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep any other process from running or removing this instance. The kernel lets go
        however the process ends."""
        path = self.runtime_file("lock")
        descriptor = _open_lock(path)
        if descriptor is None:
            yield
            return
        with os.fdopen(descriptor, "rb") as lock:
            if not _take(descriptor, path):
                holder = lock.read().decode(errors="replace") or "unknown"
                fix = "Stop it first, or send it SIGHUP to reload its config."
                raise InputError(f"flowsplit is already running, as process {holder}", fix=fix)
            with suppress(OSError):  # the number is only for the message above
                os.ftruncate(descriptor, 0)
                os.write(descriptor, str(os.getpid()).encode())
            try:
                yield
            finally:
                with suppress(OSError):
                    path.unlink()
                    path.parent.rmdir()  # which stays while it holds any state

    def ask(self, question: str, **arguments: object) -> Any:
        """The running daemon's answer. Raises `NotListening` if it gives none."""
        return control.ask(self.runtime_file("sock"), question, arguments, _QUESTION_PATIENCE)

    def _is_running(self) -> bool:
        """Whether the process that last saved its state still lives."""
        with suppress(ValueError, KeyError, TypeError):
            return bool(living_process(json.loads(read_saved(self.state_file) or b"")["process"]))
        return False


def lasting_folder() -> Path:
    """Where the daemons keep what outlasts a reboot. systemd names it for a service."""
    return Path(os.environ.get("STATE_DIRECTORY", "/var/lib/flowsplit"))


def discard(*files: Path) -> None:
    """Delete these files if they exist. One that cannot be deleted is only warned of."""
    for file in files:
        try:
            if os.path.lexists(file):
                file.unlink()
        except OSError as error:
            log.warning(f"warning: {file} cannot be deleted: {error.strerror}")


def _open_lock(path: Path) -> int | None:
    """The lock file's descriptor. None if the disk has no room for one: then nobody holds it, and
    to work without is better than not to work."""
    try:
        path.parent.mkdir(exist_ok=True)
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    except OSError as error:
        if error.errno not in _NO_ROOM:
            fix = "Run as root, or with the systemd unit."
            raise InputError(f"cannot write: {error.strerror}", file=path.parent, fix=fix) from None
        with suppress(OSError):
            return os.open(path, os.O_RDONLY | os.O_NOFOLLOW)
        return None
    give_to_folders_owner(descriptor, path.parent)
    return descriptor


def _take(descriptor: int, path: Path) -> bool:
    """Try to lock the open file. That fails, too, if its last holder has just deleted it."""
    import fcntl  # not on Windows, where a state file can still be read

    with suppress(OSError):
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return os.path.samestat(os.fstat(descriptor), path.stat())
    return False
