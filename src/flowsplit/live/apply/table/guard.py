"""The chains that keep refused traffic in.

    forward, postrouting -> exits_SIDE -> guard_SIDE -> accept, or refuse_SIDE

Steering cannot promise anything, since routes come and go. So a refusal is checked again on the
way out, against the interface that the packet has really been given.

A connection's first packet decides. Its later ones are refused only by what cannot change while it
lasts, as happens when a reload brings a new rule.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from flowsplit.live.apply.table import bonding
from flowsplit.live.apply.table.matching import RuleMatch, first_match
from flowsplit.live.apply.table.syntax import Chains, hook, names
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.numbering import PROBE_PRIORITY
from flowsplit.live.config.plan import Plan
from flowsplit.live.config.rules import Preference
from flowsplit.live.decide.desired import Forwarding

# Unlike `meta iif 0`, this also holds for the outer packet of a tunnel that starts here.
_FROM_ROUTER = "fib saddr type local"
_NEVER_REFUSED = (
    f"meta priority 0:{PROBE_PRIORITY:x} accept",
    "udp dport { 67, 547 } accept",  # DHCP
    "icmpv6 type { 130-136, 143 } accept",  # neighbour and multicast discovery
)


class GuardPost(NamedTuple):
    """A place where packets are checked."""

    name: str
    hook: str
    exempt: tuple[str, ...]  # rules for those that leave by an exit, and yet are not its concern
    refusal: tuple[str, ...]


_FORWARDED = GuardPost(
    "forward", hook("filter", "forward"), (), ("meta l4proto tcp reject with tcp reset", "reject")
)
_OWN = GuardPost(
    "own",
    hook("filter", "postrouting"),
    ("meta iif != 0 fib saddr type != local accept", *_NEVER_REFUSED),
    ("drop",),
)
POSTS = (_FORWARDED, _OWN)


def standby_post(plan: Plan) -> GuardPost:
    """The standby table's post, which checks all that our main table has not steered."""
    return _OWN._replace(exempt=(f"meta mark & {plan.mask:#x} != 0 accept", *_NEVER_REFUSED))


def exits(plan: Plan, forwarding: Forwarding) -> list[str]:
    """The interfaces that lead to the internet."""
    of_main = (name for link in forwarding.links.values() for name in link.main_interfaces)
    return [*(path.interface for path in plan.paths), *of_main]


def fixed_chains(plan: Plan, domain_sets: Sequence[tuple[str, ...]], post: GuardPost) -> Chains:
    chains = {f"refuse_{post.name}": list(post.refusal)}
    for preference, number in plan.preference_numbers.items():
        if preference.refuses:
            chains[f"only_{number}_{post.name}"] = [
                _if_allowed(plan, preference),
                f"goto refuse_{post.name}",
            ]
    first = list(_matches(plan, domain_sets, post))
    chains |= first_match(f"guard_{post.name}", first, _FROM_ROUTER)
    if _can_change(plan):
        later = [
            match._replace(verdict=_later_verdict(plan, match), settled_only=True)
            if match.rule.is_changeable
            else match
            for match in first
        ]
        chains |= first_match(f"guard_later_{post.name}", later, _FROM_ROUTER)
    return chains


def changing_chains(plan: Plan, forwarding: Forwarding, post: GuardPost) -> Chains:
    outward = names(exits(plan, forwarding))
    closed = [plan.paths[index].interface for index in forwarding.closed]
    first = f"guard_{post.name}"
    later = f"guard_later_{post.name}" if _can_change(plan) else first
    return {
        f"exits_{post.name}": [
            post.hook,
            f"oifname != {outward} accept",
            *post.exempt,
            *(bonding.guard_exemptions(plan) if post is _FORWARDED else ()),
            *([f"oifname {names(closed)} goto refuse_{post.name}"] if closed else []),
            *tracking(plan).to_guard(first, later),
        ]
    }


def _relevant(plan: Plan) -> int:
    """How many of the rules matter here: those up to the last that refuses."""
    rules = enumerate(plan.config.rule, 1)
    return max((number for number, rule in rules if rule.preference.refuses), default=0)


def _can_change(plan: Plan) -> bool:
    return any(rule.is_changeable for rule in plan.config.rule[: _relevant(plan)])


def _matches(
    plan: Plan, domain_sets: Sequence[tuple[str, ...]], post: GuardPost
) -> Iterator[RuleMatch]:
    for rule, of_rule in zip(plan.config.rule[: _relevant(plan)], domain_sets, strict=False):
        only = f"goto only_{plan.preference_numbers[rule.preference]}_{post.name}"
        yield RuleMatch(rule, of_rule, only if rule.preference.refuses else "accept")


def _later_verdict(plan: Plan, match: RuleMatch) -> str:
    """The verdict for a connection that may have begun under this rule: whatever that allows."""
    preference = match.rule.preference
    return _if_allowed(plan, preference) if preference.refuses else "accept"


def _if_allowed(plan: Plan, preference: Preference) -> str:
    listed = itertools.chain.from_iterable(preference.use)
    allowed = [plan.paths[plan.index(name)].interface for name in listed]
    return f"oifname {names(allowed)} accept" if allowed else "continue"
