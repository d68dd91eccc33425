"""Pairs of addresses that keep their path: a set for each path, IP version and length of time."""

import math
from collections.abc import Iterator

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath
from flowsplit.live.kernel.syntax import IP, NUMBER

_PAIRS = 65535
_PAIRS_OF_ONE_HOST = 4096  # at once, and as many again in each sticky period


def sticky_set(path: PlannedPath, version: int, seconds: int | None = None) -> str:
    """`seconds` are a rule's own."""
    return f"sticky{version}_{path.slot}" + (f"_{seconds}s" if seconds else "")


def pair(version: int) -> str:
    return f"ct original {IP[version]} saddr . ct original {IP[version]} daddr"


def periods(plan: Plan) -> list[int | None]:
    """The `seconds` of each kind of set that the plan has."""
    own = {math.ceil(preference.sticky) for preference in plan.preferences if preference.sticky}
    return [*([None] if plan.config.sticky else []), *sorted(own)]


def declarations(plan: Plan) -> Iterator[str]:
    usual = plan.config.sticky_seconds
    for seconds in periods(plan):
        for path in plan.paths:
            for version in VERSIONS:
                yield (
                    f"set {sticky_set(path, version, seconds)} {{ type ipv{version}_addr ."
                    f" ipv{version}_addr; size {_PAIRS}; flags dynamic;"
                    f" timeout {seconds or usual}s; }}"
                )
    if usual:
        yield f"set newcomers {{ {NUMBER}; size 65535; flags dynamic; timeout {usual}s; }}"


def renewing(plan: Plan, path: PlannedPath) -> Iterator[str]:
    """The rules for a packet that leaves by `path`. A rule's own pairs are made as it decides."""
    for version in VERSIONS:
        start, key = f"meta nfproto ipv{version}", pair(version)
        for seconds in reversed(periods(plan)):
            pairs = f"@{sticky_set(path, version, seconds)}"
            yield f"{start} {key} {pairs} update {pairs} {{ {key} }}{'' if seconds else ' return'}"
        if not plan.config.sticky:
            continue
        # A rule may send one connection of a pair another way, which must not take the rest along.
        for other in plan.paths if plan.config.rule else ():
            yield f"{start} {key} @{sticky_set(other, version)} return"
        # One host's new pairs are limited, so that it cannot fill the set for the others.
        rate = math.ceil(_PAIRS_OF_ONE_HOST * 3600 / plan.config.sticky_seconds)
        yield (
            f"{start} update @newcomers {{ jhash ct original {IP[version]} saddr mod 16384 seed 0"
            f" limit rate over {rate}/hour burst {_PAIRS_OF_ONE_HOST} packets }} return"
        )
        yield f"{start} update @{sticky_set(path, version)} {{ {key} }}"
