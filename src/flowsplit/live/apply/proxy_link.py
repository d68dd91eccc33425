"""Starts the proxy's process, or finds the one that runs, and talks to it."""

import socket
import subprocess
import sys
from contextlib import suppress

from flowsplit.linux.systemd import child_environment
from flowsplit.live.config.files import runtime_file
from flowsplit.relay import control
from flowsplit.relay.control import ProxyOrders, ProxyReport

_RESTART_AFTER = 2.0  # seconds, so that a proxy which cannot start costs little
# It finds the package wherever this process did.
_MAIN = (
    "import sys; sys.path[:0] = sys.argv[3:];"
    "from flowsplit.relay.proxy.main import main; main(*sys.argv[1:3])"
)


class ProxyLink:
    def __init__(self, name: str) -> None:
        self._file = str(runtime_file(name, "proxy"))
        self._channel: socket.socket | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._next_start = 0.0
        self._orders: ProxyOrders | None = None

    def close(self) -> None:
        """The proxy goes on."""
        if self._channel:
            self._channel.close()
        self._channel = None
        self._orders = None

    def order(self, now: float, orders: ProxyOrders, port: int) -> bool:
        """Returns whether a proxy is there to take them."""
        if not (self._channel or self._connect()):
            self._start(now, port)
        elif orders != self._orders and self._send(orders):
            self._orders = orders
        return self._channel is not None

    def dismiss(self) -> None:
        if self._channel or self._connect():
            self._send(None)
        self.close()

    def reports(self) -> list[ProxyReport]:
        """Those that have come since the last call."""
        reports = []
        while self._channel:
            try:
                data = self._channel.recv(control.LONGEST_MESSAGE)
            except BlockingIOError:
                break
            except OSError:
                data = b""
            if data and (fields := control.decode(data)):
                reports.append(ProxyReport.from_fields(fields))
            else:
                self.close()
        return reports

    def _connect(self) -> bool:
        channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
        if channel.connect_ex(self._file):
            channel.close()
            return False
        self._channel = channel
        return True

    def _send(self, orders: ProxyOrders | None) -> bool:
        with suppress(OSError):
            return bool(self._channel and self._channel.send(control.encode(orders)))
        return False

    def _start(self, now: float, port: int) -> None:
        starting = self._child and self._child.poll() is None
        if not starting and now >= self._next_start:
            self._next_start = now + _RESTART_AFTER
            self._child = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _MAIN, self._file, str(port), *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=child_environment(),
                start_new_session=True,
            )
