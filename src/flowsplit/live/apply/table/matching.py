"""Chains that find the first `[[rule]]` that a packet matches."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from flowsplit.live.apply.table.syntax import IP, Chains, any_of, names, words
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import collapsed
from flowsplit.live.config.rules import ROUTER, RuleConfig, Span

_FAN_OUT = 8  # rules that cost about as much to try as a lookup that passes them all


class RuleMatch(NamedTuple):
    rule: RuleConfig
    domain_sets: tuple[str, ...]
    verdict: str
    settled_only: bool = False  # leave out the keys that can change during a connection


def first_match(name: str, matches: Sequence[RuleMatch], from_router: str) -> Chains:
    """The chain `name`, which tries the `matches` in their order. `from_router` tells the router's
    own packets.

    Many are split into parts, and a packet enters only those parts that name its address or port.
    So a few lookups pass hundreds of rules.
    """
    if len(matches) <= _FAN_OUT:
        return {name: [rule for match in matches for rule in _rules(match, from_router)]}
    chains: Chains = {name: []}
    size = max(math.ceil(len(matches) / _FAN_OUT), _FAN_OUT)
    for number, at in enumerate(range(0, len(matches), size)):
        part = matches[at : at + size]
        inner = f"{name}_{number}"
        chains |= first_match(inner, part, from_router)
        chains[name] += [words(gate, f"jump {inner}") for gate in _gates([m.rule for m in part])]
    return chains


def _gates(rules: Sequence[RuleConfig]) -> list[str]:
    """Conditions of which every packet that matches one of `rules` meets one."""
    values: dict[str, list[Any]] = defaultdict(list)
    for rule in rules:
        keys = ("destination", "source", "port", "source_port")
        if not (key := next((key for key in keys if getattr(rule, key)), None)):
            return [""]
        values[key] += getattr(rule, key)
    gates = [
        f"{IP[version]} {field} {any_of(networks)}"
        for key, field in (("destination", "daddr"), ("source", "saddr"))
        for version in VERSIONS
        if (networks := collapsed(values[key], version))
    ]
    ports = (("port", "dport"), ("source_port", "sport"))
    return gates + [f"th {field} {_spans(values[key])}" for key, field in ports if values[key]]


def _rules(match: RuleMatch, from_router: str) -> Iterator[str]:
    rule = match.rule
    transport = words(
        f"meta l4proto {any_of(sorted(set(rule.protocols)))}" if rule.protocols else "",
        f"th dport {_spans(rule.port)}" if rule.port else "",
        f"th sport {_spans(rule.source_port)}" if rule.source_port else "",
    )
    lans = [name for name in rule.interface if name != ROUTER]
    origins = [f"iifname {names(lans)}"] if lans else []
    if ROUTER in rule.interface:
        origins.append(from_router)
    by_version = (text for version in rule.versions for text in _network_layer(match, version))
    for origin, network in itertools.product(origins or [""], dict.fromkeys(by_version)):
        yield words(origin, network, transport, match.verdict)


def _network_layer(match: RuleMatch, version: int) -> list[str]:
    rule = match.rule
    ip = IP[version]
    addresses = words(
        f"{ip} saddr {any_of(collapsed(rule.source, version))}" if rule.source else "",
        f"{ip} daddr {any_of(collapsed(rule.destination, version))}" if rule.destination else "",
    )
    if match.settled_only:
        return [addresses]
    dscp = f"{ip} dscp {any_of(sorted(set(rule.dscp)))}" if rule.dscp else ""
    domains = [f"{ip} daddr @{name}_{version}" for name in match.domain_sets]
    return [words(addresses, domain, dscp) for domain in domains or [""]]


def _spans(spans: Sequence[Span]) -> str:
    merged: list[Span] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 1:
            merged[-1] = (merged[-1][0], max(merged[-1][1], last))
        else:
            merged.append((first, last))
    return any_of(first if first == last else f"{first}-{last}" for first, last in merged)
