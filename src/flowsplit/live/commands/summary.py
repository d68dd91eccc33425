"""What a config will do, in words that a person can check."""

from collections.abc import Iterator
from pathlib import Path

from flowsplit.core.keys import PROTOCOLS
from flowsplit.core.units import show_rate, show_size, show_time
from flowsplit.live.config.domains import dnsmasq_lines
from flowsplit.live.config.model import VERSIONS, read_config
from flowsplit.live.config.plan import Plan, PlannedPath, table_name
from flowsplit.live.config.rules import RuleConfig, label
from flowsplit.live.config.shaping import shaper_devices
from flowsplit.live.decide.health.uplinks import Links

_RULES_SHOWN = 20
_OWN = {
    None: "keeps the main route while that works, unless a rule says otherwise",
    True: "is balanced too",
    False: "is left alone",
}


def summary(plan: Plan, links: Links) -> Iterator[str]:
    config = plan.config
    origin = (
        "every interface but the paths'"
        if config.lan is None
        else ", ".join(config.lan) or "no LAN"
    )
    masquerading = ", masquerading" if plan.translates else ""
    yield f"Mode {config.mode}, policy {config.policy}{masquerading}."
    yield f"Balances traffic from {origin} to {', '.join(map(str, config.destinations))}."
    yield f"The router's own traffic {_OWN[config.local]}."
    if config.sticky:
        yield f"A pair of addresses keeps its path until idle for {show_time(config.sticky)}."
    for path in plan.paths:
        yield from _path(plan, path, links)
    for number, rule in enumerate(config.rule[:_RULES_SHOWN], 1):
        yield f"{label(number, rule.name).replace('r', 'R', 1)}: {_rule(rule)}."
    if len(config.rule) > _RULES_SHOWN:
        yield f"And {len(config.rule) - _RULES_SHOWN:,} more rules."
    if lines := dnsmasq_lines(config.domains, plan.table):
        yield "Rules by domain need these lines in dnsmasq's config (see --dnsmasq):"
        yield from (f"  {line}" for line in lines)
    if relay := config.relay:
        calls = ", and calls" if relay.calls else ""
        yield f"Sends TCP{calls} by the relay at {relay.address} port {relay.port}, if that helps."
    if config.on_change:
        yield f"Runs {config.on_change[0]} when a path's state changes."
    if config.metrics_port:
        yield f"Serves its page on {config.metrics_address}, port {config.metrics_port}."
    kernel = config.kernel
    yield (
        f"Takes the nftables table inet {plan.table}, mark bits {plan.mask:#x}, and routing tables"
        f" from {kernel.first_table}."
    )


def dnsmasq_config(file: Path) -> str:
    config = read_config(file)
    return "".join(f"{line}\n" for line in dnsmasq_lines(config.domains, table_name(config.name)))


def _path(plan: Plan, path: PlannedPath, links: Links) -> Iterator[str]:
    given = path.config
    traits = [
        f"weight {given.size('sent'):g}" if given.capacity is None else show_rate(given.capacity)
    ]
    if plan.config.is_reserve(given):
        traits.append(f"tier {given.level}" + (", also for overflow" if given.overflow else ""))
    if given.quota:
        spent = "refused" if given.when_spent == "refuse" else "the last resort"
        traits.append(f"{show_size(given.quota)} a month from day {given.quota_day}, then {spent}")
    yield f"Path {path.name} on {path.interface}: {', '.join(traits)}."
    if given.shape:
        inbound, outbound = shaper_devices(plan.config.name, path.slot)
        yield f"  Shaped while the daemon runs, by queues on {inbound} and {outbound}."
    for version in VERSIONS:
        link = links[path.slot, version]
        probes = ", ".join(f"{t.kind} {t.address}" for t in link.probes) or "its carrier alone"
        way = f"via {link.gateway}" if link.gateway else "point to point"
        yield f"  IPv{version}: " + (
            f"down now ({link.fault})." if link.fault else f"{way}, watched by {probes}."
        )


def _rule(rule: RuleConfig) -> str:
    words = {number: name for name, number in PROTOCOLS.items()}
    parts = {
        "": [words.get(number, number) for number in rule.protocols],
        "in by ": rule.interface,
        "from ": rule.source,
        "from port ": [f"{a}-{b}" if a < b else a for a, b in rule.source_port],
        "to ": rule.destination,
        "for ": rule.domain,
        "to port ": [f"{a}-{b}" if a < b else a for a, b in rule.port],
        "with DSCP ": rule.dscp,
    }
    match = " ".join(key + ", ".join(map(str, values)) for key, values in parts.items() if values)
    limits = [f"delay under {show_time(rule.max_delay)}"] if rule.max_delay else []
    limits += [] if rule.max_loss is None else [f"loss under {rule.max_loss * 100:g}%"]
    groups = [("the relay",), *rule.use] if rule.relay else rule.use
    use = ", else ".join(" and ".join(group) for group in groups)
    last = "is refused" if rule.otherwise == "refuse" else "any path"
    text = f"{match or 'everything'} takes {use}, else {last}"
    return f"{text} ({', '.join(limits)})" if limits else text
