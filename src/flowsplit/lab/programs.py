"""Running a program to its end, and waiting for what a namespace's processes do."""

import subprocess
import time
from collections.abc import Callable
from pathlib import Path

from flowsplit.linux.system import KernelError

_PATIENCE = 60.0  # seconds; the lab's commands take milliseconds, so this one has hung


def execute(*command: str, text: str = "") -> str:
    """The output of `command`, given `text` as its input."""
    try:
        # In a session of its own, Ctrl-C cannot cut a change short.
        done = subprocess.run(
            command,
            input=text,
            capture_output=True,
            errors="replace",
            timeout=_PATIENCE,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise KernelError(str(error)) from None
    if done.returncode:
        shown = " ".join((Path(command[0]).name, *command[1:]))
        raise KernelError(f"`{shown}` failed: {' '.join(done.stderr.split()).rstrip('.')}")
    return done.stdout


def comes_true(condition: Callable[[], bool], seconds: float, pause: float) -> bool:
    """Whether `condition` comes true within `seconds`, asked again after each `pause`."""
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(pause)
    return True
