"""The rules of our nftables table, chain by chain.

    prerouting, output -> steer -> choose -> map `path` -> to_N      picks a path
    postrouting        -> left_N -> count_sent                       counts
    prerouting         -> arrived_N -> count_received

Packets are counted, and connections pinned, by the interface that they really use. Traffic that
the main table keeps for itself, such as that between two LANs, is therefore never touched.
"""

from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from flowsplit.core.arrays import Bools, Ints
from flowsplit.core.bins import weighted_table
from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed

_SPARE_BINS = 64
_IP = {4: "ip", 6: "ip6"}
_WHOLE = {4: "ip frag-off & 0x3fff == 0", 6: "exthdr frag missing"}
_PRIORITY = -160  # after conntrack and before mangle, so that the owner's own marks win

Chains = dict[str, list[str]]


def sticky_set(path: PlannedPath, version: int) -> str:
    return f"sticky{version}_{path.slot}"


def spare_table(plan: Plan, usable: Bools) -> Ints:
    """Where flows go whose bin's path lacks their IP version; `usable` are those that have it."""
    sizes = np.array([path.config.size(plan.config.directions[0]) for path in plan.paths])
    return weighted_table(_SPARE_BINS, sizes * usable)


def fixed_chains(plan: Plan) -> Chains:
    chains = {"prerouting": list(_prerouting(plan)), "output": list(_output(plan))}
    chains["postrouting"] = [_hook("filter", "postrouting"), *_leaving(plan)]
    if plan.config.translates:
        chains["translate"] = list(_translate(plan))
    chains["steer"] = [
        f"{_IP[version]} daddr {_any_of(networks)} goto choose"
        if networks[0].prefixlen
        else f"meta nfproto ipv{version} goto choose"
        for version in VERSIONS
        if (networks := plan.destinations(version))
    ]
    chains["mark_main"] = [f"{_set_mark(plan, plan.mask)} accept"]
    for path in plan.paths:
        chains[f"mark_{path.slot}"] = [f"{_set_mark(plan, path.mark)} accept"]
        chains[f"left_{path.slot}"] = list(_left(plan, path))
        chains[f"arrived_{path.slot}"] = list(_arrived(plan, path))
    for name in plan.counted:
        chains[f"count_{name}"] = list(_by_bin(plan, f"@{name} return"))
    return chains


def changing_chains(plan: Plan, active: Bools) -> Chains:
    chains = {"choose": [*_exceptions(plan, active), *_by_bin(plan, "vmap @path")]}
    for path, carried in zip(plan.paths, active, strict=True):
        lacking = [version for version, has in zip(VERSIONS, carried, strict=True) if not has]
        detours = [f"meta nfproto ipv{version} goto spare{version}" for version in lacking]
        chains[f"to_{path.slot}"] = [*detours, f"{_set_mark(plan, path.mark)} accept"]
    for version, usable in zip(VERSIONS, active.T, strict=True):
        rule = "goto mark_main"
        if usable.any() and not usable.all():
            spares = enumerate(spare_table(plan, usable))
            verdicts = _any_of(f"{n}: goto mark_{plan.paths[at].slot}" for n, at in spares)
            rule = f"jhash {_addresses(plan, version)} mod {_SPARE_BINS} seed {plan.seed}"
            rule += f" vmap {verdicts}"
        chains[f"spare{version}"] = [rule]
    return chains


def _exceptions(plan: Plan, active: Bools) -> Iterator[str]:
    """Rules that overrule the bin: a provider's own prefix first, then a sticky pair."""
    owners, pairs = [], []
    for path, carried in zip(plan.paths, active, strict=True):
        for version, has in zip(VERSIONS, carried, strict=True):
            ip, verdict = _IP[version], f"goto mark_{path.slot}"
            if (own := collapsed(path.config.sources, version)) and (
                has or not plan.config.translates
            ):
                owners.append(f"{ip} saddr {_any_of(own)} {verdict}")
            if plan.config.sticky and has:
                pairs.append(f"{ip} saddr . {ip} daddr @{sticky_set(path, version)} {verdict}")
    yield from owners + pairs


def _prerouting(plan: Plan) -> Iterator[str]:
    config = plan.config
    yield _hook("filter", "prerouting")
    for path in plan.paths:  # on arrival, only a pin tells paths on one interface apart
        if path.shared and config.pins:
            ours = f"ct mark & {plan.mask:#x} == {path.mark:#x}"
            yield f'iifname "{path.interface}" {ours} goto arrived_{path.slot}'
    yield _by_interface("iifname", {"lo": "accept"} | _interface_verdicts(plan, "arrived"))
    if config.pins:
        yield _restore(plan)
    if config.lan != ():
        lan = f"iifname {_names(config.lan)} " if config.lan else ""
        yield f"{lan}meta mark 0 {'ct status ! confirmed ' if config.pins else ''}goto steer"


def _output(plan: Plan) -> Iterator[str]:
    yield _hook("route", "output")
    yield "meta mark != 0 return"  # probes, and tunnels that route themselves by mark
    if plan.config.pins:
        yield _restore(plan)
    if plan.config.local:
        yield 'oifname "lo" return'
        yield "ip daddr { 224.0.0.0/4, 255.255.255.255 } return"
        yield "ip6 daddr { fe80::/10, ff00::/8 } return"
        if plan.config.pins:
            # A session that is older than its tracking, such as the owner's SSH, is not new.
            yield "tcp flags & (syn | ack) != syn return"
        yield f"{'ct status ! confirmed ' if plan.config.pins else ''}goto steer"


def _translate(plan: Plan) -> Iterator[str]:
    yield _hook("nat", "postrouting", 110)  # after the owner's own source NAT, which so wins
    for path in plan.paths:
        for version in VERSIONS:
            if own := collapsed(path.config.sources, version):
                yield f'oifname "{path.interface}" {_IP[version]} saddr {_any_of(own)} return'
    interfaces = _names(path.interface for path in plan.paths)
    yield f"oifname {interfaces} meta mark & {plan.mask:#x} != 0 masquerade"


def _leaving(plan: Plan) -> Iterator[str]:
    for path in plan.paths:
        if path.shared:
            ours = f"meta mark & {plan.mask:#x} == {path.mark:#x}"
            yield f'oifname "{path.interface}" {ours} goto left_{path.slot}'
    yield _by_interface("oifname", _interface_verdicts(plan, "left"))


def _interface_verdicts(plan: Plan, chain: str) -> dict[str, str]:
    return {
        path.interface: "accept" if path.shared else f"goto {chain}_{path.slot}"
        for path in plan.paths
    }


def _by_interface(side: str, verdicts: Mapping[str, str]) -> str:
    """Every packet passes here, so it takes one lookup however many paths there are."""
    return f"{side} vmap " + _any_of(f'"{name}": {verdict}' for name, verdict in verdicts.items())


def _left(plan: Plan, path: PlannedPath) -> Iterator[str]:
    if plan.config.pins:
        yield _pin(plan, path)
    yield "meta l4proto { icmp, ipv6-icmp } fib saddr type local return"  # probes are no load
    yield f"counter name sent_{path.slot}"
    ours = f"meta mark & {plan.mask:#x} == {path.mark:#x}"
    if plan.config.pins:
        ours += " ct direction original"
    for version in VERSIONS if plan.config.sticky else ():
        pair = _addresses(plan, version, both=True)
        yield f"meta nfproto ipv{version} {ours} update @{sticky_set(path, version)} {{ {pair} }}"
    if "sent" in plan.counted:
        yield f"{ours} goto count_sent"


def _arrived(plan: Plan, path: PlannedPath) -> Iterator[str]:
    if plan.config.pins:
        yield _pin(plan, path)
        yield _set_mark(plan, path.mark)  # so that a strict rp_filter consults this path's table
    yield "meta l4proto { icmp, ipv6-icmp } fib daddr type local return"
    yield f"counter name received_{path.slot}"
    if "received" in plan.counted:
        yield "ct direction reply goto count_received"


def _by_bin(plan: Plan, action: str) -> Iterator[str]:
    """Rules that apply `action` to the packet's bin, with the key laid out as `Hasher` does."""
    fields, tail = plan.config.key_fields, f"mod {plan.bins} seed {plan.seed} {action}"
    ports = "th sport . th dport"
    if plan.config.pins:
        ports = "ct original proto-src . ct original proto-dst"
    for version in VERSIONS:
        start, addresses = f"meta nfproto ipv{version}", _addresses(plan, version)
        if fields.endswith("tuple"):
            key = f"{addresses} . {'meta l4proto . ' if fields == '5-tuple' else ''}{ports}"
            whole = "" if plan.config.pins else f"{_WHOLE[version]} "  # conntrack reassembles
            yield f"{start} meta l4proto {{ tcp, udp }} {whole}jhash {key} {tail}"
        yield f"{start} jhash {addresses} {tail}"


def _addresses(plan: Plan, version: int, both: bool = False) -> str:
    """Behind NAT, the connection's original addresses, which its replies share."""
    ip = f"{'ct original ' if plan.config.pins else ''}{_IP[version]}"
    alone = plan.config.key_fields == "source" and not both
    return f"{ip} saddr" if alone else f"{ip} saddr . {ip} daddr"


def _restore(plan: Plan) -> str:
    verdicts = _any_of(f"{path.mark:#x}: goto mark_{path.slot}" for path in plan.paths)
    return f"ct mark & {plan.mask:#x} vmap {verdicts}"


def _pin(plan: Plan, path: PlannedPath) -> str:
    return f"ct mark & {plan.mask:#x} == 0 ct mark set ct mark | {path.mark:#x}"


def _set_mark(plan: Plan, mark: int) -> str:
    return f"meta mark set meta mark & {~plan.mask & 0xFFFFFFFF:#x} | {mark:#x}"


def _hook(kind: str, hook: str, priority: int = _PRIORITY) -> str:
    return f"type {kind} hook {hook} priority {priority}; policy accept;"


def _any_of(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def _names(interfaces: Iterable[str]) -> str:
    return _any_of(f'"{name}"' for name in dict.fromkeys(interfaces))
