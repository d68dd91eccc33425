"""Pairs of addresses that keep their path: a set for each path, IP version and length of time.

A pair is in one path's set at most. The sets outlast reloads, since a copy would miss the pairs
that were made or renewed while it was taken.
"""

import math
from collections.abc import Iterator, Sequence

from flowsplit.live.apply.table.syntax import IP, NUMBER, Chains, Declarations, hook, sets
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath

_PAIRS = 65535  # in a set; a few megabytes when full
_PAIRS_OF_ONE_HOST = 4096  # at once, and as many again in each sticky period
_HOST_HASHES = 16384  # so many that two busy hosts seldom share an allowance
_RESET_REMEMBERED = 10  # seconds: nf_conntrack_tcp_timeout_close


def sticky_set(path: PlannedPath, version: int, seconds: int | None = None) -> str:
    """The name of a set of pairs. `seconds` is given for a rule that has its own period."""
    return f"sticky{version}_{path.slot}" + (f"_{seconds}s" if seconds else "")


def pair(version: int) -> str:
    return f"ct original {IP[version]} saddr . ct original {IP[version]} daddr"


def periods(plan: Plan) -> list[int | None]:
    """The `seconds` of each kind of set that the plan has."""
    own = {math.ceil(preference.sticky) for preference in plan.preferences if preference.sticky}
    return [*([None] if plan.config.sticky else []), *sorted(own)]


def lasting_sets(plan: Plan) -> Declarations:
    traits = {
        sticky_set(path, v, seconds): f"type ipv{v}_addr . ipv{v}_addr; size {_PAIRS};"
        " flags dynamic, timeout"
        for seconds in periods(plan)
        for path in plan.paths
        for v in VERSIONS
    }
    return sets(**traits)


def declarations(plan: Plan) -> Declarations:
    if not (usual := plan.config.sticky_seconds):
        return {}
    return sets(newcomers=f"{NUMBER}; size 65535; flags dynamic; timeout {usual}s")


def renew(plan: Plan, path: PlannedPath, version: int, seconds: int | None = None) -> str:
    timeout = seconds or plan.config.sticky_seconds
    return f"update @{sticky_set(path, version, seconds)} {{ {pair(version)} timeout {timeout}s }}"


def fixed_chains(plan: Plan) -> Chains:
    paths = plan.paths if plan.config.sticky else ()
    return {f"new_pair_{path.slot}": list(_new_pair(plan, path)) for path in paths}


def changing_chains(plan: Plan, active: Sequence[Sequence[bool]]) -> Chains:
    if not periods(plan):
        return {}
    rows = zip(plan.paths, active, strict=True)
    return {f"stick_{path.slot}": list(_leaving(plan, path, row)) for path, row in rows}


def forgetting_resets(plan: Plan) -> str:
    """Commands that have conntrack forget a reset connection before its pair can move, if it would
    not anyway. Or else a new connection from the same port would inherit the old one's path."""
    shortest = min((each or plan.config.sticky_seconds for each in periods(plan)), default=math.inf)
    if shortest > _RESET_REMEMBERED:
        return ""
    steered = f"meta mark & {plan.mask:#x} != 0 tcp flags & (syn | ack) == syn"
    return f"""table inet {plan.table} {{
  ct timeout brief_close {{ protocol tcp; l3proto inet; policy = {{ close: 1 }}; }}
  chain forget_resets {{
    {hook("filter", "postrouting")}
    {steered} ct timeout set "brief_close"
  }}
}}"""


def _leaving(plan: Plan, path: PlannedPath, active: Sequence[bool]) -> Iterator[str]:
    """Rules for a packet that leaves by `path`. A rule's own pairs are made as it decides."""
    for version, in_use in zip(VERSIONS, active, strict=True):
        start = f"meta nfproto ipv{version}"
        for seconds in reversed(periods(plan)):
            known = f"{pair(version)} @{sticky_set(path, version, seconds)}"
            renewal = f"{start} {known} {renew(plan, path, version, seconds)}"
            yield renewal if seconds else f"{renewal} return"
        if plan.config.sticky and in_use:
            yield f"{start} goto new_pair_{path.slot}"


def _new_pair(plan: Plan, path: PlannedPath) -> Iterator[str]:
    rate = math.ceil(_PAIRS_OF_ONE_HOST * 3600 / plan.config.sticky_seconds)
    for version in VERSIONS:
        start = f"meta nfproto ipv{version}"
        # The pair may have moved on since this connection began, or a rule may have sent just this
        # one here. It must not take the rest along.
        for other in plan.paths:
            yield f"{start} {pair(version)} @{sticky_set(other, version)} return"
        # One host's new pairs are limited, so that it cannot fill the set for the others.
        host = f"jhash ct original {IP[version]} saddr mod {_HOST_HASHES} seed 0"
        limit = f"limit rate over {rate}/hour burst {_PAIRS_OF_ONE_HOST} packets"
        yield f"{start} update @newcomers {{ {host} {limit} }} return"
        yield f"{start} {renew(plan, path, version)}"
