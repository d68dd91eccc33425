"""Which bits of the packet and connection marks a table's rules use, iptables-nft's among them.

A rule is a list of expressions that pass values in registers (linux/netfilter/nf_tables.h).
"""

import struct
from collections.abc import Iterator
from typing import NamedTuple

from flowsplit.linux.netlink import attribute_list, attributes, nested, number, text
from flowsplit.linux.nftread import NftTable

_ALL = 0xFFFFFFFF
_MARK = (3).to_bytes(4)  # NFT_META_MARK and NFT_CT_MARK alike
_RESTORE = 2  # XT_CONNMARK_RESTORE
_VALUE = 1  # NFTA_DATA_VALUE

# For `meta` and `ct`: the register that is loaded, the key, and the register that is stored.
_LOADED = 1
_KEY = 2
_STORED = {"meta": 3, "ct": 4}


class MarkUse(NamedTuple):
    bits: int = 0  # that are tested or set
    # Every packet's mark is set to its connection's, which on a first packet writes zero.
    overwrites: bool = False


def mark_use(table: NftTable) -> MarkUse:
    bits = 0
    overwrites = False
    for rule in table.rules():
        expressions = [
            (name, attributes(nested(item, 2)))
            for _, item in attribute_list(rule)
            if (name := text(nested(item, 1))) != "counter"
        ]
        for constant in _constants(table, expressions):
            # A mask of mostly ones names the bits that a rule leaves alone.
            bits |= constant ^ _ALL if constant.bit_count() > 16 else constant
        overwrites = overwrites or _restores_whole_mark(expressions)
    return MarkUse(bits, overwrites)


def _constants(table: NftTable, expressions: list[tuple[str, dict[int, bytes]]]) -> Iterator[int]:
    """The numbers that a mark is compared with, combined with or set to."""
    holds_mark = False  # the last value that was loaded is a mark
    immediate = 0  # or else it is this
    for name, data in expressions:
        if name in _STORED and _STORED[name] in data:
            yield immediate if data[_KEY] == _MARK else 0
        elif name == "immediate":
            holds_mark = False
            immediate = number(nested(data[2], _VALUE))
        elif name == "bitwise" and holds_mark:  # its mask, and what it flips
            yield from (number(nested(data.get(kind, b""), _VALUE)) for kind in (4, 5))
        elif name == "cmp" and holds_mark:
            yield number(nested(data[3], _VALUE))
        elif name == "lookup" and holds_mark:
            yield from (number(key) for key in table.keys(text(data[1])) if len(key) == 4)
        elif name in ("match", "target") and text(data[1]).lower() in ("mark", "connmark"):
            words = 3 if text(data[1]) == "CONNMARK" else 2  # a value, and its masks
            yield from struct.unpack_from(f"{words}I", data[3])
        else:
            holds_mark = name in _STORED and data.get(_KEY) == _MARK
            immediate = 0


def _restores_whole_mark(expressions: list[tuple[str, dict[int, bytes]]]) -> bool:
    match expressions:
        case [("ct", loaded), ("meta", stored), *_]:
            copies = _LOADED in loaded and _STORED["meta"] in stored
            return copies and loaded[_KEY] == stored[_KEY] == _MARK
        case [("target", data)] if text(data[1]) == "CONNMARK":
            # xt_connmark_tginfo1; the second revision has two more bytes before the mode.
            shifts = "2x" if int.from_bytes(data[2]) >= 2 else ""
            packet_mask, mode = struct.unpack_from(f"8xI{shifts}B", data[3])
            return bool(mode == _RESTORE and packet_mask == _ALL)
    return False
