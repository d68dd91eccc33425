"""Starts the proxy's process, or finds the one that runs, and talks to it."""

import os
import signal
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from flowsplit.linux.systemd import child_environment
from flowsplit.live.config.files import runtime_file
from flowsplit.relay import control
from flowsplit.relay.control import ProxyOrders, ProxyReport

_RESTART_AFTER = 2.0  # seconds, so that a proxy which cannot start costs little
_FROZEN_AFTER = 15.0  # seconds without a report: far longer than a busy router keeps it waiting
_CREDENTIALS = struct.Struct("3i")  # ucred: process, user, group
# It finds the package wherever this process did.
_MAIN = (
    "import sys; sys.path[:0] = sys.argv[3:];"
    "from flowsplit.relay.proxy.main import main; main(*sys.argv[1:3])"
)


class ProxyLink:
    def __init__(self, name: str) -> None:
        # A proxy that speaks version 1 has a socket of its own. Left alone, it carries its
        # connections to their end, and then ends by itself.
        self._file = runtime_file(name, f"proxy{control.VERSION}")
        self._first_file = runtime_file(name, "proxy")
        self._channel: socket.socket | None = None
        self._child: subprocess.Popen[bytes] | None = None
        self._next_start = 0.0
        self._orders: ProxyOrders | None = None
        self.tunnel_keys: dict[int, str] = {}  # kept out of the reports, which are saved and shown
        self._silence = 0.0  # seconds since its last report, in which this daemon was running
        self._last_order: float | None = None

    @property
    def is_connected(self) -> bool:
        return self._channel is not None

    def close(self) -> None:
        """Hang up. The proxy goes on."""
        if self._channel:
            self._channel.close()
        self._channel = None
        self._orders = None
        self._silence = 0.0

    def order(self, now: float, orders: ProxyOrders, port: int) -> None:
        """See that a proxy runs, and has these orders. One that has frozen is replaced."""
        self._silence += min(now - (self._last_order or now), 1.0)
        self._last_order = now
        if self._channel and self._silence > _FROZEN_AFTER:
            _kill_peer(self._channel)
            self.close()
            return
        self._channel = self._channel or _connect(self._file)
        if not self._channel:
            self._silence = 0.0
            self._start(now, port)
        elif orders != self._orders and _send(self._channel, orders):
            self._orders = orders

    def dismiss(self) -> None:
        """End the proxy, and with it the connections that it carries."""
        channels = (self._channel or _connect(self._file), _connect(self._first_file))
        for channel in filter(None, channels):
            with channel:
                if not _send(channel, None) or self._silence > _RESTART_AFTER:
                    _kill_peer(channel)
        if self._child and not channels[0]:  # it is still starting
            self._child.kill()
        self.close()

    def reports(self) -> list[ProxyReport]:
        """The reports that have come since the last call."""
        reports = []
        if self._child and self._child.poll() is not None:
            self._child = None
        while self._channel:
            try:
                data = self._channel.recv(control.LONGEST_MESSAGE)
            except BlockingIOError:
                break
            except OSError:
                data = b""
            if data and (fields := control.decode(data)):
                report = ProxyReport.from_fields(fields)
                self.tunnel_keys = dict(report.tunnel_keys)
                reports.append(replace(report, tunnel_keys=()))
                self._silence = 0.0
            else:
                self.close()
        return reports

    def _start(self, now: float, port: int) -> None:
        if not self._child and now >= self._next_start:
            self._next_start = now + _RESTART_AFTER
            self._child = subprocess.Popen(
                [sys.executable, "-I", "-S", "-c", _MAIN, str(self._file), str(port), *sys.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                env=child_environment(),
                start_new_session=True,
            )


def _connect(file: Path) -> socket.socket | None:
    channel = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK)
    if channel.connect_ex(str(file)):
        channel.close()
        return None
    return channel


def _send(channel: socket.socket, orders: ProxyOrders | None) -> bool:
    with suppress(OSError):
        return bool(channel.send(control.encode(orders)))
    return False


def _kill_peer(channel: socket.socket) -> None:
    """Kill the process that listens at the channel's other end."""
    credentials = channel.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    if (process := _CREDENTIALS.unpack(credentials)[0]) > 0:  # zero in another PID namespace
        with suppress(OSError):
            os.kill(process, signal.SIGKILL)
