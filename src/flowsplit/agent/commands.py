"""`flowsplit agent`: run the agent, show what it would install, or take that away."""

import logging
import socket
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from flowsplit.agent.apply import ruleset
from flowsplit.agent.apply.routing import installed_routing, rule_priority
from flowsplit.agent.config import ROUTE_PROTOCOL, AgentConfig, read_agent_config
from flowsplit.agent.daemon import AgentDaemon, await_old_orders, check_interfaces
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import AgentSettings, dotted_quad
from flowsplit.agent.observe.channel import AgentChannel
from flowsplit.agent.observe.survey import RouterSurvey
from flowsplit.agent.state import agent_instance
from flowsplit.agent.status.snapshot import agent_warnings
from flowsplit.core.errors import InputError
from flowsplit.core.results import Result
from flowsplit.core.units import counted, show_rate
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.routes import read_rules, synchronise
from flowsplit.linux.system import missing_capabilities, require_linux
from flowsplit.service.control import NotListening
from flowsplit.service.instance import discard
from flowsplit.service.keys import key_exposure
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


@dataclass(frozen=True)
class AgentOutcome(Result):
    script: str = ""  # with `dry_run`: a summary in comments, then nftables' table


def run_agent(
    config: str | Path, *, dry_run: bool = False, remove: bool = False, reload: bool = False
) -> AgentOutcome:
    """Run DMLB on this router, beside FRR's ospfd, until SIGINT or SIGTERM. SIGHUP reloads.

    `dry_run` checks the router and changes nothing. `remove` waits for a stopped agent's orders to
    run out, and then takes away all that it installed; it works even if `config` has gone.
    `reload` has the running agent read its file again, and raises its error if it refuses.
    """
    require_linux("flowsplit agent")
    if reload and (dry_run or remove):
        raise InputError("--reload stands alone", fix="Give one.")
    if reload:
        agent_instance().order("reload")
        return AgentOutcome()
    if dry_run and remove:
        return AgentOutcome(_removal_script())
    if remove:
        _require_privilege()
        _remove()
        return AgentOutcome()
    path = Path(config).absolute()
    file_config, settings = read_agent_config(path)
    check_interfaces(settings, path)
    _require_privilege()
    _check_marks(file_config)
    if dry_run:
        return AgentOutcome(_rehearse(path, file_config, settings))
    with Service(agent_instance()) as service:
        AgentDaemon(service, path, file_config, settings).run()
    return AgentOutcome()


def _require_privilege() -> None:
    if "CAP_NET_ADMIN" in missing_capabilities():
        fix = "Run as root, or with the systemd unit."
        raise InputError("the agent needs the capability CAP_NET_ADMIN", fix=fix)


def _check_marks(config: AgentConfig) -> None:
    """A rule that asks for the whole mark to be some number with none of our bits is no rival."""
    ours = config.kernel.mark_mask
    for rule in read_rules():
        if rule.version == 4 and rule.protocol != ROUTE_PROTOCOL and rule.mark & ours:
            raise InputError(
                f"the routing rule of priority {rule.priority} uses the mark {rule.mark:#x},"
                f" and the agent needs the bits {ours:#x}",
                fix="Choose other bits with mark_mask under [kernel].",
            )


def _remove() -> None:
    with agent_instance().lock(), Nftables() as nftables:
        await_old_orders()
        nftables.run("\n".join(map(ruleset.remove_table, ruleset.TABLES)))
        for error in synchronise([], installed_routing()).values():
            raise error
        discard(agent_instance().state_file, agent_instance().event_file)
    log.info("Removed the agent's table, routes and rules.")


def _removal_script() -> str:
    comments = [f"# ip {entry.command(False)}\n" for entry in installed_routing()]
    return "".join([*comments, *(f"{ruleset.remove_table(name)}\n" for name in ruleset.TABLES)])


def _rehearse(path: Path, config: AgentConfig, settings: AgentSettings) -> str:
    """Check all that a start would, log its warnings, and return what it would install."""
    try:
        agent_instance().ask("state")  # one that runs has the port, and would be restarted
    except NotListening:
        AgentChannel(config.port).close()
    with closing(RouterSurvey(config, settings.dmlb.interval)) as survey:
        area = survey.area()
    table = ruleset.Ruleset(ruleset.TABLES[0], config.kernel, settings.dmlb.bins, config.port)
    with Nftables() as nftables:
        nftables.run(table.empty_table(), check_only=True)
    decider = AgentDecider(settings, area, time.time(), seed=0)
    exposure = key_exposure(path.parent / config.key_file)
    for warning in filter(None, [*agent_warnings(decider, 0, ""), exposure]):
        log.warning(f"warning: {warning}")
    routers = counted(len(area.addresses) + 1, "router")
    lines = [f"Router {dotted_quad(area.router)} ({socket.gethostname()}), one of {routers}."]
    for name, port in decider.network.own_links().items():
        capacity = decider.network.capacity(port.interface)
        speed = show_rate(capacity) if capacity else "no capacity, so no detours"
        if port.interface in settings.closed_interfaces:
            speed = "closed to detours"
        mtu = area.mtus[port.interface]
        lines.append(f"{port.interface} to {dotted_quad(name.neighbour)}: {speed}, MTU {mtu}")
    for destination, addresses in sorted(area.ranges.items()):
        if destination.router != area.router:
            role = "the exit for" if destination.exit else "the destination of"
            lines.append(
                f"{dotted_quad(destination.router)} is {role} {addresses.size:,} addresses"
            )
    numbers = config.kernel
    lines.append(
        f"A detour adds a rule of priority {rule_priority(numbers, area.rule_place)} for a mark in"
        f" {numbers.mark_mask:#x}, and routes in a table from {numbers.first_table}."
    )
    return "".join(f"# {line}\n" for line in lines) + f"\n{table.empty_table()}\n"
