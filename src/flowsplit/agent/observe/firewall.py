"""Whether the operator's nftables, iptables-nft's among them, could treat a detour differently.

No firewall is understood in full. A rule counts unless it names interfaces that rule out packets
in transit, which come and go by OSPF's. The numbers are those of linux/netfilter/nf_tables.h.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from flowsplit.agent.apply.ruleset import TABLES
from flowsplit.agent.decide.values import Barrier
from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute_list, attributes, nested, text
from flowsplit.linux.nftread import NftTable, read_tables

_FAMILIES = ("ip", "inet")
_TRANSIT_HOOKS = (0, 2, 4)  # prerouting, forward and postrouting
_BY_INDEX = (4, 5)  # NFT_META_IIF and _OIF
_BY_NAME = (6, 7)
_NAME_SIZE = 16
_EQUAL = 0  # NFT_CMP_EQ
_DROP = 0
_FIB_BY_IIF = 8  # NFTA_FIB_F_IIF: a reverse path filter
_INTERFERING = {"reject", "nat", "masq", "redir", "tproxy", "queue", "synproxy"}
_INTERFERING |= {"REJECT", "SNAT", "DNAT", "MASQUERADE", "NETMAP", "REDIRECT", "TPROXY", "NFQUEUE"}


class _Effect(NamedTuple):
    """What a rule may do to packets on OSPF's interfaces."""

    interferes: bool  # it drops or translates
    jump: str  # the chain that it goes on to, if any
    sees_transit: bool
    tells_apart: bool  # it decides something for some of those interfaces and not for others


def firewall_barrier(interfaces: Mapping[str, int]) -> tuple[Barrier, str]:
    """The barrier and the table that causes it. `interfaces` has the indexes of OSPF's."""
    barriers = {Barrier.NONE: ""}
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        for table in read_tables(kernel):
            if table.name not in TABLES and table.title.split()[0] in _FAMILIES:
                barriers[_barrier(table, interfaces)] = f"the nftables table {table.title}"
    return max(barriers), barriers[max(barriers)] if max(barriers) else ""


def _barrier(table: NftTable, interfaces: Mapping[str, int]) -> Barrier:
    chains = table.chains()
    hooked = [name for name, chain in chains.items() if chain.hook in _TRANSIT_HOOKS]
    effects = {
        name: [_effect(table, rule, interfaces) for rule in chain.rules]
        for name, chain in chains.items()
    }
    drops_by_default = any(chains[name].drops_by_default for name in hooked)
    anywhere = _reached(hooked, effects, transit_only=False)
    may_interfere = drops_by_default or any(effect.interferes for effect in anywhere)
    if may_interfere and any(effect.tells_apart for effect in anywhere):
        return Barrier.INTERFACE_FIREWALL
    in_transit = _reached(hooked, effects, transit_only=True)
    if drops_by_default or any(effect.interferes for effect in in_transit):
        return Barrier.FIREWALL
    return Barrier.NONE


def _reached(
    chains: Collection[str], effects: Mapping[str, list[_Effect]], *, transit_only: bool
) -> list[_Effect]:
    """The effects of these chains' rules, and of those that they jump to."""
    waiting = list(chains)
    seen = set(waiting)
    reached = []
    while waiting:
        for effect in effects.get(waiting.pop(), ()):
            if effect.sees_transit or not transit_only:
                reached.append(effect)
                if effect.jump not in seen:
                    seen.add(effect.jump)
                    waiting.append(effect.jump)
    return reached


def _effect(table: NftTable, rule: bytes, interfaces: Mapping[str, int]) -> _Effect:
    interferes = decides = tells_apart = False
    sees_transit = True
    jump = ""
    values: list[bytes] = []  # OSPF's interfaces, if the last expression has loaded an interface
    for _, expression in attribute_list(rule):
        name = text(nested(expression, 1))
        data = attributes(nested(expression, 2))
        if values and name in ("cmp", "lookup"):
            matches = _matches(table, name, data, values)
            sees_transit = sees_transit and any(matches)
            tells_apart = tells_apart or len(set(matches)) > 1
        values = _loaded_interfaces(data, interfaces) if name == "meta" else []
        if name == "immediate" and (verdict := nested(data.get(2, b""), 2)):
            decides = True
            interferes = interferes or int.from_bytes(nested(verdict, 1)) == _DROP
            jump = text(nested(verdict, 2))
        is_verdict_map = name == "lookup" and data.get(3) == bytes(4)  # into the verdict register
        action = text(data[1]) if name == "target" else name
        interferes = interferes or is_verdict_map or action in _INTERFERING
        filters_paths = name == "fib" and int.from_bytes(data[3]) & _FIB_BY_IIF
        if sees_transit and (filters_paths or (name == "match" and text(data[1]) == "rpfilter")):
            tells_apart = True
    return _Effect(interferes, jump, sees_transit, tells_apart and (decides or interferes))


def _loaded_interfaces(meta: Mapping[int, bytes], interfaces: Mapping[str, int]) -> list[bytes]:
    key = int.from_bytes(meta[2])
    if key in _BY_INDEX:
        return [netlink.attribute(0, index)[4:] for index in interfaces.values()]
    if key in _BY_NAME:
        return [name.encode().ljust(_NAME_SIZE, b"\0") for name in interfaces]
    return []


def _matches(
    table: NftTable, kind: str, data: Mapping[int, bytes], values: list[bytes]
) -> list[bool]:
    """Whether a comparison, or a lookup in a set, holds for each of the values."""
    if kind == "cmp":
        constant = nested(data[3], 1)  # shorter than a name, if that ends with a wildcard
        wants_equal = int.from_bytes(data[2]) == _EQUAL
        return [value.startswith(constant) == wants_equal for value in values]
    keys = table.keys(text(data[1]))
    is_inverted = bool(int.from_bytes(data.get(5, b"")))
    return [(value in keys) != is_inverted for value in values]
