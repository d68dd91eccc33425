"""`flowsplit run`: install the balancer and keep it running, try it, print it, or remove it."""

import logging
import math
import os
import selectors
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

from flowsplit.core.errors import InputError, within
from flowsplit.core.jit import interpreted
from flowsplit.core.output import whole_file
from flowsplit.core.units import parse_time, show_time
from flowsplit.inputs.text import read_text
from flowsplit.live import installation
from flowsplit.live.config.model import Config, read_config
from flowsplit.live.control import confirm_trial, order_file
from flowsplit.live.installation import Installation
from flowsplit.live.kernel import preflight
from flowsplit.live.kernel.system import release_memory
from flowsplit.live.router import Router
from flowsplit.live.status.history import History
from flowsplit.live.status.server import StatusServer
from flowsplit.live.status.state import State, read_state, sole_instance, state_file, write_state

log = logging.getLogger("flowsplit")

_SIGNALS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)


def run_router(
    config: str | Path,
    *,
    dry_run: bool = False,
    remove: bool = False,
    trial: float | str | None = None,
    confirm: bool = False,
    guard: bool = False,
) -> Installation:
    """Balance this router's traffic as the TOML file `config` says, until SIGTERM or SIGINT.

    Call it from the main thread. SIGHUP reloads the file. What was installed stays, and goes on
    forwarding, after the call returns; the next call adopts it, and one with `remove` takes it
    away. With `dry_run` nothing changes, and the result's `script` is what would be done.

    With `trial`, all is undone after that time unless a call with `confirm` has come. `guard`
    installs only what keeps refused traffic in, and returns: it is for before the network is up.
    """
    settings, seconds = read_config(config), math.inf if trial is None else parse_time(trial)
    if sum((dry_run or remove, trial is not None, confirm, guard)) > 1:
        raise InputError("--try, --confirm and --guard each stand alone", fix="Give one.")
    within("the trial in seconds", seconds, 1, math.inf)
    try:
        if dry_run:
            return installation.preview(settings, remove)
        if confirm:
            confirm_trial(settings.name)
            log.info("confirmed")
            return Installation(settings.name, "", ())
        preflight.refuse(preflight.privileges())
        with sole_instance(settings.name):
            if remove or guard:
                return (installation.uninstall if remove else installation.guard)(settings)
            daemon = _Daemon(Path(config), settings)
            try:
                with interpreted(), _signals() as signals, closing(daemon):
                    daemon.serve(signals, seconds)
            finally:
                if daemon.abandoned:
                    installation.uninstall(settings)
    except InputError as error:
        raise error.at(config) from None
    return Installation(settings.name, "", ())


class _Daemon:
    def __init__(self, path: Path, config: Config) -> None:
        self._path, self._config = path.absolute(), config
        self._earlier = read_state(state_file(config.name))
        self._router, self._history = Router(config.name, self._earlier), History()
        self._server: StatusServer | None = None
        self._trial, self._kept = (order_file(config.name, kind) for kind in ("trial", "config"))
        self._text, self._trying = "", False

    @property
    def abandoned(self) -> bool:
        """Whether it has ended in a trial that nobody confirmed, with no config to go back to."""
        return self._trying and self._trial.exists()

    def serve(self, signals: socket.socket, trial: float) -> None:
        router = self._router
        caught: set[int] = set()
        router.selector.register(
            signals, selectors.EVENT_READ, lambda _: caught.update(signals.recv(256))
        )
        self._trial.unlink(missing_ok=True)
        self._configure(self._path, self._earlier, keep=trial == math.inf)
        if trial < math.inf:
            self._trial.touch()
            self._trying = True
            command = f"flowsplit run {self._path} --confirm"
            log.info(f"undoing this in {show_time(trial)}, unless you run: {command}")
        deadline = time.monotonic() + trial
        self._publish(router.state())
        _notify("READY=1")
        while not caught & {signal.SIGINT, signal.SIGTERM}:
            if signal.SIGHUP in caught:
                caught.remove(signal.SIGHUP)
                self._reload()
            if self._trying and not self._trial.exists():
                self._trying = False
                self._keep()
                log.info("the trial is confirmed")
            if self._trying and time.monotonic() >= deadline and not self._go_back():
                return
            wake = router.tick(time.monotonic())
            if router.changed:
                self._publish(router.state())
            ready = router.selector.select(max(wake - time.monotonic(), 0) * (not caught))
            now = time.monotonic()
            for key, _ in ready:
                key.data(now)
        if self.abandoned and not self._go_back():
            return
        router.stop(time.monotonic())
        self._publish(router.state().model_copy(update={"process": None}))
        log.info("stopped; traffic keeps its paths until `flowsplit run --remove`")

    def close(self) -> None:
        self._router.close()
        if self._server:
            self._server.close()

    def _go_back(self) -> bool:
        """End a trial, and say whether the config from before it runs again."""
        log.warning("the trial was not confirmed, so it is undone")
        if not self._kept.exists():
            return False
        self._configure(self._kept, self._router.state(), keep=False)
        self._trial.unlink(missing_ok=True)
        self._trying = False
        log.info("the config from before the trial runs again")
        return True

    def _reload(self) -> None:
        try:
            self._configure(self._path, self._router.state(), keep=not self._trying)
        except Exception as error:  # whatever a user's policy raises, too
            log.error(f"not reloaded, so the old config still runs: {error}")
        else:
            log.info(f"reloaded {self._path}")

    def _configure(self, path: Path, earlier: State | None, keep: bool) -> None:
        # A pipe can be read only once.
        config, text = (
            (read_config(path), read_text(path)) if path.is_file() else (self._config, "")
        )
        old = server = self._server
        place = (config.metrics_address, config.metrics_port)
        with ExitStack() as undo:
            if old and old.place != place and old.place[1] == place[1]:  # they would clash
                old.close()
                old = self._server = None
                undo.callback(log.warning, "the page is off until a reload succeeds")
            if place != (old and old.place):
                server = None
                if place[1]:
                    server = undo.enter_context(
                        closing(StatusServer(place[0], place[1], self._history))
                    )
            self._router.configure(config, earlier)
            undo.pop_all()
        if old and old is not server:
            old.close()
        if server:
            server.names = config.metrics_names
        self._server, self._text = server, text
        if keep:
            self._keep()
        release_memory()

    def _keep(self) -> None:
        """Save the config, for a later trial to go back to."""
        with suppress(InputError), whole_file(self._kept) as stream:
            os.fchmod(stream.fileno(), 0o600)  # on_change may hold a secret
            stream.write(self._text.encode())

    def _publish(self, state: State) -> None:
        self._router.changed, problem = False, None
        if self._server:
            self._history.add(state, self._router.host_bytes)
            self._server.state = state
        try:
            write_state(state)
        except InputError as error:
            problem = error
        self._router.journal.complain("status will be out of date", problem)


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
