"""What is amiss that the owner must put right."""

from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.bond.memory import BondMemory
from flowsplit.live.decide.desired import Bond
from flowsplit.live.decide.links import FILTERED, Links, overriding_routes
from flowsplit.live.decide.memory import Memory
from flowsplit.live.decide.observation import Survey
from flowsplit.relay.control import CONNECTING

_NAMED = 5  # domains in one message


def standing_problems(plan: Plan, survey: Survey, links: Links, memory: Memory) -> dict[str, str]:
    """By topic."""
    problems = {}
    if filtered := [path.name for path in plan.paths if links[path.slot, 4].fault == FILTERED]:
        problems[FILTERED] = f"down for IPv4 by a {FILTERED}: {', '.join(filtered)}"
    if overriding := describe_overriding_routes(plan, survey):
        problems["routes"] = ". ".join(overriding)
    if awaited := sorted(memory.domains.awaited):
        names = ", ".join(awaited[:_NAMED]) + (" and more" if len(awaited) > _NAMED else "")
        problems["dnsmasq"] = (
            f"dnsmasq needs new lines for {names}. Give it those that `flowsplit run CONFIG"
            " --dnsmasq` prints, and restart it. This warning goes once it has looked them up"
        )
    usage = memory.quotas.usage
    if any(usage[path.name].doubted for path in plan.paths if path.name in usage):
        problems["clock"] = "the date has jumped, so quotas keep their month until it has held"
    return problems


def bond_problems(plan: Plan, bond: Bond | None, memory: BondMemory) -> dict[str, str]:
    if not bond:
        return {}
    problems = {}
    if bond.trouble not in ("", CONNECTING) and bond.paths:
        problems["relay"] = f"the relay is not in use, so connections go directly: {bond.trouble}"
    slots = (
        [path.slot for path in memory.report.paths if path.strips_mptcp] if memory.report else []
    )
    if names := ", ".join(path.name for path in plan.paths if path.slot in slots):
        problems["mptcp"] = f"the MPTCP option is stripped on {names}, which the bond leaves out"
    return problems


def describe_overriding_routes(plan: Plan, survey: Survey) -> tuple[str, ...]:
    """The cause and the fix, if there are any."""
    if not (hops := overriding_routes(plan, survey)):
        return ()
    routes = ", ".join(dict.fromkeys(f"{hop.to} by {hop.interface}" for hop in hops))
    return (
        f"the main table sends {routes}, so balancing, rules and failover miss that traffic",
        "Unless that is meant, delete them (OpenVPN: `pull-filter ignore redirect-gateway`)",
    )
