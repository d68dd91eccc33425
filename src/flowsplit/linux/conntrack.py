"""Connection tracking entries, always chosen by some bits of their mark.

The numbers are those of linux/netfilter/nfnetlink_conntrack.h.
"""

import ctypes
import ipaddress
import itertools
import socket
import struct
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from flowsplit.linux import netlink
from flowsplit.linux.netlink import attribute, attributes, nested
from flowsplit.linux.system import KernelError, sysctl
from flowsplit.linux.values import Address, ConnectionProgress, Endpoints, TrackedConnection

# IPCTNL_MSG_CT_*
_UPDATE = 0x100
_LIST = 0x101
_DELETE = 0x102
_DESTROY_GROUP = 3  # NFNLGRP_CONNTRACK_DESTROY

# CTA_*
_ORIGINAL = 1
_REPLY = 2
_STATUS = 3
_PROTOCOL_INFO = 4
_TIMEOUT = 7
_MARK = 8
_ORIGINAL_COUNTERS = 9
_REPLY_COUNTERS = 10
_ID = 12
_DESTINATION_TRANSLATION = 13
_ZONE = 18
_MARK_MASK = 21
_FILTER = 25
_STATUS_MASK = 26
_ORIGINAL_FLAGS = 1  # CTA_FILTER_ORIG_FLAGS
_BY_PROTOCOL = 1 << 3  # CTA_FILTER_F_CTA_PROTO_NUM, in net/netfilter/nf_internals.h
# Within a direction: CTA_TUPLE_*, and CTA_PROTO_* within the second.
_ADDRESSES = 1
_TRANSPORT = 2
_PROTOCOL = 1
_SOURCE_PORT = 2
_PORT = 3
_BYTES = 2  # CTA_COUNTERS_BYTES
_NAT_PORTS = 3  # CTA_NAT_PROTO

# IPS_*
_ANSWERED = 1 << 1
_CONFIRMED = 1 << 3
_SOURCE_NAT = 1 << 4
_DESTINATION_NAT = 1 << 5

# TCP_CONNTRACK_*
_SYN_RECEIVED = 2
_ESTABLISHED = 3
_LAST_ACK = 6
_CLOSED = 8

_FIRST_TIMEOUT = 30  # seconds for an entry of ours, until its first packet sets the usual one

# Instructions of classic BPF, from linux/bpf_common.h and filter.h.
_LOAD_WORD = 0x20
_LOAD_NUMBER = 0x00
_LOAD_X = 0x01
_A_TO_X = 0x07
_LOAD_BYTE_AT_X = 0x50
_IF_EQUAL = 0x15
_KEEP = 0x06
_FIND = 0xFFFFF00C  # SKF_AD_NLATTR
_FIND_WITHIN = 0xFFFFF010  # SKF_AD_NLATTR_NEST

_SO_ATTACH_FILTER = 26
_SO_RCVBUFFORCE = 33
_LOSS_BUFFER = 8 << 20  # bytes: room for over ten thousand entries that go at once
_HEARD_AT_ONCE = 10_000  # messages: about 20 ms of work


class Conntrack(NamedTuple):
    """The entries of one IP version whose mark, within `mask`, is `mark`. Listing or deleting all
    of them makes the kernel walk its whole table."""

    version: int
    mark: int = 0
    mask: int = 0

    def entries(
        self, kernel: netlink.Netlink, protocol: int = 0, *, answered: bool | None = None
    ) -> Iterator[TrackedConnection]:
        """The entries as they are now, of one `protocol` or all. Each is decoded as it is taken."""
        request = _marked(self.mark, self.mask)
        if answered is not None:
            request += attribute(_STATUS, (_ANSWERED if answered else 0).to_bytes(4))
            request += attribute(_STATUS_MASK, _ANSWERED.to_bytes(4))
        if protocol:
            transport = attribute(
                _TRANSPORT | netlink.NESTED, attribute(_PROTOCOL, bytes([protocol]))
            )
            request += attribute(_ORIGINAL | netlink.NESTED, transport)
            request += attribute(_FILTER | netlink.NESTED, attribute(_ORIGINAL_FLAGS, _BY_PROTOCOL))
        found = map(_entry, self._ask(kernel, _LIST, request))
        # Kernels before 5.15 ignore some of those filters.
        return (e for e in found if answered in (None, e.answered) and protocol in (0, e.protocol))

    def delete_all(self, kernel: netlink.Netlink) -> None:
        self._ask(kernel, _DELETE, _marked(self.mark, self.mask))

    def delete(self, kernel: netlink.Netlink, entry: TrackedConnection) -> None:
        """Delete the entry, but not a later one for the same addresses and ports."""
        self._ask(kernel, _DELETE, entry.identity)

    def unmark(self, kernel: netlink.Netlink, entry: TrackedConnection, mask: int) -> None:
        """Clear the bits of `mask`, and leave the entry be."""
        self._ask(kernel, _UPDATE, entry.identity + _marked(0, mask))

    def _ask(self, kernel: netlink.Netlink, kind: int, body: bytes) -> list[bytes]:
        flags = netlink.DUMP if kind == _LIST else netlink.ACKNOWLEDGE
        try:
            return kernel.ask_netfilter(kind, netlink.FAMILIES[self.version], body, flags)
        except FileNotFoundError:  # the entry has just expired
            return []
        except OSError as error:
            fix = "Load the kernel module nf_conntrack_netlink."
            raise KernelError(f"cannot change connection tracking: {error}", fix=fix) from None


def table_use() -> tuple[int, int]:
    """How many connections are tracked, and how many may be. Zeros if none is tracked at all."""
    return sysctl("netfilter/nf_conntrack_count"), sysctl("netfilter/nf_conntrack_max")


def find(
    kernel: netlink.Netlink, protocol: int, ends: Endpoints, *, reply: bool = False
) -> TrackedConnection | None:
    """The entry whose first packet, or else whose `reply`, has these ends."""
    found = _get(kernel, _REPLY if reply else _ORIGINAL, protocol, ends)
    return _entry(found) if found else None


def progress(kernel: netlink.Netlink, ends: Endpoints) -> ConnectionProgress | None:
    """How far a TCP connection has come. Its bytes are zero unless conntrack counts them."""
    if not (found := _get(kernel, _ORIGINAL, socket.IPPROTO_TCP, ends)):
        return None
    state = int.from_bytes(nested(found, _PROTOCOL_INFO, 1, 1))  # CTA_PROTOINFO_TCP_STATE
    return ConnectionProgress(
        answered=state >= _SYN_RECEIVED and state != _CLOSED,
        half_open=state == _SYN_RECEIVED,
        ended=state >= _LAST_ACK,
        sent=int.from_bytes(nested(found, _ORIGINAL_COUNTERS, _BYTES)),
        received=int.from_bytes(nested(found, _REPLY_COUNTERS, _BYTES)),
    )


def redirect(
    kernel: netlink.Netlink, protocol: int, ends: Endpoints, to: tuple[Address, int], mark: int
) -> None:
    """Make an entry that sends a new flow `to` another address and port. Raises OSError, which is
    FileExistsError if the flow has an entry already."""
    address, port = to
    first = 1 if address.version == 4 else 4  # CTA_NAT_V4_MINIP or CTA_NAT_V6_MINIP
    translation = attribute(first, address.packed)
    translation += attribute(_NAT_PORTS | netlink.NESTED, attribute(1, port.to_bytes(2)))
    reply = Endpoints(ends.destination, ends.port, ends.source, ends.source_port)
    # A firewall then takes UDP for established at once, as it would after the first reply.
    status = _CONFIRMED | (_ANSWERED if protocol == socket.IPPROTO_UDP else 0)
    request = _direction(_ORIGINAL, protocol, ends) + _direction(_REPLY, protocol, reply)
    request += attribute(_DESTINATION_TRANSLATION | netlink.NESTED, translation)
    request += attribute(_STATUS, status.to_bytes(4)) + attribute(_MARK, mark.to_bytes(4))
    request += attribute(_TIMEOUT, _FIRST_TIMEOUT.to_bytes(4))
    flags = netlink.ACKNOWLEDGE | netlink.CREATE | netlink.EXCLUSIVE
    kernel.ask_netfilter(_UPDATE, netlink.FAMILIES[address.version], request, flags)


def establish(kernel: netlink.Netlink, protocol: int, ends: Endpoints) -> None:
    """Make the entry whose first packet has these ends count as answered, if there is one."""
    with suppress(OSError):
        request = _direction(_ORIGINAL, protocol, ends)
        request += attribute(_STATUS, (_CONFIRMED | _ANSWERED).to_bytes(4))
        family = netlink.FAMILIES[ends.source.version]
        kernel.ask_netfilter(_UPDATE, family, request, netlink.ACKNOWLEDGE)


def forget(kernel: netlink.Netlink, protocol: int, ends: Endpoints) -> None:
    """Delete the entry whose first packet has these ends, if there is one."""
    with suppress(OSError):
        request = _direction(_ORIGINAL, protocol, ends)
        family = netlink.FAMILIES[ends.source.version]
        kernel.ask_netfilter(_DELETE, family, request, netlink.ACKNOWLEDGE)


def _get(kernel: netlink.Netlink, way: int, protocol: int, ends: Endpoints) -> bytes | None:
    with suppress(OSError):
        request = _direction(way, protocol, ends)
        family = netlink.FAMILIES[ends.source.version]
        return kernel.ask_netfilter(_LIST, family, request, netlink.ACKNOWLEDGE)[0]
    return None


def _direction(way: int, protocol: int, ends: Endpoints) -> bytes:
    # CTA_IP_V4_SRC or CTA_IP_V6_SRC; the destination is the next.
    first = 1 if ends.source.version == 4 else 3
    addresses = attribute(first, ends.source.packed) + attribute(first + 1, ends.destination.packed)
    transport = attribute(_PROTOCOL, bytes([protocol]))
    transport += attribute(_SOURCE_PORT, ends.source_port.to_bytes(2))
    transport += attribute(_PORT, ends.port.to_bytes(2))
    direction = attribute(_ADDRESSES | netlink.NESTED, addresses)
    direction += attribute(_TRANSPORT | netlink.NESTED, transport)
    return attribute(way | netlink.NESTED, direction)


class LossWatch(netlink.Subscription):
    """Hears of open TCP connections whose entries the kernel itself deletes before their time.
    Masquerading does that when an interface goes down or loses its address."""

    def __init__(self) -> None:
        super().__init__(netlink.NETFILTER, _DESTROY_GROUP)
        self.heard: deque[bytes] = deque()
        code = ctypes.create_string_buffer(program := _loss_filter())
        header = struct.pack("HP", len(program) // 8, ctypes.addressof(code))
        self.socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, header)
        with suppress(PermissionError):  # in a user namespace
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _LOSS_BUFFER)

    def hear(self) -> None:
        """Empty the socket, whose buffer is small. Decoding can wait."""
        for datagram in itertools.islice(self.datagrams(), _HEARD_AT_ONCE):
            self.heard.append(datagram)

    def lost(self, most: int) -> list[TrackedConnection]:
        """The connections in the first `most` messages that have been heard."""
        datagrams = [self.heard.popleft() for _ in range(min(most, len(self.heard)))]
        found = (body[4:] for data in datagrams for _, body in netlink.messages(data))
        return [_entry(body) for body in found if any(nested(body, _TIMEOUT))]


def _loss_filter() -> bytes:
    """A classic BPF program (filter(7)) by which the ordinary end of a connection wakes nobody."""
    steps = [
        (_LOAD_WORD, 12),  # nlmsg_pid, which is zero if no program asked for the deletion
        (_IF_EQUAL, 0),
        (_LOAD_NUMBER, 20),  # where the attributes start
        (_LOAD_X, _PROTOCOL_INFO),
        (_LOAD_WORD, _FIND),
        (_LOAD_X, 1),  # CTA_PROTOINFO_TCP
        (_LOAD_WORD, _FIND_WITHIN),
        (_LOAD_X, 1),  # CTA_PROTOINFO_TCP_STATE
        (_LOAD_WORD, _FIND_WITHIN),
        (_A_TO_X, 0),
        (_LOAD_BYTE_AT_X, 4),
        (_IF_EQUAL, _ESTABLISHED),
        (_KEEP, 0xFFFF),
        (_KEEP, 0),  # a test that fails jumps here
    ]
    return b"".join(
        struct.pack("HBBI", code, 0, len(steps) - at - 2 if code == _IF_EQUAL else 0, value)
        for at, (code, value) in enumerate(steps)
    )


def _marked(mark: int, mask: int) -> bytes:
    return attribute(_MARK, mark.to_bytes(4)) + attribute(_MARK_MASK, mask.to_bytes(4))


def _entry(reply: bytes) -> TrackedConnection:
    found = attributes(reply)
    status = int.from_bytes(found[_STATUS])
    zone_and_id = b"".join(attribute(kind, found[kind]) for kind in (_ZONE, _ID) if kind in found)
    return TrackedConnection(
        protocol=nested(found[_ORIGINAL], _TRANSPORT, _PROTOCOL)[0],
        original=_endpoints(found[_ORIGINAL]),
        reply=_endpoints(found[_REPLY]),
        mark=int.from_bytes(found.get(_MARK, b"")),
        answered=bool(status & _ANSWERED),
        source_translated=bool(status & _SOURCE_NAT),
        destination_translated=bool(status & _DESTINATION_NAT),
        identity=attribute(_ORIGINAL | netlink.NESTED, found[_ORIGINAL]) + zone_and_id,
    )


def _endpoints(direction: bytes) -> Endpoints:
    parts = attributes(direction)
    source, destination = map(ipaddress.ip_address, attributes(parts[_ADDRESSES]).values())
    ports = attributes(parts[_TRANSPORT])
    source_port, port = (int.from_bytes(ports.get(kind, b"")) for kind in (_SOURCE_PORT, _PORT))
    return Endpoints(source, source_port, destination, port)
