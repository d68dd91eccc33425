"""Pieces of nftables rules that several chains use."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan

Chains: TypeAlias = dict[str, list[str]]

IP = {4: "ip", 6: "ip6"}

# A type for hashes and counts. `typeof jhash ...` would load, and then crash every `nft list
# ruleset`. nftables 1.0.2 cannot read this type back, so only fixed chains may name such a set.
NUMBER = "typeof numgen inc mod 2"

EARLY = -160  # after conntrack and before mangle, so that the owner's own marks win
FROM_ROUTER = "meta iif 0"  # it came in by no interface
_WHOLE = {4: "ip frag-off & 0x3fff == 0", 6: "exthdr frag missing"}


def hook(kind: str, name: str, priority: int = EARLY) -> str:
    return f"type {kind} hook {name} priority {priority}; policy accept;"


def any_of(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def names(interfaces: Iterable[str]) -> str:
    return any_of(f'"{name}"' for name in dict.fromkeys(interfaces))


def set_mark(plan: Plan, mark: int) -> str:
    return f"meta mark set meta mark & {~plan.mask & 0xFFFFFFFF:#x} | {mark:#x}"


def by_hash(plan: Plan, bins: int, rule: str) -> Iterator[str]:
    """`rule` for each kind of packet, with `{}` standing for its bin as `Hasher` would find it."""
    fields, tail = plan.config.key_fields, f"mod {bins} seed {plan.seed}"
    ports = "th sport . th dport"
    if plan.config.pins:
        ports = "ct original proto-src . ct original proto-dst"
    for version in VERSIONS:
        start, ends = f"meta nfproto ipv{version}", addresses(plan, version)
        if fields.endswith("tuple"):
            key = f"{ends} . {'meta l4proto . ' if fields == '5-tuple' else ''}{ports}"
            whole = "" if plan.config.pins else f"{_WHOLE[version]} "  # conntrack reassembles
            yield f"{start} meta l4proto {{ tcp, udp }} {whole}{rule.format(f'jhash {key} {tail}')}"
        yield f"{start} {rule.format(f'jhash {ends} {tail}')}"


def addresses(plan: Plan, version: int) -> str:
    """Behind NAT, the connection's original addresses, which its replies share."""
    ip = f"{'ct original ' if plan.config.pins else ''}{IP[version]}"
    alone = plan.config.key_fields == "source"
    return f"{ip} saddr" if alone else f"{ip} saddr . {ip} daddr"
