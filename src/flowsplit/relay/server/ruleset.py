"""The relay's nftables rules for the tunnels. See relay/tunnels.py for the whole picture.

    from a router:  arriving -> mirror, or noting -> forward -> translate
    to a router:    ports -> forward -> copying -> leaving -> WireGuard

The mark of a tunnel's packet, and of its connection, is `TAG` and the last 16 bits of its address.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from flowsplit.linux.values import Network
from flowsplit.relay.reach import OFF_LIMITS
from flowsplit.relay.server.config import RelayConfig
from flowsplit.relay.tunnels import (
    BLOCK,
    IS_TWINS_DATA,
    MIRROR,
    MIRROR_PORT,
    NUMBERS,
    ORDERS_AT,
    RELAY_INSIDE,
    TWIN,
    TWIN_MTU,
    inner_address,
    with_tunnel,
)

TAG = 0x3F000000
NARROW = TAG | 0x10000  # the mark that leads a packet to a route with the narrow MTU

_IP = {4: "ip", 6: "ip6"}
_RAW = -300  # the priority that comes before conntrack
_AFTER_NAT = 300
_ROLES = ("carrying", "first", "wide")  # the sets that hold the routers' orders
_SET_SIZE = 1 << 16
_TUNNELLED = ("2002::/16", "2001::/32")  # 6to4 and Teredo, which may lead to any IPv4 address


class RulesetFacts(NamedTuple):
    config: RelayConfig
    device: str
    ports: Mapping[int, Sequence[tuple[int, int]]]  # for each router, by its number
    opened: Sequence[tuple[int, str]]  # IP versions and interfaces that forward only for us


def table_name(port: int) -> str:
    return f"flowsplit-relay-{port}"


def removal(port: int) -> str:
    tables = (f"{family} {table_name(port)}" for family in ("inet", "ip"))
    return "\n".join(f"add table {table}\ndelete table {table}" for table in tables)


def ruleset(facts: RulesetFacts) -> str:
    """Commands that make the tables, or renew their rules. The routers' orders stay."""
    name = table_name(facts.config.port)
    learnt = f"size {_SET_SIZE}; flags dynamic;"
    declared = [f"set {role} {{ type mark; {learnt} }}" for role in _ROLES]
    for version in _IP:
        declared.append(f"map mark{version} {{ type ipv{version}_addr : mark; }}")
        declared.append(f"map address{version} {{ type mark : ipv{version}_addr; }}")
    chains = _from_routers(facts) | _forwarding(facts) | _to_routers(facts)
    # Only a table of one IP version can copy a packet.
    second = [f"set second {{ type ipv4_addr; {learnt} }}"]
    commands = [
        *_table(f"inet {name}", declared, chains),
        *_table(f"ip {name}", second, _copying(facts)),
        *_addresses(name, facts.ports),
    ]
    return "\n".join(commands)


def _table(name: str, declared: list[str], chains: Mapping[str, list[str]]) -> Iterator[str]:
    yield from (f"add table {name}", f"flush table {name}", f"table {name} {{", *declared)
    for chain, rules in chains.items():
        yield from (f"chain {chain} {{", *rules, "}")
    yield "}"


def _addresses(table: str, routers: Iterable[int]) -> Iterator[str]:
    for router in routers:
        for version in _IP:
            pairs = [
                (inner_address(version, router, tunnel), TAG + router * BLOCK + tunnel)
                for tunnel in (0, *NUMBERS, TWIN)
            ]
            marks = ", ".join(f"{address} : {mark}" for address, mark in pairs)
            addresses = ", ".join(f"{mark} : {address}" for address, mark in pairs)
            yield f"add element inet {table} mark{version} {{ {marks} }}"
            yield f"add element inet {table} address{version} {{ {addresses} }}"


def _hook(kind: str, name: str, priority: int) -> str:
    return f"type {kind} hook {name} priority {priority}; policy accept;"


def _mark_with(tunnel: int) -> str:
    return f"meta mark & {-BLOCK & 0xFFFFFFFF:#x} | {tunnel}"


def _orders(role: str, key: Mapping[int, str]) -> Iterator[str]:
    """Rules that make the set `role` say what a probe does. `key` is each tunnel's element."""
    for tunnel in NUMBERS:
        bit = f"@th,{8 * (8 + ORDERS_AT[role]) + tunnel - 1},1"
        yield f"{bit} 1 add @{role} {{ {key[tunnel]} }}"
        yield f"{bit} 0 delete @{role} {{ {key[tunnel]} }}"


def _from_routers(facts: RulesetFacts) -> dict[str, list[str]]:
    elsewhere = f'iifname != "{facts.device}" accept'
    wide = f"@th,{8 * (8 + ORDERS_AT['wide'])},8"
    marks = {tunnel: _mark_with(tunnel) for tunnel in NUMBERS}
    return {
        "arriving": [
            _hook("filter", "prerouting", _RAW),
            elsewhere,
            *(f"meta mark set {ip} saddr map @mark{v}" for v, ip in _IP.items()),
            f"ip daddr {MIRROR} udp dport {MIRROR_PORT} goto mirror",
            *(f"{ip} saddr set {with_tunnel(v, 'saddr')}" for v, ip in _IP.items()),
        ],
        # The answer is forwarded, so it also shows that the owner's firewall lets the tunnels be.
        "mirror": [
            "@th,64,8 != 0 jump obey",
            f"ip daddr set ip saddr ip saddr set {MIRROR}",
            f"udp dport set udp sport udp sport set {MIRROR_PORT} notrack",
        ],
        "obey": [
            *_orders("first", marks),
            *_orders("carrying", marks),
            f"{wide} != 0 add @wide {{ {_mark_with(0)} }}",
            f"{wide} 0 delete @wide {{ {_mark_with(0)} }}",
        ],
        "sizing": [
            f"meta mark set ct mark {_mark_with(0)} @wide th sport != 443 accept",
            f"meta mark set {NARROW:#x}",
        ],
        "noting": [
            _hook("filter", "prerouting", 0),
            f'iifname != "{facts.device}" ct mark & {TAG:#x} == {TAG:#x} goto sizing',
            elsewhere,
            f"ip daddr != {RELAY_INSIDE} ct mark set meta mark",
            "meta nfproto ipv6 ct mark set meta mark",
        ],
    }


def _forwarding(facts: RulesetFacts) -> dict[str, list[str]]:
    config = facts.config
    device = f'"{facts.device}"'
    allowed = [f"{_IP[net.version]} daddr {net} accept" for net in config.allow]
    refused: list[Network | str] = [*OFF_LIMITS, *_TUNNELLED, str(config.address)]
    return {
        "forward": [
            _hook("filter", "forward", -10),
            f"iifname {device} goto outbound",
            "ct state established,related accept",
            "ct status dnat accept",
            f"oifname {device} drop",
            *(f'meta nfproto ipv{v} iifname "{name}" drop' for v, name in facts.opened),
        ],
        "outbound": [
            f"ip saddr {MIRROR} accept",
            f"oifname {device} drop",
            "ct direction reply accept",
            "ct state established,related ct status assured accept",
            "ct state invalid drop",  # which would leave untranslated
            *allowed,
            *(f"{'ip6' if ':' in str(net) else 'ip'} daddr {net} drop" for net in refused),
        ],
        "input": [
            _hook("filter", "input", -10),
            f"iifname != {device} accept",
            f"ip daddr {RELAY_INSIDE} udp dport {config.port} accept",
            *allowed,
            "drop",
        ],
        "translate": [
            _hook("nat", "postrouting", 90),
            f"iifname {device} oifname != {device} masquerade",
        ],
        "ports": [
            _hook("nat", "prerouting", -90),
            f"iifname {device} accept",
            "fib daddr type != local accept",
            *(
                f"meta nfproto ipv{v} meta l4proto {{ tcp, udp }} th dport {first}-{last}"
                f" dnat {ip} to {inner_address(v, router)}"
                for router, ranges in facts.ports.items()
                for first, last in ranges
                for v, ip in _IP.items()
            ),
        ],
    }


def _to_routers(facts: RulesetFacts) -> dict[str, list[str]]:
    return {
        "leaving": [
            _hook("filter", "postrouting", _AFTER_NAT),
            f'oifname != "{facts.device}" accept',
            "ip daddr & 0.0.0.15 != 0.0.0.0 accept",  # a probe or a copy, which has its tunnel
            *(f"meta mark set {ip} daddr map @mark{v}" for v, ip in _IP.items()),
            f"ct mark & {TAG:#x} == {TAG:#x} meta mark set ct mark",
            "meta mark @carrying goto send",
            f"meta mark & {BLOCK - 1} == {TWIN} meta length <= {TWIN_MTU} goto send",
            *(f"{_mark_with(n)} @first meta mark set {_mark_with(n)} goto send" for n in NUMBERS),
            "goto send",
        ],
        "send": [f"{ip} daddr set meta mark map @address{v}" for v, ip in _IP.items()],
    }


def _copying(facts: RulesetFacts) -> dict[str, list[str]]:
    device = f'"{facts.device}"'
    addresses = {tunnel: with_tunnel(4, "daddr", tunnel) for tunnel in NUMBERS}
    return {
        "mirrored": [
            _hook("filter", "prerouting", _RAW + 1),
            f"iifname {device} ip saddr {MIRROR} @th,64,8 != 0 goto obey",
        ],
        "obey": list(_orders("second", addresses)),
        "copying": [
            _hook("filter", "postrouting", _AFTER_NAT - 1),
            f"ip saddr != {RELAY_INSIDE} accept",
            f"{IS_TWINS_DATA} ip daddr & 0.0.0.15 == 0.0.0.0 goto copy",
        ],
        "copy": [
            *(
                f"{address} @second ip daddr set {address} dup to {MIRROR} device {device}"
                f" ip daddr set {with_tunnel(4, 'daddr')} accept"
                for address in addresses.values()
            ),
        ],
    }
