"""The daemon's one loop. Data goes round it one way:

    observe -> decide -> apply -> status

Nothing in it waits but the selector. What may be slow, such as checking a new config or ending a
dead path's connections, happens in a thread or a little on each pass.
"""

import logging
import math
import time

from flowsplit.core.errors import InputError, unknown
from flowsplit.core.jit import interpreted
from flowsplit.linux.system import release_memory
from flowsplit.live.announcer import Announcer, site_key
from flowsplit.live.apply.applier import Applier
from flowsplit.live.commands import configs, preflight, takeover
from flowsplit.live.commands.configs import ConfigSource
from flowsplit.live.commands.trial import Trial
from flowsplit.live.config.files import lasting_file
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState
from flowsplit.live.decide.observation import Observation
from flowsplit.live.observe.poller import Poller
from flowsplit.live.saved.memory import memory_after
from flowsplit.live.saved.state import State, read_state
from flowsplit.live.saved.usage import UsageWriter, read_usage
from flowsplit.live.status.reporter import Reporter
from flowsplit.service.keys import key_exposure
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


class Daemon:
    """Runs one instance. With `trial` seconds, its config is undone unless it is confirmed."""

    _controller: Controller  # from the start of `serve`

    def __init__(self, service: Service, source: ConfigSource, trial: float | None) -> None:
        config = source.config
        self._service = service
        self._source = source
        self._trial = None if trial is None else Trial(source, trial)
        self._poller = Poller(service.selector, table_name(config.name))
        self._applier = Applier(config)
        self._reporter = Reporter(service, source.file, self._poller.host_bytes)
        self._announcer = Announcer(service)
        self._usage = UsageWriter(lasting_file(config.name, "usage"), service.disk)
        service.watch(self._applier.tables.watch.socket, self._applier.tables.listen)
        service.on_reload(self._check_anew, self._reload)
        service.orders.update(drain=self._drain, confirm=self._confirm)

    def close(self) -> None:
        self._poller.close()
        self._applier.close()
        self._announcer.close()

    def serve(self) -> bool:
        """Run until told to stop. Returns whether what was installed should stay, which it should
        not after a trial that nobody confirmed, with no config to go back to."""
        service = self._service
        self._start()
        try:
            while not service.stopping:
                if service.has_news or time.monotonic() >= self._due():
                    self._pass()
                if not self._follow_trial(time.monotonic()):
                    return False
                service.wait(self._due())
            if not self._follow_trial(math.inf):
                return False
            self._pass(stopping=True)
        finally:
            self._usage.save(self._controller.memory.steering.quotas.usage)
        self._reporter.publish(self._controller, stopped=True)
        self._applier.finish()
        log.info("stopped; traffic keeps its paths until `flowsplit run --remove`")
        return True

    def _pass(self, *, stopping: bool = False, drained: frozenset[str] | None = None) -> None:
        seen = self._poller.observe(self._applier.outcome())
        seen.stopping = stopping
        seen.drained = drained
        desired = self._controller.decide(seen)
        self._applier.apply(desired, seen)
        self._tell(desired, seen)

    def _tell(self, desired: DesiredState, seen: Observation) -> None:
        source = self._source
        self._poller.follow(desired)
        self._usage.save_if_due(seen.now, self._controller.memory.steering.quotas.usage)
        repairs = self._applier.take_repairs()
        self._reporter.journal.repaired(repairs)
        self._announcer.follow(source, self._controller, seen)
        warnings = [
            source.stands_in,
            *desired.warnings,
            *self._applier.warnings.values(),
            *self._poller.warnings(),
            *self._announcer.warnings(),
            self._usage.file.warning,
            key_exposure(source.file) if desired.plan.config.relay else None,
        ]
        sampled = bool(repairs) or seen.bins is not None
        self._reporter.report(self._controller, desired, warnings, sampled)

    def _due(self) -> float:
        return min(self._poller.due, self._applier.due, self._reporter.due, self._announcer.due)

    def _start(self) -> None:
        earlier = self._earlier_state()
        if not self._service.supervisor.present:  # at a boot, it routes even without its key
            site_key(self._source)
        try:
            self._take_over(self._source, earlier)
        except Exception as error:
            unattended = self._service.supervisor.present and not self._source.stands_in
            fallback = configs.last_that_worked(self._source.file, error) if unattended else None
            if not fallback:
                raise
            self._take_over(fallback, earlier)
        self._note_running()

    def _earlier_state(self) -> State | None:
        try:
            return read_state(self._service.instance.state_file)
        except InputError as error:
            if not self._service.supervisor.present:
                raise
            log.warning(f"warning: starting without the last state: {error}")
            return None

    def _take_over(self, source: ConfigSource, earlier: State | None) -> None:
        plan = self._check(source, earlier)
        adopted = self._applier.tables.main.exists()
        slots = self._applier.tables.slots() if adopted else None
        if slots is None and earlier:
            slots = takeover.slots_of(earlier)
        memory = memory_after(earlier)
        quotas = memory.steering.quotas
        if plan.is_metered:
            quotas.usage = read_usage(self._usage.file.path) or quotas.usage
        controller = Controller(time.monotonic(), plan, memory, slots)
        attended = not self._service.supervisor.present
        self._run(source, controller, adopted=adopted and bool(earlier), whole=attended)

    def _check(self, source: ConfigSource, earlier: State | Plan | None) -> Plan:
        """The plan for a config that nothing on this machine stands in the way of."""
        plan = takeover.checked_plan(source.config, earlier)
        findings = preflight.examine(plan, earlier is not None, self._service.supervisor.present)
        preflight.refuse(findings)
        for finding in findings:
            log.warning(f"warning: {finding}")
        return plan

    def _run(
        self, source: ConfigSource, controller: Controller, *, adopted: bool, whole: bool
    ) -> None:
        """Hand over to `controller`. If that raises, nothing has changed."""
        seen = self._poller.first_look(controller.plan)
        desired = controller.decide(seen)
        self._applier.adopt(desired, seen, whole=whole)
        self._source = source
        self._controller = controller
        self._poller.reschedule()
        self._reporter.configured(controller, adopted)
        release_memory()  # before the probes leave, or its time would count as their round trip
        self._tell(desired, seen)

    def _note_running(self) -> None:
        if self._trial:
            self._trial.begin(time.monotonic(), self._source)
        self._service.disk.submit(configs.note_running, self._source, on_trial=bool(self._trial))

    def _check_anew(self) -> tuple[ConfigSource, Plan]:
        file = self._source.file
        source = self._source if file.is_fifo() else configs.read_source(file)  # read only once
        site_key(source)
        with interpreted():
            return source, self._check(source, self._controller.plan)

    def _reload(self, checked: tuple[ConfigSource, Plan]) -> None:
        source, plan = checked
        if self._trial:
            self._trial.check(source)
        if plan == self._controller.plan:
            self._source = source
        else:
            successor = self._controller.successor(time.monotonic(), plan)
            if plan.is_metered and not successor.memory.steering.quotas.usage:
                successor.memory.steering.quotas.usage = read_usage(self._usage.file.path)
            self._run(source, successor, adopted=True, whole=True)
        log.info(f"reloaded {source.file}")
        self._note_running()

    def _drain(self, path: str, undo: bool) -> None:
        uses = self._controller.memory.steering.paths
        paths = self._controller.plan.paths
        if path not in (known := [each.name for each in paths]):
            raise unknown("path", path, known)
        drained = frozenset(each.name for each in paths if uses[each.slot].drained)
        self._pass(drained=drained - {path} if undo else drained | {path})

    def _confirm(self) -> None:
        if not (self._trial and self._trial.running):
            raise InputError("there is no trial to confirm", fix="It may have run out.")
        self._trial = None
        self._note_running()
        log.info("the trial is confirmed")

    def _follow_trial(self, now: float) -> bool:
        """Undo a trial whose time is up. Returns whether there is still a config to run."""
        trial = self._trial
        if not (trial and trial.running and now >= trial.deadline):
            return True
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
