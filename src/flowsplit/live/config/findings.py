"""What a config may say, but its owner hardly means."""

from collections.abc import Iterator
from typing import NamedTuple

from flowsplit.core.units import show_rate, show_time
from flowsplit.live.config.matching import shadowed
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.rules import ROUTER, RuleConfig, label

_LEAST_CAPACITY = 64e3  # bit/s: one telephone channel. Less was probably meant as Mbit/s or kbit/s.
_LONGEST_DELAY = 5.0  # seconds: several trips to a satellite. More was probably meant as ms.


class Finding(NamedTuple):
    cause: str
    fix: str
    fatal: bool = False

    def __str__(self) -> str:
        return f"{self.cause}. {self.fix}"


def config_warnings(plan: Plan) -> Iterator[Finding]:
    config = plan.config
    for path in plan.paths:
        for key, rate in (("capacity", path.config.capacity), ("upload", path.config.upload)):
            if rate and rate < _LEAST_CAPACITY:
                cause = f"the {key} of path {path.name} is only {show_rate(rate)}"
                yield Finding(cause, f'For megabits, write {key} = "{rate:g}M".')
    delays = {label(n, rule.name): rule.max_delay for n, rule in enumerate(config.rule, 1)}
    for owner, delay in ({"[health]": config.health.max_delay} | delays).items():
        if delay and delay > _LONGEST_DELAY:
            cause = f"the max_delay of {owner} is {show_time(delay)}"
            yield Finding(cause, f'For milliseconds, write max_delay = "{delay:g}ms".')
    takers = dict(shadowed(config.rule))
    for index, rule in enumerate(config.rule):
        cause = _why_unmatchable(plan, rule)
        if not cause and (taker := takers.get(index)) is not None:
            cause = f"{label(taker + 1, config.rule[taker].name)} takes all its traffic"
        if cause:
            name = label(index + 1, rule.name)
            yield Finding(f"{name} can never match: {cause}", "Correct it, or remove it.")


def _why_unmatchable(plan: Plan, rule: RuleConfig) -> str:
    balanced = [network for version in rule.versions for network in plan.destinations(version)]
    pairs = ((ours, its) for ours in balanced for its in rule.destination or balanced)
    if not rule.versions:
        return "its addresses differ in IP version, or its protocol has no ports"
    if rule.interface and not any(_is_balanced(plan, name) for name in rule.interface):
        return "no balanced traffic comes from its interface"
    if not any(ours.version == its.version and ours.overlaps(its) for ours, its in pairs):
        return "its destinations are not among the balanced ones"
    return ""


def _is_balanced(plan: Plan, interface: str) -> bool:
    config = plan.config
    if interface == ROUTER:
        return config.local is not False
    is_path = any(path.interface == interface for path in plan.paths)
    return not is_path and (config.lan is None or interface in config.lan)
