"""`--try`: a config that is undone unless its owner confirms it in time."""

import logging
import math

from flowsplit.core.errors import InputError
from flowsplit.core.units import show_time
from flowsplit.live.commands.configs import ConfigSource, installed_before

log = logging.getLogger("flowsplit")


class Trial:
    """The trial of every config that this process loads, until one is confirmed. That includes
    reloads, since closing the terminal that started it sends the same signal."""

    def __init__(self, source: ConfigSource, seconds: float) -> None:
        self.way_back = installed_before(source)
        self.deadline = math.inf
        self._seconds = seconds
        self._undone: set[str] = set()

    @property
    def running(self) -> bool:
        return self.deadline < math.inf

    def check(self, source: ConfigSource) -> None:
        if source.text in self._undone:
            fix = "Edit it, or stop this daemon and --try it again."
            raise InputError("this config was tried and undone", file=source.file, fix=fix)

    def begin(self, now: float, source: ConfigSource) -> None:
        """Start the clock, unless it runs: a reload does not prolong a trial."""
        if not self.running:
            self.deadline = now + self._seconds
            command = f"flowsplit run {source.file} --confirm"
            log.info(f"undoing this in {show_time(self._seconds)}, unless you run: {command}")

    def undo(self, source: ConfigSource) -> None:
        log.warning("the trial was not confirmed, so it is undone")
        self._undone.add(source.text)
        self.deadline = math.inf
