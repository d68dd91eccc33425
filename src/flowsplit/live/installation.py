"""What the balancer installs, taken as a whole: printing it, and taking it away again."""

import logging
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

import numpy as np

from flowsplit.core.errors import InputError
from flowsplit.live.choosing import first_fit
from flowsplit.live.config.model import VERSIONS, Config
from flowsplit.live.config.numbering import KernelConfig
from flowsplit.live.config.plan import table_name
from flowsplit.live.control import order_file
from flowsplit.live.kernel import conntrack, preflight, routing, ruleset
from flowsplit.live.kernel.dataplane import Dataplane
from flowsplit.live.kernel.links import NextHop, all_default_hops, main_hops, survey
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.status.state import State, read_state, state_file
from flowsplit.live.steering import Steering
from flowsplit.live.summary import summary
from flowsplit.live.takeover import plan_after

log = logging.getLogger("flowsplit")


@dataclass(frozen=True)
class Installation:
    name: str
    script: str  # of a dry run: shell commands that do what the real run would
    warnings: tuple[str, ...]


def preview(config: Config, remove: bool) -> Installation:
    """What a first start would install if every path answered its probes, or `--remove` do."""
    earlier, hops = read_state(state_file(config.name)), all_default_hops()
    if remove:
        entries = routing.installed(earlier.kernel if earlier else config.kernel, hops)
        lines = [f"ip {entry.command(add=False)}\n" for entry in reversed(entries)]
        script = f"nft delete table inet {table_name(config.name)}\n{''.join(lines)}"
        return Installation(config.name, script, ())
    plan, findings = plan_after(config, earlier), preflight.privileges()
    links, tables = survey(plan, hops), {}
    if not findings:
        with closing(Dataplane(plan.table)) as dataplane:
            tables = dataplane.tables()
    resuming = earlier is not None or ruleset.SIGNATURE in tables.get(f"inet {plan.table}", "")
    unchecked = ["nftables was not checked for clashes, which takes CAP_NET_ADMIN"] * len(findings)
    findings = preflight.examine(plan, links, tables, resuming)
    for path in plan.paths:  # show a path whose interface is not here as it would be if it were
        for gateway in path.config.gateway:
            link = links[path.name, gateway.version]
            if not link.ifindex:
                links[path.name, gateway.version] = link._replace(
                    gateway=gateway, routable=True, fault=""
                )
    steering = Steering(plan)
    up = [[not links[path.name, version].fault for version in VERSIONS] for path in plan.paths]
    steering.begin(0.0, np.array(up))
    choices = tuple(
        tuple(first_fit(plan, preference, column) for column in np.transpose(up).tolist())
        for preference in plan.preferences
    )
    lines = [f"# {line}" for line in summary(plan, links)]
    lines += ["#", "# The rest are the commands that would do it."]
    lines += [f"ip {entry.command(add=True)}" for entry in routing.wanted(plan, links)]
    lines += [
        "nft -f - <<'END'",
        *ruleset.whole_table(plan, steering.table, Situation(steering.active, links, 0.0, choices)),
        "END",
    ]
    warnings = [f"{'a real run would stop: ' * finding.fatal}{finding}" for finding in findings]
    return Installation(config.name, "\n".join(lines) + "\n", (*warnings, *unchecked))


def guard(config: Config) -> Installation:
    """Install our table with no path in use, if the config refuses anything and none is there."""
    plan = plan_after(config, read_state(state_file(config.name)))
    with closing(Dataplane(plan.table)) as dataplane:
        if plan.guarded and dataplane.name not in dataplane.tables():
            steering, links = Steering(plan), survey(plan, all_default_hops())
            dataplane.install(plan, steering.table[:0], Situation(steering.active, links))
    return Installation(config.name, "", ())


def uninstall(config: Config) -> Installation:
    """Remove our table, rules, routes, state and marks, and nothing else."""
    path, earlier = state_file(config.name), None
    with suppress(InputError):  # a damaged state must not stand in the way
        earlier = read_state(path)
    kernel, hops = earlier.kernel if earlier else config.kernel, all_default_hops()
    with closing(Dataplane(table_name(config.name))) as dataplane:
        tables = dataplane.tables()
        signed = [name for name, text in tables.items() if ruleset.SIGNATURE in text]
        if dataplane.name in signed:
            dataplane.remove()
        elif not earlier and (signed or not routing.installed(kernel, hops)):
            # Any rules with our numbers are those of an instance with another name.
            return Installation(config.name, "", ("nothing was installed",))
    for error in routing.restore(kernel, []).values():
        raise error
    if config.pins or (earlier and earlier.mode != "routed"):
        for action, version, mark in _releases(kernel, earlier, hops):
            action(version, mark, kernel.mark_mask)
    for leftover in (path, *(order_file(config.name, k) for k in ("drained", "trial", "config"))):
        leftover.unlink(missing_ok=True)
    log.info("removed; traffic follows the main table")
    return Installation(config.name, "", ())


def _releases(
    kernel: KernelConfig, earlier: State | None, hops: dict[int, list[NextHop]]
) -> Iterator[tuple[conntrack.Action, int, int]]:
    """A connection that was masqueraded onto a path that the main table does not use is lost.

    Its entry goes, so that its ends find out at once. All others only lose their pin.
    """
    for version in VERSIONS:
        used = {hop.interface for hop in main_hops(hops[version])}
        for path in earlier.paths if earlier and earlier.translates else ():
            if path.interface not in used:
                yield conntrack.forget_translated, version, path.slot * kernel.mark_step
        slots = [path.slot for path in earlier.paths] if earlier else range(1, kernel.slots + 1)
        yield from ((conntrack.unpin, version, slot * kernel.mark_step) for slot in slots)
