"""Changing a set's elements straight through netlink.

Before each transaction libnftables reads all of a table's chains, which takes tens of milliseconds
where there are a thousand. The numbers are those of linux/netfilter/nf_tables.h and nfnetlink.h.
"""

import os
import socket
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

from flowsplit.linux.netlink import CREATE, NESTED, NETFILTER, attribute, messages
from flowsplit.linux.system import KernelError

_HEADER = struct.Struct("=IHH8xBx2s")  # length, type, flags; then nfgenmsg's family and resource
_REQUEST = 0x1
_BEGIN = 16
_END = 17
_NFTABLES = (10).to_bytes(2)  # NFNL_SUBSYS_NFTABLES
_NEW_ELEMENTS = 0xA0C
_DELETE_ELEMENTS = 0xA0E
_LARGEST_ANSWER = 1 << 17  # an error quotes the message, whose attributes have up to 64 kB

# NFTA_SET_ELEM_LIST_*
_TABLE = 1
_SET = 2
_ELEMENTS = 3
_ELEMENT = 1
# NFTA_SET_ELEM_*, NFTA_DATA_* and NFTA_VERDICT_*
_KEY = 1
_DATA = 2
_TIMEOUT = 4
_VALUE = 1
_VERDICT = 2
_JUMP = attribute(1, (-3).to_bytes(4, signed=True))  # NFT_JUMP
_GOTO = attribute(1, (-4).to_bytes(4, signed=True))
_CHAIN = 2
_ENDS_INTERVAL = attribute(3, (1).to_bytes(4))  # NFTA_SET_ELEM_FLAGS
_ATTRIBUTE = struct.Struct("=HH")
_TIMEOUT_HEAD = _ATTRIBUTE.pack(_ATTRIBUTE.size + 8, _TIMEOUT)
_NUMBER_KEY = struct.Struct("=HHHHI")  # NFTA_SET_ELEM_KEY around NFTA_DATA_VALUE around a number


class TimedJump(NamedTuple):
    """An element of a verdict map whose keys are numbers."""

    key: int
    chain: str
    milliseconds: int  # above zero, which would mean for ever


class AddressRange(NamedTuple):
    """An element of a set of IPv4 intervals, or with a `chain` to go to, of a verdict map."""

    first: int
    last: int
    chain: str = ""


class ElementTransaction:
    """Changes that take effect together, or not at all. One takes up to about 700 elements."""

    def __init__(self, table: str, family: int) -> None:
        self._table = table
        self._family = family
        self._messages: list[bytes] = []

    def add(self, map_: str, elements: Iterable[TimedJump]) -> None:
        """An element that is there already stays, if it jumps to the same chain."""
        self._append(_NEW_ELEMENTS, CREATE, map_, _listed(map(_jump, elements)))

    def delete(self, set_: str, keys: Iterable[int]) -> None:
        self._append(_DELETE_ELEMENTS, 0, set_, _listed(map(_key, keys)))

    def add_ranges(self, set_: str, ranges: Sequence[AddressRange]) -> None:
        if ranges:
            self._append(_NEW_ELEMENTS, CREATE, set_, _listed(_boundaries(ranges)))

    def delete_ranges(self, set_: str, ranges: Sequence[AddressRange]) -> None:
        if ranges:  # a deletion without elements would empty the set
            bare = [AddressRange(first, last) for first, last, _ in ranges]
            self._append(_DELETE_ELEMENTS, 0, set_, _listed(_boundaries(bare)))

    def flush(self, set_: str) -> None:
        self._append(_DELETE_ELEMENTS, 0, set_, b"")

    def commit(self, kernel: socket.socket) -> None:
        """Send the changes by a socket from `netfilter_socket`. The kernel answers only errors."""
        begin, end = (_message(kind, 0, 0, b"", _NFTABLES) for kind in (_BEGIN, _END))
        codes = []
        try:
            kernel.send(b"".join([begin, *self._messages, end]))
            with suppress(BlockingIOError):
                while True:
                    answers = messages(kernel.recv(_LARGEST_ANSWER))
                    codes += [-struct.unpack_from("i", answer)[0] for _, answer in answers]
        except OSError as error:
            raise KernelError(f"cannot change nftables: {error.strerror}") from None
        for code in filter(None, codes):
            raise KernelError(f"nftables refused a change of elements: {os.strerror(code)}")

    def _append(self, kind: int, flags: int, set_: str, elements: bytes) -> None:
        body = attribute(_TABLE, self._table) + attribute(_SET, set_) + elements
        self._messages.append(_message(kind, flags, self._family, body))


def netfilter_socket() -> socket.socket:
    """Keep it open: closing one waits until the kernel has freed what was deleted through it."""
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, NETFILTER)


def _message(kind: int, flags: int, family: int, body: bytes, resource: bytes = bytes(2)) -> bytes:
    return _HEADER.pack(_HEADER.size + len(body), kind, _REQUEST | flags, family, resource) + body


def _listed(elements: Iterable[bytes]) -> bytes:
    """Each element is made of attributes, and so needs no padding."""
    head = _ATTRIBUTE.pack
    items = [head(_ATTRIBUTE.size + len(one), _ELEMENT | NESTED) + one for one in elements]
    return attribute(_ELEMENTS | NESTED, b"".join(items))


def _key(key: int) -> bytes:
    return _NUMBER_KEY.pack(_NUMBER_KEY.size, _KEY | NESTED, _NUMBER_KEY.size - 4, _VALUE, key)


def _address_key(address: int) -> bytes:
    return attribute(_KEY | NESTED, attribute(_VALUE, address.to_bytes(4)))


def _boundaries(ranges: Iterable[AddressRange]) -> Iterator[bytes]:
    """The kernel keeps a range as its first address and the first after it, if there is one."""
    for first, last, chain in ranges:
        yield _address_key(first) + (_verdict(_GOTO, chain) if chain else b"")
        if last < 0xFFFFFFFF:
            yield _address_key(last + 1) + _ENDS_INTERVAL


@lru_cache(1024)
def _verdict(code: bytes, chain: str) -> bytes:
    return attribute(_DATA | NESTED, attribute(_VERDICT | NESTED, code + attribute(_CHAIN, chain)))


def _jump(element: TimedJump) -> bytes:
    timeout = _TIMEOUT_HEAD + element.milliseconds.to_bytes(8)
    return _key(element.key) + _verdict(_JUMP, element.chain) + timeout
