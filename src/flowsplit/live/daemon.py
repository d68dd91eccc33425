"""The daemon's one loop. Data goes round it one way:

    observe -> decide -> apply -> status

Nothing in it waits but the selector. What may be slow, such as reading and checking a new config,
happens in a thread, and a later pass takes the result.
"""

import logging
import math
import selectors
import signal
import socket
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from flowsplit.core.errors import InputError
from flowsplit.core.jit import interpreted
from flowsplit.linux.system import release_memory
from flowsplit.linux.systemd import Supervisor
from flowsplit.live.apply.applier import Applier
from flowsplit.live.commands import configs, preflight, takeover
from flowsplit.live.commands.configs import ConfigSource
from flowsplit.live.commands.trial import Trial
from flowsplit.live.config.files import lasting_file, runtime_file, state_file
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState
from flowsplit.live.decide.observation import Observation
from flowsplit.live.decide.quotas import Usage
from flowsplit.live.decide.steering import try_policy
from flowsplit.live.observe.poller import Poller, first_look
from flowsplit.live.status.reporter import ConfigNews, Reporter
from flowsplit.live.status.saved import UsageFile
from flowsplit.live.status.state import State, read_state

log = logging.getLogger("flowsplit")

_RELOAD_POLL = 0.02  # seconds between looks at whether a new config has been checked


class _Checked(NamedTuple):
    """A config that nothing on this machine stands in the way of."""

    source: ConfigSource
    plan: Plan
    usage: dict[str, Usage]  # of quotas, as saved


class Daemon:
    """For one instance. With `trial` seconds, its config is undone unless it is confirmed."""

    _controller: Controller  # from the start of `serve`

    def __init__(self, source: ConfigSource, supervisor: Supervisor, trial: float | None) -> None:
        config = source.config
        self._source = source
        self._supervisor = supervisor
        self._trial = None if trial is None else Trial(source, trial)
        self._selector = selectors.DefaultSelector()
        self._poller = Poller(self._selector, table_name(config.name))
        self._applier = Applier(config)
        self._news = ConfigNews(str(source.file))
        self._reporter = Reporter(supervisor, self._news, self._poller.host_bytes)
        self._usage = UsageFile(lasting_file(config.name, "usage"))
        self._worker = ThreadPoolExecutor(1)
        self._checking: Future[_Checked] | None = None
        self._signals: set[int] = set()

    def close(self) -> None:
        self._worker.shutdown()
        for part in (self._reporter, self._poller, self._applier, self._selector):
            part.close()

    def serve(self, signals: socket.socket) -> bool:
        """Until it is told to stop. Returns whether what it installed should stay: not after a
        trial that nobody confirmed, with no config to go back to."""
        self._listen(signals, lambda: self._signals.update(signals.recv(256)))
        self._listen(self._applier.tables.watch.socket, self._applier.tables.listen)
        self._start()
        try:
            while not self._signals & {signal.SIGINT, signal.SIGTERM}:
                if time.monotonic() >= self._due():
                    self._pass()
                self._follow_reloads()
                if not self._follow_trial(time.monotonic()):
                    return False
                self._wait()
            if not self._follow_trial(math.inf):
                return False
            self._pass(stopping=True)
        finally:
            self._usage.save(self._controller.memory.quotas.usage)
        self._reporter.publish(self._controller, stopped=True)
        log.info("stopped; traffic keeps its paths until `flowsplit run --remove`")
        return True

    def _pass(self, stopping: bool = False) -> None:
        seen = self._poller.observe(self._applier.outcome())
        seen.stopping = stopping
        desired = self._controller.decide(seen)
        self._applier.apply(desired, seen)
        self._tell(desired, seen)

    def _tell(self, desired: DesiredState, seen: Observation) -> None:
        self._poller.follow(desired)
        self._supervisor.alive(seen.now)
        self._usage.save_soon(seen.now, self._controller.memory.quotas.usage)
        repairs = self._applier.take_repairs()
        self._reporter.journal.repaired(repairs)
        problems = [
            self._source.excuse,
            self._news.reload_error and f"the last reload failed: {self._news.reload_error}",
            *desired.problems.values(),
            *self._applier.problems.values(),
            *self._poller.problems(),
            self._usage.problem,
        ]
        sampled = bool(repairs) or seen.bins is not None
        self._reporter.report(self._controller, desired, problems, sampled)

    def _due(self) -> float:
        parts = (self._poller, self._applier, self._reporter, self._supervisor)
        return min(part.due for part in parts)

    def _wait(self) -> None:
        wake = self._due()
        if self._checking:
            wake = min(wake, time.monotonic() + _RELOAD_POLL)
        for key, _ in self._selector.select(max(wake - time.monotonic(), 0)):
            key.data()

    def _listen(self, channel: socket.socket, hear: Callable[[], None]) -> None:
        self._selector.register(channel, selectors.EVENT_READ, hear)

    def _start(self) -> None:
        runtime_file(self._source.config.name, "trial").unlink(missing_ok=True)
        earlier = self._earlier_state()
        try:
            self._take_over(self._source, earlier)
        except Exception as error:
            unattended = self._supervisor.present and not self._source.excuse
            fallback = configs.last_that_worked(self._source.file, error) if unattended else None
            if not fallback:
                raise
            self._take_over(fallback, earlier)
        self._note_running()

    def _earlier_state(self) -> State | None:
        try:
            return read_state(state_file(self._source.config.name))
        except InputError as error:
            if not self._supervisor.present:
                raise
            log.warning(f"warning: starting without the last state: {error}")
            return None

    def _take_over(self, source: ConfigSource, earlier: State | None) -> None:
        _, plan, usage = self._check(source, earlier)
        adopted = self._applier.tables.main.exists()
        slots = self._applier.tables.slots() if adopted else None
        if slots is None and earlier:
            slots = takeover.slots_of(earlier)
        memory = takeover.memory_after(earlier)
        memory.quotas.usage = usage or memory.quotas.usage
        controller = Controller(time.monotonic(), plan, memory, slots)
        self._run(source, controller, adopted and bool(earlier), not self._supervisor.present)

    def _check(self, source: ConfigSource, earlier: State | Plan | None) -> _Checked:
        plan = takeover.plan_after(source.config, earlier)
        try_policy(plan)
        findings = preflight.examine(plan, earlier is not None, self._supervisor.present)
        findings += preflight.key_exposure(source.config, source.file)
        preflight.refuse(findings)
        for finding in findings:
            if not finding.followed:
                log.warning(f"warning: {finding}")
        metered = any(path.config.quota for path in plan.paths)
        return _Checked(source, plan, self._usage.read() if metered else {})

    def _run(
        self, source: ConfigSource, controller: Controller, adopted: bool, whole: bool
    ) -> None:
        """Hand over to `controller`. If that raises, nothing has changed."""
        seen = first_look(controller.plan)
        desired = controller.decide(seen)
        self._applier.adopt(desired, seen, whole=whole)
        self._source = source
        self._controller = controller
        self._poller.reschedule()
        self._reporter.configured(controller, adopted)
        self._tell(desired, seen)
        release_memory()

    def _note_running(self) -> None:
        if self._trial:
            self._trial.begin(time.monotonic(), self._source)
        self._worker.submit(configs.note_running, self._source, on_trial=bool(self._trial))

    def _follow_reloads(self) -> None:
        if self._checking and self._checking.done():
            checking = self._checking
            self._checking = None
            self._finish_reload(checking)
        if signal.SIGHUP in self._signals and not self._checking:
            self._signals.remove(signal.SIGHUP)
            self._checking = self._worker.submit(self._check_anew, self._controller.plan)

    def _check_anew(self, earlier: Plan) -> _Checked:
        file = self._source.file
        source = self._source if file.is_fifo() else configs.read_source(file)  # read only once
        with interpreted():
            return self._check(source, earlier)

    def _finish_reload(self, checking: Future[_Checked]) -> None:
        self._news.reload_error = ""
        try:
            source, plan, usage = checking.result()
            if self._trial:
                self._trial.check(source)
            if plan == self._controller.plan:
                self._source = source
            else:
                successor = self._controller.successor(time.monotonic(), plan)
                successor.memory.quotas.usage = successor.memory.quotas.usage or usage
                self._run(source, successor, adopted=True, whole=True)
        except Exception as error:  # whatever a user's policy raises, too
            self._news.reload_error = str(error)
            log.error(f"not reloaded, so the old config still runs: {error}")
        else:
            log.info(f"reloaded {source.file}")
            self._note_running()
        self._news.reloads += 1
        self._reporter.due = 0.0

    def _follow_trial(self, now: float) -> bool:
        """Returns whether there is still a config to run."""
        trial = self._trial
        if trial and trial.is_confirmed():
            self._trial = None
            self._note_running()
            log.info("the trial is confirmed")
        elif trial and trial.running and now >= trial.deadline:
            trial.undo(self._source)
            if not trial.way_back:
                return False
            try:
                plan = takeover.plan_after(trial.way_back.config, self._controller.plan)
                successor = self._controller.successor(time.monotonic(), plan)
                self._run(trial.way_back, successor, adopted=True, whole=False)
            except Exception as error:
                log.error(f"cannot go back to the config from before the trial: {error}")
                return False
            log.info("the config from before the trial runs again")
        return True
