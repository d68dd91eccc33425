"""The chains for `[[rule]]`, and those that keep refused traffic in.

    steer -> ruled -> prefer_K -> mark_N, or choose if the rule allows any path
    forward, postrouting -> guard_* -> accept or refuse

Steering cannot promise anything, since routes come and go. So a refusal is checked again on the
way out, against the interface that the packet has really been given.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from flowsplit.core.bins import weighted_table
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, collapsed
from flowsplit.live.config.rules import ROUTER, Preference, RuleConfig, Span
from flowsplit.live.kernel import turns
from flowsplit.live.kernel.situation import Situation
from flowsplit.live.kernel.sticky import pair, sticky_set
from flowsplit.live.kernel.syntax import FROM_ROUTER, IP, Chains, any_of, by_hash, hook, names

_FAN_OUT = 8
_GROUP_BINS = 60
_DOMAIN_ADDRESSES = 65535
_REFUSALS = {"forward": ("meta l4proto tcp reject with tcp reset", "reject"), "own": ("drop",)}

_Entry = tuple[RuleConfig, str]  # a rule and its verdict


def domain_sets(plan: Plan) -> dict[str, str]:
    """Their declarations, by name. dnsmasq adds to them, and nothing is ever taken out."""
    return {
        (name := f"{rule.domain_set}_{version}"): (
            f"set {name} {{ type ipv{version}_addr; size {_DOMAIN_ADDRESSES}; }}"
        )
        for rule in plan.config.rule
        if rule.domain
        for version in VERSIONS
    }


def fixed_chains(plan: Plan) -> Chains:
    chains: Chains = {}
    numbers = {preference: number for number, preference in enumerate(plan.preferences, 1)}
    rules = [rule for rule in plan.config.rule if rule.versions]
    if plan.config.rule:
        _tree(
            chains, "ruled", [(rule, f"goto prefer_{numbers[rule.preference]}") for rule in rules]
        )
        chains["ruled"].append("goto choose")
    if plan.guarded:
        last = max((n for n, rule in enumerate(rules) if rule.preference.refuses), default=-1)
        chains["forward"] = [hook("filter", "forward"), "goto exits_forward"]
        chains["own_leaving"] = [
            hook("filter", "postrouting"),
            "meta iif != 0 accept",
            "meta priority 0:7 accept",  # our probes
            "udp dport { 67, 547 } accept",  # DHCP
            "icmpv6 type { 130-136, 143 } accept",  # neighbour and multicast discovery
            "goto exits_own",
        ]
        for side, refusal in _REFUSALS.items():
            chains[f"refuse_{side}"] = list(refusal)

            def verdict(rule: RuleConfig, side: str = side) -> str:
                return (
                    f"goto only_{numbers[rule.preference]}_{side}"
                    if rule.preference.refuses
                    else "accept"
                )

            _tree(chains, f"guard_{side}", [(rule, verdict(rule)) for rule in rules[: last + 1]])
            for preference, number in numbers.items():
                if preference.refuses:
                    listed = itertools.chain.from_iterable(preference.use)
                    allowed = names(plan.paths[plan.index(name)].interface for name in listed)
                    chains[f"only_{number}_{side}"] = [
                        f"oifname {allowed} accept",
                        f"goto refuse_{side}",
                    ]
    for preference, number in numbers.items():
        for path in plan.paths if preference.sticky else ():
            seconds = math.ceil(preference.sticky or 0)
            chains[f"take_{number}_{path.slot}"] = [
                *(
                    f"meta nfproto ipv{v} update @{sticky_set(path, v, seconds)} {{ {pair(v)} }}"
                    for v in VERSIONS
                ),
                f"goto mark_{path.slot}",
            ]
    return chains


def changing_chains(plan: Plan, situation: Situation) -> Chains:
    chains: Chains = {}
    for number, preference in enumerate(plan.preferences, 1):
        choice = situation.choices[number - 1] if situation.choices else ((), ())
        for version, members in zip(VERSIONS, choice, strict=True):
            chain = list(_prefer(plan, situation, number, preference, version, members))
            chains[f"prefer_{number}_{version}"] = chain
        chains[f"prefer_{number}"] = [
            f"meta nfproto ipv{v} goto prefer_{number}_{v}" for v in VERSIONS
        ]
    if plan.guarded:
        exits = [path.interface for path in plan.paths]
        exits += [name for link in situation.links.values() for name in link.main_interfaces]
        closed = [plan.paths[index].interface for index in situation.closed]
        outward = "ct direction original " if plan.config.pins else ""
        for side in _REFUSALS:
            chains[f"exits_{side}"] = [
                *([f"oifname {names(closed)} goto refuse_{side}"] if closed else []),
                f"oifname {names(exits)} {outward}goto guard_{side}",
                # Such a packet has no direction, and would be sent as it is.
                f"oifname {names(exits)} ct state invalid,untracked goto guard_{side}"
                * bool(outward),
            ]
    return {name: list(filter(None, rules)) for name, rules in chains.items()}


def _prefer(
    plan: Plan,
    situation: Situation,
    number: int,
    preference: Preference,
    version: int,
    members: Sequence[int],
) -> Iterator[str]:
    if not members:
        yield "goto mark_main" if preference.refuses else "goto choose"
        return
    paths = [plan.paths[index] for index in members]
    take = f"take_{number}_" if preference.sticky else "flow_" if plan.flowlets else "mark_"
    if len(paths) == 1:
        yield f"goto {take if preference.sticky else 'mark_'}{paths[0].slot}"
        return
    if plan.config.sticky if preference.sticky is None else preference.sticky:
        seconds = None if preference.sticky is None else math.ceil(preference.sticky)
        yield from (
            f"{pair(version)} @{sticky_set(p, version, seconds)} goto mark_{p.slot}" for p in paths
        )
    sizes = np.array([path.config.size(plan.config.directions[0]) for path in paths])
    rota = weighted_table(_GROUP_BINS, sizes if sizes.any() else sizes + 1).tolist()
    verdicts = any_of(f"{at}: goto {take}{paths[member].slot}" for at, member in enumerate(rota))
    everything = np.flatnonzero(situation.active[:, VERSIONS.index(version)]).tolist()
    if plan.placing:
        yield from turns.picking(
            plan, paths, turns.series_of(number, version), take, f"{_GROUP_BINS} vmap {verdicts}"
        )
    elif sorted(members) == everything and not preference.sticky:
        yield "goto pick"
    else:
        own = f"meta nfproto ipv{version}"
        yield from (
            r + verdicts for r in by_hash(plan, _GROUP_BINS, "{} vmap ") if r.startswith(own)
        )


def _tree(chains: Chains, name: str, entries: Sequence[_Entry]) -> None:
    """The rules in their order. Many are split into parts, and a packet enters only those parts
    that name its address or port, so a few lookups pass hundreds of rules."""
    if len(entries) <= _FAN_OUT:
        chains[name] = [
            f"{match} {verdict}" for rule, verdict in entries for match in _matches(rule)
        ]
        return
    chains[name], size = [], math.ceil(len(entries) / _FAN_OUT)
    for at in range(0, len(entries), max(size, _FAN_OUT)):
        part, inner = entries[at : at + max(size, _FAN_OUT)], f"{name}_{len(chains)}"
        _tree(chains, inner, part)
        chains[name] += [f"{gate} jump {inner}" for gate in _gates([rule for rule, _ in part])]


def _gates(rules: Sequence[RuleConfig]) -> list[str]:
    """Conditions of which every packet that matches one of `rules` meets one."""
    keys = ("destination", "source", "port", "source_port")
    anchors = [next((key for key in keys if getattr(rule, key)), None) for rule in rules]
    if None in anchors:
        return [""]

    def values(key: str) -> list[Any]:
        return [
            v
            for rule, anchor in zip(rules, anchors, strict=True)
            if anchor == key
            for v in getattr(rule, key)
        ]

    gates = [
        f"{IP[version]} {field} {any_of(networks)}"
        for key, field in (("destination", "daddr"), ("source", "saddr"))
        for version in VERSIONS
        if (networks := collapsed(values(key), version))
    ]
    ports = (("port", "dport"), ("source_port", "sport"))
    return gates + [f"th {field} {_spans(spans)}" for key, field in ports if (spans := values(key))]


def _matches(rule: RuleConfig) -> Iterator[str]:
    shared = [
        f"meta l4proto {any_of(sorted(set(rule.protocols)))}" * bool(rule.protocols),
        f"th dport {_spans(rule.port)}" * bool(rule.port),
        f"th sport {_spans(rule.source_port)}" * bool(rule.source_port),
    ]
    lans = [name for name in rule.interface if name != ROUTER]
    origins = [f"iifname {names(lans)}"] * bool(lans) + [FROM_ROUTER] * (ROUTER in rule.interface)
    versioned = rule.source or rule.destination or rule.domain or rule.dscp
    for origin, version in itertools.product(origins or [""], rule.versions if versioned else [4]):
        ip = IP[version]
        own = (
            f"{ip} saddr {any_of(collapsed(rule.source, version))}" * bool(rule.source),
            f"{ip} daddr {any_of(collapsed(rule.destination, version))}" * bool(rule.destination),
            f"{ip} daddr @{rule.domain_set}_{version}" * bool(rule.domain),
            f"{ip} dscp {any_of(sorted(set(rule.dscp)))}" * bool(rule.dscp),
        )
        yield " ".join(filter(None, (origin, *own, *shared)))


def _spans(spans: Sequence[Span]) -> str:
    merged: list[Span] = []
    for first, last in sorted(spans):
        if merged and first <= merged[-1][1] + 1:
            first, last = merged[-1][0], max(merged.pop()[1], last)
        merged.append((first, last))
    return any_of(first if first == last else f"{first}-{last}" for first, last in merged)
