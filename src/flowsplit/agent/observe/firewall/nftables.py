"""The effects of nftables' rules, iptables-nft's among them.

The numbers are those of linux/netfilter/nf_tables.h.
"""

from collections.abc import Iterator, Mapping

from flowsplit.agent.apply.ruleset import TABLES
from flowsplit.agent.observe.firewall.effects import (
    TARGET_ACTIONS,
    TRANSIT_HOOKS,
    Action,
    FirewallTable,
    RuleEffect,
)
from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute_list, attributes, nested, text
from flowsplit.linux.nftread import NftTable, read_tables
from flowsplit.linux.system import KernelError

_FAMILIES = ("ip", "inet", "netdev")
_GET_CHAINS = 0xA04
_IIF, _OIF, _IIFNAME, _OIFNAME = range(4, 8)  # NFT_META_*
_NAME_SIZE = 16
_EQUAL = 0  # NFT_CMP_EQ
_DROP = 0
_VERDICT_REGISTER = bytes(4)
_SOURCE_NAT = 0  # NFT_NAT_SNAT
_FIB_BY_IIF = 8  # NFTA_FIB_F_IIF
_IP_HEADER = 1  # NFT_PAYLOAD_NETWORK_HEADER
_TRANSPORT_HEADER = 2
_TTL_AT = 8  # the protocol and the addresses come after it, and the DSCP before
_PORTS_END = 4
_UNKNOWN = (True, False)  # as matches: it may hold for some interfaces and not for others

_ACTIONS = {
    **dict.fromkeys(("reject", "redir", "tproxy", "queue", "synproxy", "fwd"), Action.INTERFERES),
    "masq": Action.SOURCE_NAT,
    "flow_offload": Action.OFFLOADS,
}


def firewall_tables(interfaces: Mapping[str, int]) -> Iterator[FirewallTable]:
    with netlink.Netlink(netlink.NETFILTER) as kernel:
        tables = [
            table
            for table in read_tables(kernel)
            if table.name not in TABLES and table.title.split()[0] in _FAMILIES
        ]
        devices = _hooked_devices(kernel) if tables else {}
        for table in tables:
            hooks = []
            chains = {}
            for name, chain in table.chains().items():
                chains[name] = [_effect(table, rule, interfaces) for rule in chain.rules]
                if chain.drops_by_default:
                    chains[name].append(RuleEffect(Action.INTERFERES))
                hook = RuleEffect(Action.VERDICT, jump=name)
                if its_devices := devices.get((table.name, name)):
                    hook.match_interfaces([one in its_devices for one in interfaces], inbound=True)
                if its_devices or chain.hook in TRANSIT_HOOKS:
                    hooks.append(hook)
            yield FirewallTable(f"the nftables table {table.title}", hooks, chains)


def _hooked_devices(kernel: netlink.Netlink) -> dict[tuple[str, str], set[str]]:
    """The interfaces of each ingress or egress chain, by the names of its table and itself."""
    try:
        replies = kernel.ask_netfilter(_GET_CHAINS, 0, b"", netlink.DUMP)
    except OSError as error:
        raise KernelError(f"cannot read nftables ({error})") from None
    devices = {}
    for reply in replies:
        hook = attributes(nested(reply, 4))  # which has one device, or a list
        names = [hook.get(3, b""), *(name for _, name in attribute_list(hook.get(4, b"")))]
        if any(names):
            devices[text(nested(reply, 1)), text(nested(reply, 3))] = set(map(text, names))
    return devices


def _effect(table: NftTable, rule: bytes, interfaces: Mapping[str, int]) -> RuleEffect:
    effect = RuleEffect()
    loaded = None  # the key, from a `meta` that loads an interface until that has been compared
    for _, expression in attribute_list(rule):
        name = text(nested(expression, 1))
        data = attributes(nested(expression, 2))
        if name == "meta" and _IIF <= int.from_bytes(data[2]) <= _OIFNAME:
            loaded = int.from_bytes(data[2])
        elif name in ("cmp", "lookup") and loaded:
            matches = _matches(table, name, data, _as_loaded(loaded, interfaces))
            effect.match_interfaces(matches, inbound=loaded in (_IIF, _IIFNAME))
            loaded = None
        elif _tests_reverse_path(name, data):
            effect.match_reverse_path()
        elif name == "immediate":
            effect.jump = text(nested(data.get(2, b""), 2, 2))
        effect.action = max(effect.action, _action(name, data))
    return effect


def _tests_reverse_path(name: str, data: Mapping[int, bytes]) -> bool:
    if name == "fib":
        return bool(int.from_bytes(data[3]) & _FIB_BY_IIF)
    return name == "match" and text(data[1]) == "rpfilter"


def _action(name: str, data: Mapping[int, bytes]) -> Action:
    if name == "immediate" and (verdict := nested(data.get(2, b""), 2)):
        is_drop = int.from_bytes(nested(verdict, 1)) == _DROP
        return Action.INTERFERES if is_drop else Action.VERDICT
    if name == "lookup" and data.get(3) == _VERDICT_REGISTER:  # a map, whose verdicts may be any
        return Action.INTERFERES
    if name == "payload" and 5 in data:  # it has a source register, so it writes
        header, start, length = (int.from_bytes(data[field]) for field in (2, 3, 4))
        rewrites_address = header == _IP_HEADER and start + length > _TTL_AT
        rewrites_port = header == _TRANSPORT_HEADER and start < _PORTS_END
        return Action.INTERFERES if rewrites_address or rewrites_port else Action.NONE
    if name == "nat":
        return Action.SOURCE_NAT if int.from_bytes(data[1]) == _SOURCE_NAT else Action.INTERFERES
    if name == "target":
        return TARGET_ACTIONS.get(text(data[1]), Action.NONE)
    return _ACTIONS.get(name, Action.NONE)


def _as_loaded(key: int, interfaces: Mapping[str, int]) -> list[bytes]:
    """What a `meta` with this key puts in its register, for each interface."""
    if key in (_IIF, _OIF):
        return [netlink.attribute(0, index)[4:] for index in interfaces.values()]
    return [name.encode().ljust(_NAME_SIZE, b"\0") for name in interfaces]


def _matches(
    table: NftTable, kind: str, data: Mapping[int, bytes], values: list[bytes]
) -> tuple[bool, ...]:
    """Whether a comparison, or a lookup in a set, holds for each of the values."""
    if kind == "cmp":
        constant = nested(data[3], 1)  # shorter than a name, if that ends with a wildcard
        wants_equal = int.from_bytes(data[2]) == _EQUAL
        return tuple(value.startswith(constant) == wants_equal for value in values)
    keys = table.keys(text(data[1]))
    wildcards = tuple(key.rstrip(b"\0") for key in keys if any(key))
    for value in values:
        is_concatenated = any(len(key) != len(value) for key in keys)
        if is_concatenated or (value not in keys and value.startswith(wildcards)):
            return _UNKNOWN
    is_inverted = bool(int.from_bytes(data.get(5, b"")))
    return tuple((value in keys) != is_inverted for value in values)
