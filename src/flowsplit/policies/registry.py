"""Policies by name, built in or the user's own."""

import copy
from collections.abc import Callable, Sequence
from importlib import metadata
from typing import Any, TypeAlias, cast

from flowsplit.core.errors import InputError, unknown, within
from flowsplit.core.limits import MAX_BINS
from flowsplit.core.specs import configure, convert, join_spec, listed, load, load_own, split_spec
from flowsplit.policies.base import Policy
from flowsplit.policies.connections.base import ConnectionPolicy
from flowsplit.policies.selectors import Selector

ENTRY_POINTS = "flowsplit.policies"

REASSIGNMENTS = tuple(
    f"{disconnect}/{reconnect}"
    for disconnect in ("sbd+", "sbd-", "mbd+", "mbd-")
    for reconnect in ("adbr", "rdbr")
)

BUILT_IN = {
    "single": "static:Single",
    "direct": "static:Direct",
    "table": "static:WeightedTable",
    "hrw": "static:HighestRandomWeight",
    "packet": "selectors:PacketByPacket",
    "fast-switching": "selectors:FastSwitching",
    "flowlet": "selectors:Flowlet",
    "letflow": "selectors:LetFlow",
    "resilient": "published.resilient:Resilient",
    "thr": "published.thr:Thr",
    **dict.fromkeys(REASSIGNMENTS, "published.reassignment:Reassignment"),
    "ovs": "published.bonding:Ovs",
    "libteam": "published.bonding:Libteam",
    "greedy": "published.hosts:Greedy",
    "distributed": "published.hosts:Distributed",
    "hybrid": "published.hosts:Hybrid",
    "nearest": "published.hosts:Nearest",
    "steady": "steady.policy:Steady",
    "random": "connections.blind:Random",
    "round-robin": "connections.blind:RoundRobin",
    "two-choices": "connections.choices:TwoChoices",
    "quickest": "connections.quickest:Quickest",
}

PolicyLike: TypeAlias = str | Policy | type[Policy]


def named_policies(policies: PolicyLike | Sequence[PolicyLike]) -> dict[str, PolicyLike]:
    """One policy or several, each checked by building it, and each under a name of its own."""
    named: dict[str, PolicyLike] = {}
    for spec in listed(policies):
        make_policy(spec)
        name = policy_name(spec)
        taken = name in named and not isinstance(spec, str)  # objects may differ; specs repeat
        named[f"{name} ({len(named) + 1})" if taken else name] = spec
    return named


def policy_name(spec: PolicyLike) -> str:
    """What to call the policy in results."""
    if not isinstance(spec, str):
        return spec.__name__ if isinstance(spec, type) else type(spec).__name__
    name, options = split_spec(spec)
    return join_spec(_canonical(name), options)


def make_policy(spec: PolicyLike) -> Policy | Selector:
    """A fresh policy from `NAME[:key=value,...]`, `module:Class[:...]`, a class or an instance."""
    if not isinstance(spec, str):
        _checked(spec if isinstance(spec, type) else type(spec))
        return spec() if isinstance(spec, type) else copy.deepcopy(spec)
    name, options = split_spec(spec)
    name = _canonical(name)
    factory = _checked(_find(name))
    has_bins = issubclass(factory, Policy) and not issubclass(factory, ConnectionPolicy)
    try:
        bins = options.pop("bins", None) if has_bins else None
        variant = [name] if name in REASSIGNMENTS else []
        policy = configure(cast(Callable[..., Policy | Selector], factory), options, *variant)
        if bins is not None and isinstance(policy, Policy):
            policy.bins = convert("bins", bins, int)
            within("bins", policy.bins or 0, 1, MAX_BINS)
    except InputError as error:
        raise error.at(place=f"policy {name}") from None
    return policy


def make_table_policy(spec: PolicyLike, because: str) -> Policy:
    """`make_policy` for engines that see no single packets; `because` ends the refusal."""
    policy = make_policy(spec)
    if isinstance(policy, Selector | ConnectionPolicy):
        obstacle = "needs packets" if isinstance(policy, Selector) else "places connections"
        raise InputError(
            f"{policy_name(spec)} {obstacle}, {because}",
            fix="Choose a policy that moves bins, such as steady.",
        )
    return policy


def _canonical(name: str) -> str:
    lowered = name.lower()
    return next((known for known in (lowered, f"{lowered}/adbr") if known in BUILT_IN), name)


def _find(name: str) -> Any:
    if name in BUILT_IN:
        return load(f"flowsplit.policies.{BUILT_IN[name]}")
    module, colon, _ = name.partition(":")
    if not colon:
        installed = metadata.entry_points(group=ENTRY_POINTS)
        if name not in installed.names:
            raise unknown("policy", name, [*BUILT_IN, *sorted(installed.names)])
        return installed[name].load()
    if _canonical(module) in BUILT_IN:
        raise InputError(f"cannot read {name!r}", fix=f"Write options as {module}:key=value.")
    return load_own("policy", name)


def _checked(factory: object) -> type[Policy] | type[Selector]:
    if not (isinstance(factory, type) and issubclass(factory, Policy | Selector)):
        name = getattr(factory, "__name__", factory)
        raise InputError(f"{name} is not a policy", fix="Derive a class from flowsplit.Policy.")
    return factory
