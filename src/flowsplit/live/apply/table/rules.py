"""The chains that send a `[[rule]]`'s traffic by its own paths.

steer -> ruled -> prefer_K -> mark_N, or choose if the rule allows any path
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from flowsplit.core.bins import weighted_table
from flowsplit.live.apply.table import assignments
from flowsplit.live.apply.table.chains import FROM_ROUTER
from flowsplit.live.apply.table.matching import RuleMatch, first_match
from flowsplit.live.apply.table.sticky import pair, renew, sticky_set
from flowsplit.live.apply.table.syntax import Chains, Declarations, any_of, sets
from flowsplit.live.apply.table.tracking import tracking
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan
from flowsplit.live.decide.desired import Forwarding
from flowsplit.live.decide.placement.placer import series_of

_GROUP_BINS = 60  # divides evenly among up to six paths
# A bound on what a LAN host can make dnsmasq add. The kernel takes the size's lower 16 bits for the
# first size of a dynamic set's table, so with this one an empty set costs next to nothing.
_DOMAIN_ADDRESSES = 1 << 16


def lasting_sets(domain_sets: Sequence[Sequence[str]]) -> Declarations:
    """The sets of the domains' addresses. dnsmasq adds to them, and nothing is taken out."""
    traits = {
        f"{name}_{version}": f"type ipv{version}_addr; size {_DOMAIN_ADDRESSES}; flags dynamic"
        for of_rule in domain_sets
        for name in of_rule
        for version in VERSIONS
    }
    return sets(**traits)


def fixed_chains(plan: Plan, domain_sets: Sequence[tuple[str, ...]]) -> Chains:
    if not plan.config.rule:
        return {}
    matches = [
        RuleMatch(rule, of_rule, f"goto prefer_{plan.preference_numbers[rule.preference]}")
        for rule, of_rule in zip(plan.config.rule, domain_sets, strict=True)
    ]
    chains = first_match("ruled", matches, FROM_ROUTER)
    chains["ruled"].append("goto choose")
    for preference, number in plan.preference_numbers.items():
        chains[f"prefer_{number}"] = [
            f"meta nfproto ipv{version} goto prefer_{number}_{version}" for version in VERSIONS
        ]
        seconds = math.ceil(preference.sticky or 0)
        for path in plan.paths if seconds else ():
            chains[f"take_{number}_{path.slot}"] = [
                *(f"meta nfproto ipv{v} {renew(plan, path, v, seconds)}" for v in VERSIONS),
                f"goto mark_{path.slot}",
            ]
    return chains


def changing_chains(plan: Plan, forwarding: Forwarding) -> Chains:
    return {
        f"prefer_{number}_{version}": list(_prefer(plan, forwarding, number, version))
        for number in plan.preference_numbers.values()
        for version in VERSIONS
    }


def _prefer(plan: Plan, forwarding: Forwarding, number: int, version: int) -> Iterator[str]:
    preference = plan.preferences[number - 1]
    at = VERSIONS.index(version)
    members = forwarding.choices[number - 1][at]
    paths = [plan.paths[index] for index in members]
    take = f"take_{number}_" if preference.sticky else "mark_"
    if not paths:
        yield "goto mark_main" if preference.refuses else "goto choose"
        return
    if len(paths) == 1:
        yield f"goto {take}{paths[0].slot}"
        return
    if plan.config.sticky if preference.sticky is None else preference.sticky:
        seconds = None if preference.sticky is None else math.ceil(preference.sticky)
        for path in paths:
            yield f"{pair(version)} @{sticky_set(path, version, seconds)} goto mark_{path.slot}"
    if plan.flowlets:
        take = "flow_"
    sizes = np.array([path.config.size(plan.directions[0]) for path in paths])
    turns = weighted_table(_GROUP_BINS, sizes if sizes.any() else sizes + 1).tolist()
    verdicts = any_of(f"{bin_}: goto {take}{paths[path].slot}" for bin_, path in enumerate(turns))
    in_use = [index for index, row in enumerate(forwarding.active) if row[at]]
    if plan.placing:
        series = series_of(number, version)
        yield from assignments.picking(plan, paths, series, take, f"{_GROUP_BINS} vmap {verdicts}")
    elif sorted(members) == in_use and not preference.sticky:
        yield "goto pick"
    else:
        hashes = tracking(plan).by_hash(_GROUP_BINS, "{} vmap", [version])
        yield from (f"{rule} {verdicts}" for rule in hashes)
