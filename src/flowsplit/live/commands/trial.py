"""`--try`: a config that is undone unless its owner confirms it in time."""

import logging
import math

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_time
from flowsplit.live.commands.configs import ConfigSource, installed_before
from flowsplit.live.config.files import runtime_file

log = logging.getLogger("flowsplit")


class Trial:
    """Until one is confirmed, every config that this process loads is on trial. It was started at
    a terminal, whose closing sends the same signal as an order to reload."""

    def __init__(self, source: ConfigSource, seconds: float) -> None:
        self.way_back = installed_before(source)
        self.deadline = math.inf
        self._seconds = seconds
        self._flag = runtime_file(source.config.name, "trial")
        self._undone: set[str] = set()

    @property
    def running(self) -> bool:
        return self.deadline < math.inf

    def check(self, source: ConfigSource) -> None:
        if source.text in self._undone:
            fix = "Edit it, or stop this daemon and --try it again."
            raise InputError("this config was tried and undone", file=source.file, fix=fix)

    def begin(self, now: float, source: ConfigSource) -> None:
        """A reload during a trial does not prolong it."""
        if not self.running:
            self._flag.touch()
            self.deadline = now + self._seconds
            command = f"flowsplit run {source.file} --confirm"
            log.info(f"undoing this in {show_time(self._seconds)}, unless you run: {command}")

    def is_confirmed(self) -> bool:
        return self.running and not self._flag.exists()

    def undo(self, source: ConfigSource) -> None:
        log.warning("the trial was not confirmed, so it is undone")
        self._undone.add(source.text)
        self._flag.unlink(missing_ok=True)
        self.deadline = math.inf
