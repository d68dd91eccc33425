"""The host's nftables table, as text.

    output, prerouting -> steer -> own, or the map `choice` -> to_N

A connection's first packet writes its border's mark into conntrack, and every later one reads it
from there. New connections are steered only while the daemon renews the set `lease`, so one that is
killed or frozen leaves them to the usual route.
"""

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import IPv4Address

from flowsplit.host.config import HostConfig
from flowsplit.host.decide.values import ADDRESS_BINS, OWN_BIN, BorderWay, HostForwarding
from flowsplit.linux.sitetunnel import TUNNEL
from flowsplit.service.announcements import ANNOUNCEMENT_PORT, NOTICE_EVERY, NOTICE_PORT

HOST_TABLE = "flowsplit_host"
GUARD_TABLE = "flowsplit_host_guard"
LEASE = 5  # seconds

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
_LAST = 300
_FLOW = "ip saddr . ip daddr . meta l4proto . th sport . th dport"
_FLOWS = "type ipv4_addr . ipv4_addr . inet_proto . inet_service . inet_service"
_PINNED = ("tcp", "udp")  # the protocols whose flows sets can hold
_MOST_FLOWS = 262_144  # for each border, as many as conntrack holds on a large machine
_LASTINGLY = f"{{ {_FLOW} timeout 3h }}"  # longer than between two of TCP's keepalives
_BRIEFLY = f"{{ {_FLOW} timeout 3m }}"  # longer than a border keeps UDP, or TCP that has closed
_CHOOSERS = f"type ether_addr; size 65536; flags dynamic; timeout {4 * NOTICE_EVERY:.0f}s;"
_CHAINS = {
    "raw": f"type filter hook prerouting priority {_RAW};",
    "prerouting": f"type filter hook prerouting priority {_AFTER_OWNERS};",
    "early": f"type filter hook prerouting priority {_BEFORE_BALANCER};",
    "output": f"type route hook output priority {_AFTER_OWNERS};",
    "postrouting": f"type filter hook postrouting priority {_LAST};",
}


def removal(table: str) -> str:
    return f"add table ip {table}\ndelete table ip {table}"


def renewal() -> str:
    return f"{release()}\nadd element {_TABLE} lease {{ tcp, udp, icmp }}"


def release() -> str:
    return f"flush set {_TABLE} lease"


def forgetting(slot: int) -> str:
    """Ends the UDP flows that are pinned to a border without conntrack."""
    return f"flush set {_TABLE} udp_{slot}"


def installation(config: HostConfig, forwarding: HostForwarding) -> str:
    """Brings the table up to date, whatever it had. Flows stay pinned, and no bin has a border."""
    slots = config.kernel.slots
    flows = f"{_FLOWS}; size {_MOST_FLOWS}; flags dynamic, timeout;"
    chains = dict(_chains(config, forwarding))
    commands = [
        f"add table {_TABLE}",
        f"flush table {_TABLE}",
        f"add set {_TABLE} lease {{ type inet_proto; timeout {LEASE}s; }}",
        f"add map {_TABLE} choice {{ type ipv4_addr : verdict; }}",
        f"flush map {_TABLE} choice",
        f"add set {_TABLE} choosers {{ {_CHOOSERS} }}",
        f"add set {_TABLE} closing {{ {flows} }}",
        *(
            f"add set {_TABLE} {protocol}_{way.slot} {{ {flows} }}"
            for way in forwarding.ways
            for protocol in _PINNED
        ),
        *(f"add chain {_TABLE} {name} {{ {hook} }}" for name, hook in _CHAINS.items()),
        *(f"add chain {_TABLE} {name}" for name in ("own", *(f"to_{slot}" for slot in slots))),
        *(f"add chain {_TABLE} {name}" for name in chains if name not in _CHAINS),
    ]
    commands += [f"add rule {_TABLE} {name} {rule}" for name in chains for rule in chains[name]]
    return "\n".join(commands)


def guard(config: HostConfig, forwarding: HostForwarding) -> str:
    """A table that `flush ruleset` spares, and that keeps open connections with their borders until
    the other is back. It goes with the socket that made it."""
    chains = dict(_chains(config, forwarding, choosing=False))
    # It comes second, so that it changes nothing while the other is there.
    hooks = {
        "prerouting": f"type filter hook prerouting priority {_AFTER_OWNERS + 1};",
        "output": f"type route hook output priority {_AFTER_OWNERS + 1};",
    }
    lines = [f"table ip {GUARD_TABLE} {{", "flags owner"]
    for name in (*hooks, "steer", *(name for name in chains if name.startswith("mark_"))):
        lines += [f"chain {name} {{", hooks.get(name, ""), *chains.get(name, ()), "}"]
    return "\n".join([*lines, "}"])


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


def _chains(
    config: HostConfig, forwarding: HostForwarding, choosing: bool = True
) -> Iterator[tuple[str, list[str]]]:
    mask = config.kernel.mark_mask
    others = f"{mask ^ 0xFFFFFFFF:#x}"
    ways = forwarding.ways
    lan = "" if forwarding.lan is None else f"iifname {_names(forwarding.lan)}"
    steer = ["ct direction reply accept"]
    for way in ways:
        mark = f"{config.kernel.mark(way.slot):#x}"
        steer.append(f"ct mark & {mask:#x} == {mark} goto mark_{way.slot}")
        yield f"mark_{way.slot}", [f"meta mark set meta mark & {others} | {mark} accept"]
        pin = f"ct mark set ct mark & {others} | {mark} goto mark_{way.slot}"
        yield f"to_{way.slot}", [*_first_turning_back(way), pin]
        yield f"keep_{way.slot}", list(_later_turning_back(way))
    yield "steer", [*steer, *(_choosing(config, forwarding) if choosing else ())]
    # With no border in sight, conntrack still learns which connections are not new.
    if not ways:
        yield "output", ["ct state new accept"]
        return
    if forwarding.exits:
        exits = _names(forwarding.exits)
        yield "output", [f"oifname {exits} rt ipsec missing goto steer"]
        if forwarding.lan != ():
            yield "prerouting", [f"{lan} fib daddr oifname {exits} goto steer"]
    elif forwarding.is_border and forwarding.lan:
        notice = f"udp dport {NOTICE_PORT} fib daddr type local update @choosers {{ ether saddr }}"
        yield "early", [f"{lan} {notice} drop", f"{lan} goto steer"]
    yield (
        "raw",
        [
            f'iifname "{way.interface}" {_FLOW} @{protocol}_{way.slot} notrack goto keep_{way.slot}'
            for way in ways
            for protocol in _PINNED
            if way.interface
        ],
    )
    gateways = _any_of(int(way.address) for way in ways)
    yield (
        "postrouting",
        [
            # It would take the open connections of a phone to the new border too.
            f"icmp type redirect icmp gateway {gateways} drop",
            # A tunnel's outer packet is routed by the inner one's mark.
            f"meta mark & {mask:#x} != 0 meta mark set meta mark & {others}",
        ],
    )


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
    yield from (f"ip daddr {network} accept" for network in config.exclude if network.version == 4)
    # What another border or host has sent here has been chosen for already.
    yield f'iifname "{TUNNEL}" accept'
    yield from (f"ether saddr {mac.hex(':')} accept" for mac in forwarding.peers)
    yield "meta iif 0 goto own"
    yield "ether saddr @choosers accept"
    yield f"ip saddr & {IPv4Address(ADDRESS_BINS - 1)} vmap @choice"


def _first_turning_back(way: BorderWay) -> Iterator[str]:
    """A flow that leaves by the link that it came from is answered past this machine. Conntrack
    would call the rest of it invalid, so a set holds it instead. If that is full, it stays here."""
    for protocol in _PINNED if way.interface else ():
        turning = f'iifname "{way.interface}" meta l4proto {protocol}'
        yield f"{turning} update @{protocol}_{way.slot} {_BRIEFLY} goto mark_{way.slot}"
        yield f"{turning} accept"


def _later_turning_back(way: BorderWay) -> Iterator[str]:
    mark = f"goto mark_{way.slot}"
    yield f"meta l4proto udp update @udp_{way.slot} {_BRIEFLY} {mark}"
    yield f"tcp flags & (fin | rst) != 0 update @closing {_BRIEFLY}"
    yield f"{_FLOW} @closing update @closing {_BRIEFLY} update @tcp_{way.slot} {_BRIEFLY} {mark}"
    yield f"tcp flags & syn == 0 update @tcp_{way.slot} {_LASTINGLY}"
    yield mark


def _any_of(items: Iterable[object]) -> str:
    return f"{{ {', '.join(map(str, items))} }}"


def _names(interfaces: Iterable[str]) -> str:
    return _any_of(f'"{name}"' for name in interfaces)
