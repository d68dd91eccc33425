"""What a service tells systemd: sd_notify(3). Where systemd did not start it, nothing happens."""

import math
import os
import socket
from contextlib import suppress

_SIGNS_OF_LIFE = 4  # in each of the watchdog's periods, so that a late one does no harm
_VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID")


class Supervisor:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self._every = int(os.environ.get("WATCHDOG_USEC", 0)) / 1e6 / _SIGNS_OF_LIFE
        self.due = 0.0 if self._every else math.inf  # when to call `alive` next

    @property
    def present(self) -> bool:
        return bool(self._address)

    def ready(self) -> None:
        self._notify("READY=1")

    def status(self, text: str) -> None:
        """Set the line that `systemctl status` shows."""
        self._notify(f"STATUS={' '.join(text.split())}")

    def alive(self, now: float) -> None:
        """Feed the watchdog. Call it from the main loop, so that one which hangs is restarted."""
        if now >= self.due:
            self.due = now + self._every
            self._notify("WATCHDOG=1")

    def _notify(self, message: str) -> None:
        if self._address:
            with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
                channel.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)


def child_environment() -> dict[str, str]:
    """This process's environment, less what would let a child speak for the service."""
    return {name: value for name, value in os.environ.items() if name not in _VARIABLES}
