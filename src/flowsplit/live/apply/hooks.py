"""Runs `on_change`, from threads of its own, so that the daemon never waits for it."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress
from typing import IO

from flowsplit.linux.systemd import child_environment
from flowsplit.live.decide.desired import PathEvent

log = logging.getLogger("flowsplit")

_PATIENCE = 60.0  # seconds: enough to send a mail over a slow backup
_AT_ONCE = 16  # so that a flapping path cannot fill the router with processes
_HEAD_START = 1.0  # seconds for which a run holds up the next, so that quick ones keep their order
_LAST_WORDS = 2000  # bytes of its standard error that are logged


class Hooks:
    def __init__(self) -> None:
        self._room = threading.Semaphore(_AT_ONCE)
        self._last: threading.Thread | None = None

    def start(self, command: Sequence[str], event: PathEvent) -> None:
        if not self._room.acquire(blocking=False):
            log.warning(f"on_change is not told that {event.path} is {event.state}: it still runs")
            return
        self._last = threading.Thread(
            target=self._run, args=(command, event, self._last), daemon=True
        )
        self._last.start()

    def _run(
        self, command: Sequence[str], event: PathEvent, before: threading.Thread | None
    ) -> None:
        if before:
            before.join(_HEAD_START)
        try:
            # Not a pipe, which a program that it leaves running would hold open.
            with os.fdopen(os.memfd_create("on_change"), "rb") as errors:
                failure = _outcome(command, event, errors)
                errors.seek(max(errors.seek(0, os.SEEK_END) - _LAST_WORDS, 0))
                said = " ".join(errors.read().decode(errors="replace").split())
        except (OSError, ValueError) as error:
            failure = "did not run"
            said = str(error)
        finally:
            self._room.release()
        subject = f"on_change, told that {event.path} is {event.state},"
        if failure:
            log.warning(f"{subject} {failure}" + (f": {said}" if said else ""))
        elif said:
            log.info(f"{subject} said: {said}")


def _outcome(command: Sequence[str], event: PathEvent, errors: IO[bytes]) -> str:
    """How it failed, if it did."""
    told = {f"FLOWSPLIT_{key.upper()}": value for key, value in event._asdict().items()}
    with subprocess.Popen(
        command,
        env=child_environment() | told,
        stdin=subprocess.DEVNULL,
        stderr=errors,
        start_new_session=True,
    ) as child:
        try:
            status = child.wait(_PATIENCE)
        except subprocess.TimeoutExpired:
            with suppress(OSError):
                os.killpg(child.pid, signal.SIGKILL)
            return f"was ended after {_PATIENCE:.0f} s"
    if status < 0:
        return f"was killed by signal {-status}"
    return f"ended with status {status}" if status else ""
