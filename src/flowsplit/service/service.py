"""All that a daemon does for its owner and for systemd, beside its own work.

    with Service(instance) as service:
        service.on_reload(check, adopt)
        while not service.stopping:
            ...  # observe, decide, apply
            service.warn(warnings)
            service.publish(state, summary)
            service.wait(until)

A daemon with an event loop of its own calls `attend` in place of `wait`: each second, and whenever
`wakeup` is readable.
"""

import logging
import queue
import selectors
import signal
import socket
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import astuple, dataclass
from http import HTTPStatus
from typing import Any, Self, TypeVar

from flowsplit.core.errors import InputError, unknown
from flowsplit.linux import conntrack
from flowsplit.linux.systemd import Supervisor
from flowsplit.service import prometheus
from flowsplit.service.control import ControlRequest, ControlServer
from flowsplit.service.events import EventLog
from flowsplit.service.instance import Instance
from flowsplit.service.saved import SavedFile
from flowsplit.service.warnings import DaemonWarning, log_changes
from flowsplit.service.webserver import MetricsPort, Response, refusal

log = logging.getLogger("flowsplit")

Checked = TypeVar("Checked")

_CHORES_EVERY = 1.0  # seconds between looks at the machine, and tries at what it has refused
# The part of the conntrack table at which its warning starts, and the lower one at which it ends,
# so that it does not come and go. At the last, the kernel is about to drop packets.
_FILLING = 0.8
_FILLING_ENDS = 0.7
_FULL = 0.98


@dataclass(frozen=True)
class ReloadFailed(DaemonWarning):
    code = "reload-failed"
    text = "the last reload failed: {error}"

    error: str


@dataclass(frozen=True)
class ConntrackFilling(DaemonWarning):
    code = "conntrack-filling"
    text = (
        "the kernel's table of {most:,} tracked connections is {how}, and new connections fail"
        " when it has no room. Raise net.netfilter.nf_conntrack_max, or find the host that fills it"
    )

    most: int
    how: str


@dataclass(frozen=True)
class NoControlSocket(DaemonWarning):
    code = "no-control-socket"
    text = "commands cannot reach this daemon, since it has no control socket: {error}"

    error: str


class Service:
    """Holds the instance's lock, and takes signals and orders. Use it from the main thread."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.supervisor = Supervisor()
        self.stopping = False
        self.reloads = 0  # that have been tried
        self.reload_error = ""  # of the last
        self.warnings: tuple[DaemonWarning, ...] = ()
        # By name. Each runs in the daemon's own thread, and may raise `InputError`.
        self.orders: dict[str, Callable[..., None]] = {}
        # By name, for anyone to ask. Each runs in the control socket's threads, and returns JSON.
        self.questions: dict[str, Callable[..., object]] = {}
        # By their place on `web`. Each runs in the server's threads, once there is a state.
        self.pages: dict[str, Callable[[], Response]] = {}
        self.web = MetricsPort(self._respond)
        self.disk = ThreadPoolExecutor(1)  # for writes that a memory card may take a second over
        self._state: bytes | None = None
        self._state_file = SavedFile(instance.state_file, "a restart will forget what happens now")
        self._summary: str | None = None  # as systemd was last told
        self._control: ControlServer | None = None
        self._control_warning: NoControlSocket | None = None
        self._conntrack_warning: ConntrackFilling | None = None
        self._next_chores = 0.0
        self._requests: queue.SimpleQueue[tuple[ControlRequest, Future[None]]] = queue.SimpleQueue()
        self._unanswered: list[tuple[Future[None], InputError | None]] = []
        self._checker = ThreadPoolExecutor(1)
        self._checking: Future[Any] | None = None
        # Those who wait for the reload under way, and for the next. A signal waits for nothing.
        self._awaiting_this: list[Future[None]] = []
        self._awaiting_next: list[Future[None]] = []

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            stack.enter_context(self.instance.lock())
            self.selector = stack.enter_context(selectors.DefaultSelector())
            self.wakeup, self._waker = map(stack.enter_context, socket.socketpair())
            self.wakeup.setblocking(False)
            self._waker.setblocking(False)
            self.watch(self.wakeup, lambda: None)
            # Signals arrive as bytes on `wakeup`, so that none interrupts a change.
            stack.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(self._waker.fileno()))
            for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, lambda *_: None))
            stack.enter_context(self.disk)
            stack.enter_context(self._checker)
            stack.callback(self._stop_listening)
            self.events = EventLog(self.instance.event_file, self.disk)
            self._listen()
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit_stack.close()

    def on_reload(self, check: Callable[[], Checked], adopt: Callable[[Checked], None]) -> None:
        """Say how to reload. `check` reads the config in a thread, and changes nothing. `adopt`
        then takes its result in the daemon's own thread. If either raises, the old config stays."""
        self._check: Callable[[], Any] = check
        self._adopt: Callable[[Any], None] = adopt

    def on_scrape(self, exposition: Callable[[], str]) -> None:
        """Serve these metrics at /metrics, and the warnings with them."""

        def metrics() -> Response:
            present = [({"code": warning.code}, 1) for warning in self.warnings]
            own = prometheus.family("flowsplit_warning", "A kind of warning that stands.", present)
            return Response(exposition() + own, prometheus.CONTENT_TYPE)

        self.pages["/metrics"] = metrics

    def watch(self, channel: socket.socket, hear: Callable[[], None]) -> None:
        """Have `wait` call `hear`, and return, when the channel is readable."""
        self.selector.register(channel, selectors.EVENT_READ, hear)

    def wait(self, until: float) -> None:
        """Sleep until that time by `time.monotonic`, or until something happens. Then `attend`."""
        seconds = min(until, self.supervisor.due) - time.monotonic()
        for key, _ in self.selector.select(min(max(seconds, 0), _CHORES_EVERY)):
            key.data()
        self.attend()

    def attend(self) -> None:
        """Take the signals and orders that have come, and show systemd that the loop turns."""
        now = time.monotonic()
        self.supervisor.alive(now)
        with suppress(BlockingIOError):
            signals = set(self.wakeup.recv(4096))
            self.stopping = self.stopping or bool(signals & {signal.SIGINT, signal.SIGTERM})
            if signal.SIGHUP in signals:
                self._awaiting_next.append(Future())
        while not self._requests.empty():
            self._obey(*self._requests.get())
        self._follow_reloads()
        if now >= self._next_chores:
            self._next_chores = now + _CHORES_EVERY
            self._watch_conntrack()
            self.events.retry()
            self.web.retry()
            self._listen()

    @property
    def has_news(self) -> bool:
        """Whether an order or a reload waits for the next `publish` to show its outcome."""
        return bool(self._unanswered)

    def warn(self, warnings: Iterable[DaemonWarning | None]) -> bool:
        """Take all that the daemon warns of now. Returns whether `self.warnings` has changed."""
        own = (
            ReloadFailed(self.reload_error) if self.reload_error else None,
            self._conntrack_warning,
            self._state_file.warning,
            self.events.file.warning,
            self._control_warning,
            self.web.warning,
        )
        before = self.warnings
        self.warnings = tuple(dict.fromkeys(filter(None, (*warnings, *own))))
        if self.warnings == before:
            return False
        log_changes(before, self.warnings)
        return True

    def publish(self, state: bytes, summary: str) -> None:
        """Save the daemon's state, as JSON, and show it to whoever asks. The first call tells
        systemd that the daemon is ready. `summary` is a line for `systemctl status`."""
        self._state = state
        self._state_file.write(state)
        if self._summary is None:
            self.supervisor.ready()
        summary = ". ".join([*map(str, self.warnings[:1]), summary])
        if summary != self._summary:
            self._summary = summary
            self.supervisor.status(summary)
        for answer, error in self._unanswered:
            if error:
                answer.set_exception(error)
            else:
                answer.set_result(None)
        self._unanswered.clear()

    def _watch_conntrack(self) -> None:
        tracked, most = conntrack.table_use()
        threshold = _FILLING_ENDS if self._conntrack_warning else _FILLING
        if most and tracked >= threshold * most:
            how = "full" if tracked >= _FULL * most else "nearly full"
            self._conntrack_warning = ConntrackFilling(most, how)
        else:
            self._conntrack_warning = None

    def _listen(self) -> None:
        try:
            if not self._control:
                self._control = ControlServer(self.instance.runtime_file("sock"), self._answer)
        except OSError as error:
            self._control_warning = NoControlSocket(error.strerror or str(error))
        else:
            self._control_warning = None

    def _stop_listening(self) -> None:
        self.web.close()
        if self._control:
            self._control.close()

    def _wake(self) -> None:
        with suppress(OSError):  # it is being woken already, or has stopped
            self._waker.send(b"\0")

    def _answer(self, request: ControlRequest) -> object:
        """Runs in the control socket's threads. Only orders wait for the daemon's loop."""
        if request.command == "state":
            return self._state and self._state.decode()
        if request.command == "events":
            return [astuple(event) for event in self.events.all()]
        if question := self.questions.get(request.command):
            try:
                return question(**request.arguments)
            except (TypeError, ValueError) as error:
                raise InputError(f"the question has the wrong arguments: {error}") from None
        if not request.trusted:
            raise InputError("only root may give the daemon orders", fix="Use sudo.")
        answer: Future[None] = Future()
        self._requests.put((request, answer))
        self._wake()
        return answer.result()

    def _obey(self, request: ControlRequest, answer: Future[None]) -> None:
        if request.command == "reload":
            self._awaiting_next.append(answer)
            return
        refused = None
        try:
            if request.command not in self.orders:
                raise unknown("order", request.command, ["reload", *self.orders])
            self.orders[request.command](**request.arguments)
        except InputError as error:
            refused = error
        except TypeError as error:
            refused = InputError(f"the order has the wrong arguments: {error}")
        self._unanswered.append((answer, refused))

    def _follow_reloads(self) -> None:
        if self._checking and self._checking.done():
            self._finish_reload(self._checking)
            self._checking = None
        if self._awaiting_next and not self._checking:
            self._awaiting_this = self._awaiting_next
            self._awaiting_next = []
            self._checking = self._checker.submit(self._check)
            self._checking.add_done_callback(lambda _: self._wake())

    def _finish_reload(self, checking: Future[Any]) -> None:
        self.reloads += 1
        self.reload_error = ""
        refused = None
        try:
            self._adopt(checking.result())
        except Exception as error:  # whatever a user's policy raises, too
            self.reload_error = str(error) or repr(error)
            refused = InputError(f"not reloaded, so the old config still runs: {self.reload_error}")
            log.error(str(refused))
        self._unanswered += [(answer, refused) for answer in self._awaiting_this]

    def _respond(self, place: str) -> Response:
        if self._state is None:
            return refusal(HTTPStatus.SERVICE_UNAVAILABLE)
        if place not in self.pages:
            return refusal(HTTPStatus.NOT_FOUND, "The metrics are at /metrics.")
        return self.pages[place]()
