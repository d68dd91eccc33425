"""`flowsplit agent`: run the agent, show what it would install, or take that away."""

import logging
import socket
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from flowsplit.agent.apply import ruleset
from flowsplit.agent.apply.dataplane import AgentDataplane, installed_routing
from flowsplit.agent.config import ROUTE_PROTOCOL, AgentConfig, read_agent_config
from flowsplit.agent.daemon import AgentDaemon, await_old_orders, check_interfaces
from flowsplit.agent.decide.decider import AgentDecider
from flowsplit.agent.decide.values import AgentObservation, AgentSettings, dotted_quad
from flowsplit.agent.observe.ospf import read_area
from flowsplit.agent.state import agent_instance
from flowsplit.core.errors import InputError
from flowsplit.core.results import Result
from flowsplit.core.units import counted, show_rate
from flowsplit.linux.nftables import Nftables
from flowsplit.linux.routes import read_rules, synchronise
from flowsplit.linux.system import missing_capabilities, require_linux
from flowsplit.service.instance import discard
from flowsplit.service.service import Service

log = logging.getLogger("flowsplit")


@dataclass(frozen=True)
class AgentOutcome(Result):
    script: str = ""  # with `dry_run`: a summary, then nftables' transactions, a paragraph each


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
    if dry_run:
        _check_marks(file_config)
        return AgentOutcome(_script(file_config, settings))
    _require_privilege()
    _check_marks(file_config)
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
        nftables.run(ruleset.remove_table())
        for error in synchronise([], installed_routing()).values():
            raise error
        discard(agent_instance().state_file, agent_instance().event_file)
    log.info("Removed the agent's table, routes and rules.")


def _removal_script() -> str:
    comments = [f"# ip {entry.command(False)}\n" for entry in installed_routing()]
    return "".join([*comments, ruleset.remove_table(), "\n"])


def _script(config: AgentConfig, settings: AgentSettings) -> str:
    area = read_area(config.vtysh)
    decider = AgentDecider(settings, area, time.time(), seed=0)
    forwarding = decider.step(AgentObservation(time.monotonic(), time.time(), area)).forwarding
    routers = counted(len(area.addresses) + 1, "router")
    lines = [f"# Router {dotted_quad(area.router)} ({socket.gethostname()}), one of {routers}."]
    for name, port in decider.own_links().items():
        capacity = decider.capacity(port.interface)
        speed = show_rate(capacity) if capacity else "no capacity, so no detours"
        lines.append(f"# {port.interface} to {dotted_quad(name.neighbour)}: {speed}")
    for router, ranges in area.ranges.items():
        if router != area.router:
            addresses = sum(last - first + 1 for first, last in ranges)
            lines.append(f"# {dotted_quad(router)} is the destination of {addresses:,} addresses")
    numbers = config.kernel
    lines.append(
        f"# A detour adds a rule of priority {numbers.priority} for a mark in"
        f" {numbers.mark_mask:#x}, and a route in a table from {numbers.first_table}."
    )
    transactions = ["\n".join(lines)]
    with closing(AgentDataplane(transactions.append, settings, numbers)) as dataplane:
        dataplane.apply(forwarding)
    return "\n\n".join(transactions) + "\n"
