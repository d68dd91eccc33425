"""The host's nftables tables, as text.

    output, prerouting -> recall -> steer -> own, or the map `choice` -> to_N -> hold_N -> mark_N

A connection's first packet writes its border's mark into conntrack, and every later one reads it
from there. A set holds the flow too, since others may flush conntrack or overwrite its marks.
New connections are steered only while the daemon renews the set `lease`, so one that is killed or
frozen leaves them to the usual route.

A border may be well, and yet the way through it closed by a firewall or an rp_filter. So an
address that has asked again by a border, and has had no answer at all by it, takes the usual route.

A flow that *turns back* leaves by the link that it came from, and is answered past this machine.
Conntrack would call the rest of it invalid, so only the set holds it.

The guard is a second table with only the rules for open connections. `flush ruleset` spares it, and
it goes with the daemon. Each table so outlasts what ends the other.
"""

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address
from itertools import product
from typing import NamedTuple, TypeAlias

from flowsplit.host.config import HostConfig
from flowsplit.host.decide.values import ADDRESS_BINS, OWN_BIN, BorderWay, HostForwarding
from flowsplit.linux.sitetunnel import TUNNEL, TUNNEL_MTU
from flowsplit.service.announcements import ANNOUNCEMENT_PORT, NOTICE_EVERY, NOTICE_PORT

HOST_TABLE = "flowsplit_host"
GUARD_TABLE = "flowsplit_host_guard"
LEASE = 5  # seconds

_Rule: TypeAlias = tuple[str, str]  # its chain, and its text

_TABLE = f"ip {HOST_TABLE}"
# The default gateway may be the only router that knows the way to a private address.
_NOT_THE_INTERNET = (
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "224.0.0.0/3",
)
_RAW = -300  # the priority that comes before conntrack
_BEFORE_BALANCER = -190  # which leaves a marked packet alone
_AFTER_OWNERS = -90  # their marks, and their translation of the destination
_AFTER_FIREWALL = 290
_LAST = 300
_HOOKS = {  # by chain: its type, hook and priority
    "raw": ("filter", "prerouting", _RAW),
    "early": ("filter", "prerouting", _BEFORE_BALANCER),
    "prerouting": ("filter", "prerouting", _AFTER_OWNERS),
    "output": ("route", "output", _AFTER_OWNERS),
    "arrived": ("filter", "input", _AFTER_FIREWALL),
    "passed": ("filter", "postrouting", _AFTER_FIREWALL),
    "leaving": ("filter", "postrouting", _LAST),
}

_FLOW = "ip saddr . ip daddr . meta l4proto . th sport . th dport"
_UNTRANSLATED_FLOW = (
    "ct original ip saddr . ct original ip daddr . meta l4proto"
    " . ct original proto-src . ct original proto-dst"
)
_PINNED = ("tcp", "udp")  # the protocols whose flows sets can hold
_MOST_FLOWS = 262_144  # for each border, as many as conntrack holds on a large machine
_FLOWS = (
    "type ipv4_addr . ipv4_addr . inet_proto . inet_service . inet_service;"
    f" size {_MOST_FLOWS}; flags dynamic, timeout;"
)
_LASTINGLY = f"{{ {_FLOW} timeout 3h }}"  # longer than between two of TCP's keepalives
_BRIEFLY = f"{{ {_FLOW} timeout 3m }}"  # longer than a border keeps UDP, or TCP that has closed
_UNTIL_PASSED = f"{{ {_FLOW} timeout 100ms }}"  # ample for a packet to cross the firewall
_UNTIL_ANSWERED = f"{{ {_FLOW} timeout 1s }}"  # no longer, since it may yet go round its border

_TUNNELS_MSS = TUNNEL_MTU - 40  # less the headers of IP and TCP
_CLAMP = f"tcp option maxseg size > {_TUNNELS_MSS} tcp option maxseg size set {_TUNNELS_MSS}"

_ADDRESSES = "type ipv4_addr; size 65536; flags dynamic, timeout;"
# Longer than a handshake with one loss takes, and over before TCP's third SYN at the latest.
_PATIENCE = "{ ip saddr timeout 2500ms }"
_UNTIL_RETRY = "{ ip saddr timeout 10m }"  # since each try of a closed way costs that patience
_UNTIL_TOLD = "{ ip saddr timeout 1m }"  # for `status`
_CHOOSERS = f"type ether_addr; size 65536; flags dynamic; timeout {4 * NOTICE_EVERY:.0f}s;"


class _Marks(NamedTuple):
    """One border's mark, as parts of rules."""

    is_marked: str
    is_pinned: str
    mark: str
    pin: str
    unpin: str


def _marks(config: HostConfig, slot: int) -> _Marks:
    mask = f"{config.kernel.mark_mask:#x}"
    others = f"{config.kernel.mark_mask ^ 0xFFFFFFFF:#x}"
    mark = f"{config.kernel.mark(slot):#x}"
    return _Marks(
        is_marked=f"meta mark & {mask} == {mark}",
        is_pinned=f"ct mark & {mask} == {mark}",
        mark=f"meta mark set meta mark & {others} | {mark} accept",
        pin=f"ct mark set ct mark & {others} | {mark} goto hold_{slot}",
        unpin=f"ct mark set ct mark & {others} accept",
    )


def removal() -> str:
    return f"add table {_TABLE}\ndelete table {_TABLE}"


def renewal() -> str:
    return f"{release()}\nadd element {_TABLE} lease {{ tcp, udp, icmp }}"


def release() -> str:
    return f"flush set {_TABLE} lease"


def forgetting(table: str, slot: int) -> str:
    """Lets go of a border's UDP flows."""
    return f"flush set ip {table} udp_{slot}"


def bypassing_set(slot: int) -> str:
    """The name of the set of addresses that have lately gone round a border that gave no answer."""
    return f"bypassing_{slot}"


def installation(config: HostConfig, forwarding: HostForwarding) -> str:
    """Brings the table up to date, whatever it had. Flows stay pinned, no bin has a border, and
    every address tries its border anew."""
    commands = [
        f"add table {_TABLE}",
        f"flush table {_TABLE}",
        f"add set {_TABLE} lease {{ type inet_proto; timeout {LEASE}s; }}",
        f"add map {_TABLE} choice {{ type ipv4_addr : verdict; }}",
        f"flush map {_TABLE} choice",
        f"add set {_TABLE} choosers {{ {_CHOOSERS} }}",
        f"add chain {_TABLE} own",
    ]
    for slot in (way.slot for way in forwarding.ways):
        stages = (f"{stage}_{slot}" for stage in ("waiting", "patient", "closed", "unpassed"))
        for name in (*stages, bypassing_set(slot)):
            commands += [
                f"add set {_TABLE} {name} {{ {_ADDRESSES} }}",
                f"flush set {_TABLE} {name}",
            ]
    rules = [*_for_new(config, forwarding), *_for_open(config, forwarding)]
    rules += [("steer", rule) for rule in _choosing(config, forwarding)]
    return "\n".join([*commands, *_filling(_TABLE, forwarding, rules, lag=0)])


def guard(config: HostConfig, forwarding: HostForwarding) -> str:
    """The same for the guard. It comes second, and so changes nothing while the other is there."""
    table = f"ip {GUARD_TABLE}"
    commands = [f"add table {table} {{ flags owner; }}", f"flush table {table}"]
    return "\n".join(
        [*commands, *_filling(table, forwarding, _for_open(config, forwarding), lag=1)]
    )


def choices(before: Sequence[int], after: Sequence[int]) -> str:
    """Changes the bins' borders. `before` is empty after an installation."""
    commands = [f"flush chain {_TABLE} own"]
    if after[OWN_BIN]:
        commands.append(f"add rule {_TABLE} own goto to_{after[OWN_BIN]}")
    if before[1:] != after[1:]:
        commands.append(f"flush map {_TABLE} choice")
        pairs = [f"{IPv4Address(n)} : goto to_{slot}" for n, slot in enumerate(after[1:]) if slot]
        if pairs:
            commands.append(f"add element {_TABLE} choice {_any_of(pairs)}")
    return "\n".join(commands)


def _filling(
    table: str, forwarding: HostForwarding, rules: Iterable[_Rule], lag: int
) -> Iterator[str]:
    """Adds the sets of flows, the chains and the `rules`. `lag` is added to each priority."""
    pins = (f"{protocol}_{way.slot}" for way in forwarding.ways for protocol in _PINNED)
    for name in ("closing", *pins):
        yield f"add set {table} {name} {{ {_FLOWS} }}"
    for name, (kind, hook, priority) in _HOOKS.items():
        yield f"add chain {table} {name} {{ type {kind} hook {hook} priority {priority + lag}; }}"
    listed = list(rules)
    for name in dict.fromkeys(chain for chain, _ in listed if chain not in _HOOKS):
        yield f"add chain {table} {name}"
    for chain, rule in listed:
        yield f"add rule {table} {chain} {rule}"


def _for_open(config: HostConfig, forwarding: HostForwarding) -> Iterator[_Rule]:
    """Rules that keep each connection with its border."""
    mask = config.kernel.mark_mask
    others = f"{mask ^ 0xFFFFFFFF:#x}"
    yield "steer", "ct direction reply accept"
    # With no border in sight, conntrack still learns which connections are not new.
    if not forwarding.ways:
        yield "output", "ct state new accept"
        return
    yield from _entrances(forwarding)
    for way in forwarding.ways:
        marks = _marks(config, way.slot)
        yield "steer", f"{marks.is_pinned} goto hold_{way.slot}"
        yield f"mark_{way.slot}", marks.mark
        yield from _holding(way, marks.pin)
        if way.interface:
            yield from _turning_back(way, marks.is_marked)
        else:  # Answers come outside the tunnel, and a sender may never hear that it is narrow.
            yield "passed", f"tcp flags syn {marks.is_pinned} {_CLAMP}"
    yield "recall", "goto steer"
    # It would take the open connections of a phone to the new border too.
    gateways = _any_of(int(way.address) for way in forwarding.ways)
    yield "leaving", f"icmp type redirect icmp gateway {gateways} drop"
    # A tunnel's outer packet is routed by the inner one's mark.
    yield "leaving", f"meta mark & {mask:#x} != 0 meta mark set meta mark & {others}"


def _entrances(forwarding: HostForwarding) -> Iterator[_Rule]:
    """Rules that say which packets are ours to steer."""
    lan = "" if forwarding.lan is None else f"iifname {_names(forwarding.lan)}"
    if forwarding.exits:
        exits = _names(forwarding.exits)
        yield "output", f"oifname {exits} rt ipsec missing goto recall"
        if forwarding.lan != ():
            yield "prerouting", f"{lan} fib daddr oifname {exits} goto recall"
    elif forwarding.is_border and forwarding.lan:
        yield "early", f"{lan} goto recall"


def _holding(way: BorderWay, pin: str) -> Iterator[_Rule]:
    """Rules that hold a border's flows in sets, and pin them again from there."""
    tcp, udp = (f"@{protocol}_{way.slot}" for protocol in _PINNED)
    yield "recall", f"tcp flags syn delete {tcp} {{ {_FLOW} }}"  # each one chooses anew
    for flows in (tcp, udp):
        yield "recall", f"{_FLOW} {flows} {pin}"
    hold = f"hold_{way.slot}"
    onward = f"goto mark_{way.slot}"
    if way.interface:
        yield hold, f"{_came(way)} {onward}"  # it turns back
    yield hold, f"meta l4proto udp ct status & confirmed == 0 add {udp} {_UNTIL_ANSWERED}"
    yield hold, f"meta l4proto udp ct state new {onward}"
    yield from ((hold, rule) for rule in _renewing(way.slot, onward))
    yield hold, onward


def _renewing(slot: int, verdict: str) -> Iterator[str]:
    """Rules that put a packet's flow in its set, for as long as it may be silent."""
    tcp, udp = (f"@{protocol}_{slot}" for protocol in _PINNED)
    yield f"meta l4proto udp update {udp} {_BRIEFLY} {verdict}"
    yield f"tcp flags & (fin | rst) != 0 update @closing {_BRIEFLY}"
    yield f"{_FLOW} @closing update @closing {_BRIEFLY} update {tcp} {_BRIEFLY} {verdict}"
    yield f"tcp flags syn update {tcp} {_BRIEFLY} {verdict}"
    yield f"meta l4proto tcp update {tcp} {_LASTINGLY}"


def _turning_back(way: BorderWay, is_marked: str) -> Iterator[_Rule]:
    """Rules that hold such flows in sets, from when the firewall has let a packet pass."""
    tcp, udp = (f"@{protocol}_{way.slot}" for protocol in _PINNED)
    came = _came(way)
    yield "raw", f"{came} tcp flags syn delete {tcp} {{ {_FLOW} }}"  # each one chooses anew
    for flows in (tcp, udp):
        yield "raw", f"{came} {_FLOW} {flows} notrack goto mark_{way.slot}"
    keep = f"keep_{way.slot}"
    yield "passed", f"{came} {is_marked} goto {keep}"
    # If the owner has translated it, the answers do come this way.
    for protocol, flows in zip(_PINNED, (tcp, udp), strict=True):
        forget = f"delete {flows} {{ {_UNTRANSLATED_FLOW} }}"
        yield keep, f"meta l4proto {protocol} ct status snat {forget}"
    yield keep, "ct status snat accept"
    yield from ((keep, rule) for rule in _renewing(way.slot, "accept"))


def _for_new(config: HostConfig, forwarding: HostForwarding) -> Iterator[_Rule]:
    """Rules for connections that have had no answer yet."""
    if forwarding.is_border:
        notice = f"udp dport {NOTICE_PORT} fib daddr type local"
        yield "early", f"{notice} update @choosers {{ ether saddr }} drop"
    for way in forwarding.ways:
        slot = way.slot
        marks = _marks(config, slot)
        came = _came(way)
        yield "steer", f"ct state new {marks.is_pinned} goto to_{slot}"
        if way.interface:
            yield f"to_{slot}", f"{came} meta l4proto != tcp goto unseen_{slot}"
            yield f"unseen_{slot}", f"ct status confirmed goto mark_{slot}"
        if forwarding.usual_works:
            yield from _bypassing(way, marks)
        if way.interface:  # If the set has no room for it, it stays here.
            for chain, protocol in ((f"to_{slot}", "tcp"), (f"unseen_{slot}", "udp")):
                turning = f"{came} meta l4proto {protocol}"
                yield chain, f"{turning} update @{protocol}_{slot} {_UNTIL_PASSED} {marks.pin}"
                yield chain, f"{turning} {marks.unpin}"
            yield f"unseen_{slot}", marks.pin
        yield f"to_{slot}", marks.pin


def _bypassing(way: BorderWay, marks: _Marks) -> Iterator[_Rule]:
    """Rules that send an address by the usual route while it has no answer by this border."""
    slot = way.slot
    waiting = f"@waiting_{slot}"
    closed = f"@closed_{slot}"
    unpassed = f"@unpassed_{slot}"
    bypass = f"update @{bypassing_set(slot)} {_UNTIL_TOLD} {marks.unpin}"
    start = f"add {waiting} {_UNTIL_RETRY} update @patient_{slot} {_PATIENCE}"
    has_waited = f"ip saddr {waiting} ip saddr != @patient_{slot}"
    yield f"to_{slot}", f"ip saddr != {waiting} {start}"
    # A lone datagram may need no answer. So it takes a repeat, or a drop by this machine.
    for sign in ("ct status confirmed", f"ip saddr {unpassed}"):
        yield f"to_{slot}", f"{has_waited} {sign} add {closed} {_UNTIL_RETRY}"
    yield f"to_{slot}", f"ip saddr {closed} {bypass}"
    yield f"to_{slot}", f"add {unpassed} {_UNTIL_RETRY}"
    yield "passed", f"ip saddr {unpassed} {marks.is_marked} delete {unpassed} {{ ip saddr }}"
    is_answer = f"ct direction reply ct state established {marks.is_pinned}"
    for chain, stage in product(("arrived", "passed"), (waiting, closed)):
        yield chain, f"ip daddr {stage} {is_answer} delete {stage} {{ ip daddr }}"
    if not way.interface:
        return
    # Of flows that turn back, TCP shows an answer by its ACK. Others show only that they got past
    # this machine's firewall.
    is_ack = f"meta l4proto tcp ct state untracked {marks.is_marked}"
    for stage in (waiting, closed):
        yield "passed", f"ip saddr {stage} {is_ack} delete {stage} {{ ip saddr }}"
    yield f"unseen_{slot}", f"ip saddr {closed} {bypass}"
    yield f"unseen_{slot}", f"ip saddr {unpassed} {bypass}"
    yield f"unseen_{slot}", f"add {unpassed} {_UNTIL_RETRY}"


def _choosing(config: HostConfig, forwarding: HostForwarding) -> Iterator[str]:
    """Rules that give a border to a connection's first packet, if nobody else has a claim to it."""
    yield "ct state != new accept"
    yield "ct status confirmed accept"
    yield "meta mark != 0 accept"
    yield "meta l4proto != @lease accept"
    yield "tcp flags & (syn | ack) != syn accept"  # it is older than conntrack's memory
    yield f"udp dport {ANNOUNCEMENT_PORT}-{NOTICE_PORT} accept"  # our own, and the tunnel's
    yield f"ip daddr {_any_of(_NOT_THE_INTERNET)} accept"
    yield "fib daddr type != unicast accept"
    # A border may answer its own address from the LAN otherwise than from the internet.
    yield from (f"ip daddr {address} accept" for address in sorted(forwarding.line_addresses))
    yield from (f"ip daddr {network} accept" for network in config.exclude if network.version == 4)
    # What another border or host has sent here has been chosen for already.
    yield f'iifname "{TUNNEL}" accept'
    yield from (f"ether saddr {mac.hex(':')} accept" for mac in forwarding.peers)
    yield "meta iif 0 goto own"
    yield "ether saddr @choosers accept"
    yield f"ip saddr & {IPv4Address(ADDRESS_BINS - 1)} vmap @choice"


def _came(way: BorderWay) -> str:
    """Matches what has come by the link that leads to this border."""
    return f"iifname {_names((way.interface, *way.aliases))}"


def _any_of(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def _names(interfaces: Iterable[str]) -> str:
    return _any_of(f'"{name}"' for name in interfaces)
