"""The chains on the paths' interfaces, which count, pin, clamp and translate.

    postrouting -> left_N       prerouting -> arrived_N

Packets are counted, and connections pinned, by the interface that they really use. Traffic that
the main table keeps for itself, such as that between two LANs, is therefore never touched.
"""

import itertools
from collections.abc import Iterator, Mapping

from flowsplit.live.config.model import VERSIONS
from flowsplit.live.config.plan import Plan, PlannedPath, collapsed
from flowsplit.live.kernel import sticky, turns
from flowsplit.live.kernel.links import Links
from flowsplit.live.kernel.syntax import (
    IP,
    NUMBER,
    Chains,
    any_of,
    by_hash,
    hook,
    names,
    set_mark,
)

PROTOCOLS = ("tcp", "udp")

_HOSTS = 4096  # that the page can rank
_HEADERS = {4: 40, 6: 60}  # bytes of IP and TCP
_SYN, _SYN_ACK = "tcp flags & (syn | ack) == syn", "tcp flags & (syn | ack) == syn | ack"
_CONTACTS = {"called": "10s", "answered": "5m"}  # how long a few far ends are remembered


def declarations(plan: Plan) -> Iterator[str]:
    yield from (f"set {name} {{ {NUMBER}; size {plan.bins}; counter; }}" for name in plan.counted)
    tallies = [f"{kind}_{protocol}" for kind in _CONTACTS for protocol in PROTOCOLS] + ["delivered"]
    for path in plan.paths:
        for name in ("sent", "received", *(f"{t}{v}" for t in tallies for v in VERSIONS)):
            yield f"counter {name}_{path.slot} {{ }}"
    for name, timeout in _CONTACTS.items():
        for version in VERSIONS:
            yield (
                f"set {name}{version} {{ type ipv{version}_addr . inet_proto . inet_service;"
                f" size 16; flags dynamic; timeout {timeout}; }}"
            )
    for version in VERSIONS if plan.config.metrics_port else ():
        traits = f"size {_HOSTS}; flags dynamic; timeout 1m; counter"
        yield f"set hosts{version} {{ type ipv{version}_addr; {traits}; }}"
    if plan.config.pins:
        yield "counter strays { }"
        yield "set strays_pass { type nf_proto; flags timeout; }"


def fixed_chains(plan: Plan) -> Chains:
    chains = {"postrouting": [hook("filter", "postrouting"), *_leaving(plan)]}
    if plan.config.translates:  # after the owner's own source NAT, which so wins
        chains["translate"] = [hook("nat", "postrouting", 110), "goto sources"]
    if plan.config.pins:
        chains["stray"] = list(_stray(plan))
    for index, path in enumerate(plan.paths):
        chains[f"left_{path.slot}"] = list(_left(plan, path, index))
        chains[f"arrived_{path.slot}"] = list(_arrived(plan, path, index))
        chains[f"calling_{path.slot}"] = list(_calling(plan, path))
        chains[f"answering_{path.slot}"] = list(_answering(plan, path))
        if plan.config.pins:
            chains[f"unpinned_{path.slot}"] = [f"{_pin(plan, path)} return", "goto stray"]
        if sticky.periods(plan):
            chains[f"stick_{path.slot}"] = list(sticky.renewing(plan, path))
    for name in plan.counted:
        chains[f"count_{name}"] = list(by_hash(plan, plan.bins, f"{{}} @{name} return"))
    return chains


def changing_chains(plan: Plan, links: Links) -> Chains:
    chains = {f"clamp_{path.slot}": list(_clamp(plan, path, links)) for path in plan.paths}
    return chains | ({"sources": list(_translation(plan, links))} if plan.config.translates else {})


def arriving(plan: Plan) -> Iterator[str]:
    for path in plan.paths:  # on arrival, only a pin tells paths on one interface apart
        if path.shared and plan.config.pins:
            ours = f"ct mark & {plan.mask:#x} == {path.mark:#x}"
            yield f'iifname "{path.interface}" {ours} goto arrived_{path.slot}'
    yield _by_interface("iifname", {"lo": "accept"} | _interface_verdicts(plan, "arrived"))


def _leaving(plan: Plan) -> Iterator[str]:
    for path in plan.paths:
        if path.shared:
            ours = f"meta mark & {plan.mask:#x} == {path.mark:#x}"
            yield f'oifname "{path.interface}" {ours} goto left_{path.slot}'
    yield _by_interface("oifname", _interface_verdicts(plan, "left"))
    if plan.config.pins:
        yield f"ct direction original ct mark & {plan.mask:#x} != 0 goto stray"


def _interface_verdicts(plan: Plan, chain: str) -> dict[str, str]:
    return {
        path.interface: "accept" if path.shared else f"goto {chain}_{path.slot}"
        for path in plan.paths
    }


def _by_interface(side: str, verdicts: Mapping[str, str]) -> str:
    """Every packet passes here, so it takes one lookup however many paths there are."""
    return f"{side} vmap " + any_of(f'"{name}": {verdict}' for name, verdict in verdicts.items())


def _left(plan: Plan, path: PlannedPath, index: int) -> Iterator[str]:
    ours, opening = f"meta mark & {plan.mask:#x} == {path.mark:#x}", "tcp flags syn"
    if plan.config.pins:
        ours, opening = f"{ours} ct direction original", "ct status ! assured"
        yield f"ct mark & {plan.mask:#x} != {path.mark:#x} jump unpinned_{path.slot}"
    yield f"{opening} jump calling_{path.slot}"
    yield "meta l4proto { icmp, ipv6-icmp } fib saddr type local return"  # probes are no load
    yield f"counter name sent_{path.slot}"
    yield from _by_host(plan, "original")
    if sticky.periods(plan):
        yield f"{ours} jump stick_{path.slot}"
    if plan.watching:
        yield turns.counting(2 * index + 1)
    if "sent" in plan.counted:
        yield f"{ours} goto count_sent"


def _arrived(plan: Plan, path: PlannedPath, index: int) -> Iterator[str]:
    if plan.config.pins:
        yield _pin(plan, path)
        yield set_mark(plan, path.mark)  # so that a strict rp_filter consults this path's table
    yield "meta l4proto { icmp, ipv6-icmp } fib daddr type local return"
    yield f"counter name received_{path.slot}"
    yield from _by_host(plan, "reply")
    if plan.config.pins:
        yield f"ct status ! assured jump answering_{path.slot}"
        for version in VERSIONS:
            counter = f"counter name delivered{version}_{path.slot}"
            yield f"meta nfproto ipv{version} ct status assured {counter}"
    else:
        yield f"tcp flags syn jump answering_{path.slot}"
    if plan.watching and plan.config.pins:
        yield turns.counting(2 * index)
    if "received" in plan.counted:
        yield "ct direction reply goto count_received"


def _calling(plan: Plan, path: PlannedPath) -> Iterator[str]:
    """Counts the packets that ask for a first answer."""
    yield f"tcp flags syn jump clamp_{path.slot}"
    kinds = {"tcp": _SYN, "udp": "meta l4proto udp ct status ! seen-reply"}
    yield from _contacts(plan, path, "called", kinds, "{ip} daddr . meta l4proto . th dport")


def _answering(plan: Plan, path: PlannedPath) -> Iterator[str]:
    yield f"tcp flags syn jump clamp_{path.slot}"
    kinds = {"tcp": _SYN_ACK, "udp": "meta l4proto udp ct direction reply"}
    yield from _contacts(plan, path, "answered", kinds, "{ip} saddr . meta l4proto . th sport")
    for version in VERSIONS if plan.config.pins else ():  # a refusal is an answer too
        refusal = f"meta nfproto ipv{version} ct direction reply tcp flags rst"
        yield f"{refusal} counter name answered_tcp{version}_{path.slot}"


def _contacts(
    plan: Plan, path: PlannedPath, name: str, kinds: Mapping[str, str], far_end: str
) -> Iterator[str]:
    # Far ends are called again as witnesses, by any path. Those of refusing rules must not be.
    private = any(p.refuses and path.name in itertools.chain(*p.use) for p in plan.preferences)
    for protocol in PROTOCOLS if plan.config.pins else PROTOCOLS[:1]:
        for version in VERSIONS:
            remember = f" add @{name}{version} {{ {far_end.format(ip=IP[version])} }}"
            yield (
                f"meta nfproto ipv{version} {kinds[protocol]}"
                f" counter name {name}_{protocol}{version}_{path.slot}{'' if private else remember}"
            )


def _by_host(plan: Plan, way: str) -> Iterator[str]:
    """Counts for the page. Behind NAT, a host has the connections that it opens."""
    for version in VERSIONS if plan.config.metrics_port else ():
        start, ip = f"meta nfproto ipv{version}", IP[version]
        if plan.config.pins:
            yield f"{start} ct direction {way} update @hosts{version} {{ ct original {ip} saddr }}"
        else:
            yield f"update @hosts{version} {{ {ip} {'saddr' if way == 'original' else 'daddr'} }}"


def _stray(plan: Plan) -> Iterator[str]:
    """A translated connection's packet that is leaving by another path, as it does if our routing
    rules are gone for a moment. Masquerading would end the connection, so lose the packet."""
    outside = names(path.interface for path in plan.paths)
    yield (
        f"ct direction original ct status snat iifname != {outside}"
        " meta nfproto != @strays_pass counter name strays drop"
    )


def _clamp(plan: Plan, path: PlannedPath, links: Links) -> Iterator[str]:
    """Segments must fit the path, and without pins any path. The kernel never raises an MSS."""
    for version in VERSIONS:
        possible = [links[p.name, version] for p in ([path] if plan.config.pins else plan.paths)]
        if mtus := [link.mtu for link in possible if link.routable and link.mtu]:
            size = min(*mtus, 65535) - _HEADERS[version]
            yield f"meta nfproto ipv{version} tcp flags syn tcp option maxseg size set {size}"


def _translation(plan: Plan, links: Links) -> Iterator[str]:
    steered = f"meta mark & {plan.mask:#x} != 0"
    for path in plan.paths:
        for version in VERSIONS:
            link, start = (
                links[path.name, version],
                f'oifname "{path.interface}" {IP[version]} saddr',
            )
            if own := collapsed((*path.config.delegated, *link.networks), version):
                yield f"{start} {any_of(own)} return"
            # Masquerading would borrow any interface's address, perhaps another provider's.
            action = f"snat {IP[version]} to {link.borrowed}" if link.borrowed else "masquerade"
            yield f'oifname "{path.interface}" meta nfproto ipv{version} {steered} {action}'
            others = (
                n
                for p in plan.paths
                for n in (*p.config.delegated, *links[p.name, version].networks)
            )
            if (foreign := collapsed(others, version)) and plan.config.local is not False:
                # The router's own connection, which has failed over.
                yield f"{start} {any_of(foreign)} fib saddr type local {action}"


def _pin(plan: Plan, path: PlannedPath) -> str:
    return f"ct mark & {plan.mask:#x} == 0 ct mark set ct mark | {path.mark:#x}"
