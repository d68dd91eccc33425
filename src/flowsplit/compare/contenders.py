"""The policies that are compared, and how many trials each can be given."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flowsplit.compare.advice import POOLED, Mode
from flowsplit.compare.setup import RouterSetup
from flowsplit.core.errors import InputError, within
from flowsplit.core.limits import MAX_BINS, MAX_SEED
from flowsplit.core.specs import listed
from flowsplit.core.units import counted, show_size, show_time
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.registry import REASSIGNMENTS, PolicyLike, make_policy, named_policies

MAX_MEMORY = 4e9  # bytes of tables and measurements
MAX_VISITS = 5e8  # to bins, in each second of traffic: some ten seconds of work
VERDICT_TRIALS = 32  # which make the error of a mean a sixth of one trial's

# Bytes for each bin of a policy that is static or moves bins, and for each path of either.
_STATIC_BIN = 32
_MOVING_BIN = 100
_PATH = 1000

_STATIC = ("direct", "table", "hrw")
_PER_PACKET = ("packet", "fast-switching", "flowlet")
_DYNAMIC = ("thr", *REASSIGNMENTS, "ovs", "libteam", "steady", "steady:moves=idle")
_PER_CONNECTION = ("random", "round-robin", "quickest")


@dataclass(frozen=True)
class Contenders:
    specs: dict[str, PolicyLike]
    named: bool  # by the user

    @property
    def replayed(self) -> dict[str, PolicyLike]:
        """The policies that need no capacities, and `table`, against which all are measured."""
        specs = {name: spec for name, spec in self.specs.items() if not needs_capacity(spec)}
        return specs | {"table": "table"}

    @property
    def adaptive(self) -> list[str]:
        """The policies that a Linux router can run, and that look at load or count connections."""
        return [name for name, spec in self.specs.items() if spec != POOLED and _adapts(spec)]

    @property
    def movers(self) -> list[str]:
        return [name for name in self.adaptive if not needs_capacity(self.specs[name])]


def parse_policies(
    policies: PolicyLike | Sequence[PolicyLike], timed: bool, mode: Mode | None
) -> dict[str, PolicyLike]:
    given = listed(policies)
    others = [spec for spec in given if not (isinstance(spec, str) and spec.lower() == POOLED)]
    chosen = named_policies(others) | ({POOLED: POOLED} if len(others) < len(given) else {})
    for name, spec in chosen.items():
        if needs_capacity(spec):
            if not timed:
                raise InputError(
                    f"{name} is judged by how long transfers take",
                    fix="Give capacities, like --paths fibre=1G,lte=50M, and no --model.",
                )
        elif mode == "nat" and not isinstance(make_policy(spec), Policy):
            fix = "Leave it out, or use --mode routed."
            raise InputError(f"{name} moves running flows, which NAT would break", fix=fix)
    return chosen


def choose_contenders(chosen: dict[str, PolicyLike], per_packet: bool, timed: bool) -> Contenders:
    if chosen:
        return Contenders(chosen, True)
    names = [*_STATIC, *(_PER_PACKET if per_packet else ()), *_DYNAMIC]
    if timed:
        names += _PER_CONNECTION
    return Contenders(named_policies(names) | ({POOLED: POOLED} if timed else {}), False)


def check_size(contenders: Contenders, router: RouterSetup, trials: int) -> None:
    """Refuse options that are each within their limit, but together beyond any machine."""
    within("the number of bins", router.bins, 1, MAX_BINS)
    memory = 0
    visits = 0.0
    paths = len(router.paths)
    for policy in map(make_policy, contenders.replayed.values()):
        if isinstance(policy, Policy):
            bins = policy.bin_count(router.bins, paths)
            memory += trials * (
                bins * (_STATIC_BIN if policy.static else _MOVING_BIN) + paths * _PATH
            )
            visits += 0 if policy.static else trials * bins / router.interval
    count = len(contenders.replayed)
    asked = f"{counted(trials, 'trial')} of {count} policies with {router.bins:,} bins"
    if memory > MAX_MEMORY:
        raise InputError(
            f"{asked} would take {show_size(memory)}, and the limit is {show_size(MAX_MEMORY)}",
            fix="Give fewer --trials or --bins, or name the policies.",
        )
    if visits > MAX_VISITS:
        raise InputError(
            f"{asked}, every {show_time(router.interval)}, would measure {visits:,.0f} bins in "
            f"each second of traffic, and the limit is {MAX_VISITS:,.0f}",
            fix="Give a longer --interval, fewer --bins or --trials, or name the policies.",
        )


def verdict_seeds(
    seed: int, least: int, affordable: float, most: int = VERDICT_TRIALS
) -> list[int]:
    """The seeds of the user's own trials, and then more that no neighbouring `seed` shares."""
    more = max(int(min(affordable, most)) - least, 0)
    drawn = np.random.default_rng(seed).integers(0, MAX_SEED + 1, more).tolist()
    return [*((seed + trial) % (MAX_SEED + 1) for trial in range(least)), *drawn]


def needs_capacity(spec: PolicyLike) -> bool:
    return spec == POOLED or isinstance(make_policy(spec), ConnectionPolicy)


def _adapts(spec: PolicyLike) -> bool:
    policy = make_policy(spec)
    return isinstance(policy, ConnectionPolicy) or (
        isinstance(policy, Policy) and not policy.static
    )
