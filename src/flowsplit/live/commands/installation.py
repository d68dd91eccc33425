"""What the balancer installs, taken as a whole: printing it, its guard, and taking it away."""

import logging
import time
from contextlib import closing, suppress
from dataclasses import dataclass

from flowsplit.core.errors import InputError
from flowsplit.linux import routes
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import read_tables
from flowsplit.linux.system import KernelError, missing_capabilities
from flowsplit.linux.values import Device
from flowsplit.live.apply.applier import Applier
from flowsplit.live.apply.route_sync import installed
from flowsplit.live.apply.table import layout, sticky
from flowsplit.live.commands import preflight
from flowsplit.live.commands.summary import summary
from flowsplit.live.commands.takeover import plan_after
from flowsplit.live.config.files import lasting_file, runtime_file, state_file
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.modes import MODES
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState
from flowsplit.live.decide.links import main_hops
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.observation import Answer, Observation
from flowsplit.live.observe.poller import first_look
from flowsplit.live.observe.survey import take_survey
from flowsplit.live.status.saved import UsageFile
from flowsplit.live.status.state import State, read_state

log = logging.getLogger("flowsplit")

_TIME_TO_ANSWER = 0.3  # seconds for a LAN host, even on Wi-Fi that is saving power


@dataclass(frozen=True)
class Installation:
    name: str
    script: str  # of a dry run: shell commands that do what the real run would
    warnings: tuple[str, ...]


def preview(config: Config) -> Installation:
    """What a first start would install if every path answered its probes."""
    earlier = read_state(state_file(config.name))
    plan = plan_after(config, earlier)
    desired = _if_all_answer(plan)
    frame = layout.main_frame(plan, desired.forwarding.domain_sets)
    table = layout.replacement(
        plan.table, frame, layout.main_chains(plan, desired.forwarding), None
    )
    findings = preflight.examine(plan, resuming=earlier is not None)
    warnings = [f"a real run would stop: {f}" if f.fatal else str(f) for f in findings]
    if missing_capabilities():
        warnings.append("nftables was not asked about clashes or these rules, which takes sudo")
    else:
        try:
            with Nftables() as nft:
                nft.run(table, check_only=True)
        except InputError as error:
            warnings.append(f"a real run would stop: {error}")
    lines = [f"# {line}" for line in summary(plan, desired.forwarding.links)]
    lines += ["#", "# The rest are the commands that would do it."]
    lines += [f"ip {entry.command(add=True)}" for entry in desired.routing]
    commands = [table, *layout.filling(plan, desired.bins), sticky.forgetting_resets(plan)]
    lines += ["nft -f - <<'END'", *filter(None, commands), "END"]
    return Installation(config.name, "\n".join(lines) + "\n", tuple(warnings))


def preview_removal(config: Config) -> Installation:
    earlier = read_state(state_file(config.name))
    entries = installed(earlier.kernel if earlier else config.kernel)
    lines = [f"nft delete table inet {table_name(config.name)}"]
    lines += [f"ip {entry.command(add=False)}" for entry in reversed(entries)]
    return Installation(config.name, "\n".join(lines) + "\n", ())


def guard(config: Config) -> Installation:
    """Install our table with no path in use, unless it is there. What the config refuses stays in,
    and the rest is masqueraded by the main table's route until the daemon starts."""
    plan = plan_after(config, read_state(state_file(config.name)))
    memory = Memory()
    with suppress(InputError):
        memory.quotas.usage = UsageFile(lasting_file(config.name, "usage")).read()
    with closing(Applier(config)) as applier:
        if (plan.guarded or plan.translates) and not applier.tables.main.exists():
            seen = first_look(plan)
            applier.tables.sync_main(Controller(seen.now, plan, memory).decide(seen))
    return Installation(config.name, "", ())


def uninstall(config: Config) -> Installation:
    """Remove our table, rules, routes, state and marks, and nothing else."""
    earlier = None
    with suppress(InputError):  # a damaged state must not stand in the way
        earlier = read_state(state_file(config.name))
    kernel = earlier.kernel if earlier else config.kernel
    with closing(Applier(config.model_copy(update={"kernel": kernel}))) as applier:
        ours = applier.tables.main.exists()
        others = layout.SIGNATURE in read_tables(applier.kernel).values()
        if not (ours or earlier) and (others or not installed(kernel)):
            # Any rules with our numbers are those of an instance with another name.
            return Installation(config.name, "", ("nothing was installed",))
        lost = _lost_paths(applier, earlier) if earlier and earlier.translates else []
        applier.bond.remove()
        if ours:
            _reset_connections(applier, lost)
            applier.tables.remove()
        for error in routes.synchronise([], installed(kernel)).values():
            raise error
        if MODES[config.mode].pins or (earlier and MODES[earlier.mode].pins):
            _unpin(applier, kernel, lost)
    for kind in ("json", "drained", "trial", "config"):
        runtime_file(config.name, kind).unlink(missing_ok=True)
    log.info("removed; traffic follows the main table")
    return Installation(config.name, "", ())


def _if_all_answer(plan: Plan) -> DesiredState:
    """A path whose interface is not here is shown as it would be if it were."""
    survey = take_survey()
    absent = {path.interface for path in plan.paths if path.config.gateway} - survey.devices.keys()
    imagined = {name: Device(name, 0, mtu=0) for name in absent}
    controller = Controller(0.0, plan, Memory())
    seen = Observation(0.0, survey=survey._replace(devices={**survey.devices, **imagined}))
    probes = controller.decide(seen).requests.probes
    answers = [Answer(key, series.targets[0], 1, 0.0, 0.0) for key, series in probes.items()]
    return controller.decide(Observation(0.0, answers=answers))


def _lost_paths(applier: Applier, earlier: State) -> list[Conntrack]:
    """A connection that was masqueraded onto a path that the main table does not use is lost."""
    survey = take_survey()
    kernel = earlier.kernel
    return [
        Conntrack(applier.kernel, version, path.slot * kernel.mark_step, kernel.mark_mask)
        for version in VERSIONS
        for path in earlier.paths
        if path.interface not in {hop.interface for hop in main_hops(survey, version)}
    ]


def _reset_connections(applier: Applier, lost: list[Conntrack]) -> None:
    """While our table is still there to do it."""
    with suppress(KernelError):  # the table of release 0.1 cannot
        for conntrack in lost:
            entries = [entry for entry in conntrack.entries() if entry.source_translated]
            applier.resets.expect(entries, translates=True)
            for entry in entries:
                conntrack.delete(entry)
        while not applier.resets.due:
            applier.resets.send(time.monotonic())
        time.sleep(_TIME_TO_ANSWER if lost else 0)


def _unpin(applier: Applier, kernel: KernelConfig, lost: list[Conntrack]) -> None:
    for conntrack in lost:
        for entry in conntrack.entries():
            if entry.source_translated:
                conntrack.delete(entry)
    for version in VERSIONS:
        conntrack = Conntrack(applier.kernel, version, 0, 0)
        for entry in conntrack.entries():
            if entry.mark & kernel.mark_mask:
                conntrack.unmark(entry, kernel.mark_mask)
