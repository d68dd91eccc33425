"""What the balancer installs, taken as a whole: printing it, its guard, and taking it away."""

import logging
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from flowsplit.core.errors import InputError
from flowsplit.linux import routes
from flowsplit.linux.conntrack import Conntrack
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.nftread import read_tables
from flowsplit.linux.system import KernelError, missing_capabilities
from flowsplit.linux.values import Device
from flowsplit.live.apply import shaper_sync
from flowsplit.live.apply.applier import Applier
from flowsplit.live.apply.route_sync import installed
from flowsplit.live.apply.table import layout, sticky
from flowsplit.live.commands import preflight
from flowsplit.live.commands.summary import summary
from flowsplit.live.commands.takeover import checked_plan, plan_after
from flowsplit.live.config.files import lasting_file, runtime_file, state_file
from flowsplit.live.config.findings import Finding
from flowsplit.live.config.model import VERSIONS, Config, read_config
from flowsplit.live.config.modes import MODES
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.plan import Plan, table_name
from flowsplit.live.config.tunnels import tunnel_pin
from flowsplit.live.decide.controller import Controller
from flowsplit.live.decide.desired import DesiredState
from flowsplit.live.decide.health.uplinks import main_hops
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.observation import Answer, Observation
from flowsplit.live.observe.poller import first_look
from flowsplit.live.observe.queues import read_queues
from flowsplit.live.observe.survey import take_survey
from flowsplit.live.saved.state import State, read_state
from flowsplit.live.saved.usage import read_usage
from flowsplit.service.instance import discard
from flowsplit.service.keys import key_exposure

log = logging.getLogger("flowsplit")

_TIME_TO_ANSWER = 0.3  # seconds for a LAN host, even on Wi-Fi that is saving power


@dataclass(frozen=True)
class Installation:
    name: str
    script: str  # of a dry run: shell commands that do what the real run would
    warnings: tuple[str, ...]


def preview(file: Path) -> Installation:
    """What a first start would install if every path answered its probes.

    It refuses whatever a start would. But on a machine that has none of the paths' interfaces, the
    config is another machine's, and what stands in its way here is only a warning.
    """
    plan, desired, findings = rehearse(read_config(file))
    warnings = [str(finding) for finding in findings if not finding.fatal]
    warnings += map(str, desired.warnings)
    if plan.config.relay and (exposure := key_exposure(file)):
        warnings.append(str(exposure))
    if missing_capabilities():
        warnings.append("nftables was not asked about clashes or these rules, which takes sudo")
    fatal = [finding for finding in findings if finding.fatal]
    if fatal and any(link.ifindex for link in desired.forwarding.links.values()):
        for warning in warnings:
            log.warning(f"warning: {warning}")
        preflight.refuse(fatal)
    warnings += [f"a real run would stop: {finding}" for finding in fatal]
    lines = [f"# {line}" for line in summary(plan, desired.forwarding.links)]
    lines += ["#", "# The rest are the commands that would do it."]
    lines += [f"ip {entry.command(add=True)}" for entry in desired.routing]
    commands = [
        _main_table(desired),
        *layout.filling(plan, desired.bins),
        sticky.forgetting_resets(plan),
    ]
    lines += ["nft -f - <<'END'", *filter(None, commands), "END"]
    return Installation(plan.config.name, "\n".join(lines) + "\n", tuple(warnings))


def rehearse(config: Config) -> tuple[Plan, DesiredState, list[Finding]]:
    """Go through a start without changing anything: its plan, its decision, and what it finds."""
    earlier = read_state(state_file(config.name))
    plan = checked_plan(config, earlier)
    if plan.is_metered and not missing_capabilities():
        read_usage(lasting_file(config.name, "usage"), set_aside=False)
    desired = _if_all_answer(plan)
    findings = preflight.examine(plan, resuming=earlier is not None)
    if not missing_capabilities():
        try:
            with Nftables() as nft:
                nft.run(_main_table(desired), check_only=True)
        except InputError as error:
            findings.append(Finding(error.cause, error.fix, fatal=True))
    return plan, desired, findings


def preview_removal(file: Path) -> Installation:
    config = read_config(file)
    earlier = read_state(state_file(config.name))
    entries = installed(earlier.kernel if earlier else config.kernel)
    lines = [f"nft delete table inet {table_name(config.name)}"]
    lines += [f"ip {entry.command(add=False)}" for entry in reversed(entries)]
    lines += [f"ip link delete {name}" for name in shaper_sync.installed(config.name)]
    return Installation(config.name, "\n".join(lines) + "\n", ())


def guard(config: Config) -> Installation:
    """Install our table with no path in use, unless it is there. What the config refuses stays in,
    and the rest is masqueraded by the main table's route until the daemon starts."""
    plan = plan_after(config, read_state(state_file(config.name)))
    memory = Memory()
    with suppress(InputError):
        memory.steering.quotas.usage = read_usage(lasting_file(config.name, "usage"))
    with closing(Applier(config)) as applier:
        if (plan.guarded or plan.translates) and not applier.tables.main.exists():
            seen = first_look(plan, take_survey())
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
        lost = _lost_paths(earlier) if earlier and earlier.translates else []
        applier.shapers.remove()
        applier.bond.remove()
        if applier.tunnels.in_use:
            lost += [Conntrack(version, *tunnel_pin(kernel)) for version in VERSIONS]
            applier.tunnels.remove()
        if ours:
            _reset_connections(applier, lost)
            applier.tables.remove()
        for error in routes.synchronise([], installed(kernel)).values():
            raise error
        if MODES[config.mode].pins or (earlier and MODES[earlier.mode].pins):
            _unpin(applier, kernel, lost)
    # Earlier releases kept their orders in the files `drained` and `trial`.
    discard(*(runtime_file(config.name, kind) for kind in ("json", "config", "drained", "trial")))
    log.info("removed; traffic follows the main table")
    return Installation(config.name, "", ())


def _main_table(desired: DesiredState) -> str:
    plan = desired.plan
    frame = layout.main_frame(plan, desired.forwarding.domain_sets)
    return layout.replacement(plan.table, frame, layout.main_chains(plan, desired.forwarding), None)


def _if_all_answer(plan: Plan) -> DesiredState:
    """The first decision if every probe is answered. An absent interface is imagined."""
    survey = take_survey()
    absent = {path.interface for path in plan.paths if path.config.gateway} - survey.devices.keys()
    imagined = {name: Device(name, 0, mtu=0) for name in absent}
    controller = Controller(0.0, plan, Memory())
    seen = Observation(0.0, survey=survey._replace(devices={**survey.devices, **imagined}))
    seen.queues = read_queues(plan)
    probes = controller.decide(seen).requests.probes
    answers = [Answer(key, series.targets[0], 1, 0.0, 0.0) for key, series in probes.items()]
    return controller.decide(Observation(0.0, answers=answers))


def _lost_paths(earlier: State) -> list[Conntrack]:
    """The connections of paths that the main table does not use, which removal will break."""
    survey = take_survey()
    kernel = earlier.kernel
    return [
        Conntrack(version, path.slot * kernel.mark_step, kernel.mark_mask)
        for version in VERSIONS
        for path in earlier.paths
        if path.interface not in {hop.interface for hop in main_hops(survey, version)}
    ]


def _reset_connections(applier: Applier, lost: list[Conntrack]) -> None:
    """Reset the lost connections at their LAN hosts. That needs our table."""
    with suppress(KernelError):  # the table of release 0.1 cannot
        for conntrack in lost:
            entries = [e for e in conntrack.entries(applier.kernel) if e.source_translated]
            applier.resets.expect(entries, translates=True)
            for entry in entries:
                conntrack.delete(applier.kernel, entry)
        while not applier.resets.due:
            applier.resets.send(time.monotonic())
        time.sleep(_TIME_TO_ANSWER if lost else 0)


def _unpin(applier: Applier, kernel: KernelConfig, lost: list[Conntrack]) -> None:
    for conntrack in lost:
        for entry in conntrack.entries(applier.kernel):
            if entry.source_translated:
                conntrack.delete(applier.kernel, entry)
    for version in VERSIONS:
        conntrack = Conntrack(version)
        for entry in conntrack.entries(applier.kernel):
            if entry.mark & kernel.mark_mask:
                conntrack.unmark(applier.kernel, entry, kernel.mark_mask)
