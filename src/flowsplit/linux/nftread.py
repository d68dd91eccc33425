"""Reading nftables straight from netlink: libnftables takes ten times as long.

The numbers are those of linux/netfilter/nf_tables.h.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from flowsplit.core.arrays import Records
from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute, locate, nested, text
from flowsplit.linux.system import KernelError
from flowsplit.linux.values import Counted

NETDEV = 5
INET = 1  # NFPROTO_INET
_FAMILY_NAMES = {1: "inet", 2: "ip", 3: "arp", 5: "netdev", 7: "bridge", 10: "ip6"}
_GROUP = 7  # NFNLGRP_NFTABLES

# NFT_MSG_*
_GET_TABLES = 0xA01
_GET_CHAINS = 0xA04
_GET_RULES = 0xA07
_GET_SETS = 0xA0A
_NEW_ELEMENTS = 0xA0C
_GET_ELEMENTS = 0xA0D
_DELETE_ELEMENTS = 0xA0E
_GET_OBJECTS = 0xA13

_TABLE = 1  # the first attribute of every kind of object
_NAME = 2  # of a set or a counter
_TABLE_NOTES = 6  # NFTA_TABLE_USERDATA
_CHAIN_NAME = 3
_CHAIN_HOOK = (4, 1)  # NFTA_CHAIN_HOOK, NFTA_HOOK_HOOKNUM
_CHAIN_POLICY = 5
_DROP = bytes(4)
_RULE_CHAIN = 2
_RULE_HANDLE = 3
_RULE_EXPRESSIONS = 4
_SET_FLAGS = 3
_ANONYMOUS = 0x1
_ELEMENTS = 3
_ELEMENT = 1  # NFTA_LIST_ELEM
_OBJECT_TYPE = 3
_OBJECT_DATA = 4
_COUNTER_TYPE = (1).to_bytes(4)  # NFT_OBJECT_COUNTER
_BYTES = 1
_PACKETS = 2

# Within an element:
_KEY = (1, 1)  # NFTA_SET_ELEM_KEY, NFTA_DATA_VALUE
_VERDICT_CHAIN = (2, 2, 2)  # NFTA_SET_ELEM_DATA, NFTA_DATA_VERDICT, NFTA_VERDICT_CHAIN
_FIELDS = {
    "key": _KEY,
    "expires": (5,),  # NFTA_SET_ELEM_EXPIRATION, in milliseconds
    "bytes": (7, 2, _BYTES),  # NFTA_SET_ELEM_EXPR, NFTA_EXPR_DATA
    "packets": (7, 2, _PACKETS),
}


class TableContents(NamedTuple):
    """The names of what a table holds."""

    sets: tuple[str, ...] = ()  # and maps
    counters: tuple[str, ...] = ()
    chains: tuple[str, ...] = ()


class NftChain(NamedTuple):
    hook: int | None  # NF_INET_*, if it is a base chain
    drops_by_default: bool
    rules: list[bytes]  # each one's list of expressions


class NftTable:
    """Reads the table of this name and family. Every method raises KernelError if it cannot."""

    def __init__(self, kernel: netlink.Netlink, name: str, family: int = INET) -> None:
        self.name = name
        self.title = f"{_FAMILY_NAMES.get(family, family)} {name}"
        self._kernel = kernel
        self._family = family
        self._layouts: dict[tuple[str, int], np.dtype[Any]] = {}

    def contents(self) -> TableContents:
        sets = [
            reply
            for reply in self._list(_GET_SETS)
            if not int.from_bytes(nested(reply, _SET_FLAGS)) & _ANONYMOUS
        ]
        return TableContents(
            sets=tuple(text(nested(reply, _NAME)) for reply in sets),
            counters=tuple(self.counters()),
            chains=tuple(text(nested(reply, _CHAIN_NAME)) for reply in self._list(_GET_CHAINS)),
        )

    def chains(self) -> dict[str, NftChain]:
        chains = {}
        for reply in self._list(_GET_CHAINS):
            hook = nested(reply, *_CHAIN_HOOK)
            drops = nested(reply, _CHAIN_POLICY) == _DROP
            name = text(nested(reply, _CHAIN_NAME))
            chains[name] = NftChain(int.from_bytes(hook) if hook else None, drops, [])
        for reply in self._list(_GET_RULES):
            if chain := chains.get(text(nested(reply, _RULE_CHAIN))):
                chain.rules.append(nested(reply, _RULE_EXPRESSIONS))
        return chains

    def rule_handles(self) -> list[bytes]:
        """The kernel gives a new one to any rule that is changed."""
        return [nested(reply, _RULE_HANDLE) for reply in self._list(_GET_RULES)]

    def rules(self) -> list[bytes]:
        """Each rule's list of expressions."""
        return [nested(reply, _RULE_EXPRESSIONS) for reply in self._list(_GET_RULES)]

    def counters(self) -> dict[str, Counted]:
        request = attribute(_OBJECT_TYPE, _COUNTER_TYPE)
        return dict(map(_counter, self._ask(_GET_OBJECTS, request, netlink.DUMP)))

    def counter(self, name: str) -> Counted:
        request = attribute(_NAME, name) + attribute(_OBJECT_TYPE, _COUNTER_TYPE)
        return _counter(self._ask(_GET_OBJECTS, request, netlink.ACKNOWLEDGE)[0])[1]

    def keys(self, name: str) -> list[bytes]:
        """The keys of a set's elements."""
        return _keys(self._elements(name))

    def verdicts(self, name: str) -> Iterator[tuple[int, str]]:
        """Each number in a verdict map, and the chain that it leads to."""
        for _, element in netlink.attribute_list(self._elements(name)):
            yield netlink.number(nested(element, *_KEY)), text(nested(element, *_VERDICT_CHAIN))

    def records(self, name: str) -> Records:
        """A set's elements, which must all have one layout, with those fields that they have:
        `key`, `expires` (in milliseconds), `bytes` and `packets`."""
        if not (data := self._elements(name)):
            return np.zeros(0, [(field, np.int64) for field in _FIELDS])
        size = locate(data, _ELEMENT).stop
        with _reading():
            if (name, size) not in self._layouts:
                self._layouts[name, size] = _layout(data[:size])
            return np.frombuffer(data, self._layouts[name, size])

    def _elements(self, name: str) -> bytes:
        replies = self._ask(_GET_ELEMENTS, attribute(_NAME, name), netlink.DUMP)
        return b"".join([nested(reply, _ELEMENTS) for reply in replies])

    def _list(self, kind: int) -> list[bytes]:
        """Our table's objects of one kind. For some kinds, the kernel lists every table's."""
        replies = self._ask(kind, b"", netlink.DUMP)
        return [reply for reply in replies if text(nested(reply, _TABLE)) == self.name]

    def _ask(self, kind: int, request: bytes, flags: int) -> list[bytes]:
        with _reading():
            body = attribute(_TABLE, self.name) + request
            return self._kernel.ask_netfilter(kind, self._family, body, flags)


def read_tables(kernel: netlink.Netlink) -> dict[NftTable, str]:
    """Every table, and its comment."""
    with _reading():
        replies = kernel.ask(_GET_TABLES, bytes(4), netlink.DUMP)
    return {
        # The notes start with the comment's type and length, a byte each.
        NftTable(kernel, text(nested(reply[4:], _TABLE)), reply[0]): text(
            nested(reply[4:], _TABLE_NOTES)[2:]
        )
        for reply in replies
    }


class TableChanges(NamedTuple):
    edited: bool  # in some way other than those below
    added: list[tuple[str, bytes]]  # keys, each with its set's name


class TableWatch(netlink.Subscription):
    """Hears of changes to the table of this name. Other programs are meant to fill the sets whose
    names start with `open_sets`."""

    def __init__(self, table: str, open_sets: tuple[str, ...] = ()) -> None:
        super().__init__(netlink.NETFILTER, _GROUP)
        self._named = attribute(_TABLE, table)
        self._open_sets = open_sets

    def changes(self) -> TableChanges:
        """Whether the table was edited since the last call, and what the open sets gained."""
        edited = False
        added: list[tuple[str, bytes]] = []
        for datagram in self.datagrams():
            for kind, message in netlink.messages(datagram) if self._named in datagram else ():
                body = message[4:]
                if not body.startswith(self._named):
                    continue
                of_elements = kind in (_NEW_ELEMENTS, _DELETE_ELEMENTS)
                name = text(nested(body, _NAME)) if of_elements else ""
                if not name.startswith(self._open_sets):
                    edited = True
                elif kind == _NEW_ELEMENTS:
                    added += [(name, key) for key in _keys(nested(body, _ELEMENTS))]
        return TableChanges(edited, added)


@contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise KernelError(f"cannot read nftables ({error})") from None


def _keys(elements: bytes) -> list[bytes]:
    return [nested(element, *_KEY) for _, element in netlink.attribute_list(elements)]


@lru_cache(1024)  # most counters stand still
def _counter(reply: bytes) -> tuple[str, Counted]:
    data = nested(reply, _OBJECT_DATA)
    counts = (int.from_bytes(nested(data, kind)) for kind in (_BYTES, _PACKETS))
    return text(nested(reply, _NAME)), Counted(*counts)


def _layout(element: bytes) -> np.dtype[Any]:
    fields = {}
    for field, kinds in _FIELDS.items():
        span = locate(element, _ELEMENT, *kinds)
        if size := span.stop - span.start:
            key_type = "=u4" if size == 4 else f"V{size}"
            fields[field] = (key_type if field == "key" else ">u8", span.start)
    kinds, offsets = zip(*fields.values(), strict=True)
    return np.dtype(
        {"names": list(fields), "formats": kinds, "offsets": offsets, "itemsize": len(element)}
    )
