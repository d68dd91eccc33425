"""Runs `on_change`, from threads of its own, so that the daemon never waits for it."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Sequence
from contextlib import suppress

from flowsplit.live.status.state import Event

log = logging.getLogger("flowsplit")

_PATIENCE = 60.0
_AT_ONCE = 16
_HEAD_START = 1.0  # seconds for which a run holds up the next, so that quick ones keep their order


class Hooks:
    def __init__(self) -> None:
        self._room = threading.Semaphore(_AT_ONCE)
        self._last: threading.Thread | None = None

    def start(self, command: Sequence[str], event: Event) -> None:
        if not self._room.acquire(blocking=False):
            log.warning(f"on_change is not told that {event.path} is {event.state}: it still runs")
            return
        self._last = threading.Thread(
            target=self._run, args=(command, event, self._last), daemon=True
        )
        self._last.start()

    def _run(self, command: Sequence[str], event: Event, before: threading.Thread | None) -> None:
        if before:
            before.join(_HEAD_START)
        told = {"PATH": event.path, "STATE": event.state, "REASON": event.reason}
        environment = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
        environment |= {f"FLOWSPLIT_{key}": value for key, value in told.items()}
        try:
            with subprocess.Popen(
                command, env=environment, stdin=subprocess.DEVNULL, start_new_session=True
            ) as child:
                try:
                    if status := child.wait(_PATIENCE):
                        log.warning(f"on_change ended with status {status}")
                except subprocess.TimeoutExpired:
                    log.warning(f"on_change was ended after {_PATIENCE:.0f} s")
                    with suppress(OSError):
                        os.killpg(child.pid, signal.SIGKILL)
        except (OSError, ValueError) as error:
            log.warning(f"on_change did not run: {error}")
        finally:
            self._room.release()
