"""Pieces of nftables rules that several chains use."""

from collections.abc import Iterable
from typing import TypeAlias

from flowsplit.live.config.plan import Plan

Chains: TypeAlias = dict[str, list[str]]
Declarations: TypeAlias = dict[str, str]  # of sets, maps and counters, by name

IP = {4: "ip", 6: "ip6"}

# A type for hashes and counts. `typeof jhash ...` would load, and then crash every `nft list
# ruleset`. Older nftables cannot read this type back, so only fixed chains may name such a set.
NUMBER = "typeof numgen inc mod 2"

EARLY = -160  # after conntrack and before mangle, so that the owner's own marks win
LATE = 200  # after every usual place for setting marks, and after NAT
AFTER_OWNERS_NAT = 110  # which is at 100, and so wins

# Protocols go by number or by keyword. A name such as ipv6-icmp would need /etc/protocols.
ICMP = "meta l4proto { 1, 58 }"


def hook(kind: str, name: str, priority: int = EARLY) -> str:
    return f"type {kind} hook {name} priority {priority}; policy accept;"


def any_of(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def names(interfaces: Iterable[str]) -> str:
    return any_of(f'"{name}"' for name in dict.fromkeys(interfaces))


def words(*parts: str) -> str:
    """A rule made of those parts that are not empty."""
    return " ".join(filter(None, parts))


def sets(**traits: str) -> Declarations:
    return {name: f"set {name} {{ {text}; }}" for name, text in traits.items()}


def counters(counted: Iterable[str]) -> Declarations:
    return {name: f"counter {name} {{ }}" for name in counted}


def set_mark(plan: Plan, mark: int) -> str:
    return f"meta mark set meta mark & {~plan.mask & 0xFFFFFFFF:#x} | {mark:#x}"


def has_mark(plan: Plan, mark: int) -> str:
    return f"meta mark & {plan.mask:#x} == {mark:#x}"


def has_pin(plan: Plan, mark: int) -> str:
    return f"ct mark & {plan.mask:#x} == {mark:#x}"
