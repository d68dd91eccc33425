"""`flowsplit run`: install the balancer and keep it running, print it, or remove it."""

import logging
import os
import selectors
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING

from flowsplit.core.errors import InputError
from flowsplit.core.jit import interpreted
from flowsplit.live.config.model import Config, read_config
from flowsplit.live.installation import Installation, preview, uninstall
from flowsplit.live.kernel import preflight
from flowsplit.live.kernel.system import release_memory
from flowsplit.live.router import Router
from flowsplit.live.status.state import State, read_state, sole_instance, state_file, write_state

if TYPE_CHECKING:
    from flowsplit.live.status.metrics import MetricsServer

log = logging.getLogger("flowsplit")

_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def run_router(config: str | Path, *, dry_run: bool = False, remove: bool = False) -> Installation:
    """Balance this router's traffic as the TOML file `config` says, until SIGTERM or SIGINT.

    Call it from the main thread. SIGHUP reloads the file. What was installed stays, and goes on
    forwarding, after the call returns; the next call adopts it, and one with `remove` takes it
    away. With `dry_run` nothing changes, and the result's `script` is what would be done.
    """
    settings = read_config(config)
    try:
        if dry_run:
            return preview(settings, remove)
        preflight.refuse(preflight.privileges())
        with sole_instance(settings.name):
            if remove:
                return uninstall(settings)
            with (
                interpreted(),
                _signals() as signals,
                closing(_Daemon(Path(config), settings)) as daemon,
            ):
                daemon.serve(signals)
    except InputError as error:
        raise error.at(config) from None
    return Installation(settings.name, "", ())


class _Daemon:
    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._config = path.absolute(), config
        self._earlier = read_state(state_file(config.name))
        self._router = Router(config.name, self._earlier)
        self._metrics: MetricsServer | None = None

    def serve(self, signals: socket.socket) -> None:
        router = self._router
        self._configure(self._config, self._earlier)
        self._publish(router.state())
        _notify("READY=1")
        caught: set[int] = set()
        router.selector.register(
            signals, selectors.EVENT_READ, lambda _: caught.update(signals.recv(256))
        )
        while not caught & {signal.SIGINT, signal.SIGTERM}:
            if signal.SIGHUP in caught:
                caught.remove(signal.SIGHUP)
                self._reload()
            wake = router.tick(time.monotonic())
            if router.changed:
                self._publish(router.state())
            ready = router.selector.select(max(wake - time.monotonic(), 0) * (not caught))
            now = time.monotonic()
            for key, _ in ready:
                key.data(now)
        router.stop(time.monotonic())
        self._publish(router.state().model_copy(update={"process": None}))
        log.info("stopped; traffic keeps its paths until `flowsplit run --remove`")

    def close(self) -> None:
        self._router.close()
        if self._metrics:
            self._metrics.close()

    def _reload(self) -> None:
        try:
            self._configure(read_config(self._path), self._router.state())
        except Exception as error:  # whatever a user's policy raises, too
            log.error(f"not reloaded, so the old config still runs: {error}")
        else:
            log.info(f"reloaded {self._path}")

    def _configure(self, config: Config, earlier: State | None) -> None:
        server, port = self._metrics, config.metrics_port
        with ExitStack() as undo:
            if port != (server and server.port):
                server = undo.enter_context(closing(_metrics_server(port))) if port else None
            self._router.configure(config, earlier)
            undo.pop_all()
        if self._metrics and self._metrics is not server:
            self._metrics.close()
        self._metrics = server
        release_memory()

    def _publish(self, state: State) -> None:
        self._router.changed, problem = False, None
        if self._metrics:
            self._metrics.state = state
        try:
            write_state(state)
        except InputError as error:
            problem = error
        self._router.journal.complain("status will be out of date", problem)


def _metrics_server(port: int) -> "MetricsServer":
    from flowsplit.live.status.metrics import MetricsServer  # megabytes, with the HTTP modules

    return MetricsServer(port)


@contextmanager
def _signals() -> Iterator[socket.socket]:
    """A socket on which signals arrive as bytes, so that none interrupts a change."""
    reader, writer = socket.socketpair()
    with reader, writer, ExitStack() as undo:
        writer.setblocking(False)
        undo.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(writer.fileno()))
        for number in _SIGNALS:
            undo.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield reader


def _notify(message: str) -> None:
    """Tell systemd, if it started us: sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel, suppress(OSError):
            channel.sendto(message.encode(), address.replace("@", "\0", address.startswith("@")))
