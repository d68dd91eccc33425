"""The effects of iptables-legacy's rules, read as that program reads them: by socket options.

The layouts are those of linux/netfilter_ipv4/ip_tables.h and linux/netfilter/x_tables.h.
"""

import ctypes
import os
import socket
import struct
from collections.abc import Collection, Iterator
from pathlib import Path

from flowsplit.agent.observe.firewall.effects import (
    TARGET_ACTIONS,
    TRANSIT_HOOKS,
    Action,
    FirewallTable,
    RuleEffect,
)
from flowsplit.linux.netlink import text
from flowsplit.linux.system import KernelError

_GET_INFO = 64  # IPT_SO_GET_INFO
_GET_ENTRIES = 65
_INFO = struct.Struct("32sI5I20x4xI")  # ipt_getinfo: name, hooks, where their chains start, size
_ENTRIES = struct.Struct("32sI0Q")  # ipt_get_entries: name and size
# ipt_entry: the names of the two interfaces, their masks, the inversions, and the offsets of the
# target and of the next entry. The matches follow, and then the target.
_ENTRY = struct.Struct("16x16s16s16s16s3xB4xHH20x")
_EXTENSION = struct.Struct("H29sx")  # xt_entry_match and xt_entry_target: size and name
_VERDICT = struct.Struct("i")  # of the target without a name. If not negative, where it jumps to.
_DROP = -1
_NOT_IN = 0x1  # IPT_INV_VIA_IN
_NOT_OUT = 0x2


def firewall_tables(interfaces: Collection[str]) -> Iterator[FirewallTable]:
    for name in _table_names():
        request = name.encode()
        _, hooks, *starts, size = _INFO.unpack(_ask(_GET_INFO, request.ljust(_INFO.size, b"\0")))
        entries = _ask(_GET_ENTRIES, _ENTRIES.pack(request, size) + bytes(size))[_ENTRIES.size :]
        hooked = {hook: start for hook, start in enumerate(starts) if hooks >> hook & 1}
        jumps = [RuleEffect(jump=str(hooked[hook])) for hook in TRANSIT_HOOKS if hook in hooked]
        chains = _chains(entries, hooked.values(), interfaces)
        yield FirewallTable(f"the iptables-legacy table {name}", jumps, chains)


def _table_names() -> list[str]:
    """Those in use: to ask for any other would load its module. Only root may read the list."""
    try:
        return Path("/proc/net/ip_tables_names").read_text().split()
    except FileNotFoundError:
        return []
    except PermissionError:
        return [module.name.partition("_")[2] for module in Path("/sys/module").glob("iptable_*")]


def _ask(option: int, request: bytes) -> bytes:
    """Python's own `getsockopt` cannot pass the kernel a request."""
    buffer = ctypes.create_string_buffer(request, len(request))
    size = ctypes.byref(ctypes.c_uint(len(request)))
    libc = ctypes.CDLL(None, use_errno=True)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as any_socket:
        if libc.getsockopt(any_socket.fileno(), socket.IPPROTO_IP, option, buffer, size):
            raise KernelError(f"cannot read iptables ({os.strerror(ctypes.get_errno())})")
    return buffer.raw


def _chains(
    entries: bytes, hooked: Collection[int], interfaces: Collection[str]
) -> dict[str, list[RuleEffect]]:
    """Each is named by the offset of its first rule. A built-in one ends with its policy."""
    chains: dict[str, list[RuleEffect]] = {}
    rules: list[RuleEffect] = []
    start = 0
    while start < len(entries):
        *_, target_at, size = _ENTRY.unpack_from(entries, start)
        if start in hooked:
            rules = chains[str(start)] = []
        if text(_EXTENSION.unpack_from(entries, start + target_at)[1]) == "ERROR":
            rules = chains[str(start + size)] = []  # such an entry heads each of the user's chains
        else:
            rules.append(_effect(entries[start : start + size], interfaces))
        start += size
    return chains


def _effect(entry: bytes, interfaces: Collection[str]) -> RuleEffect:
    in_name, out_name, in_mask, out_mask, inversions, target_at, _ = _ENTRY.unpack_from(entry)
    effect = RuleEffect()
    for name, mask, inversion in ((in_name, in_mask, _NOT_IN), (out_name, out_mask, _NOT_OUT)):
        compared = name[: mask.count(0xFF)]  # with its final zero, unless it is a wildcard
        is_inverted = bool(inversions & inversion)
        matches = [f"{one}\0".encode().startswith(compared) != is_inverted for one in interfaces]
        effect.match_interfaces(matches, inbound=inversion == _NOT_IN)
    match_at = _ENTRY.size
    while match_at < target_at:
        size, match = _EXTENSION.unpack_from(entry, match_at)
        if text(match) == "rpfilter":
            effect.match_reverse_path()
        match_at += size
    if target := text(_EXTENSION.unpack_from(entry, target_at)[1]):
        effect.action = TARGET_ACTIONS.get(target, Action.NONE)
    else:
        (verdict,) = _VERDICT.unpack_from(entry, target_at + _EXTENSION.size)
        effect.action = Action.INTERFERES if verdict == _DROP else Action.VERDICT
        effect.jump = str(verdict)
    return effect
